"""EB, Census EB and fast EB: the estimate and its bootstrap, as one graph."""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from sae_dist.census.store import Census
from sae_dist.cluster import Cluster
from sae_dist.engine.population.pieces import Scales
from sae_dist.engine.population.population import scan_census
from sae_dist.errors import Notes
from sae_dist.indicators.measures import measures_of
from sae_dist.inputs.survey import Needs, prepare_survey
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job, indicators_of
from sae_dist.methods.domains import domains_of
from sae_dist.methods.eb.benchmark import Benchmark, with_benchmark_levels, without_benchmark_levels
from sae_dist.methods.eb.bootstrap import draw_round
from sae_dist.methods.eb.predictor import Evidence, Laws
from sae_dist.methods.eb.targets import with_target_needs
from sae_dist.methods.estimator import Estimator
from sae_dist.methods.mse import SquaredErrors, double_bootstrap
from sae_dist.methods.questions import Clipped, Expectation, Topic, ask
from sae_dist.methods.ranked import ranked_outcomes
from sae_dist.models.diagnostics.checks import diagnose
from sae_dist.models.fuzzy import FuzzySurvey, with_fuzzy_needs
from sae_dist.models.nested_error.fitted import FittedSurvey
from sae_dist.models.nested_error.joint import Correlation, fit_score
from sae_dist.results.estimates import Estimates
from sae_dist.support.arrays import Array, one_blas_thread
from sae_dist.support.stopwatch import Stopwatch


class EmpiricalBest(Estimator):
    def __init__(self, job: Job, file: TableFile, notes: Notes) -> None:
        super().__init__(job, file, notes)
        needs = with_target_needs(Needs(keeps_surveyed=job.method == "eb"), job)
        self.survey = prepare_survey(
            file, with_benchmark_levels(job), notes, with_fuzzy_needs(needs, job)
        )
        self._fuzzy = FuzzySurvey.of(self.survey, job, notes)
        self.fitted = fitted = FittedSurvey(self.survey, job, notes)
        self._models = [fitted]
        self.model = fitted.record | diagnose(fitted, job, notes)
        correlation = None
        if self._fuzzy.score is not None:
            self._models.append(fit_score(self.survey, self._fuzzy.score, job, notes))
            fits, responses = zip(*((each.fit, each.y) for each in self._models), strict=True)
            with one_blas_thread():
                correlation = Correlation.of(self._models, list(fits), list(responses))
            self.model["score"] = self._models[1].record | {"correlation": asdict(correlation)}
        observed = [model.survey.welfare for model in self._models]
        self._evidence = Evidence([model.fit for model in self._models], observed, correlation)

    def check(self, census: Census | None, cluster: Cluster) -> None:
        assert census is not None
        job, survey, notes = self.job, self.survey, self.notes
        scales = Scales.of(self._models[0].fit)
        population = scan_census(with_benchmark_levels(job), survey, scales, census, cluster, notes)
        self._shown = without_benchmark_levels(job, population)
        self._domains, self._laws = domains_of(job, self._shown), Laws(job, survey, population)
        score = self._models[1] if len(self._models) > 1 else None
        self._topic = Topic(
            population,
            measures_of(indicators_of(job), len(survey.lines)),
            job.plain_monte_carlo,
            ranked_outcomes(population.recipe, survey, self._fuzzy, score, notes),
        )
        self._benchmark = None
        if job.benchmark is not None:
            self._benchmark = Benchmark(job, survey, population, self._topic.measures, notes)

    def estimate(self, cluster: Cluster, clock: Stopwatch) -> Estimates:
        job, population = self.job, self._topic.population
        transform = population.recipe.transform
        given = self._laws.given([self._evidence], "estimate")
        point = Expectation(self._topic, given)
        clipped: list[Clipped] = (
            [Clipped(population, given)] if job.transform in ("box-cox", "ordernorm") else []
        )
        rounds = self._bootstrap()
        clock.finished("refit")
        details: dict[str, Any] = {"paths": ask(population, [point, *clipped, *rounds], cluster)}
        for question in clipped:
            details["outside_domain"] = question.report(self.notes)
        estimate, own, settled = point.value, slice(self._shown.n_domains), None
        if self._benchmark:
            estimate = self._benchmark.estimates(estimate)
            settled = self._benchmark.settled(self._topic.shape)
            point.mc_variance[settled] = 0
            details["benchmark_targets"] = self._benchmark.describe()
        mse, replicates = (
            self._mse(point, rounds, settled),
            rounds[0].replicates if rounds else None,
        )
        if self._benchmark and rounds:
            self._benchmark.warn_of_clusters(self._models[0], mse)
        if replicates is not None:
            replicates.keep_first(own.stop)
        kind = f"{job.bootstrap_type}{' double' * job.double_bootstrap} bootstrap"
        return Estimates(
            domains=self._domains,
            measures=self._topic.measures,
            observed=self.survey.welfare,
            lines=self.survey.lines,
            regional_lines=self._shown.regional_lines,
            lowest_welfare=transform.lowest_welfare,
            estimate=estimate[own],
            mse=mse[own],
            mc_se=np.sqrt(point.mc_variance[own]),
            defined=point.defined[own],
            replicates=replicates,
            error_measure=f"{kind} MSE" if rounds else "none",
            details=details | self._fuzzy.describe(),
        )

    def _bootstrap(self) -> list[SquaredErrors]:
        """The first round, and for the double bootstrap a second: one from each replicate's fit."""
        job, parents, rounds = self.job, [self._evidence] * self.job.bootstrap, []
        for prefix in ["", "second-"][: 1 + job.double_bootstrap] if parents else ():
            drawn = draw_round(self._laws, self._models, parents, prefix)
            keep, parents = job.keep_replicates and not prefix, drawn.surveys
            adjust = None
            if self._benchmark:
                adjust = partial(self._benchmark.replicates, [each.observed[0] for each in parents])
            rounds.append(SquaredErrors(self._topic, f"{prefix}bootstrap", drawn, keep, adjust))
        return rounds

    def _mse(self, point: Expectation, rounds: list[SquaredErrors], settled: Array | None) -> Array:
        if not rounds:
            return np.full(self._topic.shape, np.nan)
        levels = [each.mse(settled) for each in rounds]
        mse = double_bootstrap(*levels) if len(levels) > 1 else levels[0]
        # The textbook's replicates carry the estimate's Monte Carlo error already.
        return mse if self.job.plain_monte_carlo else mse + np.nan_to_num(point.mc_variance)
