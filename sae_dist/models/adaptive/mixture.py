"""The law of the household errors: a mixture of up to three normals, fitted by EM."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import gammaincinv, ndtr, ndtri

from sae_dist.models.nested_error.moments import ratio
from sae_dist.support.arrays import Array

# Gauss-Hermite nodes and weights for a standard normal.
TWO_NODES = np.array([[-1, 1], [1 / 2, 1 / 2]])
THREE_NODES = np.array([[-(3**0.5), 0, 3**0.5], [1 / 6, 2 / 3, 1 / 6]])

_BINS, _STEPS = 120, 50
# Shares, and standard deviations over the mean absolute error, from which EM starts.
_STARTS = [((1.0,), (1.25,)), ((0.85, 0.15), (0.9, 2.5)), ((0.5, 0.42, 0.08), (0.7, 1.3, 3.0))]
# A narrower component would fit heaped values, and take them for a sharp signal of the effects.
_NARROWEST = 0.3
_FOR_A_THIRD = 6.0  # deviance that it must save, once the errors are known not to be normal


@dataclass(frozen=True)
class Mixture:
    """The last axis runs over the components. An axis before it holds several mixtures."""

    shares: Array
    means: Array
    sds: Array

    def __len__(self) -> int:
        return self.shares.shape[-1]

    @classmethod
    def stacked(cls, mixtures: Sequence[Self]) -> Self:
        return cls(*np.array([[own.shares, own.means, own.sds] for own in mixtures]).swapaxes(0, 1))

    def take(self, which: range | int) -> Self:
        return type(self)(self.shares[which], self.means[which], self.sds[which])

    @property
    def variance(self) -> float:
        centred = self.means - self.shares @ self.means
        return float(self.shares @ (self.sds**2 + centred**2))

    @property
    def normal_covariance(self) -> float:
        """That of an error with the standard normal of the same rank."""
        normals = np.linspace(-6, 6, 241)
        heights = np.exp(-(normals**2) / 2)
        return float(np.average(normals * self.quantiles(normals), weights=heights))

    def log_density(self, errors: Array) -> Array:
        return np.logaddexp.reduce(self._log_parts(errors), axis=0)

    def score(self, errors: Array) -> Array:
        """-f'/f: how hard each error pulls on the fit. It levels off for outliers."""
        logs = self._log_parts(errors)
        parts = np.exp(logs - logs.max(axis=0))
        pulls = (errors - self.means[:, None]) / self.sds[:, None] ** 2
        return (parts * pulls).sum(axis=0) / parts.sum(axis=0)

    def cdf(self, errors: Array) -> Array:
        return ndtr((errors[..., None] - self.means) / self.sds) @ self.shares

    def quantiles(self, normals: Array) -> Array:
        """The errors that have the same ranks as these standard normals."""
        grid = np.sort(np.ravel(self.means + self.sds * np.linspace(-7.5, 7.5, 601)[:, None]))
        return np.interp(normals, ndtri(np.clip(self.cdf(grid), 1e-15, 1 - 1e-15)), grid)

    def _log_parts(self, errors: Array) -> Array:
        heights = np.log(self.shares / self.sds / math.sqrt(2 * math.pi))[:, None]
        return heights - ((errors - self.means[:, None]) / self.sds[:, None]) ** 2 / 2


class BinnedErrors:
    """Standardised residuals on a grid, so that a step of EM costs nothing for each row."""

    def __init__(self, errors: Array, weights: Array) -> None:
        """`weights` add up to the number of equal rows that they are worth."""
        self._size = float(np.average(np.abs(errors), weights=weights))
        low, high = np.arcsinh(np.array([errors.min(), errors.max()]) / self._size)
        self._at = self._size * np.sinh(np.linspace(low, high, _BINS))
        place = np.interp(errors, self._at, np.arange(_BINS))
        below = np.minimum(place.astype(int), _BINS - 2)
        self._counts, self._squares = (
            np.bincount(below, own * (below + 1 - place), _BINS)
            + np.bincount(below + 1, own * (place - below), _BINS)
            for own in (weights, weights**2)
        )

    def candidates(self, earlier: list[Mixture] | None = None) -> list[Mixture]:
        """The best of one, two and three components. EM goes on from `earlier` ones."""
        starts = earlier or [
            Mixture(np.array(shares), np.zeros(len(shares)), self._size * np.array(sds))
            for shares, sds in _STARTS
        ]
        return [self.fitted(start) for start in starts]

    def choose(self, candidates: list[Mixture]) -> Mixture:
        """The normal, unless Schwarz's criterion speaks against it."""
        one, two, three = (-2 * self._counts @ each.log_density(self._at) for each in candidates)
        price = 3 * math.log(max(self._counts.sum(), 20))
        if one <= min(two + price, three + 2 * price):
            return candidates[0]
        return candidates[2 if three + _FOR_A_THIRD < two else 1]

    def fitted(self, start: Mixture, unknown_spread: float = 0.0, steps: int = _STEPS) -> Mixture:
        """The law of e, if the residuals are e exp(a) and a has the sd `unknown_spread`."""
        return self._climb(
            Mixture.stacked([start]), self._counts[None], unknown_spread, steps
        ).take(0)

    def drawn(
        self,
        best: Mixture,
        unknown_spread: float,
        generators: Sequence[np.random.Generator],
        *,
        same_size: bool,
    ) -> Mixture:
        """One that the survey could also have given, for each generator (Rubin 1981).

        Its centre stays, and with `same_size` its size too, as other draws vary those already.
        """
        # Gamma laws by their quantiles, so that a bin's draw does not depend on the others' counts.
        scale, ranks = ratio(self._squares, self._counts), [own.random(_BINS) for own in generators]
        counts = scale * gammaincinv(np.maximum(ratio(self._counts, scale), 1e-9), ranks)
        pull = best.score(self._at)
        for statistic in [pull, self._at * pull][: 1 + same_size]:
            centred = statistic - np.average(statistic, weights=self._counts)
            moved = (counts * centred).sum(axis=1) / (counts * centred**2).sum(axis=1)
            counts *= np.clip(1 - moved[:, None] * centred, 0.1, 10)
        starts = Mixture.stacked([best] * len(generators))
        return self._climb(starts, counts, unknown_spread, _STEPS)

    def _climb(self, start: Mixture, counts: Array, unknown_spread: float, steps: int) -> Mixture:
        """Arrays are shaped (mixtures, components, nodes of a, bins)."""
        nodes, chances = THREE_NODES if unknown_spread else np.array([[0.0], [1.0]])
        factors = np.exp(unknown_spread * nodes)[:, None]
        errors, log_chances = self._at / factors, np.log(chances[:, None] / factors)
        shares, means, sds = start.shares, start.means, start.sds
        for _ in range(steps if len(start) * nodes.size > 1 else 1):
            away = errors - means[..., None, None]
            logs = np.log(shares / sds)[..., None, None] - (away / sds[..., None, None]) ** 2 / 2
            logs += log_chances
            parts = np.exp(logs - logs.max(axis=(1, 2), keepdims=True))
            parts *= (counts / parts.sum(axis=(1, 2)))[:, None, None]
            # A fraction of a row stays with each component, so that none vanishes.
            rows = parts.sum(axis=(2, 3)) + 0.01
            moved = (parts * away).sum(axis=(2, 3)) / rows
            variances = (parts * away**2).sum(axis=(2, 3)) / rows - moved**2
            shares, means = rows / rows.sum(axis=1, keepdims=True), means + moved
            # One of few rows stays wide, or it would shrink onto a single outlier.
            lent = (len(start) > 1) * (self._size**2 - variances) / (rows + 1)
            sds = np.sqrt(np.maximum(variances + lent, (_NARROWEST * self._size) ** 2))
        return Mixture(shares, means, sds)
