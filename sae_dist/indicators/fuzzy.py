"""Fuzzy poverty in a weighted survey (Betti, Cheli, Lemmi and Verma 2006)."""

from collections.abc import Mapping, Sequence

import numpy as np

from sae_dist.support import codes
from sae_dist.support.arrays import Array


class Ranking:
    """Values in order, so that each set of weights costs a few passes."""

    def __init__(self, values: Array) -> None:
        self._distinct, self._group = np.unique(values, return_inverse=True)

    def shares_above(self, weights: Array) -> tuple[Array, Array]:
        """For each row, the shares of all people and of all welfare that lie strictly above it."""
        people = np.bincount(self._group, weights)
        shares = []
        for amount in (people, people * self._distinct):
            from_top = np.cumsum(amount[::-1])[::-1]
            shares.append((np.append(from_top[1:], 0) / from_top[0])[self._group])
        return shares[0], shares[1]

    def degrees(self, weights: Array, alpha: float) -> Array:
        people, welfare = self.shares_above(weights)
        return people ** (alpha - 1) * welfare

    def calibrate(self, weights: Array, target: float) -> float | None:
        """The alpha at which the degrees average `target`, if any between 1 and 10,000 does."""
        people, welfare = self.shares_above(weights)
        weighted = weights * welfare / weights.sum()

        def excess(alpha: float) -> float:
            return float(np.sum(weighted * people ** (alpha - 1))) - target

        if not excess(1) >= 0 > excess(1e4):
            return None
        from scipy.optimize import brentq

        return float(brentq(excess, 1, 1e4))


class SurveyDegrees:
    """Each row's fuzzy degrees under any weights, such as a replicate's."""

    def __init__(self, outcomes: Mapping[int, tuple[Array, float]], poor: Array | None) -> None:
        """`outcomes` has the values and alpha of MONETARY, SUPPLEMENTARY or both.

        With `poor`, each alpha is calibrated anew to the head count that the weights give.
        """
        self._rankings = {kind: Ranking(values) for kind, (values, _) in outcomes.items()}
        self._alphas, self._poor = {kind: alpha for kind, (_, alpha) in outcomes.items()}, poor

    def at(self, weights: Array) -> dict[int, Array]:
        """By kind of degree."""
        degrees = {}
        for kind, ranking in self._rankings.items():
            alpha: float | None = self._alphas[kind]
            if self._poor is not None:
                alpha = ranking.calibrate(weights, np.average(self._poor, weights=weights))
            degrees[kind] = ranking.degrees(weights, np.nan if alpha is None else alpha)
        if len(degrees) == 2:
            both = list(degrees.values())
            degrees |= {codes.MANIFEST: np.minimum(*both), codes.LATENT: np.maximum(*both)}
        return degrees


def deprivation(item: Array, weights: Array) -> Array:
    """1 for the item's lowest category and 0 for its highest, by the share of people above."""
    above = Ranking(np.unique(item, return_inverse=True)[1] + 1.0).shares_above(weights)[0]
    return np.minimum(above / above[weights > 0].max(), 1)


def item_weights(deprivations: Array, weights: Array) -> Array:
    """Within a dimension (items, rows): more for rare items, less for those that others repeat."""
    covariance = np.atleast_2d(np.cov(deprivations, aweights=weights, ddof=0))
    sd = np.sqrt(np.diag(covariance))
    correlations = np.sort(np.clip(covariance / np.outer(sd, sd), 0, 1), axis=1)
    uniqueness = np.ones(sd.size)
    for item, own in enumerate(correlations if sd.size > 1 else ()):
        first_high = np.argmax(np.diff(own)) + 1 if own[-1] - own[0] > 1e-12 else 0
        uniqueness[item] = 1 / ((1 + own[:first_high].sum()) * own[first_high:].sum())
    return sd / np.average(deprivations, axis=1, weights=weights) * uniqueness


def score(dimensions: Sequence[Array], weights: Array) -> tuple[Array, list[Array]]:
    """Each row's score (high is well off), and the items' weights within each dimension.

    A dimension is shaped (items, rows), and a higher category is less deprived.
    """
    scores, shares = [], []
    for items in dimensions:
        deprivations = np.array([deprivation(item, weights) for item in items])
        own = item_weights(deprivations, weights)
        shares.append(own / own.sum())
        scores.append(1 - (shares[-1][:, None] * deprivations).sum(axis=0))
    # Rounded, so that equal scores that were summed in another order still tie.
    return np.clip(np.mean(scores, axis=0), 0, 1).round(12), shares
