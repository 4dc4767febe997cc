"""The inverse covariance of a fitted model's rows, applied without ever being formed."""

import math

import numpy as np

from sae_dist.models.nested_error.fitted import SolvedSurvey
from sae_dist.models.nested_error.moments import Shrinkage, ratio
from sae_dist.support.arrays import Array


class Precision:
    """The matrix P of the equations X'P(y - X beta) = 0, which is 0 between the coarsest groups.

    With no `weight` it is sigma2_e times the inverse covariance of y.
    """

    def __init__(self, fitted: SolvedSurvey, weight: Array | None = None) -> None:
        fit, nesting = fitted.fit, fitted.solver.nesting
        self._fit, self._nesting, self.k = fit, nesting, fitted.k(fit)
        self._g = g = self.k**-2 if weight is None else weight / weight.mean() / self.k**2
        self._totals, noise = nesting.nests.sums(g), nesting.nests.sums((g * self.k) ** 2)
        self._shrink = shrink = Shrinkage(nesting, self._totals, noise, fit.variances)
        # The share of a group's own weighted mean in the sum of its predicted effects, over its
        # total. With no weights that is the prediction's variance over sigma2_e.
        pulls = [ratio(shrink.tiers[-1].gamma, shrink.tiers[-1].totals)]
        for step, tier in reversed([*zip(nesting.steps, shrink.tiers, strict=False)]):
            above = (1 - tier.gamma) ** 2 * pulls[0][step.of]
            pulls.insert(0, ratio(tier.gamma, tier.totals) + above)
        above, (nests, areas) = shrink.above(pulls), shrink.tiers[:2]
        self._pull_of_regions = above[1]
        # P's diagonal, and its sums over the rows and columns of each nest, and of each area.
        self.of_rows = g - g**2 * pulls[0][nesting.nests.of]
        self.of_nests = nests.weight - nests.weight**2 * above[0]
        self.of_areas = areas.weight - areas.weight**2 * above[1]
        self.errors = self.times(fitted.y - fitted.solver.x @ fit.beta)  # P (y - X beta)
        self.scores = self.errors / math.sqrt(fit.sigma2_e)  # under the model, of covariance P

    def times(self, values: Array) -> Array:
        """P times a vector over the rows."""
        nests = self._nesting.nests
        effects = self._shrink.joint_effects(ratio(nests.sums(self._g * values), self._totals))[0]
        return self._g * (values - effects[nests.of])

    def less_regions(self, columns: Array) -> Array:
        """Columns over the rows, less their regions' effects as the other areas predict them.

        In each area's rows, P's own block times this is P times the columns.
        """
        nesting, shrink, pull = self._nesting, self._shrink, self._pull_of_regions
        if not nesting.regions:
            return columns
        shares = ratio(self._g, self._totals[nesting.nests.of])
        means = shrink.means(nesting.nests.weighted_sums(columns, shares))
        above, own = shrink.above(shrink.effects(means))[1], pull * shrink.tiers[1].weight
        of_others = above - (own / (1 - own))[:, None] * (means[1] - above)
        return columns - of_others[nesting.areas.of[nesting.nests.of]]

    def standardised(self) -> dict[str, Array | None]:
        """Each residual and effect over its own standard deviation. Otherwise unequal areas would
        make even normal data look heavy-tailed. None where the effects' variance is 0."""
        by_nest = self._nesting.nests.sums(self.scores)
        areas = self._nesting.areas.sums(by_nest) / np.sqrt(self.of_areas)
        values = {
            "residuals": self.scores / np.sqrt(self.of_rows),
            "area_effects": areas if self._fit.sigma2_u else None,
        }
        if self._fit.sigma2_b:
            values["subarea_effects"] = by_nest / np.sqrt(self.of_nests)
        return values
