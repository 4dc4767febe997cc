"""The nested-error model's likelihood, as a function of its variance ratios alone.

With c = k^-2, its sums c_d by area, the weighted means tbar_d of t = (x', y)', their within-area
scatter W and lam = sigma2_u / sigma2_e:

    G = W + sum_d c_d / (1 + lam c_d) tbar_d tbar_d'

The Cholesky factor of G gives beta, the residual sum of squares and the determinant. Given
sigma2_b / sigma2_e, subareas fold into W, c_d and tbar_d (Marhuenda et al. 2017). Areas fold into
regions in the same way, and so on upwards.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sae_dist.models.nested_error.moments import Grouping, Ratios
from sae_dist.models.search import descend, minimise
from sae_dist.support.arrays import Array

# A ratio is sought as ln(1 + lam c) at the largest c, which is smooth through lam = 0. The grids
# end where the household errors are a few millionths of the effects.
_AREA_GRID, _SUBAREA_GRID = np.linspace(0, 24, 33), np.linspace(0, 20, 17)
_BATCH = 20_000  # numbers in a batch of matrix products that stays in the cache


@dataclass(frozen=True)
class Likelihood:
    within: Array
    means: Array  # (groups, terms + 1)
    totals: Array
    freedom: int  # the rows, less the terms under REML
    restricted: bool
    constant: float  # the part of the deviance that no ratio changes
    reach: float = 1.0  # the share of the areas' grid on which G can still be factorised

    def folded(self, outer: Grouping, ratio: float) -> Self:
        """Given its own groups' ratio, the likelihood whose groups are those that hold them."""
        weights = self.totals / (1 + ratio * self.totals)
        totals = outer.sums(weights)
        means = outer.weighted_sums(self.means, weights / totals[outer.of])
        return replace(
            self,
            within=self.within + outer.scatter_about(means, self.means, weights),
            means=means,
            totals=totals,
            reach=1 - math.log1p(ratio * self.totals.max()) / _AREA_GRID[-1],
            constant=self.constant + np.log1p(ratio * self.totals).sum(),
        )

    def levels(self, folds: Sequence[Grouping], ratios: Sequence[float] | Array) -> list[Self]:
        """Itself, and what each fold leaves. Like `folds`, the ratios run from fine to coarse."""
        levels = [self]
        for outer, ratio in zip(folds, ratios, strict=False):
            levels.append(levels[-1].folded(outer, ratio))
        return levels

    def factors(self, ratios: Array) -> Array:
        """The lower Cholesky factor of G at each ratio."""
        weights = self.totals / (1 + ratios[:, None] * self.totals)
        between, step = np.empty((ratios.size, *self.within.shape)), _BATCH // self.means.size + 1
        for start in range(0, ratios.size, step):
            some = slice(start, start + step)
            between[some] = (self.means.T * weights[some, None]) @ self.means
        return np.linalg.cholesky(self.within + between)

    def deviance(self, ratios: Array, unit_variance: float | None = None) -> Array:
        """-2 ln L at each ratio, and by default at the best sigma2_e for it."""
        return self._deviance(ratios, self.factors(ratios), unit_variance)

    def _deviance(self, ratios: Array, factors: Array, unit_variance: float | None) -> Array:
        logs = 2 * np.log(np.diagonal(factors, axis1=1, axis2=2))
        if unit_variance is None:
            fit = self.freedom * (1 + math.log(2 * math.pi / self.freedom) + logs[:, -1])
        else:
            fit = self.freedom * math.log(2 * math.pi * unit_variance)
            fit += np.exp(logs[:, -1]) / unit_variance
        determinants = np.log1p(ratios[:, None] * self.totals).sum(1)
        return fit + determinants + self.restricted * logs[:, :-1].sum(1) + self.constant

    def best_ratio(self, near: float | None, rough: bool) -> tuple[float, float]:
        """The ratio with the least deviance, and that deviance."""
        unit, grid = float(self.totals.max()), _AREA_GRID * self.reach
        start = None if near is None else math.log1p(near * unit)
        at, least = minimise(
            lambda at: self.deviance(np.expm1(at) / unit), grid, start, rough=rough
        )
        return math.expm1(at) / unit, least

    def best_ratios(self, areas: Grouping, near: Ratios | None) -> tuple[Ratios, float]:
        """The same for two folds. Each search for the areas' ratio starts where the last ended."""
        unit, area_ratio = float(self.totals.max()), None if near is None else near[0]
        rough = near is not None

        def profile(places: Array) -> Array:
            nonlocal area_ratio
            deviances, on_grid = np.empty(places.size), places is _SUBAREA_GRID
            for i, place in enumerate(places):
                folded = self.folded(areas, math.expm1(place) / unit)
                area_ratio, deviances[i] = folded.best_ratio(None if on_grid else area_ratio, rough)
            if on_grid:
                area_ratio = None
            return deviances

        start = None if near is None else math.log1p(near[1] * unit)
        at = minimise(profile, _SUBAREA_GRID, start, rough=rough)[0]
        least = float(profile(np.array([at]))[0])
        assert area_ratio is not None
        return (area_ratio, math.expm1(at) / unit), least

    def slopes(self, folds: Sequence[Grouping], ratios: Array) -> tuple[float, Array]:
        """The deviance at every level's ratio, from fine to coarse, and its derivatives.

        With z marking a group's rows, a level's is the sum over its groups of z'V^-1 z, less the
        squares of z'V^-1 t in the metric of G. Both follow from the effects predicted above it.
        """
        levels = self.levels(folds, ratios)
        factors = levels[-1].factors(ratios[-1:])
        whitener = np.linalg.inv(factors[0]).T
        whitener[:, -1] *= math.sqrt(self.freedom)
        whitener = whitener if self.restricted else whitener[:, -1:]
        slopes, effects, variance = np.empty(ratios.size), np.zeros(1), np.zeros(1)
        for place, level in reversed([*enumerate(levels)]):
            if place < len(folds):
                effects, variance = effects[folds[place].of], variance[folds[place].of]
            kept = 1 / (1 + ratios[place] * level.totals)
            weights, left = level.totals * kept, level.means @ whitener - effects
            squares = variance + np.einsum("gt,gt->g", left, left)
            slopes[place] = weights.sum() - weights**2 @ squares
            if place:
                effects = effects + (1 - kept)[:, None] * left
                variance = kept * (kept * variance + ratios[place])
        return float(levels[-1]._deviance(ratios[-1:], factors, None)[0]), slopes

    def best_of_many(
        self, folds: Sequence[Grouping], free: Array, near: Sequence[float] | None
    ) -> tuple[list[float], float]:
        """The best ratios of any number of levels, from fine to coarse, and their deviance.

        Those that are not `free` stay at 0. Nested searches would take too long here.
        """
        if near is None:
            # Small surveys can have several minima, so each level gets a start that favours it.
            shares = np.vstack([np.full(free.size, 0.3), 0.01 + np.eye(free.size)[free]])
            starts = shares / self.totals.mean() * 4
            found = [self.best_of_many(folds, free, start.tolist()) for start in starts]
            return min(found, key=lambda each: each[1])
        highest = math.exp(_SUBAREA_GRID[-1]) / self.totals.max()
        ratios = np.minimum(near, highest) * free
        units = np.array([level.totals.mean() for level in self.levels(folds, ratios)])[free]

        def deviance(places: Array) -> tuple[float, Array]:
            ratios[free] = np.expm1(places) / units
            try:
                value, slopes = self.slopes(folds, ratios)
            except np.linalg.LinAlgError:
                return math.inf, np.zeros(places.size)
            return value, slopes[free] * np.exp(places) / units

        at, least = descend(deviance, np.log1p(ratios[free] * units), np.log1p(highest * units))
        ratios[free] = np.expm1(at) / units
        return ratios.tolist(), least
