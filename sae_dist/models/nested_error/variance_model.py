"""The alpha model of unequal error variances (Elbers, Lanjouw and Lanjouw 2003)."""

from collections.abc import Sequence

import numpy as np

from sae_dist.errors import InputError
from sae_dist.models.basis import Basis, draw_errors
from sae_dist.models.nested_error.fit import ErrorScale, Fit
from sae_dist.models.nested_error.moments import Nesting, Shrinkage
from sae_dist.support.arrays import Array

_HEADROOM = 1.05  # no variance passes this multiple of the largest squared error
_ROUNDS = 4


class AlphaModel:
    """The regression of ln(e^2 / (H - e^2)) on the terms z of `error_scale`."""

    def __init__(self, z: Array, terms: Sequence[str], weight: Array | None) -> None:
        self.z = z
        self._weight = np.ones(len(z)) if weight is None else weight / weight.mean()
        if np.count_nonzero(self._weight) <= z.shape[1] + 1:
            raise InputError("`error_scale` has too many terms for the survey's rows. Use fewer.")
        root = np.sqrt(self._weight)[:, None]
        try:
            self._basis = basis = Basis(z * root, terms)
        except InputError as error:
            raise InputError(f"In `error_scale`: {error}") from None
        if not np.allclose(basis.columns @ (basis.columns.T @ root), root):
            raise InputError("The formula of `error_scale` needs its intercept.")

    def regress(self, errors: Array) -> ErrorScale:
        """The scale of these errors, set so that k^2 averages 1."""
        squares = errors**2
        # A row that a term fits exactly says nothing of its variance: it takes its fitted value.
        exact = squares < 1e-16 * squares.mean()
        highest = _HEADROOM * squares.max()
        logit = np.log(np.where(exact, squares.mean(), squares) / (highest - squares))
        columns, to_alpha, root = self._basis.columns, self._basis.to_beta, np.sqrt(self._weight)
        if exact.any():
            others = np.linalg.lstsq(columns[~exact], (logit * root)[~exact], rcond=1e-8)[0]
            logit[exact] = self.z[exact] @ (to_alpha @ others)
        alpha = to_alpha @ (logit * root @ columns)
        linear = self.z @ alpha
        spread = float(self._weight @ (logit - linear) ** 2 / (logit.size - alpha.size))
        ceiling = highest / squares.mean()
        average = self._weight @ ErrorScale(alpha, ceiling, spread).k(linear) ** 2 / logit.size
        return ErrorScale(alpha, float(ceiling / average), spread)

    def draw(self, scale: ErrorScale, generator: np.random.Generator, count: int) -> Array:
        """Values of alpha from its sampling law, shaped (count, terms)."""
        weighted = self._basis.columns * np.sqrt(self._weight)[:, None]
        covariance = scale.residual_variance * weighted.T @ weighted
        return scale.alpha + draw_errors(self._basis.to_beta, covariance, generator, count)

    def k(self, scale: ErrorScale) -> Array:
        return scale.k(self.z @ scale.alpha)

    def beside_effects(self, residual: Array, nesting: Nesting, fit: Fit) -> ErrorScale:
        """The scale of the errors in y - x'beta, given a fit with equal variances.

        Taking out a predicted effect mixes a small nest's errors, which would flatten alpha. So
        each residual is stretched to its error's own variance, and the fit repeated with the new k.
        """
        nests, precision = nesting.nests, np.ones(residual.size)
        for _ in range(_ROUNDS):
            totals = nests.sums(precision)
            shrink = Shrinkage(nesting, totals, totals, fit.variances)
            effect, variance = shrink.joint_effects(nests.sums(precision * residual) / totals)
            kept = np.maximum(1 - variance[nests.of] * precision / fit.sigma2_e, 1e-12)
            scale = self.regress((residual - effect[nests.of]) / np.sqrt(kept))
            precision = self.k(scale) ** -2
        return scale
