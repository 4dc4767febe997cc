"""The engine's y: an affine image of the model's, on which single precision is enough.

Under Box-Cox with lambda = -1, all of a country's y lie within 0.001 of 1. And where each
replicate has its own lambda or shift, their y are not comparable. So each scenario's y is moved
and stretched until it agrees with the fitted model's in value and slope at the median.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sae_dist.kernels.inverse import Inverse, take_scenarios
from sae_dist.models.transforms.transform import Transform
from sae_dist.support.arrays import Array

# Points in a transformation's table: for the estimate itself, and for each of many replicates.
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
        count = len(transforms)
        points = _POINTS if count == 1 else _POINTS_IF_MANY
        table = np.empty((count, points * fitted.is_table), np.float32)
        (origin, unit), parameters = np.empty((2, count)), np.empty((count, 7), np.float32)
        for row, each in enumerate(transforms):
            origin[row], unit[row] = each.frame(fitted, median)
            start, step, factor, cap = each.for_kernel(origin[row], unit[row], median, table[row])
            power = each.power or _NEARLY_ZERO
            parameters[row] = start, step, power, factor, each.shift, cap, each.least
        is_light = all(each.has_light_tail for each in (fitted, *transforms))
        return cls(origin, unit, Inverse(fitted.kernel, parameters, table), is_light)

    def take(self, scenarios: Array | range) -> Self:
        """Some scenarios' frames. A single frame serves every scenario."""
        rows = np.minimum(scenarios, self.unit.size - 1)
        inverse = take_scenarios(self.inverse, rows)
        return type(self)(self.origin[rows], self.unit[rows], inverse, self.has_light_tail)
