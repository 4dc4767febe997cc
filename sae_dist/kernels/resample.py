"""Errors drawn with replacement from the survey's own."""

import numpy as np
from numpy import float32 as f32
from numpy import uint32 as u32
from numpy import uint64 as u64

from sae_dist.kernels.arithmetic import TILE
from sae_dist.kernels.jit import kernel
from sae_dist.kernels.random import QUAD, fill_words
from sae_dist.kernels.tiles import Tiling
from sae_dist.support.arrays import Array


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
