"""k(x): how the size of a household's error goes with its covariates."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtrc

from sae_dist.models.basis import Basis
from sae_dist.models.nested_error.fit import ErrorScale
from sae_dist.support.arrays import Array

_STEPS, _CAPPED, _CHANCE = 6, 0.99, 0.005


@dataclass(frozen=True)
class SpreadDesign:
    """ln k is linear in the mean's columns.

    It is shrunk towards a constant in two blocks (James and Stein 1961): what predicted welfare
    explains, and the rest. So it does not depend on how the formula is spelt.
    """

    columns: Array  # (rows, directions): centred, and orthonormal under the weights
    to_alpha: Array
    of_index: int  # how many of the directions, the first, predicted welfare spans
    x_means: Array
    weights: Array

    @classmethod
    def of(cls, x: Array, basis: Basis, index_columns: Array, weights: Array) -> Self:
        centred = basis.columns - np.average(basis.columns, axis=0, weights=weights)
        values, vectors = np.linalg.eigh(centred.T * weights @ centred)
        kept = values > 1e-9 * weights.mean()
        whitener = vectors[:, kept] / np.sqrt(values[kept])
        turn, sizes, _ = np.linalg.svd((centred @ whitener).T * weights @ index_columns)
        whitener, means = whitener @ turn, np.average(x, axis=0, weights=weights)
        of_index = int(np.count_nonzero(sizes > 1e-6))
        return cls(centred @ whitener, basis.to_beta @ whitener, of_index, means, weights)

    def fit(self, residuals: Array) -> "FittedSpread | None":
        """By a regression of |residual| with a log link. None if chance explains what it finds."""
        sizes, weights = np.abs(residuals), self.weights
        blocks = [
            own for own in np.split(np.arange(len(self.to_alpha.T)), [self.of_index]) if own.size
        ]
        if not (blocks and np.quantile(sizes, _CAPPED) > 0):
            return None
        found, kept = np.zeros((2, self.columns.shape[1]))
        for _ in range(_STEPS):
            ratios = sizes / np.exp(self.columns @ found)
            ratios = np.minimum(ratios, np.quantile(ratios, _CAPPED))
            misses = ratios / np.average(ratios, weights=weights) - 1
            noise = float(np.average(misses**2, weights=weights))
            unshrunk = found + (weights * misses) @ self.columns
            chi_squares = [(np.sum(unshrunk[own] ** 2) + 1e-12) / noise for own in blocks]
            for own, chi_square in zip(blocks, chi_squares, strict=True):
                kept[own] = max(1 - own.size / chi_square, 0)
            found = kept * unshrunk
        if chdtrc([own.size for own in blocks], chi_squares).min() > _CHANCE:
            return None
        return FittedSpread(self, found, np.sqrt(kept * noise))


@dataclass(frozen=True)
class FittedSpread:
    design: SpreadDesign
    coordinates: Array
    standard_errors: Array

    @property
    def k(self) -> Array:
        """Of the survey's rows."""
        return np.exp(self.design.columns @ self.coordinates)

    def scale(self, generator: np.random.Generator | None = None) -> ErrorScale:
        """The best, or with a generator a draw. Its k is held within its range in the survey."""
        design, coordinates = self.design, self.coordinates
        if generator is not None:
            # Drawn by row, as the directions within a block are arbitrary.
            by_row = generator.standard_normal(design.weights.size) * np.sqrt(design.weights)
            coordinates = coordinates + self.standard_errors * (by_row @ design.columns)
        alpha, logs = design.to_alpha @ coordinates, design.columns @ coordinates
        limits = float(logs.min()), float(logs.max())
        return ErrorScale(alpha, offset=float(-design.x_means @ alpha), log_range=limits)
