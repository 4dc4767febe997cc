"""A survey's rows, reduced to the sums that every fit of the nested-error model reads.

A nest is a subarea in the two-fold model, and otherwise an area. t = (x', y)'.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sae_dist.support.arrays import Array

_SPARSE_FROM = 20_000  # numbers, from which a sparse product is the quicker way to sum by group


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, but 0 for a group whose weights are all 0."""
    return top / np.where(bottom > 0, bottom, np.inf)


class Grouping:
    """Consecutive items in groups numbered from 0."""

    def __init__(self, of: Array) -> None:
        self.of, self.sizes = of, np.bincount(of)
        self.starts = np.cumsum(self.sizes) - self.sizes

    def sums(self, values: Array) -> Array:
        return values if self.sizes.size == self.of.size else np.add.reduceat(values, self.starts)

    def weighted_sums(self, rows: Array, weights: Array) -> Array:
        if rows.size < _SPARSE_FROM:
            return self.sums((rows.T * weights).T)
        from scipy.sparse import csr_array

        ends = np.append(self.starts, self.of.size)
        return csr_array((weights, np.arange(self.of.size), ends)) @ rows

    def scatter_about(self, means: Array, rows: Array, weights: Array) -> Array:
        """The weighted sum of the outer products of the rows' deviations from their groups'."""
        deviations = np.repeat(means, self.sizes, axis=0)
        deviations -= rows
        deviations *= np.sqrt(weights)[:, None]
        return deviations.T @ deviations


class Nesting:
    def __init__(self, area: Array, subarea: Array | None) -> None:
        self.two_fold = subarea is not None
        self.nests = Grouping(area if subarea is None else subarea)  # of rows
        self.areas = Grouping(area[self.nests.starts])  # of nests


@dataclass(frozen=True)
class Variances:
    area: float
    subarea: float
    unit: float

    @property
    def ratios(self) -> tuple[float, float]:
        return self.area / self.unit, self.subarea / self.unit


class Moments:
    """The covariates' means and scatter under row weights g."""

    def __init__(self, x: Array, groups: Grouping, g: Array) -> None:
        self.groups, self.g, self.totals = groups, g, groups.sums(g)
        self._x, shares = x, ratio(g, self.totals[groups.of])
        # Equal weights are the common case, which should not wait for scipy.sparse to load.
        equal = g.min() == g.max()
        self.x_means = (
            groups.sums(x) / groups.sizes[:, None] if equal else groups.weighted_sums(x, shares)
        )
        self.xx_within = groups.scatter_about(self.x_means, x, g)

    @property
    def x_within(self) -> Array:
        return self._x - np.repeat(self.x_means, self.groups.sizes, axis=0)

    def with_response(self, y: Array) -> tuple[Array, Array]:
        """The scatter of t within the groups, and its means by group."""
        y_means = ratio(self.groups.sums(self.g * y), self.totals)
        centred = y - y_means[self.groups.of]
        weighted = self.g * centred
        within = np.empty((len(self.xx_within) + 1,) * 2)
        within[:-1, :-1] = self.xx_within
        within[-1] = within[:, -1] = np.append(weighted @ self._x, weighted @ centred)
        return within, np.column_stack([self.x_means, y_means])

    @cached_property
    def whitener(self) -> Array:
        """A root of the pseudo-inverse of `xx_within`, with a column for each of its ranks."""
        values, vectors = np.linalg.eigh(self.xx_within)
        kept = values > 1e-12 * self.g.mean()  # the columns of x are orthonormal
        return vectors[:, kept] / np.sqrt(values[kept])


class Shrinkage:
    """How far the weighted mean residuals of nests and areas are trusted.

    `totals` holds each nest's sum of g, and `noise` its sum of (g k)^2. Each gamma is the share of
    a mean's variance that is due to the effect, so 1 - gamma of the effect's variance remains,
    whatever g is. With g = k^-2 these are the best predictors.
    """

    def __init__(self, nesting: Nesting, totals: Array, noise: Array, variances: Variances) -> None:
        self._areas = nesting.areas
        signal = variances.subarea * totals**2
        spread = signal + variances.unit * noise
        self.nest_gamma = ratio(signal, spread)
        self.nest_weight = totals * (1 - self.nest_gamma)
        self.area_weight = self._areas.sums(self.nest_weight)
        signal = variances.area * self.area_weight**2
        spread = signal + self._areas.sums((1 - self.nest_gamma) ** 2 * spread)
        self.area_gamma = ratio(signal, spread)
        self.area_variance = variances.area * (1 - self.area_gamma)
        self.nest_variance = variances.subarea * (1 - self.nest_gamma)  # given the area's effect

    def area_means(self, nest_means: Array) -> Array:
        if self.nest_weight.size == self.area_weight.size:
            return nest_means
        shares = ratio(self.nest_weight, self.area_weight[self._areas.of])
        return self._areas.weighted_sums(nest_means, shares)

    def joint_effects(self, nest_means: Array) -> tuple[Array, Array]:
        """Each nest's predicted u + b given its mean residual, and that prediction's variance."""
        effect = (self.area_gamma * self.area_means(nest_means))[self._areas.of]
        variance = (1 - self.nest_gamma) ** 2 * self.area_variance[self._areas.of]
        return effect + self.nest_gamma * (nest_means - effect), variance + self.nest_variance


def scatter(means: Array, weights: Array) -> Array:
    """The weighted sum of the rows' outer products."""
    return (means.T * weights) @ means
