"""Between the engine's frame and welfare, under each transformation."""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from sae_dist.kernels.arithmetic import exp32, log1p32, log32
from sae_dist.kernels.jit import kernel, loop, scalar
from sae_dist.support import codes
from sae_dist.support.arrays import Array

# The columns of `Inverse.parameters`.
ORIGIN, UNIT, POWER, FACTOR, SHIFT, CAP, LEAST = range(7)
BEYOND = 1e30


class Inverse(NamedTuple):
    """Welfare is min(FACTOR g(ORIGIN + UNIT y) - SHIFT, CAP), where `kind` and POWER give g.

    Under the log it is also at least LEAST.
    """

    kind: int
    parameters: Array  # (scenarios, 7)
    table: Array  # (scenarios or 1, points): under TABLE, g at 0, 1, 2 and so on


def take_scenarios(inverse: Inverse, rows: Array) -> Inverse:
    table = inverse.table[rows if len(inverse.table) > 1 else [0]]
    return Inverse(inverse.kind, inverse.parameters[rows], table)


@scalar
def _asinh(x: f32) -> f32:
    size = abs(x)
    value = log1p32(size + size * (size / (f32(1) + np.sqrt(f32(1) + size * size))))
    return value if x >= 0 else -value


@loop
def fill_welfare(inverse: Inverse, scenario: int, y: Array, welfare: Array, count: int) -> None:
    own = inverse.parameters[scenario]
    origin, unit, power, shift = own[ORIGIN], own[UNIT], own[POWER], own[SHIFT]
    if inverse.kind == codes.IDENTITY:
        for i in range(count):
            welfare[i] = y[i] - shift
    elif inverse.kind == codes.LOGARITHM:
        least, cap = own[LEAST], own[CAP]
        for i in range(count):
            welfare[i] = min(max(exp32(origin + unit * y[i]) - shift, least), cap)
    elif inverse.kind == codes.BOX_COX:
        factor, cap, per_power = own[FACTOR], own[CAP], f32(1) / power
        outside = cap if power < 0 else -shift
        for i in range(count):
            base = power * (origin + unit * y[i])
            value = min(factor * exp32(min(log1p32(base) * per_power, f32(40))) - shift, cap)
            welfare[i] = value if base > -1 else outside
    elif inverse.kind == codes.DUAL:
        per_power = f32(1) / power
        for i in range(count):
            welfare[i] = exp32(_asinh(power * (origin + unit * y[i])) * per_power) - shift
    elif inverse.kind == codes.CLOGLOG:
        for i in range(count):
            rate = exp32(y[i])
            series = rate * (f32(1) - rate * (f32(1 / 2) - rate * f32(1 / 6)))
            welfare[i] = series if rate < f32(0.02) else f32(1) - exp32(-rate)
    else:
        table = inverse.table[min(scenario, len(inverse.table) - 1)]
        last = f32(table.size - 1)
        for i in range(count):
            place = min(max(origin + unit * y[i], f32(0)), last)
            k = np.uint32(min(place, last - f32(1)))
            welfare[i] = table[k] + (place - f32(k)) * (table[k + np.uint32(1)] - table[k])


@loop
def to_frame(inverse: Inverse, scenario: int, welfare: f32) -> f32:
    """The y of this welfare. Where the transformation ends, that is the y at which it does."""
    own = inverse.parameters[scenario]
    shifted, power = float(welfare) + own[SHIFT], float(own[POWER])
    if inverse.kind == codes.IDENTITY:
        return f32(shifted)
    if inverse.kind == codes.TABLE:
        table = inverse.table[min(scenario, len(inverse.table) - 1)]
        k, last = 0, table.size - 2
        while k < last:
            middle = (k + last) // 2
            k, last = (k, middle) if table[middle + 1] >= welfare else (middle + 1, last)
        value = k + min(max((welfare - table[k]) / max(table[k + 1] - table[k], 1e-30), 0.0), 1.0)
    elif shifted <= 0:
        value = -1 / power if inverse.kind == codes.BOX_COX and power > 0 else -BEYOND
    elif inverse.kind == codes.LOGARITHM:
        value = log32(f32(shifted))
    elif inverse.kind == codes.BOX_COX:
        value = np.expm1(power * np.log(shifted / own[FACTOR])) / power
    elif inverse.kind == codes.DUAL:
        value = np.sinh(power * np.log(shifted)) / power
    else:
        value = np.log(-np.log1p(-shifted)) if shifted < 1 else BEYOND
    return f32(min(max((value - own[ORIGIN]) / own[UNIT], -BEYOND), BEYOND))


@scalar
def lowest_welfare(inverse: Inverse, scenario: int) -> f32:
    if inverse.kind == codes.TABLE:
        return f32(inverse.table[min(scenario, len(inverse.table) - 1), 0])
    own = inverse.parameters[scenario]
    return f32(-BEYOND if inverse.kind == codes.IDENTITY else max(-own[SHIFT], own[LEAST]))


@loop
def varying_range(inverse: Inverse, scenario: int) -> tuple[f32, f32]:
    """The y below which welfare stays at its lowest, and that above which it stays at its cap."""
    cap = inverse.parameters[scenario, CAP]
    low = to_frame(inverse, scenario, lowest_welfare(inverse, scenario))
    return low, to_frame(inverse, scenario, cap) if cap < BEYOND else f32(BEYOND)


@kernel
def back_transform(inverse: Inverse, y: Array) -> Array:
    """The welfare of each y in each scenario, shaped (scenarios, values)."""
    result = np.empty((inverse.parameters.shape[0], y.size), f32)
    for scenario in range(result.shape[0]):
        fill_welfare(inverse, scenario, y, result[scenario], y.size)
    return result
