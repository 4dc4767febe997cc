"""A survey's rows, reduced to the sums that every fit of the nested-error model reads.

A nest is a subarea in the two-fold model, and otherwise an area. Areas may lie in regions, and
those in coarser ones. t = (x', y)'.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sae_dist.support.arrays import Array

# Over sigma2_e: sigma2_u, sigma2_b (0 with no subareas), then the regions' from coarse to fine.
Ratios = tuple[float, ...]

_SPARSE_FROM = 20_000  # numbers, from which a sparse product is the quicker way to sum by group


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, but 0 for a group whose weights are all 0."""
    return top / np.where(bottom > 0, bottom, np.inf)


class Grouping:
    """Items in groups numbered from 0."""

    def __init__(self, of: Array) -> None:
        self.of, self.sizes = of, np.bincount(of)
        self.starts = np.cumsum(self.sizes) - self.sizes  # once the items are in order
        self._order = None if (of[1:] >= of[:-1]).all() else np.argsort(of, kind="stable")
        self.first = self._in_order(np.arange(of.size))[self.starts]  # an item of each group

    def _in_order(self, values: Array) -> Array:
        return values if self._order is None else values[self._order]

    def sums(self, values: Array) -> Array:
        values = self._in_order(values)
        return values if self.sizes.size == self.of.size else np.add.reduceat(values, self.starts)

    def weighted_sums(self, rows: Array, weights: Array) -> Array:
        if rows.size < _SPARSE_FROM:
            return self.sums((rows.T * weights).T)
        from scipy.sparse import csr_array

        items, ends = self._in_order(np.arange(self.of.size)), np.append(self.starts, self.of.size)
        return csr_array((self._in_order(weights), items, ends)) @ rows

    def scatter_about(self, means: Array, rows: Array, weights: Array) -> Array:
        """The weighted sum of the outer products of the rows' deviations from their groups'."""
        deviations = means.take(self.of, axis=0)
        deviations -= rows
        deviations *= np.sqrt(weights)[:, None]
        return deviations.T @ deviations


class Nesting:
    def __init__(self, area: Array, subarea: Array | None, regions: Sequence[Array] = ()) -> None:
        """Each numbers the rows' groups from 0. `regions` run from coarse to fine."""
        self.two_fold = subarea is not None
        self.nests = Grouping(area if subarea is None else subarea)  # of rows
        self.areas = Grouping(area[self.nests.first])  # of nests
        # Upwards: nests into areas, areas into the finest regions, and those into the next.
        self.steps, rows, inner = [self.areas], self.nests.first[self.areas.first], area
        for region in reversed(regions):
            self.steps.append(step := Grouping(region[rows]))
            if not step.sizes.all() or (step.of[inner] != region).any():
                raise ValueError("regions must be numbered from 0, and hold whole finer groups")
            rows, inner = rows[step.first], region

    @property
    def regions(self) -> int:
        """How many levels lie above the areas."""
        return len(self.steps) - 1

    @property
    def folds(self) -> list[Grouping]:
        """The steps that lead from one level with effects to the next."""
        return self.steps[not self.two_fold :]

    def of_rows(self) -> list[Array]:
        """Each row's group at every level with effects, from fine to coarse."""
        codes = [self.nests.of]
        for step in self.folds:
            codes.append(step.of[codes[-1]])
        return codes

    def upwards(self, ratios: Ratios) -> list[float]:
        """The ratios of the levels with effects, from fine to coarse."""
        area, subarea, *regions = ratios
        return [subarea, area, *reversed(regions)][not self.two_fold :]

    def as_ratios(self, upwards: Sequence[float]) -> Ratios:
        subarea, area, *regions = [0.0] * (not self.two_fold) + list(upwards)
        return area, subarea, *reversed(regions)


@dataclass(frozen=True)
class Variances:
    area: float
    subarea: float
    unit: float
    regions: tuple[float, ...] = ()  # from coarse to fine

    @classmethod
    def of(cls, ratios: Ratios, unit: float) -> Self:
        area, subarea, *regions = (each * unit for each in ratios)
        return cls(area, subarea, unit, tuple(regions))

    @property
    def ratios(self) -> Ratios:
        return tuple(each / self.unit for each in (self.area, self.subarea, *self.regions))

    @property
    def effects(self) -> float:
        """The variance of all of a household's effects together."""
        return self.area + self.subarea + sum(self.regions)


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
        return self._x - self.x_means.take(self.groups.of, axis=0)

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


@dataclass(frozen=True)
class Tier:
    """The groups of one level, as `Shrinkage` weighs them."""

    sigma2: float
    totals: Array
    gamma: Array
    weight: Array  # in the mean of the group above
    variance: Array  # of the effect, given the survey and the effects above


class Shrinkage:
    """How far the weighted mean residuals of nests, areas and regions are trusted.

    `totals` holds each nest's sum of g, and `noise` its sum of (g k)^2. Each gamma is the share of
    a mean's variance that is due to the effect, so 1 - gamma of the effect's variance remains,
    whatever g is. With g = k^-2 these are the best predictors.

    Lists run upwards: the nests (whose own variance is 0 if they are the areas), the areas, and
    the regions from fine to coarse.
    """

    def __init__(self, nesting: Nesting, totals: Array, noise: Array, variances: Variances) -> None:
        self._steps, self.tiers = nesting.steps, list[Tier]()
        noise = variances.unit * noise
        upwards = [variances.subarea, variances.area, *reversed(variances.regions)]
        for sigma2, step in zip(upwards, [*nesting.steps, None], strict=True):
            signal = sigma2 * totals**2
            spread = signal + noise
            gamma = ratio(signal, spread)
            weight = totals * (1 - gamma)
            self.tiers.append(Tier(sigma2, totals, gamma, weight, sigma2 * (1 - gamma)))
            if step is not None:
                totals, noise = step.sums(weight), step.sums((1 - gamma) ** 2 * spread)

    def means(self, nest_means: Array) -> list[Array]:
        means = [nest_means]
        for step, inner, outer in zip(self._steps, self.tiers, self.tiers[1:], strict=False):
            if step is self._steps[0] and step.sizes.size == step.of.size:
                means.append(nest_means)
            else:
                shares = ratio(inner.weight, outer.totals[step.of])
                means.append(step.weighted_sums(means[-1], shares))
        return means

    def effects(self, means: list[Array]) -> list[Array]:
        """Each group's predicted effect plus those above it, given the groups' mean residuals."""
        effects = [(self.tiers[-1].gamma * means[-1].T).T]
        for step, tier, own in reversed([*zip(self._steps, self.tiers, means, strict=False)]):
            above = effects[0][step.of]
            effects.insert(0, above + (tier.gamma * (own - above).T).T)
        return effects

    def variances(self) -> list[Array]:
        """Those of `effects`, as predictions."""
        variances = [self.tiers[-1].variance]
        for step, tier in reversed([*zip(self._steps, self.tiers, strict=False)]):
            variances.insert(0, (1 - tier.gamma) ** 2 * variances[0][step.of] + tier.variance)
        return variances

    def above(self, values: list[Array]) -> list[Array]:
        """For each group, the value of the group that holds it, or 0 at the top."""
        inner = [outer[step.of] for step, outer in zip(self._steps, values[1:], strict=True)]
        return [*inner, np.zeros_like(values[-1])]

    def joint_effects(self, nest_means: Array) -> tuple[Array, Array]:
        """The sum of each nest's predicted effects, and that prediction's variance."""
        return self.effects(self.means(nest_means))[0], self.variances()[0]


def scatter(means: Array, weights: Array) -> Array:
    """The weighted sum of the rows' outer products."""
    return (means.T * weights) @ means
