"""Methods that draw whole censuses, and report the mean and the spread of their indicators."""

import math
from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np

from sae_dist.census.store import Census
from sae_dist.cluster import Cluster
from sae_dist.engine.execution.graph import Answer
from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.population.pieces import Scales
from sae_dist.engine.population.population import scan_census
from sae_dist.engine.routes.summaries import Values
from sae_dist.errors import Notes
from sae_dist.indicators.measures import measures_of
from sae_dist.inputs.survey import Needs, prepare_survey
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job, indicators_of
from sae_dist.kernels.random import stream_key
from sae_dist.methods.domains import domains_of
from sae_dist.methods.eb.predictor import Laws
from sae_dist.methods.estimator import Estimator
from sae_dist.methods.questions import Clipped, Question, Topic, ask
from sae_dist.methods.ranked import ranked_outcomes
from sae_dist.models.fuzzy import FuzzySurvey, with_fuzzy_needs
from sae_dist.models.nested_error.fit import Fit
from sae_dist.results.estimates import Estimates
from sae_dist.results.stored.replicates import Replicates
from sae_dist.support.arrays import Array, one_blas_thread
from sae_dist.support.stopwatch import Stopwatch

_TAIL = 0.025
_DRAWS_FOR_TAILS = 39  # the least and the greatest of this many draws bound 95%


class DrawnCensuses(Estimator):
    fit: Fit  # the parameters round which the draws lie
    error_measure: str
    interval: str | None = None  # read from the draws; otherwise it is the normal one

    def __init__(self, job: Job, file: TableFile, notes: Notes, *, linked: bool = False) -> None:
        super().__init__(job, file, notes)
        needs = with_fuzzy_needs(Needs(keeps_surveyed=linked), job)
        self.survey = prepare_survey(file, job, notes, needs)
        self._fuzzy = FuzzySurvey.of(self.survey, job, notes)

    @abstractmethod
    def censuses(self, laws: Laws, generator: np.random.Generator) -> Scenarios:
        """A realised scenario for each draw."""

    @abstractmethod
    def typical(self, laws: Laws) -> Scenarios:
        """One scenario at `fit`, for the share of values that the transformation clips."""

    def check(self, census: Census | None, cluster: Cluster) -> None:
        assert census is not None
        job, survey, notes = self.job, self.survey, self.notes
        population = scan_census(job, survey, Scales.of(self.fit), census, cluster, notes)
        self._domains = domains_of(job, population)
        outcomes = ranked_outcomes(population.recipe, survey, self._fuzzy, None, notes)
        measures = measures_of(indicators_of(job), len(survey.lines))
        self._topic = Topic(population, measures, True, outcomes)

    def estimate(self, cluster: Cluster, clock: Stopwatch) -> Estimates:
        job, population = self.job, self._topic.population
        laws = Laws(job, self.survey, population)
        generator = np.random.default_rng(int(stream_key(job.seed, f"{job.method}/parameters")))
        with one_blas_thread():
            censuses = self.censuses(laws, generator)
        interval = self.interval if job.draws >= _DRAWS_FOR_TAILS else None
        spread = _Spread(self._topic, censuses, interval, job.keep_replicates)
        clips = job.transform in ("box-cox", "ordernorm")
        clipped = [Clipped(population, self.typical(laws))] if clips else []
        details: dict[str, Any] = {"paths": ask(population, [spread, *clipped], cluster)}
        for question in clipped:
            details["outside_domain"] = question.report(self.notes)
        mean, variance, count, lower, upper = spread.figures
        return Estimates(
            domains=self._domains,
            measures=self._topic.measures,
            observed=self.survey.welfare,
            lines=self.survey.lines,
            regional_lines=population.regional_lines,
            lowest_welfare=self.fit.transform.lowest_welfare,
            estimate=mean,
            mse=variance,
            mc_se=np.sqrt(variance / np.maximum(count, 1)),
            defined=count / job.draws,
            interval=(lower, upper) if interval else None,
            replicates=spread.replicates,
            error_measure=self.error_measure,
            details=details | {"interval": interval or "normal"} | self._fuzzy.describe(),
        )


class _Spread(Question):
    def __init__(self, topic: Topic, censuses: Scenarios, interval: str | None, keep: bool) -> None:
        self.requests = [topic.request("estimate", [censuses], partial(_describe, interval, keep))]
        self.figures = np.full((5, *topic.shape), np.nan)
        self.replicates = Replicates(*topic.shape, len(censuses)) if keep else None
        self._strict = np.array([m.indicator.needs_positive_welfare for m in topic.measures])
        self._draws = len(censuses)

    def take(self, answer: Answer) -> None:
        figures, deviations = answer.value
        # As in EB, one census with welfare of 0 or less leaves an indicator of logs undefined.
        void = self._strict[answer.places] & (figures[2] < self._draws)
        figures = np.where(void & (np.arange(5) != 2)[:, None, None], np.nan, figures)
        self.figures[:, answer.domains[:, None], answer.places] = figures
        if self.replicates is not None:
            deviations = np.where(void[..., None], np.float32(np.nan), deviations)
            self.replicates.put(answer.domains, answer.places, deviations)


def _describe(interval: str | None, keep: bool, values: Values) -> tuple[Array, Array | None]:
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
    return np.array([mean, variance, count, *bounds]), deviations.astype(
        np.float32
    ) if keep else None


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
