"""Errors that are the survey's residuals: a like household's with a random sign, or a pool's."""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import uint32 as u32
from numpy import uint64 as u64

from sae_dist.kernels.arithmetic import TILE
from sae_dist.kernels.jit import kernel
from sae_dist.kernels.random import QUAD, fill_words
from sae_dist.kernels.tiles import Tiling
from sae_dist.support.arrays import Array


class Donors(NamedTuple):
    """The survey's residuals in order of fitted value, and who gives to each step of a grid."""

    low: float
    step: float
    ranges: Array  # (steps, 2): the first donor, and how many
    residuals: Array


@kernel
def donate(
    donors: Donors,
    stream: u64,
    first: int,
    keys: Array,
    positions: Array,
    fitted: Array,
    group: Array,
    effects: Array,
) -> Array:
    """Errors (draws, rows) for rows whose fitted value is fitted + effects[draw, group]."""
    result, words = np.empty((effects.shape[0], fitted.size), f32), np.empty((QUAD, TILE), u32)
    low, per_step, last = f32(donors.low), f32(1 / donors.step), f32(donors.ranges.shape[0] - 1)
    ranges, residuals = donors.ranges, donors.residuals
    for base in range(0, fitted.size, TILE):
        own, own_group = fitted[base : base + TILE], group[base : base + TILE]
        own_keys, places = keys[base : base + TILE], positions[base : base + TILE]
        for draw in range(effects.shape[0]):
            quad, lane = divmod(first + draw, QUAD)
            if draw == 0 or lane == 0:
                fill_words(stream, own_keys, places, quad, words)
            word, effect, out = words[lane], effects[draw], result[draw, base:]
            for i in range(own.size):
                place = (own[i] + effect[u32(own_group[i])] - low) * per_step
                step = u32(min(max(place, f32(0)), last))
                donor = u64(ranges[step, 0]) + ((u64(word[i]) * u64(ranges[step, 1])) >> u64(32))
                out[i] = residuals[donor] * (f32(word[i] & u32(1)) * f32(2) - f32(1))
    return result


@kernel
def resample(
    tiling: Tiling,
    values: Array,
    pools: Array,
    stream: u64,
    first: int,
    keys: Array,
    positions: Array,
) -> Array:
    """Shaped (draws, rows). pools[draw, group] is the first of a row's values, and how many."""
    result, words = np.empty((pools.shape[0], keys.size), f32), np.empty((QUAD, TILE), u32)
    for tile in range(tiling.first_run.size - 1):
        base = tile * TILE
        own_keys, places = keys[base : base + TILE], positions[base : base + TILE]
        for draw in range(pools.shape[0]):
            quad, lane = divmod(first + draw, QUAD)
            if draw == 0 or lane == 0:
                fill_words(stream, own_keys, places, quad, words)
            word, out = words[lane], result[draw, base:]
            for run in range(tiling.first_run[tile], tiling.first_run[tile + 1]):
                group = tiling.group[tiling.run_segment[run]]
                start, count = u64(pools[draw, group, 0]), u64(pools[draw, group, 1])
                low, high = u64(tiling.run_start[run] - base), u64(tiling.run_start[run + 1] - base)
                for i in range(low, high):
                    out[i] = values[start + ((u64(word[i]) * count) >> u64(32))]
    return result
