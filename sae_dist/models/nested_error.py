"""The nested-error model y = x'beta + u + e (Battese, Harter and Fuller 1988), by REML or ML.

With t = (x', y)', area means tbar_d, their within-area scatter W and lam = sigma2_u / sigma2_e:

    G = W + sum_d n_d / (1 + lam n_d) tbar_d tbar_d'

The Cholesky factor of G gives beta, the residual sum of squares and the determinant, so the
likelihood is a function of lam alone. Areas of equal size share their weight in G.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sae_dist.arrays import Array
from sae_dist.errors import InputError, listing
from sae_dist.models.fit import Fit

# The search runs over ln(lam). Its ends are intraclass correlations of 1e-7 and 1 - 1e-7.
_GRID = np.linspace(-16, 16, 33)


class NestedError:
    """A survey's design, reduced once so that each response costs milliseconds to fit."""

    def __init__(self, x: Array, area: Array, terms: Sequence[str], method: str) -> None:
        """`area` numbers each row's area from 0, in ascending order."""
        rows, columns = x.shape
        self._area, self._sizes = area, np.bincount(area)
        self._starts = np.cumsum(self._sizes) - self._sizes
        _check_enough_data(rows, columns, self._sizes)
        # An orthonormal basis of the columns keeps G well conditioned, whatever their units.
        self._basis, triangle = np.linalg.qr(x)
        _check_full_rank(x, triangle, terms)
        self._to_beta = np.linalg.inv(triangle)
        self._restricted = method == "reml"
        self._log_det = 2 * np.log(np.abs(np.diag(triangle))).sum()
        self._freedom = rows - columns * self._restricted

        self._x_means = np.add.reduceat(self._basis, self._starts) / self._sizes[:, None]
        self._x_within = self._basis - self._x_means[area]
        self._xx_within = self._x_within.T @ self._x_within
        if np.count_nonzero(np.linalg.eigvalsh(self._xx_within) < 1e-12) >= self._sizes.size:
            raise InputError(
                "The terms that are the same for all of an area's rows give every area its own "
                "mean, which leaves nothing to the area effects. Remove some of them, and never "
                "put `area` itself in the formula."
            )
        self._group_sizes, self._group, self._group_counts = np.unique(
            self._sizes, return_inverse=True, return_counts=True
        )
        self._by_group = np.argsort(self._group, kind="stable")
        self._group_starts = np.cumsum(self._group_counts) - self._group_counts
        groups = np.split(self._x_means[self._by_group], self._group_starts[1:])
        self._xx_between = np.array([means.T @ means for means in groups])

    def fit(self, y: Array) -> Fit:
        # Working on scaled least-squares residuals avoids cancellation in G.
        least_squares = self._basis.T @ y
        residual = y - self._basis @ least_squares
        scale = float(np.sqrt(np.mean(residual**2)))
        if scale <= 1e-10 * np.abs(y).max():
            raise InputError(
                "The covariates explain welfare exactly, so there is no error to model. Is welfare "
                "constant, or is a copy of it among the covariates?"
            )
        residual /= scale
        y_means = np.add.reduceat(residual, self._starts) / self._sizes
        within, between = self._scatters(residual - y_means[self._area], y_means)

        def factor(lam: Array) -> Array:
            weights = self._group_sizes / (1 + lam[:, None] * self._group_sizes)
            return np.linalg.cholesky(within + np.tensordot(weights, between, 1))

        def deviance(lam: Array) -> Array:
            logs = 2 * np.log(np.diagonal(factor(lam), axis1=1, axis2=2))
            variance_term = 1 + math.log(2 * math.pi * scale**2 / self._freedom) + logs[:, -1]
            result = self._freedom * variance_term
            result += np.log1p(lam[:, None] * self._group_sizes) @ self._group_counts
            return result + self._restricted * (logs[:, :-1].sum(1) + self._log_det)

        lam = _minimise(deviance)
        lower = factor(np.array([lam]))[0]
        inverse = np.linalg.inv(lower[:-1, :-1])
        correction = inverse.T @ lower[-1, :-1]
        sigma2_e = float((scale * lower[-1, -1]) ** 2 / self._freedom)
        gamma = lam * self._sizes / (1 + lam * self._sizes)
        root = self._to_beta @ inverse.T
        return Fit(
            beta=self._to_beta @ (least_squares + scale * correction),
            covariance=sigma2_e * root @ root.T,
            sigma2_u=lam * sigma2_e,
            sigma2_e=sigma2_e,
            loglik=float(-deviance(np.array([lam]))[0] / 2),
            effect=gamma * scale * (y_means - self._x_means @ correction),
            effect_variance=lam * sigma2_e * (1 - gamma),
        )

    def _scatters(self, y_within: Array, y_means: Array) -> tuple[Array, Array]:
        """W, and the sum of tbar tbar' over the areas of each size."""
        size = self._basis.shape[1] + 1
        within, between = np.empty((size, size)), np.empty((self._group_sizes.size, size, size))
        within[:-1, :-1], between[:, :-1, :-1] = self._xx_within, self._xx_between
        within[-1] = within[:, -1] = np.append(y_within @ self._x_within, y_within @ y_within)
        products = np.column_stack([self._x_means, y_means]) * y_means[:, None]
        between[:, -1] = between[:, :, -1] = np.add.reduceat(
            products[self._by_group], self._group_starts
        )
        return within, between


def _minimise(deviance: Callable[[Array], Array]) -> float:
    """The variance ratio with the least deviance: a grid, then ever finer grids round the best.

    Each grid is one batched Cholesky factorisation, which is quicker than a scalar search.
    """
    grid, values = _GRID, deviance(np.exp(_GRID))
    for _ in range(5):
        best = int(np.clip(np.argmin(values), 1, grid.size - 2))
        grid = np.linspace(grid[best - 1], grid[best + 1], 9)
        values = deviance(np.exp(grid))
    best = int(np.argmin(values))
    log_ratio = grid[best]
    if 0 < best < grid.size - 1:
        left, middle, right = values[best - 1 : best + 2]
        if (curvature := left - 2 * middle + right) > 0:
            log_ratio += (grid[1] - grid[0]) * (left - right) / (2 * curvature)
    on_boundary = deviance(np.zeros(1))[0] <= values[best] + 1e-9
    return 0.0 if on_boundary else math.exp(log_ratio)


def _check_enough_data(rows: int, columns: int, sizes: Array) -> None:
    if rows <= columns + 1:
        raise InputError(
            f"The survey has {rows:,} usable rows, too few for {columns:,} coefficients and two "
            "variances. Use fewer covariates."
        )
    if sizes.size == 1:
        raise InputError("The survey covers one area, so areas' variance cannot be estimated.")
    if sizes.max() == 1:
        raise InputError(
            "Every area has one survey row, so the variances of areas and of households cannot be "
            "told apart. Is `area` an identifier? Use larger areas."
        )


def _check_full_rank(x: Array, triangle: Array, terms: Sequence[str]) -> None:
    norms = np.linalg.norm(x, axis=0)
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) <= 1e-9 * norms)
    if not dependent.size:
        return
    k = int(dependent[0])
    if norms[k] == 0:
        raise InputError(
            f"The term {terms[k]!r} is 0 in every survey row, so it cannot be estimated. Remove it "
            "from the formula, or merge the levels that are never seen together."
        )
    shares = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k])) * norms[:k] / norms[k]
    partners = [term for term, share in zip(terms, shares, strict=False) if share > 1e-6]
    raise InputError(
        f"The covariates are collinear in the survey: {terms[k]!r} is a combination of "
        f"{listing(partners)}. Remove one of them from the formula."
    )
