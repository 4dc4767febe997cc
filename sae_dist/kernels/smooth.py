"""A large domain's whole distribution from its cells, as weights on a grid of the model's scale.

Each cell adds a normal curve. For one realised census it also adds the sampling noise of its
units: for bin shares p and a sum of squared weights W2, a normal vector with the multinomial
covariance W2 (diag p - p p').
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from sae_dist.arrays import Array
from sae_dist.kernels.arithmetic import dot, exp32
from sae_dist.kernels.integrate import Normals
from sae_dist.kernels.jit import kernel, loop
from sae_dist.kernels.random import QUAD, fill_normals
from sae_dist.kernels.terms import to_model_scale
from sae_dist.kernels.tiles import Tiling

# Grid points that one cell's curve covers, and grid points to a standard deviation of the errors.
SPAN = 128
POINTS_PER_SD = 10


class Grid(NamedTuple):
    origin: float
    step: float


class Noise(NamedTuple):
    wanted: bool
    stream: u64
    first_scenario: int
    segment_keys: Array


@loop
def _add_shifted(curve: Array, first: int, stop: int, shift: float, out: Array) -> None:
    """Add curve[first:stop] to `out`, moved `shift` points up by cubic interpolation."""
    whole = math.floor(shift)
    t = f32(shift - whole)
    whole = min(max(whole, 1 - first), out.size - stop - 2)
    one, two = f32(1), f32(2)
    taps = (
        -t * (t - one) * (t - two) / f32(6),
        (t + one) * (t - one) * (t - two) / two,
        -(t + one) * t * (t - two) / two,
        (t + one) * t * (t - one) / f32(6),
    )
    source, target = curve[first - 3 : stop + 3], out[first + whole - 1 : stop + whole + 2]
    for i in range(target.size):
        target[i] += (taps[0] * source[i + 3] + taps[1] * source[i + 2]) + (
            taps[2] * source[i + 1] + taps[3] * source[i]
        )


@kernel
def add_distributions(
    tiling: Tiling,
    segment_start: Array,
    weights: Array,
    squared_weights: Array,
    law: Normals,
    effects: Array,
    grid: Grid,
    noise: Noise,
    masses: Array,
) -> None:
    """Add each segment to masses[domain, draw, point].

    `effects` (draws, areas) holds equally many draws for each scenario of `law`, in place of
    `law.effect`.
    """
    scenarios, size = law.mean.shape[0], masses.shape[2]
    draws = effects.shape[0] // scenarios
    curve, ones = np.zeros(size, f32), np.ones(SPAN, f32)
    root, wobble = np.empty(SPAN, f32), np.empty(SPAN, f32)
    counters = SPAN // QUAD
    keys, places = np.empty(counters, u64), np.empty(counters, np.uint32)
    words, normal_rows = np.empty((QUAD, counters), np.uint32), np.empty((QUAD, counters), f32)
    normals = normal_rows.reshape(SPAN)

    for segment in range(tiling.area.size):
        area = tiling.area[segment]
        for scenario in range(scenarios):
            if law.observed.shape[1] and tiling.linked[segment]:
                for cell in range(segment_start[segment], segment_start[segment + 1]):
                    welfare = law.observed[scenario, tiling.link[cell]]
                    y = to_model_scale(law.transform, f32(law.shift), welfare)
                    place = min(max((float(y) - grid.origin) / grid.step, 0.0), size - 1.001)
                    k = int(place)
                    for level in range(tiling.domains.shape[1]):
                        domain = tiling.domains[segment, level]
                        if domain >= 0:
                            for draw in range(scenario * draws, (scenario + 1) * draws):
                                masses[domain, draw, k] += weights[cell] * (k + 1 - place)
                                masses[domain, draw, k + 1] += weights[cell] * (place - k)
                continue

            step = f32(grid.step / np.sqrt(law.variance[scenario, area]))
            root_norm = np.sqrt(step * f32(1 / math.sqrt(2 * math.pi)))
            first, stop = size, 0
            for cell in range(segment_start[segment], segment_start[segment + 1]):
                place = (law.mean[scenario, cell] - grid.origin) / grid.step
                k = min(max(int(place) - SPAN // 2, 3), size - SPAN - 3)
                first, stop = min(first, k), max(stop, k + SPAN)
                window, weight = curve[k : k + SPAN], weights[cell]
                start = f32(min(max(k - place, -0.75 * SPAN), -0.25 * SPAN))
                for i in range(SPAN):
                    error = (start + f32(np.int32(i))) * step
                    root[i] = root_norm * exp32(f32(-0.25) * error * error)
                if noise.wanted:
                    for i in range(counters):
                        keys[i] = noise.segment_keys[segment]
                        places[i] = (cell - segment_start[segment]) * counters + i
                    quad = noise.first_scenario + scenario
                    fill_normals(noise.stream, keys, places, quad, words, normal_rows)
                    spread = np.sqrt(squared_weights[cell])
                    for i in range(SPAN):
                        wobble[i] = spread * root[i] * normals[i]
                        window[i] += wobble[i]
                    weight -= f32(dot(wobble, ones, np.int64(0), np.int64(SPAN)))
                for i in range(SPAN):
                    window[i] += weight * root[i] * root[i]

            for draw in range(scenario * draws, (scenario + 1) * draws):
                for level in range(tiling.domains.shape[1]):
                    domain = tiling.domains[segment, level]
                    if domain >= 0:
                        shift = effects[draw, area] / grid.step
                        _add_shifted(curve, first, stop, shift, masses[domain, draw])
            for k in range(first, stop):
                curve[k] = 0
