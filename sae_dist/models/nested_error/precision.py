"""The inverse covariance of a fitted model's rows, applied without ever being formed."""

from sae_dist.models.nested_error.fitted import FittedSurvey
from sae_dist.models.nested_error.moments import Nesting, Shrinkage, Variances, ratio
from sae_dist.support.arrays import Array


class Precision:
    """The matrix P of the equations X'P(y - X beta) = 0, which is 0 between areas.

    With no `weight` it is sigma2_e times the inverse covariance of y.
    """

    def __init__(self, fitted: FittedSurvey, weight: Array | None = None) -> None:
        survey, fit = fitted.survey, fitted.fit
        self.k = fitted.k(fit)
        self.nesting = Nesting(survey.area, survey.subarea)
        self._g = self.k**-2 if weight is None else weight / weight.mean() / self.k**2
        nests = self.nesting.nests
        self._totals = nests.sums(self._g)
        variances = Variances(fit.sigma2_u, fit.sigma2_b, fit.sigma2_e)
        noise = nests.sums((self._g * self.k) ** 2)
        self._shrink = Shrinkage(self.nesting, self._totals, noise, variances)

    def times(self, values: Array) -> Array:
        """P times a vector over the rows."""
        nests = self.nesting.nests
        effects = self._shrink.joint_effects(ratio(nests.sums(self._g * values), self._totals))[0]
        return self._g * (values - effects[nests.of])

    @property
    def of_rows(self) -> Array:
        """P's diagonal."""
        gamma = self._shrink.nest_gamma
        shared = ratio(gamma, self._totals) + (1 - gamma) ** 2 * self._pull
        return self._g - self._g**2 * shared[self.nesting.nests.of]

    @property
    def of_nests(self) -> Array:
        """The sum of P over each nest's rows and columns."""
        return self._shrink.nest_weight - self._shrink.nest_weight**2 * self._pull

    @property
    def of_areas(self) -> Array:
        """The sum of P over each area's rows and columns."""
        return self._shrink.area_weight * (1 - self._shrink.area_gamma)

    @property
    def _pull(self) -> Array:
        return ratio(self._shrink.area_gamma, self._shrink.area_weight)[self.nesting.areas.of]
