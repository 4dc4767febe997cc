"""Rewrite a model's columns so that their units, offsets and overlap cost no digits.

`lat` and `lat^2` within one city are nearly the same column. What tells them apart lies beyond
single precision, so it is taken out first, in double precision, and kept as a column of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sae_dist.support.arrays import Array, one_blas_thread

# A column is rid of the earlier ones if they leave less than this share of its size. The others
# are only moved and scaled, which costs the census next to nothing.
_LEAST_OWN = 0.1
# Below this share of its size, what is left of a column is rounding.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Conditioning:
    """x = centre + mixing z, where the conditioned columns z are of size 1 and far from collinear.

    `mixing` is lower triangular and mostly diagonal. Its diagonal holds powers of two, by which
    division is exact.
    """

    centre: Array
    mixing: Array

    @classmethod
    def of(cls, x: Array, *, centred: bool) -> Self:
        """From the survey's columns (rows, terms). Without `centred` the map is linear."""
        rows, terms = x.shape
        mean = x.mean(axis=0) * centred
        with one_blas_thread():
            # The triangle has the columns' lengths and angles, in far fewer rows.
            triangle = np.linalg.qr((x - mean) / rows**0.5).R
        mixing, centre, z_mean = np.zeros((terms, terms)), mean.copy(), np.zeros(terms)
        z, informative = np.zeros_like(triangle), list[int]()
        for j, column in enumerate(triangle.T):
            size, rounding = np.linalg.norm(column), _ROUNDING * np.abs(x[:, j]).max()
            if informative and np.linalg.norm(column[j:]) < _LEAST_OWN * size:
                mixing[j, informative] = _overlap(z[:, informative], column, rounding)
                column = column - z @ mixing[j]
                centre[j] -= mixing[j] @ z_mean
            own = float(np.linalg.norm(column))
            # A centre that single precision holds lets narrow columns stay narrow.
            rounded = float(np.float32(centre[j])) if abs(centre[j]) < 1e38 else np.inf
            moved = centre[j] - rounded if abs(centre[j] - rounded) <= 1e-3 * own else 0.0
            mixing[j, j] = 2.0 ** np.round(np.log2(own if own > rounding else size or 1))
            centre[j] -= moved
            z[:, j], z_mean[j] = column / mixing[j, j], moved / mixing[j, j]
            informative += [j] * bool(own > rounding)
        return cls(centre, mixing)

    def __len__(self) -> int:
        return self.centre.size

    @property
    def unit(self) -> Array:
        return np.diag(self.mixing)

    @cached_property
    def partners(self) -> list[Array]:
        """For each column, the earlier ones that are taken out of it."""
        return [np.flatnonzero(row[:j]) for j, row in enumerate(self.mixing)]

    @property
    def is_slight(self) -> bool:
        """Whether single precision would do with the columns merely centred."""
        is_narrow = self.centre.astype(np.float32) == self.centre
        return bool((is_narrow & self._is_ordinary).all()) and not any(map(len, self.partners))

    @cached_property
    def _is_ordinary(self) -> Array:
        """The columns whose unit lies well within the range of single precision."""
        return np.abs(np.log2(self.unit)) < 40

    def fill(self, out: Array, column: Callable[[int], Array]) -> None:
        """Write z to `out` (terms, rows), given each column of x. Equal rows get equal bits."""
        needed = {k for partners in self.partners for k in partners.tolist()}
        exact: dict[int, Array] = {}
        with np.errstate(all="ignore"):
            for j, (row, partners) in enumerate(zip(out, self.partners, strict=True)):
                x, centre, per_unit = column(j), self.centre[j], 1 / self.unit[j]
                if not partners.size and j not in needed and self._is_ordinary[j]:
                    # Centring comes before rounding to `out`'s precision, unless nothing is lost.
                    fits = np.can_cast(x.dtype, out.dtype) and out.dtype.type(centre) == centre
                    np.subtract(x, centre, out=row, dtype=out.dtype if fits else float)
                    row *= out.dtype.type(per_unit)
                    continue
                z = np.subtract(np.broadcast_to(x, row.shape), centre, dtype=float)
                for k in partners.tolist():
                    z -= self.mixing[j, k] * exact[k]
                z *= per_unit
                row[:] = z
                if j in needed:
                    exact[j] = z

    def apply(self, x: Array) -> Array:
        """z for a few rows of x, both shaped (rows, terms)."""
        z = np.empty(x.shape[::-1])
        self.fill(z, x.T.__getitem__)
        return z.T

    def coefficients(self, beta: Array) -> tuple[Array, Array]:
        """The slopes on z and the constant that give x'beta. The last axis runs over terms."""
        slopes = beta * self.unit
        for j, partners in enumerate(self.partners):
            if partners.size:
                slopes[..., partners] += beta[..., j, None] * self.mixing[j, partners]
        return slopes, np.einsum("...t,t->...", beta, self.centre)

    def unmixed(self, z: Array, term: int) -> Array:
        """One column of x, less its centre and over its unit, from z (terms, rows)."""
        own = z[term]
        for k in self.partners[term].tolist():
            own = own + self.mixing[term, k] / self.unit[term] * z[k].astype(float)
        return own

    def totals(self, z_sums: Array, weights: Array) -> Array:
        """Sums of x (groups, terms), from those of z and of the weights."""
        return np.einsum("gk,tk->gt", z_sums, self.mixing) + weights[:, None] * self.centre


def least_squares(x: Array, y: Array) -> Array:
    """The coefficients, for columns (rows, terms) that may be collinear."""
    conditioning = Conditioning.of(x, centred=False)
    with one_blas_thread():
        slopes = np.linalg.lstsq(conditioning.apply(x), y, rcond=1e-9)[0]
        return np.linalg.solve(conditioning.mixing.T, slopes)


def _overlap(z: Array, column: Array, rounding: float) -> Array:
    """Least squares, without the parts that are no larger than what it leaves."""
    with one_blas_thread():
        shares = np.linalg.lstsq(z, column)[0]
    left = max(float(np.linalg.norm(column - z @ shares)), rounding)
    return np.where(np.abs(shares) > left, shares, 0.0)
