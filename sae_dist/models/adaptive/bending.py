"""Further columns that let the mean and the spread bend with the households' predicted welfare."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from sae_dist.models.basis import Basis
from sae_dist.models.nested_error.moments import ratio
from sae_dist.support.arrays import Array

_KNOTS = (0.0, -1.0, 1.0)
_LEAST_ROWS, _LEAST_SHARE = 30, 0.02  # on either side of a knot
_LEAST_OWN = 1e-3  # the share of a new column that the others must leave
EVIDENCE = 7.0  # the deviance that a part with one variance must save, as chance does 1 time in 250
_RIDGES = np.geomspace(1e-3, 1e2, 51)
_AREA_NOISE, _OUTLYING = 10, 2.5  # the errors' variance over the areas', roughly; and in their sds


class Linear(NamedTuple):
    beta: Array  # of the formula's columns
    offset: float


@dataclass(frozen=True)
class Bending:
    """The index is the fitted value of least squares, in standard deviations.

    The columns are any interaction, then a hinge max(index - knot, 0) for each knot, and last the
    index itself. The interaction, tanh(first index) x'gamma, lets a covariate count differently
    for the poor and the rich.
    """

    index: Linear
    knots: tuple[float, ...]
    interaction: tuple[Linear, Linear] | None = None
    of_interaction: float = 0.0  # its coefficient in the index

    @classmethod
    def fitted(cls, basis: Basis, y: Array, weights: Array, area: Array) -> tuple[Self, Array]:
        """With its columns for the survey, shaped (rows, columns)."""
        straight, terms = basis.columns, basis.columns.shape[1]
        coordinates, offset, index = _standardised_fit(straight, y, weights)
        first = Linear(basis.to_beta @ coordinates, offset)
        knots, bent = _knots(straight, index, weights)
        found = _interaction(straight * np.tanh(index)[:, None], bent, y, weights, area)
        if found is None or (widened := _with_column(straight, found[1])) is None:
            return cls(first, knots), np.column_stack([*_hinges(index, knots), index])
        gamma, column = found
        both = np.column_stack([straight, column / y.size**0.5])
        coordinates, offset, index = _standardised_fit(both, y, weights)
        knots = _knots(widened, index, weights)[0]
        second = Linear(basis.to_beta @ coordinates[:terms], offset)
        interaction = first, Linear(basis.to_beta @ gamma, 0)
        bending = cls(second, knots, interaction, float(coordinates[terms]) / y.size**0.5)
        return bending, np.column_stack([column, *_hinges(index, knots), index])

    def __len__(self) -> int:
        return len(self.terms) + 1

    @property
    def first_index(self) -> Linear:
        """That of the formula's columns alone."""
        return self.interaction[0] if self.interaction else self.index

    @property
    def terms(self) -> list[str]:
        """The names of all its columns but the index."""
        return ["(interaction)"] * bool(self.interaction) + [f"(bend at {k:g})" for k in self.knots]

    def columns(self, evaluate: Callable[[Linear], Array]) -> list[Array]:
        """For the rows on which `evaluate` works."""
        index, own = evaluate(self.index), []
        if self.interaction:
            own = [np.tanh(evaluate(self.interaction[0])) * evaluate(self.interaction[1])]
            index = index + self.of_interaction * own[0]
        return [*own, *_hinges(index, self.knots), index]

    def extended(self, x: Array) -> Array:
        """The formula's columns (rows, terms), and then its own."""
        return np.column_stack([x, *self.columns(lambda own: x @ own.beta + own.offset)])


def weighted_fit(columns: Array, y: Array, weights: Array) -> Array:
    """Least squares on columns that are far from collinear."""
    weighted = columns.T * weights
    return np.linalg.lstsq(weighted @ columns, weighted @ y)[0]


def _standardised_fit(columns: Array, y: Array, weights: Array) -> tuple[Array, float, Array]:
    """Its coefficients, its offset and its values. All are 0 if the columns tell no rows apart."""
    coordinates = weighted_fit(columns, y, weights)
    fitted = columns @ coordinates
    per_sd = 1 / fitted.std() if fitted.std() > 1e-9 * y.std() else 0.0
    return per_sd * coordinates, float(-per_sd * fitted.mean()), per_sd * (fitted - fitted.mean())


def _hinges(index: Array, knots: tuple[float, ...]) -> list[Array]:
    return [np.maximum(index - knot, 0) for knot in knots]


def _with_column(columns: Array, column: Array) -> Array | None:
    """Orthonormal ones that span it too, unless they nearly do already."""
    own = column - columns @ (column @ columns)
    is_new = np.linalg.norm(own) > _LEAST_OWN * np.linalg.norm(column)
    return np.column_stack([columns, own / np.linalg.norm(own)]) if is_new else None


def _knots(columns: Array, index: Array, weights: Array) -> tuple[tuple[float, ...], Array]:
    """Those that the survey has room for, and orthonormal columns that span their hinges too."""
    knots: list[float] = []
    for knot, hinge in zip(_KNOTS, _hinges(index, _KNOTS), strict=True):
        above = np.count_nonzero(hinge * weights)
        is_inside = min(above, np.count_nonzero(weights) - above) >= max(
            _LEAST_ROWS, _LEAST_SHARE * index.size
        )
        if is_inside and (widened := _with_column(columns, hinge)) is not None:
            columns, knots = widened, [*knots, knot]
    return tuple(sorted(knots)), columns


def _interaction(
    products: Array, others: Array, y: Array, weights: Array, area: Array
) -> tuple[Array, Array] | None:
    """A ridge regression on `products` of what `others` and the areas leave, if it finds anything.

    It gives the coefficients, and each row's value as if that row had been left out: its own
    error would otherwise pass for a good fit.
    """
    left = y - others @ weighted_fit(others, y, weights)
    left -= ratio(np.bincount(area, weights * left), np.bincount(area, weights) + _AREA_NOISE)[area]
    limit, roots = _OUTLYING * np.average(left**2, weights=weights) ** 0.5, np.sqrt(weights)
    left = roots * np.clip(left, -limit, limit)
    own = products - others @ weighted_fit(others, products, weights)
    directions, sizes, turn = np.linalg.svd(roots[:, None] * own, full_matrices=False)
    scores, kept = left @ directions, sizes**2 / (sizes**2 + _RIDGES[:, None])
    unexplained = np.maximum(1 - kept @ scores**2 / max(left @ left, 1e-300), 1e-300)
    deviances = (y.size - others.shape[1]) * np.log(unexplained) - np.log1p(-kept).sum(axis=1)
    if deviances.min() > -EVIDENCE:
        return None
    kept, ridge = kept[deviances.argmin()], _RIDGES[deviances.argmin()]
    gamma, leverage = (sizes / (sizes**2 + ridge) * scores) @ turn, directions**2 @ kept
    misses = left - directions @ (kept * scores)
    column = products @ gamma - ratio(misses * leverage / (1 - leverage), roots)
    size = np.mean(column**2) ** 0.5
    return gamma / size, column / size
