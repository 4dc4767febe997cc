"""The transformations that have a parameter, and its choice from the survey."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from sae_dist.errors import InputError, Notice
from sae_dist.models.nested_error.moments import Ratios
from sae_dist.models.nested_error.solver import NestedError, Response
from sae_dist.models.record import TransformRecord
from sae_dist.models.search import minimise
from sae_dist.models.transforms.transform import InverseRow, Log, Transform
from sae_dist.support import codes
from sae_dist.support.arrays import Array

# With a negative power the mean is infinite, so draws stop at this multiple of the survey's top.
_CAP = 10
# The likelihood has no bound as the lowest shifted welfare nears 0. It is kept above this share
# of welfare's mean deviation, which unlike a fixed amount suits any currency.
_CLEARANCE = 1e-3
# Where a transformation is even in its parameter, 0 is a stationary point and no place to start.
_OFF_ZERO, _AS_ZERO = 0.05, 1e-3


class Family(ABC):
    """One survey's welfare under each value of the parameter.

    The search runs over places on `grid`. Unless a subclass says otherwise, a place is the power.
    """

    grid: Array
    is_even = takes_any_welfare = False

    def __init__(self, kind: type["Parametric"], shift: float, welfare: Array, top: float) -> None:
        self.kind, self._shift, self._shifted, self._top = kind, shift, welfare + shift, top
        if not self.takes_any_welfare:
            kind(shift).check_domain(welfare)
        if not np.ptp(welfare):
            raise InputError(
                "Welfare is the same in every survey row, so there is nothing to model."
            )

    @cached_property
    def _log(self) -> Array:
        return np.log(self._shifted)

    def transform(self, place: float) -> "Parametric":
        return self.kind.with_parameter(self._shift, place, self._top)

    def place(self, transform: Transform) -> float:
        return transform.power

    def public_bounds(self) -> tuple[float, float]:
        """The grid's ends, as far as they give no household's welfare away."""
        return float(self.grid[0]), float(self.grid[-1])

    @abstractmethod
    def response(self, place: float, any_origin: bool) -> Array:
        """T(welfare) over the geometric mean of T', which makes likelihoods comparable."""

    def choose(
        self, solver: NestedError, criterion: str, start: float | None, near: Ratios | None
    ) -> tuple[float, Ratios | None]:
        """The place with the best likelihood or the least skewed residuals, and ratios near it."""

        def badness(places: Array) -> Array:
            nonlocal near
            values, on_grid = np.empty(places.size), places is self.grid
            for i, place in enumerate(places):
                y = self.response(float(place), solver.has_constant)
                if criterion == "likelihood":
                    near, values[i] = Response(solver, y).best_ratios(near)
                else:
                    fit = solver.fit(y, near)
                    near, values[i] = fit.variances.ratios, skewness(solver.residuals(y, fit)) ** 2
            if on_grid:  # its far end is a poor start
                near = None
            return values

        if self.is_even and start is not None:
            start = max(start, _OFF_ZERO)
        place = minimise(badness, self.grid, start, rough=start is not None)[0]
        if self.is_even and start is None and place == 0:
            place = minimise(badness, self.grid, _OFF_ZERO)[0]
        return (0.0 if self.is_even and place < _AS_ZERO else place), near


class Parametric(Log):
    """A transformation with a parameter, at whose 0 it is the log."""

    family: ClassVar[type[Family]]

    @classmethod
    def with_parameter(cls, shift: float, value: float, highest_welfare: float) -> Self:
        cap = _CAP * (highest_welfare + shift) - shift if value < 0 else math.inf
        return cls(shift, value, cap)

    def parameter(self, given_shift: float) -> float:
        """Its value as the job's `transform_lambda`."""
        return self.power

    def describe(self, given_shift: float, given_lambda: float | str) -> TransformRecord:
        record = super().describe(given_shift, given_lambda)
        record["lambda"] = self.parameter(given_shift)
        record["chosen_by"] = given_lambda if isinstance(given_lambda, str) else "job"
        if math.isfinite(self.cap):
            record["cap"] = self.cap
        return record


class _Shifts(Family):
    """A place is the log of the lowest shifted welfare."""

    takes_any_welfare = True

    def __init__(self, kind: type[Parametric], shift: float, welfare: Array, top: float) -> None:
        super().__init__(kind, shift, welfare, top)
        self._lowest = float(self._shifted.min())
        least = max(self._lowest, _CLEARANCE * np.abs(welfare - welfare.mean()).mean())
        self.grid = np.linspace(math.log(least), math.log(least + np.ptp(welfare) / 2), 13)

    def transform(self, place: float) -> Parametric:
        unshifted = self._lowest > 0 and place == math.log(self._lowest)
        return super().transform(0.0 if unshifted else math.exp(place) - self._lowest)

    def place(self, transform: Transform) -> float:
        lowest = self._lowest + transform.shift - self._shift
        return math.log(lowest) if lowest > 0 else float(self.grid[0])

    def public_bounds(self) -> tuple[float, float]:
        low, high = super().public_bounds()
        return self._rounded(low, math.ceil), self._rounded(high, math.floor)

    def _rounded(self, place: float, towards: Callable[[float], int]) -> float:
        if not (value := self.transform(place).parameter(self._shift)):
            return place
        unit = 10.0 ** (math.floor(math.log10(abs(value))) - 1)
        return math.log(math.exp(place) + towards(value / unit) * unit - value)

    def response(self, place: float, any_origin: bool) -> Array:
        log = np.log(self._shifted - self._lowest + math.exp(place))
        return log * math.exp(log.mean())


class LogShift(Parametric):
    name, family = "log-shift", _Shifts

    @classmethod
    def with_parameter(cls, shift: float, value: float, highest_welfare: float) -> Self:
        return cls(shift + value)

    def parameter(self, given_shift: float) -> float:
        return self.shift - given_shift


class _BoxCoxPowers(Family):
    grid = np.linspace(-1, 2, 13)

    def response(self, place: float, any_origin: bool) -> Array:
        centre, bend = self._log.mean(), BoxCox(power=place).from_log
        if any_origin:  # a negative power of large amounts would lose its digits beside the 1
            return bend(self._log - centre) * math.exp(centre)
        return bend(self._log) * math.exp((1 - place) * centre)


class BoxCox(Parametric):
    name, kernel, family = "box-cox", codes.BOX_COX, _BoxCoxPowers
    subject, clips, reaches_zero = "The box-cox transformation", True, True

    def from_log(self, log: Array) -> Array:
        return np.expm1(self.power * log) / self.power if self.power else log

    def inverse(self, y: Array) -> Array:
        """Beyond its range lies `lowest_welfare`, or with a negative power `cap`."""
        if not self.power:
            return super().inverse(y)
        with np.errstate(divide="ignore", over="ignore"):
            shifted = np.exp(np.log1p(np.maximum(self.power * y, -1)) / self.power)
        return np.minimum(shifted - self.shift, self.cap)

    def clipping_fate(self) -> Notice:
        if self.power > 0:
            return Notice(
                "have no inverse under Box-Cox, and get welfare {lowest:g}", lowest=0 - self.shift
            )
        return Notice(
            "are capped at {cap:.6g}, ten times the survey's highest welfare, as Box-Cox with a "
            "negative lambda has no finite mean. Means and inequality depend on that cap",
            cap=self.cap,
        )

    def frame(self, fitted: Transform, median: float) -> tuple[float, float]:
        return _like_the_log(self, (median + self.shift) ** (self.power - 1), median)

    def for_kernel(self, origin: float, unit: float, median: float, table: Array) -> InverseRow:
        """As a transformation of welfare over the median."""
        factor = median + self.shift
        return 0, unit / factor**self.power, factor, self.cap


class _DualPowers(Family):
    grid, is_even = np.linspace(0, 2, 9), True

    def response(self, place: float, any_origin: bool) -> Array:
        slope = np.log(np.cosh(place * self._log)).mean() - self._log.mean()
        return Dual(power=place).from_log(self._log) * math.exp(-slope)


class Dual(Parametric):
    name, kernel, family, subject = "dual", codes.DUAL, _DualPowers, "The dual transformation"

    def from_log(self, log: Array) -> Array:
        return np.sinh(self.power * log) / self.power if self.power else log

    def inverse(self, y: Array) -> Array:
        return super().inverse(np.arcsinh(self.power * y) / self.power if self.power else y)

    def frame(self, fitted: Transform, median: float) -> tuple[float, float]:
        shifted = median + self.shift
        return _like_the_log(self, math.cosh(self.power * math.log(shifted)) / shifted, median)


def _like_the_log(power: Parametric, slope: float, median: float) -> tuple[float, float]:
    """The frame in which y is 0 at the median and has the log's slope there, given its own."""
    return power.forward(np.array([median]))[0], slope / (1 / (median + power.shift))


def skewness(values: Array) -> float:
    centred = values - values.mean()
    squares = centred * centred
    return float(squares @ centred / values.size / squares.mean() ** 1.5)
