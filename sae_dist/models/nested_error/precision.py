"""The inverse covariance of a fitted model's rows, applied without ever being formed."""

from sae_dist.models.nested_error.fitted import FittedSurvey
from sae_dist.models.nested_error.moments import Nesting, Shrinkage, Variances, ratio
from sae_dist.support.arrays import Array


class Precision:
    """The matrix P of the equations X'P(y - X beta) = 0, which has a block for each area.

    With no `weight` it is sigma2_e times the inverse covariance of y.
    """

    def __init__(self, fitted: FittedSurvey, weight: Array | None = None) -> None:
        survey, fit = fitted.survey, fitted.fit
        self.k = fitted.k(fit)
        self.nesting = Nesting(survey.area, survey.subarea)
        self._g = self.k**-2 if weight is None else weight / weight.mean() / self.k**2
        cells = self.nesting.cells
        self._totals = cells.sums(self._g)
        variances = Variances(fit.sigma2_u, fit.sigma2_b, fit.sigma2_e)
        noise = cells.sums((self._g * self.k) ** 2)
        self._shrink = Shrinkage(self.nesting, self._totals, noise, variances)

    def times(self, values: Array) -> Array:
        """P times a vector over the rows."""
        cells = self.nesting.cells
        effects = self._shrink.joint_effects(ratio(cells.sums(self._g * values), self._totals))[0]
        return self._g * (values - effects[cells.of])

    @property
    def of_rows(self) -> Array:
        """P's diagonal."""
        gamma = self._shrink.cell_gamma
        shared = ratio(gamma, self._totals) + (1 - gamma) ** 2 * self._pull
        return self._g - self._g**2 * shared[self.nesting.cells.of]

    @property
    def of_cells(self) -> Array:
        """The sum of P over each subarea's block."""
        return self._shrink.cell_weight - self._shrink.cell_weight**2 * self._pull

    @property
    def of_areas(self) -> Array:
        """The sum of P over each area's block."""
        return self._shrink.area_weight * (1 - self._shrink.area_gamma)

    @property
    def _pull(self) -> Array:
        return ratio(self._shrink.area_gamma, self._shrink.area_weight)[self.nesting.areas.of]
