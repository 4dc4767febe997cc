"""The estimate under the fitted model, and its error in censuses that the survey leaves likely."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from sae_dist import engine
from sae_dist.errors import Notes
from sae_dist.inputs.new_rows import NewRows, places
from sae_dist.inputs.survey import Needs
from sae_dist.inputs.tables import TableFile
from sae_dist.inputs.values.columns import match_labels
from sae_dist.job import Job, as_list, indicators_of
from sae_dist.kernels.random import stream_key
from sae_dist.methods.adaptive.laws import with_errors
from sae_dist.methods.eb.benchmark import with_benchmark_levels
from sae_dist.methods.eb.predictor import BestPredictor, MeasuredError
from sae_dist.methods.estimator import Evaluate, Evidence, Shown
from sae_dist.methods.fitted_laws import FittedLaws, SurveyFits, for_both_outcomes
from sae_dist.methods.mse import PosteriorErrors
from sae_dist.models.adaptive import checks, groups
from sae_dist.models.adaptive.context import fit_context
from sae_dist.models.adaptive.evidence import adaptive_evidence
from sae_dist.models.adaptive.fitted import EFFECT_PRIOR, AdaptiveFit
from sae_dist.models.adaptive.hierarchy import Hierarchy
from sae_dist.models.adaptive.parameters import ParameterLaw, Parameters
from sae_dist.models.adaptive.predictive import adaptive_cdf
from sae_dist.models.adaptive.record import describe_adaptive
from sae_dist.models.diagnostics.checks import diagnose_weights
from sae_dist.models.nested_error.fit import Fit
from sae_dist.results.estimates import Estimates
from sae_dist.support.arrays import Array, one_blas_thread

_USUAL_CLUSTER = 100  # households in a census's enumeration area


class AdaptiveEb(BestPredictor):
    def __init__(self, job: Job, file: TableFile, notes: Notes) -> None:
        super().__init__(job, file, notes, Needs(labels=groups.cluster_columns(job)))
        survey, weight = self.survey, self.survey.weight if job.pseudo_eb else None
        checks.check_welfare(survey.welfare, notes)
        with one_blas_thread():
            self._fit = fit = AdaptiveFit(survey, groups.groups_of(survey, job, notes), weight)
            self._of_survey = best = ParameterLaw(fit).best
            self.model = describe_adaptive(fit, best, job)
            self.model |= diagnose_weights(fit.working, job, notes)
        self._floor = checks.floor_for_logs(survey, indicators_of(job), notes)
        within = fit.mixture.variance + best.cluster_sd**2 * float(np.mean(fit.k**-2))
        self._fit_score(fit.working, best.fit, fit.y, fit.mixture.normal_covariance / within**0.5)

    def census_needs(self) -> engine.CensusNeeds:
        fit, best = self._fit, self._of_survey.fit
        # Cells must be narrow beside the errors of most households, not beside a few outliers'.
        width = float(np.exp(fit.mixture.shares @ np.log(fit.mixture.sds)))
        rough = engine.RoughFit(
            best.transform, best.beta, width, best.scale, fit.bending, self._floor
        )
        cluster = self.job.cluster if fit.groups.has_clusters else None
        job = with_benchmark_levels(self.job)
        return engine.CensusNeeds(job, self.survey, rough, cluster=cluster)

    def check(self, population: engine.Population | None) -> None:
        super().check(population)
        self._surveyed = match_labels(self.survey.areas, self.population.domains.areas)
        self._assumed_size = 0
        if self._fit.groups.has_clusters and not self.population.spec.cluster:
            self._assumed_size = self._cluster_size()
            self.notes.warn(
                "The census has no column {name!r}, so its clusters are assumed to be of "
                "{size:,} households. That bears on the MSE and the inequality of small areas. "
                "If the census has enumeration areas, give their column that name.",
                name=self.job.cluster,
                size=self._assumed_size,
            )

    def estimate(self, evaluate: Evaluate) -> Estimates:
        estimates = super().estimate(evaluate)
        estimates.details["held_in_range"] = self.population.held
        if self._context:
            estimates.details["explained_by_area_means"] = self._context.explained
        if self._assumed_size:
            estimates.details["assumed_cluster_size"] = self._assumed_size
        return estimates

    def predictive_cdf(self, rows: NewRows, amounts: Array) -> Array:
        best, of_areas = self._likely.best, np.zeros(len(rows.x))
        if self._context:
            area = places(rows.table, as_list(self.job.area), self.population.domains.areas)
            of_areas = (self._context.columns @ best.of_context)[area]
        return adaptive_cdf(self._fit, best, rows, amounts, of_areas)

    def evidence(self, shown: Shown) -> Evidence:
        withheld = ~shown([":".join(area) for area in self.survey.areas])
        return partial(adaptive_evidence, self._fit, self._of_survey.fit, withheld)

    def _cluster_size(self) -> int:
        """The usual one, unless the surveyed areas are too small to hold their clusters then."""
        cluster, found = self._fit.groups.codes[-1], self._surveyed >= 0
        counts = np.bincount(self.survey.area[np.unique(cluster, return_index=True)[1]])
        room = self.population.domains.n_census[self._surveyed[found]] / counts[found]
        most = min(np.quantile(room, 0.1), _USUAL_CLUSTER) if room.size else _USUAL_CLUSTER
        return round(max(most, cluster.size / counts.sum()))

    @cached_property
    def _laws(self) -> FittedLaws:
        return FittedLaws(self.job, self.survey, self.population)

    def _given_survey(self) -> engine.Scenarios:
        means, households = self.population.household_means, self.population.domains.n_census
        assert means is not None
        with one_blas_thread():
            self._context = fit_context(self._fit, means, households, self._surveyed)
            self._likely = ParameterLaw(self._fit, self._context)
        scores = [self._score.fit] if self._score else []
        return self._scenarios([self._likely.best], scores, "estimate")

    def _replicate(self) -> list[engine.Request]:
        job, key = self.job, int(stream_key(self.job.seed, "truth/parameters"))
        generators = [np.random.default_rng([key, number]) for number in range(job.bootstrap)]
        with one_blas_thread():
            parameters, scores = self._likely.drawn(generators), self._scores(generators)
        drawn = self._scenarios(parameters, scores, "truth")
        once = {"draws": 1, "batches": 1, "sampling": engine.Sampling.INDEPENDENT}
        truths = for_both_outcomes(drawn, wanted=engine.Wanted.TRUTH, **once)
        self._errors = PosteriorErrors(self._estimands, truths)
        return [self._errors.request]

    def _scores(self, generators: Sequence[np.random.Generator]) -> list[Fit]:
        """Draws of the deprivation score's parameters, if there is one."""
        if (score := self._score) is None:
            return []
        posterior, known = Hierarchy(score.solver, score.y, EFFECT_PRIOR), self._fit.groups
        return [
            replace(
                known.as_known(fit, posterior.levels_at(fit, beta)),
                beta=beta,
                transform=score.transform,
            )
            for fit, beta in posterior.drawn(generators)
        ]

    def _scenarios(
        self, parameters: list[Parameters], scores: list[Fit], purpose: str
    ) -> engine.Scenarios:
        surveys = [
            SurveyFits([own.fit, *scores[place : place + 1]], [], self._correlation)
            for place, own in enumerate(parameters)
        ]
        normal = self._laws.given(surveys, purpose)
        law = with_errors(normal.law, self._fit, parameters, self._laws.groups, self._assumed_size)
        if self._context:
            assert isinstance(law.effects, engine.NormalEffects)
            coefficients = np.array([own.of_context for own in parameters])
            areas = self.population.areas
            keys = areas.keys[match_labels(self.population.domains.areas, areas.labels)]
            means = engine.AreaMeans(keys, self._context.columns, coefficients)
            law = replace(law, effects=replace(law.effects, means=means))
        return replace(normal, law=law)

    def _measure_error(self, estimate: Array, settled: Array | None) -> MeasuredError:
        # Official figures are taken as true, so each census is compared with its own.
        if self._benchmark and self.job.benchmark_targets is not None:
            adjust = partial(self._benchmark.replicates, [])
            mse, offsets = self._errors.around(self._point.value, adjust)
        else:
            mse, offsets = self._errors.around(estimate)
        return MeasuredError(mse, offsets if self.job.keep_replicates else None, "posterior MSE")
