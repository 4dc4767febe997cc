"""From replicates to an MSE."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sae_dist.engine import Estimands, Request, Scenarios, Values, can_share_routes
from sae_dist.results.stored.replicates import Replicates
from sae_dist.support.arrays import Array, finite_mean

# A pair of draws varies no more than the truth does, so on average the inner loop's noise is at
# most a third of the squared error. The floor binds only by chance, with very few replicates.
# A subsample adds noise of its own.
_LEAST_SHARE, _LEAST_SHARE_IF_SAMPLED = 1 / 3, 1 / 20

# Changes the predictions in place, given the truths.
Benchmarking = Callable[[Replicates, Replicates], None]


class SquaredErrors:
    """Truths and predictions meet on the workers where they can, and otherwise on the driver."""

    def __init__(
        self,
        estimands: Estimands,
        stage: str,
        truth: Scenarios,
        predicted: Scenarios,
        keep: bool,
        adjust: Benchmarking | None = None,
    ) -> None:
        least = _LEAST_SHARE if predicted.subsample is None else _LEAST_SHARE_IF_SAMPLED
        self._least, shape = None if estimands.plain_monte_carlo else least, estimands.shape
        self._adjust, self._mse, self._noise = adjust, np.full(shape, np.nan), np.zeros(shape)
        self.replicates = Replicates(*shape, len(truth)) if keep else None
        self._apart: list[Replicates] = []
        plan = partial(Request.planned, estimands)
        if not adjust and can_share_routes(truth, predicted):
            finish = partial(_compare, self._least, keep)
            take = partial(_take, self._mse, self.replicates)
            self.requests = [plan(stage, [truth, predicted], finish, take)]
            return
        self._apart = [Replicates(*shape, len(truth)) for _ in range(2)]
        self.requests = [
            plan(f"{stage}-truth", [truth], _means, partial(_take, None, self._apart[0])),
            plan(stage, [predicted], _means, partial(_take, self._noise, self._apart[1])),
        ]

    def mse(self, settled: Array | None = None) -> Array:
        """(domains, measures), once all answers are in. No draw moves what is `settled`."""
        if self._apart:
            if settled is not None:
                self._noise[settled] = 0
            truth, predicted = self._apart
            if self._adjust:
                self._adjust(predicted, truth)
            for domains in truth.chunks():
                error = predicted.get(domains).astype(float) - truth.get(domains)
                self._mse[domains], error = _debias(error, self._noise[domains], self._least)
                if self.replicates is not None:
                    numbers = np.arange(len(error)) + domains.start
                    self.replicates.put(numbers, range(error.shape[1]), error)
            self._apart = []
        return self._mse


class PosteriorErrors:
    """The errors of one estimate, in censuses that are drawn given the survey."""

    def __init__(self, estimands: Estimands, truths: Scenarios) -> None:
        self._truths = Replicates(*estimands.shape, len(truths))
        take = partial(_take, None, self._truths)
        self.request = Request.planned(estimands, "bootstrap", [truths], _means, take)

    def around(
        self, estimate: Array, adjust: Benchmarking | None = None
    ) -> tuple[Array, Replicates]:
        """Once the answers are in: the MSE, and each truth less the estimate."""
        truths, shape = self._truths, self._truths.shape
        mse, offsets, adjusted = np.empty(shape[:2]), Replicates(*shape), Replicates(*shape)
        places, numbers = range(shape[1]), np.arange(shape[0])
        if adjust:
            for domains in truths.chunks():
                adjusted.put(
                    numbers[domains], places, estimate[domains, :, None].repeat(shape[2], 2)
                )
            adjust(adjusted, truths)
        for domains in truths.chunks():
            own = adjusted.get(domains) if adjust else estimate[domains, :, None]
            own = truths.get(domains).astype(float) - own
            mse[domains] = finite_mean(own**2)
            offsets.put(numbers[domains], places, own)
        return mse, offsets


def double_bootstrap(first: Array, second: Array) -> Array:
    """The MSE less its own bias, in a form that stays positive (Hall and Maiti 2006)."""
    with np.errstate(all="ignore"):
        lowered = first * np.exp((first - second) / second)
    return np.where(np.isnan(second), first, np.where(first >= second, 2 * first - second, lowered))


def _take(
    figures: Array | None, kept: Replicates | None, domains: Array, places: list[int], found: Any
) -> None:
    if figures is not None:
        figures[domains[:, None], places] = found[0]
    if kept is not None:
        kept.put(domains, places, found[1])


def _compare(
    least: float | None, keep: bool, truth: Values, predicted: Values
) -> tuple[Array, Array | None]:
    error = (predicted.mean - truth.mean).transpose(0, 2, 1)
    noise = np.where(np.isfinite(error), predicted.variance.transpose(0, 2, 1), np.nan)
    mse, error = _debias(error, finite_mean(noise), least)
    return mse, error.astype(np.float32, order="C") if keep else None


def _means(values: Values) -> tuple[Array, Array]:
    noise = finite_mean(values.variance.transpose(0, 2, 1))
    return noise, values.mean.transpose(0, 2, 1).astype(np.float32, order="C")


def _debias(error: Array, noise: Array, least: float | None) -> tuple[Array, Array]:
    """The MSE, over the replicates (last axis) in which a measure exists, and errors that match.

    Unless `least` is None, the inner loop's own variance is taken out: what remains is the squared
    error of the exact predictor.
    """
    raw = finite_mean(error**2)
    if least is None:
        return raw, error
    mse = np.maximum(raw - np.nan_to_num(noise), raw * least)
    with np.errstate(all="ignore"):
        return mse, error * np.where(raw > 0, np.sqrt(mse / raw), 1)[..., None]
