"""A large domain's whole distribution from its cells, as weights on a grid in the engine's frame.

Each cell adds a normal curve. For one realised census it also adds the sampling noise of its
units: for bin shares p and a sum of squared weights W2, a normal vector with the multinomial
covariance W2 (diag p - p p').
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from sae_dist.kernels.arithmetic import dot, exp32
from sae_dist.kernels.integrate import Normals
from sae_dist.kernels.inverse import to_frame
from sae_dist.kernels.jit import kernel, loop
from sae_dist.kernels.random import QUAD, fill_normals
from sae_dist.kernels.tiles import Tiling
from sae_dist.support.arrays import Array

# Grid points that one cell's curve covers, and grid points to a standard deviation of the errors.
SPAN = 128
POINTS_PER_SD = 10
# Cells whose normals are drawn together.
_CELLS_AT_ONCE = 8


class Grid(NamedTuple):
    origin: float
    step: float


class Noise(NamedTuple):
    draws: int  # that share one noise: 1; 2, with opposite signs; or 0 for no noise
    stream: u64
    first_draw: int
    segment_keys: Array


@loop
def _add_observed(
    law: Normals, scenario: int, links: Array, weights: Array, grid: Grid, out: Array
) -> None:
    """Share each surveyed household between the two grid points on either side of it."""
    for i in range(links.size):
        y = to_frame(law.inverse, scenario, law.observed[scenario, links[i]])
        place = min(max((float(y) - grid.origin) / grid.step, 0.0), out.size - 1.001)
        k = int(place)
        out[k] += weights[i] * (k + 1 - place)
        out[k + 1] += weights[i] * (place - k)


@loop
def _fill_roots(
    means: Array, variance: f32, grid: Grid, size: int, starts: Array, roots: Array
) -> None:
    """Where each cell's curve starts on the grid, and the square roots of its shares p."""
    # Readers spread each point over its step, which adds the variance that is taken off here.
    step = f32(grid.step / np.sqrt(variance - grid.step**2 / 12))
    norm = np.sqrt(step * f32(1 / math.sqrt(2 * math.pi)))
    for cell in range(means.size):
        place = (float(means[cell]) - grid.origin) / grid.step
        starts[cell] = min(max(int(place) - SPAN // 2, 3), size - SPAN - 3)
        start = f32(min(max(starts[cell] - place, -0.75 * SPAN), -0.25 * SPAN))
        for i in range(SPAN):
            error = (start + f32(np.int32(i))) * step
            roots[cell, i] = norm * exp32(f32(-0.25) * error * error)


@loop
def _add_noise(
    noise: Noise,
    segment: int,
    number: int,
    squared_weights: Array,
    starts: Array,
    roots: Array,
    scratch: tuple[Array, Array, Array, Array],
    out: Array,
) -> None:
    keys, places, words, normals = scratch
    for first in range(0, squared_weights.size, _CELLS_AT_ONCE):
        # A row of `normals` serves the cells first + lane, first + lane + 4, and so on.
        cells = min(_CELLS_AT_ONCE, squared_weights.size - first)
        count = SPAN * -(-cells // QUAD)
        for i in range(count):
            keys[i], places[i] = noise.segment_keys[segment], first * SPAN + i
        fill_normals(noise.stream, keys, places[:count], number, words, normals)
        for cell in range(first, first + cells):
            column, lane = divmod(cell - first, QUAD)
            own, root = normals[lane, column * SPAN :], roots[cell]
            window, spread = out[starts[cell] :], np.sqrt(squared_weights[cell])
            total = f32(dot(own, root, np.int64(0), np.int64(SPAN)))
            for i in range(SPAN):
                window[i] += spread * root[i] * (own[i] - total * root[i])


@loop
def _add_shifted(
    curve: Array, first: int, stop: int, shift: float, out: Array, extent: Array
) -> None:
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
    extent[0], extent[1] = min(extent[0], first + whole - 1), max(extent[1], stop + whole + 2)


@kernel
def add_distributions(
    tiling: Tiling,
    segment_start: Array,
    weights: Array,
    squared_weights: Array,
    law: Normals,
    scenario_of_draw: Array,
    grid: Grid,
    noise: Noise,
    masses: Array,
) -> Array:
    """Add each segment to masses[domain, draw, point]. Here `law.effect` has a row for each draw.

    Returns the range of points that were touched, shaped (domains, draws, 2).
    """
    domains, draws, size = masses.shape
    extents = np.zeros((domains, draws, 2), np.int64)
    for domain in range(domains):
        for draw in range(draws):
            extents[domain, draw, 0] = size
    most_cells = 0
    for segment in range(tiling.group.size):
        if not (law.observed.shape[1] and tiling.linked[segment]):
            most_cells = max(most_cells, segment_start[segment + 1] - segment_start[segment])
    starts, roots = np.empty(most_cells, np.int64), np.empty((most_cells, SPAN), f32)
    expected, wobble, curve = np.zeros(size, f32), np.zeros(size, f32), np.zeros(size, f32)
    counters = SPAN * _CELLS_AT_ONCE // QUAD
    scratch = (
        np.empty(counters, u64),
        np.empty(counters, np.uint32),
        np.empty((QUAD, counters), np.uint32),
        np.empty((QUAD, counters), f32),
    )

    for segment in range(tiling.group.size):
        area, low, high = tiling.group[segment], segment_start[segment], segment_start[segment + 1]
        is_observed = law.observed.shape[1] > 0 and tiling.linked[segment]
        first = stop = 0
        for draw in range(draws):
            scenario = scenario_of_draw[draw]
            is_new = draw == 0 or scenario != scenario_of_draw[draw - 1]
            if is_new and not is_observed:
                means, variance = law.mean[scenario, low:high], law.variance[scenario, area]
                _fill_roots(means, variance, grid, size, starts, roots)
                first, stop = size, 0
                for cell in range(high - low):
                    first, stop = min(first, starts[cell]), max(stop, starts[cell] + SPAN)
                for k in range(u64(first - 3), u64(stop + 3)):
                    expected[k] = 0
                for cell in range(high - low):
                    window, weight = expected[starts[cell] :], weights[low + cell]
                    for i in range(SPAN):
                        window[i] += weight * roots[cell, i] * roots[cell, i]
            if noise.draws and not is_observed:
                number, is_mirror = divmod(noise.first_draw + draw, noise.draws)
                if is_new or not is_mirror:
                    for k in range(u64(first - 3), u64(stop + 3)):
                        wobble[k] = 0
                    own = squared_weights[low:high]
                    _add_noise(noise, segment, number, own, starts, roots, scratch, wobble)
                sign = f32(1 - 2 * is_mirror)
                for k in range(u64(first - 3), u64(stop + 3)):
                    curve[k] = expected[k] + sign * wobble[k]

            for domain in tiling.domains[segment]:
                if domain < 0:
                    continue
                out, extent = masses[domain, draw], extents[domain, draw]
                if is_observed:
                    _add_observed(
                        law, scenario, tiling.link[low:high], weights[low:high], grid, out
                    )
                    extent[0], extent[1] = 0, size
                else:
                    shift = law.effect[draw, area] / grid.step
                    _add_shifted(
                        curve if noise.draws else expected, first, stop, shift, out, extent
                    )
    return extents
