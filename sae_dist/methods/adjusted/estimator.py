"""The predictors of Veijanen and Lehtonen (2011), whatever stands for the population."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sae_dist.engine import Evaluator
from sae_dist.errors import InputError, Notes, listing, plural
from sae_dist.inputs.domains import Domains
from sae_dist.inputs.survey import Needs, prepare_survey
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job, as_list, levels_of
from sae_dist.kernels.random import stream_key
from sae_dist.methods.adjusted.freedom import adjusted_freedom
from sae_dist.methods.adjusted.points import Indicators, Percentiles, Points, Readout
from sae_dist.methods.adjusted.predictions import Adjustment, predicted_welfare
from sae_dist.methods.estimator import Estimator, Evaluate
from sae_dist.models.nested_error.log_predictor import LogPredictor
from sae_dist.models.sampling.design import Clusters, design_columns
from sae_dist.models.sampling.intervals import student
from sae_dist.results.estimates import Estimates
from sae_dist.results.stored.freedom import FREEDOM, freedom_record
from sae_dist.results.stored.record import MethodDetails
from sae_dist.results.stored.replicates import Replicates
from sae_dist.support.arrays import Array, one_blas_thread

# The median poverty gap rests on the lower half alone.
_PERCENTILES, _PERCENTILES_OF_GAP = 99, 50
_VALUES_AT_ONCE = 30_000_000  # of a batch of replicates


@dataclass(frozen=True)
class Samples:
    """The survey itself, or some of its replicates. Each array has a row for each."""

    weight: Array  # of each survey row, in people
    beta: Array
    effect: Array
    are_replicates: bool

    def __len__(self) -> int:
        return len(self.beta)


class Adjusted(Estimator):
    """A subclass reads the population. It sets `domains` and `regional_lines` in `check`."""

    domains: Domains
    regional_lines: Array

    def __init__(self, job: Job, file: TableFile, notes: Notes, *, as_census: bool) -> None:
        super().__init__(job, file, notes)
        levels = levels_of(job)
        self._level = job.adjustment_level or next(iter(levels))
        labels = (*design_columns(job), *levels[self._level])
        numbers = tuple(as_list(job.fpc))
        needs = Needs(weighted=True, as_census=as_census, labels=labels, numbers=numbers)
        self.survey = prepare_survey(file, job, notes, needs)
        with one_blas_thread():
            self.predictor = LogPredictor(self.survey)
        self.model = self.predictor.record(job.formula)
        self.details: MethodDetails = {}

    @abstractmethod
    def read(
        self,
        samples: Samples,
        readout: Readout,
        adjustment: Adjustment | None,
        wanted: Array,
        take: Callable[[Array, Array], None],
    ) -> None:
        """Hand `take` some `wanted` domains at a time, with values (domains, samples, any)."""

    def estimate(self, evaluate: Evaluate) -> Estimates:
        job, survey, fit, self._evaluate = self.job, self.survey, self.predictor.fit, evaluate
        people = survey.weight * survey.size
        whole = Samples(people[None], fit.beta[None], fit.effect[None], are_replicates=False)
        estimate = self._measure(whole)[..., 0]
        variance, replicates, interval = np.full(estimate.shape, np.nan), None, None
        if job.bootstrap:
            self._warn_of_bias(estimate)
            clusters = Clusters.of(survey, job)
            variance, errors = _spread(self._replicate(clusters))
            freedom = adjusted_freedom(job, survey, clusters, self.domains, self.notes)
            variance[freedom == 0] = errors[freedom == 0] = np.nan
            self.details[FREEDOM] = freedom_record(self.domains, freedom)
            reach = student(freedom[:, None]) * np.sqrt(variance)
            interval = estimate - reach, estimate + reach
            if job.keep_replicates:
                replicates = Replicates(*errors.shape)
                replicates.put(np.arange(len(errors)), range(len(self.measures)), errors)
        return Estimates(
            domains=self.domains,
            measures=self.measures,
            survey=self.survey,
            regional_lines=self.regional_lines,
            lowest_welfare=0.0,
            estimate=estimate,
            mse=variance,
            interval=interval,
            defined=np.isfinite(estimate) | ~self._estimable()[:, None],
            replicates=replicates,
            error_measure="Rao-Wu bootstrap variance, which excludes the bias",
            details=self.details,
        )

    def _diagnosed_job(self) -> Job:
        model = {"transform": "log", "shift": 1, "fit": "ml"}
        return super()._diagnosed_job().model_copy(update=model)

    def _estimable(self) -> Array:
        return np.ones(len(self.domains), bool)

    def _warn_of_bias(self, estimate: Array) -> None:
        empty = np.flatnonzero((self.domains.n_survey == 0) & np.isfinite(estimate).any(axis=1))
        if empty.size:
            self.notes.warn(
                "The `mse` of {method!r} is a variance that excludes the bias. In {count} with no "
                "survey ({names}) the true error is far larger.",
                method=self.job.method,
                count=plural(empty.size, "domain"),
                names=listing(np.array(self.domains.names)[empty], 5),
            )

    def _replicate(self, clusters: Clusters) -> Array:
        job, survey = self.job, self.survey
        stream = int(stream_key(job.seed, "rao-wu"))
        domains, of_row = len(self.domains), self.domains.place_by_columns(survey, self._level)
        surveyed = np.count_nonzero(np.unique(of_row) >= 0)
        width = 4 * survey.area.size + _PERCENTILES * surveyed + domains * len(self.measures)
        step = max(_VALUES_AT_ONCE // int(width), 1)
        values = np.empty((domains, len(self.measures), job.bootstrap))
        for first in range(0, job.bootstrap, step):
            numbers = range(first, min(first + step, job.bootstrap))
            generators = (np.random.default_rng([stream, number]) for number in numbers)
            factors = np.array(list(map(clusters.replicate_factors, generators)))
            with one_blas_thread():
                beta, effect = map(np.array, zip(*map(self.predictor.refit, factors), strict=True))
            samples = Samples(factors * survey.weight * survey.size, beta, effect, True)
            values[..., numbers] = self._measure(samples)
        return values

    def _measure(self, samples: Samples) -> Array:
        """Shaped (domains, measures, samples)."""
        survey, everywhere = self.survey, self._estimable()
        by_percentiles: dict[int, list[int]] = {}
        for place, measure in enumerate(self.measures):
            is_gap = measure.indicator.name == "rmpg" and self.job.adjustment == "percentile"
            count = _PERCENTILES_OF_GAP if is_gap else _PERCENTILES
            by_percentiles.setdefault(count, []).append(place)
        values = np.full((everywhere.size, len(self.measures), len(samples)), np.nan)
        adjustments = self._adjustments(samples, list(by_percentiles))

        def take(places: list[int], domains: Array, own: Array) -> None:
            values[domains[:, None], places] = own.transpose(0, 2, 1)

        for places, adjustment in zip(by_percentiles.values(), adjustments, strict=True):
            own = [self.measures[place] for place in places]
            floor = max(survey.bottom_code or 0, 0.0)
            readout = Indicators(Evaluator(own, survey.welfare.mean(), floor))
            self.read(samples, readout, adjustment, everywhere, partial(take, places))
            if adjustment is not None:
                values[:, places] += np.where(np.isfinite(adjustment.factor[:, 0]), 0, np.nan)
        return values

    def _adjustments(self, samples: Samples, counts: list[int]) -> list[Adjustment | None]:
        """One for each number of percentiles."""
        if self.job.adjustment == "none":
            return [None]
        level = list(self.domains.labels).index(self._level)
        sizes = list(map(len, self.domains.labels.values()))
        shape = (len(samples), sizes[level])
        plain = Adjustment(level, sum(sizes[:level]), np.ones(shape), np.ones(len(samples)))
        if self.job.adjustment == "percentile":
            return list(self._match_percentiles(samples, counts, plain))
        predicted = [self.predict_survey(samples, number) for number in range(len(samples))]
        ratio = np.einsum("sr,r->s", samples.weight, self.survey.welfare)
        ratio /= np.einsum("sr,sr->s", samples.weight, predicted) + 1e-300
        if not samples.are_replicates:
            self.details["rast_factor"] = float(ratio[0])
        return [replace(plain, factor=plain.factor * ratio[:, None])]

    def predict_survey(self, samples: Samples, number: int) -> Array:
        fitted = np.einsum("rt,t->r", self.survey.x, samples.beta[number])
        fitted += samples.effect[number, self.survey.area]
        return predicted_welfare(fitted, self.predictor.transform.shift)

    def _match_percentiles(
        self, samples: Samples, counts: list[int], plain: Adjustment
    ) -> Iterator[Adjustment]:
        domain = self.domains.place_by_columns(self.survey, self._level)
        first, size = plain.first, plain.factor.shape[1]
        surveyed = np.unique(domain[domain >= 0])
        if not surveyed.size:
            raise InputError(
                f"The survey and the census have no domain of {self._level!r} in common. Give "
                "both the same codes or names."
            )
        observed = self._log_percentiles(samples, domain, surveyed, max(counts))
        zeros = samples.weight[:, self.survey.welfare == 0].sum(axis=1)
        zeros /= np.maximum(samples.weight.sum(axis=1), 1e-300)

        cuts, predicted = np.zeros((size, len(samples), 2)), np.full_like(observed, np.nan)
        numbers = np.arange(len(self.domains)) - first
        has_survey, in_level = np.isin(numbers, surveyed), (numbers >= 0) & (numbers < size)

        def take(ids: Array, values: Array) -> None:
            cuts[ids - first] = np.nan_to_num(values[..., :2], nan=np.inf, posinf=np.inf)
            if values.shape[-1] > 2:
                predicted[np.searchsorted(surveyed, ids - first)] = np.log(values[..., 2:])

        # A domain with no survey needs only its cut, and that only if there are zeros.
        for count, wanted in (max(counts), has_survey), (0, in_level & ~has_survey & zeros.any()):
            self.read(samples, Percentiles(count, zeros), None, wanted, take)
        if zeros.any():
            plain = replace(plain, cut=cuts[..., 0].T, tied_share=cuts[..., 1].T)

        for count in counts:
            power, own, usual = _regress(observed[..., :count], predicted[..., :count])
            if not samples.are_replicates:
                self._record_power(count, float(power[0]), float(zeros[0]))
            intercept = np.repeat(usual[:, None], size, axis=1)
            intercept[:, surveyed] = np.where(np.isnan(own), usual, own).T
            yield replace(plain, factor=np.exp(intercept), power=np.nan_to_num(power))

    def _log_percentiles(
        self, samples: Samples, domain: Array, surveyed: Array, count: int
    ) -> Array:
        """Of the survey's positive welfare, shaped (surveyed domains, samples, count)."""
        rows = np.argsort(domain, kind="stable")[np.count_nonzero(domain < 0) :]
        weight = samples.weight[:, rows].astype(np.float32, order="C")
        points = Points(
            welfare=np.tile(self.survey.welfare[rows].astype(np.float32), (len(samples), 1)),
            weight=weight,
            start=np.append(np.searchsorted(domain[rows], surveyed), rows.size),
            lines=np.zeros((surveyed.size, 0), np.float32),
            domains=np.arange(surveyed.size)[:, None],
        )
        readout = Percentiles(count, np.zeros(len(samples)))
        return np.log(readout.of(points, range(len(samples)), surveyed.size)[..., 2:], dtype="f4")

    def _record_power(self, count: int, power: float, zeros: float) -> None:
        if np.isnan(power):
            raise InputError(
                "The percentile adjustment stretches each domain's predictions to the spread of "
                f"its survey welfare, but within the domains of {self._level!r} one of the two "
                f"does not vary over the first {count} percentiles, or never with the other. Add "
                "covariates that differ between households, or use a larger `adjustment_level`."
            )
        self.details["share_of_zeros"] = zeros
        self.details.setdefault("power_by_percentiles", {})[str(count)] = power


def _regress(observed: Array, predicted: Array) -> tuple[Array, Array, Array]:
    """The pooled slope within domains, each domain's intercept, and the mean of those.

    A sample with no positive slope gets NaN, as does a domain with no positive welfare in it.
    """
    shape = observed.shape[:2]
    power, intercept, usual = np.full(shape[1], np.nan), np.full(shape, np.nan), np.zeros(shape[1])
    for sample in range(shape[1]):
        y, x = observed[:, sample].astype(float), predicted[:, sample].astype(float)
        used = np.isfinite(y[:, 0] + x[:, 0])
        y_mean, x_mean = y[used].mean(axis=1), x[used].mean(axis=1)
        y, x = y[used] - y_mean[:, None], x[used] - x_mean[:, None]
        spread, together = np.sum(x * x), np.sum(x * y)
        if spread > 1e-10 * x.size and together > 1e-6 * spread:
            power[sample] = together / spread
            intercept[used, sample] = y_mean - power[sample] * x_mean
        usual[sample] = intercept[used, sample].mean() if used.any() else np.nan
    return power, intercept, usual


def _spread(values: Array) -> tuple[Array, Array]:
    """The variance over the last axis where it is defined, and deviations of that mean square."""
    exists = np.isfinite(values)
    count = exists.sum(axis=-1, keepdims=True)
    with np.errstate(all="ignore"):
        errors = values - np.where(exists, values, 0).sum(axis=-1, keepdims=True) / count
        errors *= np.sqrt(count / (count - 1))
        return (np.where(exists, errors**2, 0) / count).sum(axis=-1), errors
