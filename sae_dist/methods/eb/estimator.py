"""EB, Census EB and fast EB: the estimate and its bootstrap, as one graph."""

from functools import cached_property, partial

import numpy as np

from sae_dist.engine import CensusNeeds, Request, RoughFit, Scenarios, Subsample
from sae_dist.errors import Notes
from sae_dist.inputs.new_rows import NewRows
from sae_dist.inputs.survey import Needs
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job
from sae_dist.methods.eb.benchmark import with_benchmark_levels
from sae_dist.methods.eb.bootstrap import draw_round
from sae_dist.methods.eb.predictor import BestPredictor, MeasuredError
from sae_dist.methods.fitted_laws import FittedLaws, SurveyFits
from sae_dist.methods.mse import SquaredErrors, double_bootstrap
from sae_dist.models.diagnostics.checks import diagnose
from sae_dist.models.nested_error.fitted import FittedSurvey
from sae_dist.models.nested_error.predictive import normal_cdf
from sae_dist.support.arrays import Array


class CensusEb(BestPredictor):
    _keeps_surveyed = False

    def __init__(self, job: Job, file: TableFile, notes: Notes) -> None:
        super().__init__(job, file, notes, Needs(keeps_surveyed=self._keeps_surveyed))
        self.fitted = fitted = FittedSurvey(self.survey, job, notes)
        self.model = fitted.record | diagnose(fitted, job, notes)
        self._fit_score(fitted, fitted.fit, fitted.y)
        self._models = [fitted, self._score] if self._score else [fitted]
        observed = [model.survey.welfare for model in self._models]
        self._fits = SurveyFits([model.fit for model in self._models], observed, self._correlation)

    def census_needs(self) -> CensusNeeds:
        fit = RoughFit.of(self._models[0].fit)
        return CensusNeeds(with_benchmark_levels(self.job), self.survey, fit)

    def predictive_cdf(self, rows: NewRows, amounts: Array) -> Array:
        return normal_cdf(self._models[0].fit, rows, amounts)

    @cached_property
    def _laws(self) -> FittedLaws:
        return FittedLaws(self.job, self.survey, self.population, self._subsample())

    def _subsample(self) -> Subsample | None:
        return None

    def _given_survey(self) -> Scenarios:
        return self._laws.given([self._fits], "estimate")

    def _replicate(self) -> list[Request]:
        """The first round, and for the double bootstrap a second: one from each replicate's fit."""
        job, parents = self.job, [self._fits] * self.job.bootstrap
        self._rounds: list[SquaredErrors] = []
        for prefix in ["", "second-"][: 1 + job.double_bootstrap]:
            truth, predicted, parents = draw_round(self._laws, self._models, parents, prefix)
            stage, keep, adjust = f"{prefix}bootstrap", job.keep_replicates and not prefix, None
            if self._benchmark:
                adjust = partial(self._benchmark.replicates, [each.observed[0] for each in parents])
            errors = SquaredErrors(self._estimands, stage, truth, predicted, keep, adjust)
            self._rounds.append(errors)
        return [request for each in self._rounds for request in each.requests]

    def _measure_error(self, estimate: Array, settled: Array | None) -> MeasuredError:
        job, levels = self.job, [each.mse(settled) for each in self._rounds]
        mse = double_bootstrap(*levels) if len(levels) > 1 else levels[0]
        if not job.plain_monte_carlo:  # the textbook's replicates carry that error already
            mse = mse + np.nan_to_num(self._point.mc_variance)
        if self._benchmark:
            self._benchmark.warn_of_clusters(self._models[0], mse)
        kind = f"{job.bootstrap_type}{' double' * job.double_bootstrap} bootstrap MSE"
        return MeasuredError(mse, self._rounds[0].replicates, kind)


class Eb(CensusEb):
    _keeps_surveyed = True


class FastEb(CensusEb):
    def _subsample(self) -> Subsample:
        domains = self.population.domains
        counts = [len(labels) for labels in domains.labels.values()]
        is_cut = np.repeat((domains.enclosing < 0).any(axis=0), counts)
        households = np.where(is_cut, domains.n_census, np.inf)
        return Subsample(self.job.fast_sample, np.bincount(self.survey.area), households)
