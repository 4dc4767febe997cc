"""Errors drawn with replacement from the survey's own."""

import numpy as np
from numpy import float32 as f32
from numpy import uint32 as u32
from numpy import uint64 as u64

from sae_dist.arrays import Array
from sae_dist.kernels.arithmetic import TILE
from sae_dist.kernels.jit import kernel
from sae_dist.kernels.random import QUAD, philox


@kernel
def resample(
    values: Array,
    pools: Array,
    stream: u64,
    first: int,
    keys: Array,
    positions: Array,
    group: Array,
) -> Array:
    """Shaped (draws, rows). pools[draw, group] is the first of a row's values, and how many."""
    result, words = np.empty((pools.shape[0], keys.size), f32), np.empty((QUAD, TILE), u32)
    for base in range(0, keys.size, TILE):
        own_keys, places = keys[base : base + TILE], positions[base : base + TILE]
        own_group = group[base : base + TILE]
        for draw in range(pools.shape[0]):
            quad, lane = divmod(first + draw, QUAD)
            if draw == 0 or lane == 0:
                for i in range(own_keys.size):
                    words[0, i], words[1, i], words[2, i], words[3, i] = philox(
                        stream, own_keys[i], places[i], u32(quad)
                    )
            word, pool, out = words[lane], pools[draw], result[draw, base:]
            for i in range(own_keys.size):
                start, count = u64(pool[own_group[i], 0]), u64(pool[own_group[i], 1])
                out[i] = values[start + ((u64(word[i]) * count) >> u64(32))]
    return result
