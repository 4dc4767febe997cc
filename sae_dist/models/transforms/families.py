"""The transformations that have a parameter, and its choice from the survey."""

import math

import numpy as np

from sae_dist.errors import InputError
from sae_dist.models.nested_error.likelihood import Ratios
from sae_dist.models.nested_error.solver import NestedError, Response
from sae_dist.models.search import minimise
from sae_dist.models.transforms.transform import Transform
from sae_dist.support.arrays import Array

# With a negative power the mean is infinite, so draws stop at this multiple of the survey's top.
_CAP = 10
# The likelihood has no bound as the lowest shifted welfare nears 0. It is kept above this share
# of welfare's mean deviation, which unlike a fixed amount suits any currency.
_CLEARANCE = 1e-3
# The dual power is even in its parameter, so 0 is always a stationary point and no place to start.
_OFF_ZERO, _AS_ZERO = 0.05, 1e-3


def with_parameter(name: str, shift: float, value: float, highest_welfare: float) -> Transform:
    if name == "log-shift":
        return Transform(name, shift + value)
    cap = _CAP * (highest_welfare + shift) - shift if value < 0 else math.inf
    return Transform(name, shift, value, cap)


class Family:
    """One survey's welfare under each value of the parameter.

    The search runs over places on `grid`: the power, or the log of the lowest shifted welfare.
    """

    def __init__(self, name: str, shift: float, welfare: Array, highest_welfare: float) -> None:
        self._name, self._shift, self._highest = name, shift, highest_welfare
        self._shifted, self._lowest = welfare + shift, float(welfare.min() + shift)
        if not np.ptp(welfare):
            raise InputError(
                "Welfare is the same in every survey row, so there is nothing to model."
            )
        if name == "log-shift":
            clearance = _CLEARANCE * np.abs(welfare - welfare.mean()).mean()
            least = max(self._lowest, clearance)
            self.grid = np.linspace(math.log(least), math.log(least + np.ptp(welfare) / 2), 13)
        else:
            self._log = np.log(self._shifted)
            self.grid = np.linspace(-1, 2, 13) if name == "box-cox" else np.linspace(0, 2, 9)

    def transform(self, place: float) -> Transform:
        value = place
        if self._name == "log-shift":
            unshifted = self._lowest > 0 and place == math.log(self._lowest)
            value = 0.0 if unshifted else math.exp(place) - self._lowest
        return with_parameter(self._name, self._shift, value, self._highest)

    def place(self, transform: Transform) -> float:
        if transform.power is not None:
            return transform.power
        lowest = self._lowest + transform.shift - self._shift
        return math.log(lowest) if lowest > 0 else float(self.grid[0])

    def response(self, place: float, any_origin: bool) -> Array:
        """T(welfare) over the geometric mean of T', which makes likelihoods comparable."""
        if self._name == "log-shift":
            log = np.log(self._shifted - self._lowest + math.exp(place))
            return log * math.exp(log.mean())
        centre, bent = self._log.mean(), Transform(self._name, power=place)
        if self._name == "dual":
            slope = np.log(np.cosh(place * self._log)).mean() - centre
            return bent.from_log(self._log) * math.exp(-slope)
        if any_origin:  # a negative power of large amounts would lose its digits beside the 1
            return bent.from_log(self._log - centre) * math.exp(centre)
        return bent.from_log(self._log) * math.exp((1 - place) * centre)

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
                    near, values[i] = fit.ratios, skewness(solver.residuals(y, fit)) ** 2
            if on_grid:  # its far end is a poor start
                near = None
            return values

        if self._name == "dual" and start is not None:
            start = max(start, _OFF_ZERO)
        place = minimise(badness, self.grid, start, rough=start is not None)[0]
        if self._name == "dual" and start is None and place == 0:
            place = minimise(badness, self.grid, _OFF_ZERO)[0]
        return (0.0 if self._name == "dual" and place < _AS_ZERO else place), near


def skewness(values: Array) -> float:
    centred = values - values.mean()
    squares = centred * centred
    return float(squares @ centred / values.size / squares.mean() ** 1.5)
