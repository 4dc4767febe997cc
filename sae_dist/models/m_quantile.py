"""M-quantile regression with Huber's function, and the orders of areas (Chambers and Tzavidis)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sae_dist.errors import InputError
from sae_dist.models.basis import Basis
from sae_dist.support.arrays import Array

HUBER = 1.345
GRID = np.sort([*(0.006 + 0.045 * np.arange(22)), 0.01, 0.02, 0.5, 0.96, 0.98, 0.994])
# With more distinct orders than this, areas' coefficients are interpolated between as many fits.
MOST_FITS = 100
# Steps are measured as the root mean square change of the fitted values, over the spread.
_TOLERANCE, _CLOSE_ENOUGH, _MOST_STEPS = 1e-7, 1e-6, 500
# A replicate stops at steps of this share of the fitted values' standard error.
_ROUGH_SHARE, _MOST_ROUGH_STEPS = 0.1, 30
_SHRINKING = 0.7
_VALUES_AT_ONCE = 600_000


@dataclass(frozen=True)
class Lines:
    """Fits at ascending orders."""

    orders: Array
    coordinates: Array  # (orders, terms), in the orthonormal basis
    spread: Array  # the residuals' robust standard deviation
    inverse: Array  # (orders, terms, terms): of a recent X'OX, in that basis
    last_step: Array

    @property
    def unsettled(self) -> Array:
        return self.orders[self.last_step > _CLOSE_ENOUGH]


class MQuantileDesign:
    """A survey's design, on which any response can be fitted at many orders at once."""

    def __init__(self, x: Array, terms: Sequence[str]) -> None:
        if len(x) <= 2 * x.shape[1]:
            raise InputError(
                f"The survey has {len(x):,} usable rows, too few for a robust fit of "
                f"{x.shape[1]:,} coefficients: it needs over twice as many. Use fewer covariates."
            )
        basis = Basis(x, terms)
        self.to_beta = basis.to_beta.T  # coordinates @ to_beta are coefficients
        self.basis = np.ascontiguousarray(basis.columns.T)
        self._single = self.basis.astype(np.float32)

    def fit(self, y: Array, orders: Array, tolerance: float = _TOLERANCE) -> Lines:
        """From least squares."""
        terms, count = len(self.basis), orders.size
        start = np.tile(self.basis @ y, (count, 1))
        first = Lines(orders, start, np.zeros(count), np.zeros((count, terms, terms)), 0 * orders)
        return self._solve(self.basis, y, first, 0, tolerance, _MOST_STEPS)

    def start_for(self, y: Array, near: Lines) -> Lines:
        """The fit of `y` as a start for responses like it, with a matrix near to Newton's."""
        lines = self.refit(y, self.refit(y, near))
        residuals, products = self.residuals(y, lines), []
        for e, order, spread in zip(residuals, lines.orders, lines.spread, strict=True):
            # Clipped rows have no curvature, but a little of their weight keeps the rank full.
            weight = huber_weights(e, order, spread) * np.where(np.abs(e) < HUBER * spread, 1, 0.1)
            products.append((self.basis * weight) @ self.basis.T)
        return replace(lines, inverse=np.linalg.inv(products))

    def refit(self, y: Array, near: Lines) -> Lines:
        """From the fit of a like response, to well within the sampling error."""
        tolerance = _ROUGH_SHARE * (len(self.basis) / y.size) ** 0.5
        single = y.astype(np.float32)
        return self._solve(self._single, single, near, np.inf, tolerance, _MOST_ROUGH_STEPS)

    def residuals(self, y: Array, lines: Lines) -> Array:
        """Shaped (orders, rows), in the precision of `y`."""
        basis = self._single if y.dtype == np.float32 else self.basis
        fitted = lines.coordinates.astype(y.dtype) @ basis
        return np.subtract(y, fitted, out=fitted)

    def _solve(
        self, basis: Array, y: Array, start: Lines, before: float, tolerance: float, steps: int
    ) -> Lines:
        at_once = max(_VALUES_AT_ONCE // y.size, 1)
        lines = Lines(*(array.copy() for array in vars(start).values()))
        for first in range(0, lines.orders.size, at_once):
            part = Lines(*(array[first : first + at_once] for array in vars(lines).values()))
            _iterate(basis, y, part, np.full(part.orders.size, before, float), tolerance, steps)
        return lines


def _iterate(
    basis: Array, y: Array, lines: Lines, before: Array, tolerance: float, steps: int
) -> None:
    """Reweighted least squares in place, keeping each X'OX while its steps shrink quickly.

    That matrix is most of a step's cost, and it has no bearing on where the steps end.
    """
    active, least_spread = np.arange(lines.orders.size), 1e-9 * float(np.abs(y).mean())
    for _ in range(steps):
        residual = lines.coordinates[active].astype(y.dtype) @ basis
        np.subtract(y, residual, out=residual)
        scratch = np.abs(residual)
        spread = lines.spread[active] = np.maximum(_medians(scratch) / 0.6745, least_spread)
        order, limit = lines.orders[active, None], (HUBER * spread[:, None]).astype(y.dtype)
        clipped = np.clip(residual, -limit, limit, out=scratch)
        tilt = np.abs(clipped)
        tilt *= (2 * order - 1).astype(y.dtype)
        score = (basis @ np.add(clipped, tilt, out=tilt).T).T.astype(float)
        step = np.einsum("oij,oj->oi", lines.inverse[active], score)
        for k in np.flatnonzero(np.linalg.norm(step, axis=1) >= _SHRINKING * before[active]):
            weight = huber_weights(residual[k], float(order[k, 0]), float(spread[k]))
            lines.inverse[active[k]] = np.linalg.inv(((basis * weight) @ basis.T).astype(float))
            step[k] = lines.inverse[active[k]] @ score[k]
        step[spread <= least_spread] = 0  # most rows lie on the line
        lines.coordinates[active] += step
        before[active] = np.linalg.norm(step, axis=1)
        lines.last_step[active] = before[active] / (spread * y.size**0.5)
        active = active[lines.last_step[active] > tolerance]
        if not active.size:
            return


def _medians(values: Array) -> Array:
    """Of each row, which it reorders. One partition is several times quicker than `np.median`."""
    middle = values.shape[1] // 2
    values.partition(middle, axis=1)
    upper = values[:, middle].astype(float)
    return upper if values.shape[1] % 2 else (upper + values[:, :middle].max(axis=1)) / 2


def huber_weights(residual: Array, order: float, spread: float) -> Array:
    limit = HUBER * spread
    tilt = 1 + (2 * order - 1) * np.sign(residual)
    return tilt * limit / np.maximum(np.abs(residual), limit)


def area_orders(residuals: Array, area: Array) -> Array:
    """The mean of each area's unit orders, from the residuals at the orders of `GRID`."""
    # The nearest lines below and above a row have the extreme reciprocals, even where lines cross.
    with np.errstate(divide="ignore", over="ignore"):
        nearness = 1 / residuals
    places = np.arange(GRID.size, dtype=np.uint8)[:, None]
    under = ((nearness == nearness.max(axis=0)) * places).max(axis=0)
    over = ((nearness == nearness.min(axis=0)) * places).max(axis=0)
    rows = np.arange(area.size)
    up, down = residuals[under, rows], residuals[over, rows]
    between = (up >= 0) & (down < 0)
    share = up / np.where(between, up - down, 1)
    inside = GRID[under] + share * (GRID[over] - GRID[under])
    unit = np.where(between, inside, np.where(up < 0, GRID[0], GRID[-1]))
    return np.bincount(area, unit) / np.bincount(area)


def orders_to_fit(orders: Array) -> Array:
    """The areas' own orders if they are few. With 0.5, and 0.25 so that there are two."""
    distinct = np.unique(orders)
    if distinct.size > MOST_FITS:
        # Even steps of the log odds, as the coefficients change fastest near 0 and 1.
        low, high = np.log(distinct[[0, -1]] / (1 - distinct[[0, -1]]))
        distinct = 1 / (1 + np.exp(-np.linspace(low, high, MOST_FITS)))
    return np.union1d(distinct, [0.25, 0.5])


def neighbours(fitted: Array, orders: Array) -> tuple[Array, Array]:
    """For each order, the place of the fitted one below it, and its share of the way on."""
    below = np.clip(np.searchsorted(fitted, orders, side="right") - 1, 0, fitted.size - 2)
    return below, (orders - fitted[below]) / np.diff(fitted)[below]


def interpolate(fitted: Array, coefficients: Array, orders: Array) -> Array:
    """Coefficients (..., orders, terms) from those (..., fitted, terms) at the fitted orders."""
    below, share = neighbours(fitted, orders[..., None])
    low, high = (np.take_along_axis(coefficients, below + k, axis=-2) for k in (0, 1))
    return low + share * (high - low)


def between_area_variance(residual: Array, spread: float, area: Array) -> float:
    """By an analysis of variance of the median line's residuals, clipped as the fit clips them."""
    sizes, rows, limit = np.bincount(area), area.size, HUBER * spread
    if sizes.size in (1, rows):
        return np.nan
    clipped = np.clip(residual, -limit, limit) / np.mean(np.abs(residual) < limit)
    means = np.bincount(area, clipped) / sizes
    within = np.sum((clipped - means[area]) ** 2) / (rows - sizes.size)
    excess = sizes @ (means - clipped.mean()) ** 2 - (sizes.size - 1) * within
    return max(float(excess / (rows - sizes @ sizes / rows)), 0.0)


class AreaLines:
    """A survey with the line of each of its areas."""

    def __init__(self, x: Array, y: Array, area: Array, terms: Sequence[str]) -> None:
        self.regression = regression = MQuantileDesign(x, terms)
        if np.std(y - regression.basis @ y @ regression.basis) <= 1e-10 * np.abs(y).max():
            raise InputError(
                "The covariates explain welfare exactly, so there are no quantiles to fit. Is "
                "welfare constant, or is a copy of it among the covariates?"
            )
        self.grid = regression.fit(y, GRID)
        self.orders = area_orders(regression.residuals(y, self.grid), area)
        self.lines = regression.fit(y, orders_to_fit(self.orders))
        self.coefficients = self.lines.coordinates @ regression.to_beta  # at the fitted orders
        self.beta = interpolate(self.lines.orders, self.coefficients, self.orders)
        self.residual = y - np.einsum("rt,rt->r", x, self.beta[area])
        middle = np.searchsorted(self.lines.orders, 0.5)
        self.median_beta, self.spread = self.coefficients[middle], float(self.lines.spread[middle])
        self.between_variance = between_area_variance(y - x @ self.median_beta, self.spread, area)
