"""Methods that draw whole censuses, and report the mean and the spread of their indicators."""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sae_dist import engine
from sae_dist.errors import Notes
from sae_dist.inputs.new_rows import NewRows
from sae_dist.inputs.survey import Needs, prepare_survey
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job
from sae_dist.kernels.random import stream_key
from sae_dist.methods.estimator import Estimator, Evaluate
from sae_dist.methods.expectations import ClippedShare
from sae_dist.methods.fitted_laws import FittedLaws
from sae_dist.methods.ranked import ranked_outcomes
from sae_dist.models.fuzzy import FuzzySurvey, with_fuzzy_needs
from sae_dist.models.nested_error.fit import Fit
from sae_dist.models.nested_error.predictive import normal_cdf
from sae_dist.results.estimates import Estimates
from sae_dist.results.stored.record import MethodDetails
from sae_dist.results.stored.replicates import Replicates
from sae_dist.support.arrays import Array, one_blas_thread

_TAIL = 0.025
_DRAWS_FOR_TAILS = 39  # the least and the greatest of this many draws bound 95%


class DrawnCensuses(Estimator):
    fuzzy: FuzzySurvey
    fit: Fit  # the parameters round which the draws lie
    error_measure: str
    interval: str | None = None  # read from the draws; otherwise it is the normal one

    def __init__(self, job: Job, file: TableFile, notes: Notes, *, linked: bool = False) -> None:
        super().__init__(job, file, notes)
        needs = with_fuzzy_needs(Needs(keeps_surveyed=linked), job)
        self.survey = prepare_survey(file, job, notes, needs)
        self.fuzzy = FuzzySurvey(self.survey, job, notes)

    @abstractmethod
    def censuses(self, laws: FittedLaws, generator: np.random.Generator) -> engine.Scenarios:
        """A scenario for each draw."""

    @abstractmethod
    def typical(self, laws: FittedLaws) -> engine.Scenarios:
        """One scenario at `fit`, for the share of values that the transformation clips."""

    def predictive_cdf(self, rows: NewRows, amounts: Array) -> Array | None:
        return normal_cdf(self.fit, rows, amounts, given_survey=self.traits.adds_area_effects)

    def census_needs(self) -> engine.CensusNeeds:
        return engine.CensusNeeds(self.job, self.survey, engine.RoughFit.of(self.fit))

    def check(self, population: engine.Population | None) -> None:
        super().check(population)
        ranked = ranked_outcomes(self.population.gauge, self.survey, self.fuzzy, None, self.notes)
        self._estimands = engine.Estimands(self.population, self.measures, ranked=ranked)
        if self.job.draws < _DRAWS_FOR_TAILS:
            self.interval = None

    def requests(self) -> list[engine.Request]:
        job, population = self.job, self.population
        laws = FittedLaws(job, self.survey, population)
        generator = np.random.default_rng(int(stream_key(job.seed, f"{job.method}/parameters")))
        with one_blas_thread():
            censuses = replace(self.censuses(laws, generator), wanted=engine.Wanted.CENSUS)
        self._spread = _Spread(self._estimands, censuses, self.interval, job.keep_replicates)
        self._clipped = ClippedShare.if_any(population, self.typical(laws))
        return [each.request for each in (self._spread, self._clipped) if each]

    def estimate(self, evaluate: Evaluate) -> Estimates:
        job, population, spread, interval = self.job, self.population, self._spread, self.interval
        details: MethodDetails = {}
        if self._clipped:
            details["outside_domain"] = self._clipped.report(self.notes)
        mean, variance, count, lower, upper = spread.figures
        return Estimates(
            domains=population.domains,
            measures=self.measures,
            survey=self.survey,
            regional_lines=population.regional_lines,
            lowest_welfare=self.fit.transform.lowest_welfare,
            estimate=mean,
            mse=variance,
            mc_se=np.sqrt(variance / np.maximum(count, 1)),
            defined=count / job.draws,
            interval=(lower, upper) if interval else None,
            replicates=spread.replicates,
            error_measure=self.error_measure,
            details=details | {"interval": interval or "normal"},
        )


class _Spread:
    def __init__(
        self,
        estimands: engine.Estimands,
        censuses: engine.Scenarios,
        interval: str | None,
        keep: bool,
    ) -> None:
        finish, self._draws = partial(_describe, interval, keep), len(censuses)
        self.request = engine.Request.planned(estimands, "estimate", [censuses], finish, self._take)
        self.figures = np.full((5, *estimands.shape), np.nan)
        self.replicates = Replicates(*estimands.shape, len(censuses)) if keep else None
        self._strict = np.array([m.indicator.needs_positive_welfare for m in estimands.measures])

    def _take(self, domains: Array, places: list[int], found: Any) -> None:
        figures, deviations = found
        # As in EB, one census with welfare of 0 or less leaves an indicator of logs undefined.
        void = self._strict[places] & (figures[2] < self._draws)
        figures = np.where(void & (np.arange(5) != 2)[:, None, None], np.nan, figures)
        self.figures[:, domains[:, None], places] = figures
        if self.replicates is not None:
            deviations = np.where(void[..., None], np.float32(np.nan), deviations)
            self.replicates.put(domains, places, deviations)


def _describe(
    interval: str | None, keep: bool, values: engine.Values
) -> tuple[Array, Array | None]:
    """On a worker: the mean, variance, count and interval of the draws in which a measure exists,
    and the draws less their mean."""
    draws = np.ascontiguousarray(values.mean.transpose(0, 2, 1))
    count = np.isfinite(draws).sum(axis=-1)
    with np.errstate(all="ignore"):
        mean = np.nansum(draws, axis=-1) / count
        deviations = draws - mean[..., None]
        variance = np.where(count > 1, np.nansum(deviations**2, axis=-1) / (count - 1), np.nan)
    bounds = np.full((2, *mean.shape), np.nan)
    if interval:
        ordered = np.sort(draws, axis=-1)  # those that do not exist come last
        for length in np.unique(count[count > 1]):
            bounds[:, count == length] = credible(ordered[count == length, :length], interval)
    kept = deviations.astype(np.float32) if keep else None
    return np.array([mean, variance, count, *bounds]), kept


def credible(ordered: Array, kind: str) -> Array:
    """The ends (2, rows) of a 95% interval for each row of ascending draws.

    n draws cut the posterior into n + 1 parts that are on average equally likely.
    """
    if kind == "equal-tailed":
        return np.quantile(ordered, [_TAIL, 1 - _TAIL], axis=1, method="weibull")
    count = ordered.shape[1]
    span = min(math.ceil((1 - 2 * _TAIL) * (count + 1)), count - 1)
    start, rows = np.argmin(ordered[:, span:] - ordered[:, :-span], axis=1), np.arange(len(ordered))
    return np.array([ordered[rows, start], ordered[rows, start + span]])
