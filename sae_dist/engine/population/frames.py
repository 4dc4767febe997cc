"""The engine's scale: an affine image of the model's, on which single precision is enough.

Under Box-Cox with lambda = -1, all of a country's y lie within 0.001 of 1. And where each
replicate has its own lambda or shift, their y are not comparable. So each scenario's y is moved
and stretched until it agrees with the fitted model's in value and slope at the median.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sae_dist.kernels.inverse import Inverse, take_scenarios
from sae_dist.models.transforms.transform import Transform
from sae_dist.support import codes
from sae_dist.support.arrays import Array

_KINDS = {
    "none": codes.IDENTITY,
    "log": codes.LOGARITHM,
    "log-shift": codes.LOGARITHM,
    "box-cox": codes.BOX_COX,
    "dual": codes.DUAL,
    "cloglog": codes.CLOGLOG,
    "ordernorm": codes.TABLE,
}
# Points in ordernorm's table: for the estimate itself, and for each of many replicates.
_POINTS, _POINTS_IF_MANY = 32768, 1024
_NEARLY_ZERO = 1e-12


@dataclass(frozen=True)
class Frames:
    """In each scenario, the model's y is `origin` + `unit` times the engine's."""

    origin: Array
    unit: Array
    inverse: Inverse
    has_light_tail: bool  # in every scenario, and under the fit

    @classmethod
    def of(cls, transforms: Sequence[Transform], fitted: Transform, median: float) -> Self:
        kind = _KINDS[fitted.name]
        origin, unit = np.zeros(len(transforms)), np.ones(len(transforms))
        if kind in (codes.LOGARITHM, codes.BOX_COX, codes.DUAL):
            value, slope = _value_and_slope(fitted, median)
            if kind != codes.LOGARITHM:
                value, slope = 0, 1 / (median + fitted.shift)
            values, slopes = np.array([_value_and_slope(each, median) for each in transforms]).T
            unit = slopes / slope
            origin = values - unit * value
        points = _POINTS if len(transforms) == 1 else _POINTS_IF_MANY
        table = np.empty((len(transforms), points * (kind == codes.TABLE)), np.float32)
        parameters = np.empty((len(transforms), 6), np.float32)
        for place, each in enumerate(transforms):
            start, step, factor, cap = origin[place], unit[place], 1.0, each.cap
            if kind == codes.BOX_COX:  # as a transformation of welfare over the median
                factor = median + each.shift
                start, step = 0, step / factor ** (each.power or 0)
            elif each.knots is not None:
                welfare, y = each.knots
                table[place] = np.interp(np.linspace(y[0], y[-1], points), y, welfare)
                step = (points - 1) / (y[-1] - y[0])
                start, cap = -y[0] * step, welfare[-1]
            power = each.power or _NEARLY_ZERO
            parameters[place] = start, step, power, factor, each.shift, cap
        is_light = all(each.has_light_tail for each in (fitted, *transforms))
        return cls(origin, unit, Inverse(kind, parameters, table), is_light)

    def take(self, scenarios: Array | range) -> Self:
        """Some scenarios' frames. A single frame serves every scenario."""
        rows = np.minimum(scenarios, self.unit.size - 1)
        inverse = take_scenarios(self.inverse, rows)
        return type(self)(self.origin[rows], self.unit[rows], inverse, self.has_light_tail)


def _value_and_slope(transform: Transform, welfare: float) -> tuple[float, float]:
    shifted, power = welfare + transform.shift, transform.power or 0
    value = float(transform.forward(np.array([welfare]))[0])
    if transform.name == "dual":
        return value, math.cosh(power * math.log(shifted)) / shifted
    return value, shifted ** (power * (transform.name == "box-cox") - 1)
