"""The model of Fay and Herriot (1979), fitted by REML or ML to one response or to many at once.

    y_d = x_d'beta + u_d + e_d,    u ~ N(0, sigma2_u), e_d ~ N(0, psi_d), psi known

With V_d = sigma2_u + psi_d: Q = sum x x' / V, and gamma_d = sigma2_u / V_d. An area with no direct
estimate is one whose psi is infinite.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sae_dist.errors import InputError, listing, plural
from sae_dist.models.estimable import is_far_from_zero
from sae_dist.support.arrays import Array

# Census means pass through single precision, so exact dependence leaves about 1e-7.
_COLLINEAR = 1e-6
_ROUNDING = 1e-12  # of double precision


@dataclass(frozen=True)
class AreaFit:
    """The first axis of every array runs over the responses."""

    sigma2_u: Array
    on_boundary: Array
    beta: Array  # (responses, terms)
    synthetic: Array  # (responses, areas): x'beta
    mean: Array  # the best predictor of x'beta + u
    variance: Array  # its error's, if the parameters were known: g1


class AreaModel:
    def __init__(
        self, x: Array, psi: Array, terms: Sequence[str], method: str, rows: Array | None = None
    ) -> None:
        """Where `x` holds means over households, `rows` are the same terms in some of those."""
        self.psi, self.sampled = psi, np.isfinite(psi)
        self._psi, self._restricted = psi[self.sampled], method == "reml"
        if self._psi.size <= len(terms) + 1:
            raise InputError(
                f"Fay-Herriot has {plural(self._psi.size, 'area')} with a usable direct estimate, "
                f"too few for {plural(len(terms), 'coefficient')} and a variance. Use fewer "
                "covariates."
            )
        # An orthonormal basis of the columns keeps Q well conditioned, whatever their units.
        self._basis, triangle = np.linalg.qr(x[self.sampled])
        noise = _noise(x if rows is None else rows) * self._psi.size**0.5
        _refuse_collinear(triangle, terms, noise)
        self._to_beta = np.linalg.inv(triangle)
        self._all_rows = x @ self._to_beta

    def fit(self, y: Array) -> AreaFit:
        """`y` is (responses, areas). Its values in areas with no direct estimate are not read."""
        observed = y[:, self.sampled]
        sigma2_u, on_boundary = self._search(observed)
        coefficients = self._solve(sigma2_u, observed)[2]
        synthetic = coefficients @ self._all_rows.T
        gamma = sigma2_u[:, None] / (sigma2_u[:, None] + self.psi)
        return AreaFit(
            sigma2_u=sigma2_u,
            on_boundary=on_boundary,
            beta=coefficients @ self._to_beta.T,
            synthetic=synthetic,
            mean=synthetic + gamma * np.where(self.sampled, y - synthetic, 0),
            variance=sigma2_u[:, None] * (1 - gamma),
        )

    def loglik(self, sigma2_u: float, y: Array) -> float:
        deviance = self._profile(np.array([sigma2_u]), y[None, self.sampled])[0][0]
        freedom = self._psi.size - self._restricted * len(self._to_beta)
        deviance -= 2 * self._restricted * np.linalg.slogdet(self._to_beta)[1]
        return float(-(deviance + freedom * np.log(2 * np.pi)) / 2)

    def standard_errors(self, sigma2_u: float) -> Array:
        return np.linalg.norm(self._to_beta @ self._root(sigma2_u), axis=1)

    def error_parts(self, sigma2_u: float) -> tuple[Array, Array]:
        """The second-order MSE of sum_d o_d mean_d is sum_d o_d^2 own_d + |sum_d o_d shared_d|^2.

        `own` is g1 + 2 g3 and ML's bias term, and |shared_d|^2 is g2, which all areas' errors have
        in common through beta (Prasad and Rao 1990; Datta and Lahiri 2000).
        """
        weight = 1 / (sigma2_u + self.psi)
        shrinkage, information = 1 - sigma2_u * weight, weight @ weight
        whitened = self._all_rows @ self._root(sigma2_u)
        own = sigma2_u * shrinkage + 4 * shrinkage**2 * weight / information
        if not self._restricted:
            own += shrinkage**2 * (weight**2 @ np.sum(whitened**2, axis=1)) / information
        return own, shrinkage[:, None] * whitened

    def _root(self, sigma2_u: float) -> Array:
        """R such that R R' is the inverse of Q, in the orthonormal basis."""
        weighted = self._basis / np.sqrt(sigma2_u + self._psi)[:, None]
        return np.linalg.inv(np.linalg.qr(weighted, mode="r"))

    def _solve(self, sigma2_u: Array, y: Array) -> tuple[Array, Array, Array]:
        """X' / V, Q and the coefficients. `sigma2_u` has a value for each response, or one."""
        weighted = self._basis.T / (sigma2_u[:, None, None] + self._psi)
        q = weighted @ self._basis
        return weighted, q, (np.linalg.inv(q) @ (weighted @ y[..., None]))[..., 0]

    def _profile(self, sigma2_u: Array, y: Array) -> tuple[Array, Array]:
        """The deviance without its constants, and its derivative in sigma2_u."""
        weighted, q, coefficients = self._solve(sigma2_u, y)
        total = sigma2_u[:, None] + self._psi
        squares = (y - coefficients @ self._basis.T) ** 2 / total
        deviance, slope = np.sum(np.log(total) + squares, 1), np.sum((1 - squares) / total, 1)
        if self._restricted:
            deviance += np.linalg.slogdet(q)[1]
            slope -= np.sum(np.linalg.inv(q) * (weighted @ weighted.mT), axis=(1, 2))
        return deviance, slope

    def _search(self, y: Array) -> tuple[Array, Array]:
        """Bracket the best minimum on a grid, then find where the derivative is 0."""
        from scipy.optimize.elementwise import find_root

        residual = y - y @ self._basis @ self._basis.T
        spread = np.sum(residual**2, axis=1).max() / (self._psi.size - len(self._to_beta))
        # The deviance rises beyond `top`.
        top, has_zeros = 4 * (spread + self._psi.max()), not self._psi.all()
        if top == 0:
            raise InputError("The covariates explain the direct estimates exactly. Remove some.")
        typical = np.median(self._psi) or top
        grid = np.geomspace(min(1e-6 * typical, 1e-3 * top), top, 24)
        grid = grid if has_zeros else np.append(0, grid)
        profiles = [self._profile(point[None], residual) for point in grid]
        deviance, slope = np.array(profiles).transpose(1, 0, 2)
        turns = (slope[:-1] < 0) & (slope[1:] >= 0)
        turn = np.argmin(np.where(turns, np.minimum(deviance[:-1], deviance[1:]), np.inf), axis=0)
        inside, sigma2_u = np.flatnonzero(turns.any(axis=0)), np.full(len(y), grid[0])
        if inside.size:
            bracket = grid[turn[inside]], grid[turn[inside] + 1]
            root = find_root(
                lambda value, rows: self._profile(value, residual[rows.astype(int)])[1],
                bracket,
                args=(inside,),
                tolerances={"xrtol": 1e-10},
            )
            # Rounding can change the sign of a derivative that is 0 at an end of the bracket.
            nearer = np.where(np.abs(root.f_bracket[0]) < np.abs(root.f_bracket[1]), *bracket)
            sigma2_u[inside] = np.where(root.success, root.x, nearer)
        # With variances of 0 the likelihood can be unbounded at sigma2_u = 0, where the fit would
        # pass through those areas and ignore the rest. Any other maximum is then preferred.
        if not has_zeros:
            sigma2_u[deviance[0] <= self._profile(sigma2_u, residual)[0]] = 0
        return sigma2_u, sigma2_u == grid[0]


class AreaTransform:
    """What is done to direct estimates so that they follow the model: here, nothing."""

    lowest, is_identity, is_for_shares = -np.inf, True, False

    def forward(self, direct: Array, variance: Array) -> tuple[Array, Array]:
        """The transformed estimates and their variances; not finite where they have none."""
        return direct, variance

    def expectation(self, mean: Array, variance: Array | float = 0.0) -> Array:
        """Of the indicator, where its transformed value is normal."""
        return mean

    def slope(self, estimate: Array) -> Array:
        """How fast the indicator moves with its transformed value."""
        return np.ones(estimate.size)


class _AreaLog(AreaTransform):
    lowest, is_identity = 0, False

    def forward(self, direct: Array, variance: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return np.log(direct), variance / direct**2

    def expectation(self, mean: Array, variance: Array | float = 0.0) -> Array:
        return np.exp(mean + variance / 2)

    def slope(self, estimate: Array) -> Array:
        return estimate


class _Arcsine(AreaTransform):
    is_identity, is_for_shares = False, True

    def forward(self, direct: Array, variance: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return np.arcsin(np.sqrt(direct)), variance / (4 * direct * (1 - direct))

    def expectation(self, mean: Array, variance: Array | float = 0.0) -> Array:
        # Beyond these ends the sine turns back, and would rank areas in reverse.
        return (1 - np.exp(-2 * variance) * np.cos(2 * np.clip(mean, 0, np.pi / 2))) / 2

    def slope(self, estimate: Array) -> Array:
        return 2 * np.sqrt(estimate * (1 - estimate))


def area_transform(name: str) -> AreaTransform:
    return {"none": AreaTransform, "log": _AreaLog, "arcsine": _Arcsine}[name]()


def _noise(rows: Array) -> Array:
    """For each term, how much single precision can leave of it if it depends on the others.

    That follows its size. But with values far from 0, such as latitudes or dates, a sound power
    or product adds very little to the earlier terms, and is then judged by what it adds.
    """
    if is_far_from_zero(rows).any():
        size = np.abs(np.diag(np.linalg.qr(rows, mode="r")))
    else:
        size = np.linalg.norm(rows, axis=0)
    return _COLLINEAR * size / len(rows) ** 0.5


def _refuse_collinear(triangle: Array, terms: Sequence[str], noise: Array) -> None:
    norms = np.linalg.norm(triangle, axis=0)
    least = np.maximum(noise, _ROUNDING * norms)
    for k in np.flatnonzero(np.abs(np.diag(triangle)) <= least).tolist():
        shares = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k])) * norms[:k]
        partners = [terms[j] for j in np.flatnonzero(shares > 1e-4 * norms[k]).tolist()]
        raise InputError(
            f"Over the areas that have a direct estimate, {terms[k]!r} is "
            f"{f'a combination of {listing(partners)}' if partners else 'always 0'}, so "
            "Fay-Herriot cannot estimate it. Remove it from the formula."
        )
