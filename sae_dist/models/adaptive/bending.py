"""Further columns that let the mean and the spread bend with the households' predicted welfare."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sae_dist.models.basis import Basis
from sae_dist.support.arrays import Array

_KNOTS = (0.0, -1.0, 1.0)
_LEAST_ROWS, _LEAST_SHARE = 30, 0.02  # on either side of a knot
_LEAST_OWN = 1e-3  # the share of a hinge that the other columns must leave


@dataclass(frozen=True)
class Bending:
    """The index x'beta + offset is the fitted value of least squares, in standard deviations.

    The columns are a hinge, max(index - knot, 0), for each knot, and last the index itself.
    """

    beta: Array
    offset: float
    knots: tuple[float, ...]

    @classmethod
    def of(cls, x: Array, basis: Basis, y: Array, weights: Array) -> Self:
        coordinates = weighted_fit(basis.columns, y, weights)
        fitted = basis.columns @ coordinates
        if (sd := float(fitted.std())) <= 1e-9 * y.std():
            return cls(np.zeros(x.shape[1]), 0.0, ())
        index, columns, knots = (fitted - fitted.mean()) / sd, basis.columns, []
        for knot in _KNOTS:
            above = np.count_nonzero((index > knot) & (weights > 0))
            fewer = min(above, np.count_nonzero(weights) - above)
            hinge = np.maximum(index - knot, 0)
            own = hinge - columns @ (hinge @ columns)
            is_new = np.linalg.norm(own) > _LEAST_OWN * np.linalg.norm(hinge)
            if is_new and fewer >= max(_LEAST_ROWS, _LEAST_SHARE * y.size):
                columns = np.column_stack([columns, own / np.linalg.norm(own)])
                knots.append(knot)
        beta = basis.to_beta @ coordinates / sd
        return cls(beta, float(-fitted.mean() / sd), tuple(sorted(knots)))

    def __len__(self) -> int:
        return len(self.knots) + 1

    @property
    def terms(self) -> list[str]:
        return [f"(bend at {knot:+g} sd)" if knot else "(bend at the mean)" for knot in self.knots]

    def index(self, x: Array) -> Array:
        """For the formula's columns (rows, terms)."""
        return x @ self.beta + self.offset

    def hinges(self, index: Array) -> Array:
        """Shaped (knots, rows)."""
        return np.maximum(index - np.array(self.knots, index.dtype)[:, None], 0)

    def extended(self, x: Array) -> Array:
        """The formula's columns (rows, terms), and then the hinges."""
        return np.column_stack([x, self.hinges(self.index(x)).T])


def weighted_fit(columns: Array, y: Array, weights: Array) -> Array:
    """Least squares on columns that are orthonormal, or nearly."""
    weighted = columns.T * weights
    return np.linalg.lstsq(weighted @ columns, weighted @ y)[0]
