"""EB, Census EB and fast EB: the estimate and its bootstrap, as one graph."""

from dataclasses import asdict
from functools import partial

import numpy as np

from sae_dist.engine import CensusNeeds, Estimands, Population, Request, RoughFit, Subsample
from sae_dist.errors import Notes
from sae_dist.inputs.new_rows import NewRows
from sae_dist.inputs.survey import Needs, prepare_survey
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job, levels_of
from sae_dist.methods.eb.benchmark import Benchmark, with_benchmark_levels
from sae_dist.methods.eb.bootstrap import draw_round
from sae_dist.methods.eb.targets import with_target_needs
from sae_dist.methods.estimator import Estimator, Evaluate
from sae_dist.methods.expectations import ClippedShare, Expectation
from sae_dist.methods.fitted_laws import FittedLaws, SurveyFits
from sae_dist.methods.mse import SquaredErrors, double_bootstrap
from sae_dist.methods.ranked import ranked_outcomes
from sae_dist.models.diagnostics.checks import diagnose
from sae_dist.models.fuzzy import FuzzySurvey, with_fuzzy_needs
from sae_dist.models.nested_error.fitted import FittedSurvey
from sae_dist.models.nested_error.joint import Correlation, fit_score
from sae_dist.models.nested_error.predictive import normal_cdf
from sae_dist.results.estimates import Estimates
from sae_dist.results.stored.record import MethodDetails
from sae_dist.support.arrays import Array, one_blas_thread


class CensusEb(Estimator):
    fuzzy: FuzzySurvey
    _keeps_surveyed = False

    def __init__(self, job: Job, file: TableFile, notes: Notes) -> None:
        super().__init__(job, file, notes)
        needs = with_target_needs(Needs(keeps_surveyed=self._keeps_surveyed), job)
        needs = with_fuzzy_needs(needs, job)
        self.survey = prepare_survey(file, with_benchmark_levels(job), notes, needs)
        self.fuzzy = FuzzySurvey(self.survey, job, notes)
        self.fitted = fitted = FittedSurvey(self.survey, job, notes)
        self._models = [fitted]
        self.model = fitted.record | diagnose(fitted, job, notes)
        correlation = None
        if self.fuzzy.score is not None:
            self._models.append(fit_score(self.survey, self.fuzzy.score, job, notes))
            fits, responses = zip(*((each.fit, each.y) for each in self._models), strict=True)
            with one_blas_thread():
                correlation = Correlation.of(self._models, list(fits), list(responses))
            self.model["score"] = self._models[1].record | {"correlation": asdict(correlation)}
        observed = [model.survey.welfare for model in self._models]
        self._fits = SurveyFits([model.fit for model in self._models], observed, correlation)

    def census_needs(self) -> CensusNeeds:
        fit = RoughFit.of(self._models[0].fit)
        return CensusNeeds(with_benchmark_levels(self.job), self.survey, fit)

    def check(self, population: Population | None) -> None:
        super().check(population)
        job, survey, population, notes = self.job, self.survey, self.population, self.notes
        score = self._models[1] if len(self._models) > 1 else None
        ranked = ranked_outcomes(population.gauge, survey, self.fuzzy, score, notes)
        self._estimands = Estimands(population, self.measures, job.plain_monte_carlo, ranked)
        self._benchmark = None
        if job.benchmark is not None:
            self._benchmark = Benchmark(job, survey, population, self.measures, notes)

    def requests(self) -> list[Request]:
        population = self.population
        laws = FittedLaws(self.job, self.survey, population, self._subsample())
        given = laws.given([self._fits], "estimate")
        self._point, self._rounds = Expectation(self._estimands, given), self._bootstrap(laws)
        self._clipped = ClippedShare.if_any(population, given)
        requests = [each.request for each in (self._point, self._clipped) if each]
        return requests + [request for each in self._rounds for request in each.requests]

    def estimate(self, evaluate: Evaluate) -> Estimates:
        job, population, point, rounds = self.job, self.population, self._point, self._rounds
        details: MethodDetails = {}
        if self._clipped:
            details["outside_domain"] = self._clipped.report(self.notes)
        domains = population.domains.first_levels(len(levels_of(job)))
        estimate, settled = point.value, None
        if self._benchmark:
            estimate = self._benchmark.estimates(estimate)
            settled = self._benchmark.settled(self._estimands.shape)
            point.mc_variance[settled] = 0
            details["benchmark_targets"] = self._benchmark.describe()
        mse, own = self._mse(settled), slice(len(domains))
        if self._benchmark and rounds:
            self._benchmark.warn_of_clusters(self._models[0], mse)
        if (replicates := rounds[0].replicates if rounds else None) is not None:
            replicates.keep_first(own.stop)
        kind = f"{job.bootstrap_type}{' double' * job.double_bootstrap} bootstrap"
        return Estimates(
            domains=domains,
            measures=self.measures,
            survey=self.survey,
            regional_lines=population.regional_lines[own],
            lowest_welfare=population.gauge.transform.lowest_welfare,
            estimate=estimate[own],
            mse=mse[own],
            mc_se=np.sqrt(point.mc_variance[own]),
            defined=point.defined[own],
            replicates=replicates,
            error_measure=f"{kind} MSE" if rounds else "none",
            details=details,
        )

    def predictive_cdf(self, rows: NewRows, amounts: Array) -> Array:
        return normal_cdf(self._models[0].fit, rows, amounts)

    def _subsample(self) -> Subsample | None:
        return None

    def _bootstrap(self, laws: FittedLaws) -> list[SquaredErrors]:
        """The first round, and for the double bootstrap a second: one from each replicate's fit."""
        job, parents, rounds = self.job, [self._fits] * self.job.bootstrap, []
        for prefix in ["", "second-"][: 1 + job.double_bootstrap] if parents else ():
            truth, predicted, parents = draw_round(laws, self._models, parents, prefix)
            stage, keep, adjust = f"{prefix}bootstrap", job.keep_replicates and not prefix, None
            if self._benchmark:
                adjust = partial(self._benchmark.replicates, [each.observed[0] for each in parents])
            rounds.append(SquaredErrors(self._estimands, stage, truth, predicted, keep, adjust))
        return rounds

    def _mse(self, settled: Array | None) -> Array:
        if not self._rounds:
            return np.full(self._estimands.shape, np.nan)
        levels = [each.mse(settled) for each in self._rounds]
        mse = double_bootstrap(*levels) if len(levels) > 1 else levels[0]
        # The textbook's replicates carry the estimate's Monte Carlo error already.
        return mse if self.job.plain_monte_carlo else mse + np.nan_to_num(self._point.mc_variance)


class Eb(CensusEb):
    _keeps_surveyed = True


class FastEb(CensusEb):
    def _subsample(self) -> Subsample:
        domains = self.population.domains
        counts = [len(labels) for labels in domains.labels.values()]
        is_cut = np.repeat((domains.enclosing < 0).any(axis=0), counts)
        households = np.where(is_cut, domains.n_census, np.inf)
        return Subsample(self.job.fast_sample, np.bincount(self.survey.area), households)
