"""From the bootstrap's replicates to an MSE."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sae_dist.engine.execution.graph import Answer
from sae_dist.engine.laws.wild import Wild
from sae_dist.engine.routes.summaries import Values
from sae_dist.methods.eb.bootstrap import Round
from sae_dist.methods.questions import Question, Topic
from sae_dist.results.stored.replicates import Replicates
from sae_dist.support.arrays import Array, finite_mean

# A pair of draws varies no more than the truth does, so on average the inner loop's noise is at
# most a third of the squared error. The floor binds only by chance, with very few replicates.
# A subsample adds noise of its own.
_LEAST_SHARE, _LEAST_SHARE_IF_SAMPLED = 1 / 3, 1 / 20

# Changes the predictions in place, given the truths.
Adjustment = Callable[[Replicates, Replicates], None]


class SquaredErrors(Question):
    """Truths and predictions meet on the workers where they can, and otherwise on the driver."""

    def __init__(
        self, topic: Topic, stage: str, drawn: Round, keep: bool, adjust: Adjustment | None
    ) -> None:
        count, sampled = len(drawn.truth), drawn.predicted.subsample is not None
        self._least = None if topic.plain else _LEAST_SHARE_IF_SAMPLED if sampled else _LEAST_SHARE
        self._adjust, self._mse = adjust, np.full(topic.shape, np.nan)
        self.replicates = Replicates(*topic.shape, count) if keep else None
        is_wild = isinstance(drawn.truth, Wild)
        self._apart: dict[str, Replicates] = {}
        if not (adjust or sampled or is_wild):
            finish = partial(_compare, self._least, keep)
            self.requests = [topic.request(stage, [drawn.truth, drawn.predicted], finish)]
            return
        # Only normal errors can be integrated.
        of_truth = replace(topic, plain=topic.plain or is_wild)
        self.requests = [
            of_truth.request(f"{stage}-truth", [drawn.truth], _means),
            topic.request(stage, [drawn.predicted], _means),
        ]
        self._apart = {each.stage: Replicates(*topic.shape, count) for each in self.requests}
        self._noise = np.zeros(topic.shape)

    def take(self, answer: Answer) -> None:
        here, (by_measure, by_replicate) = (answer.domains[:, None], answer.places), answer.value
        target = self._apart.get(answer.request.stage, self.replicates)
        if target is not None:
            target.put(answer.domains, answer.places, by_replicate)
        if not self._apart:
            self._mse[here] = by_measure
        elif answer.request is self.requests[1]:
            self._noise[here] = by_measure

    def mse(self, settled: Array | None = None) -> Array:
        """(domains, measures), once all answers are in. No draw moves what is `settled`."""
        if self._apart:
            if settled is not None:
                self._noise[settled] = 0
            truth, predicted = self._apart.values()
            if self._adjust:
                self._adjust(predicted, truth)
            for domains in truth.chunks():
                error = predicted.get(domains).astype(float) - truth.get(domains)
                self._mse[domains], error = _debias(error, self._noise[domains], self._least)
                if self.replicates is not None:
                    numbers = np.arange(len(error)) + domains.start
                    self.replicates.put(numbers, range(error.shape[1]), error)
            self._apart = {}
        return self._mse


def double_bootstrap(first: Array, second: Array) -> Array:
    """The MSE less its own bias, in a form that stays positive (Hall and Maiti 2006)."""
    with np.errstate(all="ignore"):
        lowered = first * np.exp((first - second) / second)
    return np.where(np.isnan(second), first, np.where(first >= second, 2 * first - second, lowered))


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
