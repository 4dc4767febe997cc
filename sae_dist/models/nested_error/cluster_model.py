"""The fit of traditional ELL (Elbers, Lanjouw and Lanjouw 2003): moments of least-squares
residuals, the alpha model, then generalised least squares. The survey's areas are its clusters.
"""

from dataclasses import replace

import numpy as np

from sae_dist.errors import InputError
from sae_dist.models.basis import draw_errors
from sae_dist.models.nested_error.fit import ErrorScale
from sae_dist.models.nested_error.fitted import FittedSurvey
from sae_dist.models.nested_error.moments import Variances
from sae_dist.models.nested_error.solver import Response
from sae_dist.models.nested_error.variance_model import AlphaModel
from sae_dist.support.arrays import Array


class ClusterModel:
    """`fitted` gives the design and the transformation, but none of the estimates."""

    def __init__(self, fitted: FittedSurvey) -> None:
        survey, y, solver = fitted.survey, fitted.y, fitted.solver
        self._clusters = clusters = solver.nesting.nests
        weight = np.ones(y.size) if solver.weight is None else solver.weight
        weighted = solver.basis.T * weight
        residual = y - solver.basis @ np.linalg.solve(weighted @ solver.basis, weighted @ y)
        self._means, sizes = clusters.sums(residual) / clusters.sizes, clusters.sizes
        self._paired = sizes[clusters.of] > 1  # a cluster of one row shows nothing of its error
        # Each deviation from its cluster's mean is stretched to the variance of an error.
        stretch = np.sqrt(sizes / np.maximum(sizes - 1, 1))[clusters.of]
        errors = (residual - self._means[clusters.of]) * stretch

        sigma2_u, self.variance_of_sigma2_u = self._cluster_variance(errors, weight)
        sigma2_e = float(weight @ residual**2 / (y.size - survey.x.shape[1])) - sigma2_u
        if sigma2_e <= 0:
            raise InputError(
                "Traditional ELL finds no variance left for households beside that of the "
                'clusters. Use larger clusters, or ell_form = "parametric".'
            )
        scale = fitted.fit.scale
        self._alpha: AlphaModel | None = None
        if scale is not None and scale.ceiling is not None:
            assert survey.scale_x is not None
            assert survey.scale_design is not None
            terms, rows = list(survey.scale_design.columns), self._paired
            self._alpha = AlphaModel(survey.scale_x[rows], terms, weight[rows])
            scale = self._alpha.regress(errors[rows])
        k = fitted.k(replace(fitted.fit, scale=scale))
        variances = Variances(sigma2_u, 0.0, sigma2_e / float(np.average(k**2, weights=weight)))
        solver = solver.scaled(k)
        fit = solver.solve(Response(solver, y), variances)
        self.fit = replace(fit, transform=fitted.transform, scale=scale)
        self._errors = (errors / k)[self._paired]

    def _cluster_variance(self, errors: Array, weight: Array) -> tuple[float, float]:
        """The moment estimator of sigma2_u, and its own variance."""
        clusters = self._clusters
        share, sizes = clusters.sums(weight) / weight.sum(), clusters.sizes
        within = clusters.sums(errors**2) / sizes
        noise = np.where(sizes > 1, within, np.average(within, weights=sizes - 1)) / sizes
        spread, room = share @ (self._means - share @ self._means) ** 2, share * (1 - share)
        sigma2_u = max(0.0, float((spread - room @ noise) / room.sum()))
        of_noise = np.where(sizes > 1, ((1 - share) * noise) ** 2 / np.maximum(sizes - 1, 1), 0)
        variance = 2 * share**2 @ ((sigma2_u + noise) ** 2 + of_noise) / room.sum() ** 2
        return sigma2_u, float(variance)

    def draw_beta(self, generator: np.random.Generator, count: int) -> Array:
        fit = self.fit
        return fit.beta + draw_errors(fit.to_beta, fit.basis_covariance, generator, count)

    def draw_scales(self, generator: np.random.Generator, count: int) -> tuple[ErrorScale, ...]:
        scale = self.fit.scale
        if scale is None or self._alpha is None:
            return () if scale is None else (scale,) * count
        alphas = self._alpha.draw(scale, generator, count)
        return tuple(replace(scale, alpha=alpha) for alpha in alphas)

    def draw_sigma2_u(self, generator: np.random.Generator, count: int) -> Array:
        """From the gamma law with the estimate's mean and variance."""
        mean, variance = self.fit.sigma2_u, self.variance_of_sigma2_u
        if not mean:
            return np.zeros(count)
        return generator.gamma(mean**2 / variance, variance / mean, count)

    def standard_effects(self) -> Array:
        """The clusters' mean residuals, with mean 0 and variance 1."""
        return _standardised(self._means)

    def standard_errors(self, *, by_cluster: bool) -> tuple[Array, Array]:
        """The errors likewise, and for each cluster the first and the count of those it gives."""
        sizes = np.where(self._clusters.sizes > 1, self._clusters.sizes, 0)
        own = np.column_stack([np.cumsum(sizes) - sizes, sizes])
        pools = np.where(by_cluster & (sizes[:, None] > 0), own, [0, self._errors.size])
        return _standardised(self._errors), pools


def _standardised(values: Array) -> Array:
    return (values - values.mean()) / (values.std() or 1)
