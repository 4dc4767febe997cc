"""A fresh subsample of each area in each draw: one household from each stretch of its positions.

Stretch j of an area with N positions and a sample of n starts at position ceil(j N / n). A slot is
the part of a stretch that lies in one segment: it holds the stretch's household in the draws that
pick one of its rows, and weighs nothing in the others.
"""

import numpy as np
from numpy import uint32 as u32
from numpy import uint64 as u64

from sae_dist.kernels.jit import kernel, scalar
from sae_dist.kernels.random import QUAD, fill_words
from sae_dist.support.arrays import Array


@scalar
def _stretch_start(stretch: int, total: int, sample: int) -> int:
    return (stretch * total + sample - 1) // sample


@kernel
def find_slots(segment_start: Array, positions: Array, total: Array, sample: Array) -> Array:
    """Rows of (first row, segment, stretch, its first position, its length), one for each slot.

    `total` and `sample` run over the segments, within which positions ascend.
    """
    slots, count = np.empty((0, 5), np.int64), 0
    for _ in range(2):  # to count them, then to fill them in
        slots, count = np.empty((count, 5), np.int64), 0
        for segment in range(total.size):
            end = 0
            for row in range(segment_start[segment], segment_start[segment + 1]):
                if positions[row] >= end:
                    stretch = np.int64(positions[row]) * sample[segment] // total[segment]
                    start = _stretch_start(stretch, total[segment], sample[segment])
                    end = _stretch_start(stretch + 1, total[segment], sample[segment])
                    if slots.size:
                        slots[count] = row, segment, stretch, start, end - start
                    count += 1
    return slots


@kernel
def pick_rows(
    stream: u64, first: int, slots: Array, keys: Array, positions: Array, sizes: Array, draws: int
) -> tuple[Array, Array]:
    """The row and the weight of each slot in each draw, both shaped (draws, slots)."""
    count = slots.shape[0]
    rows, weights = np.empty((draws, count), np.int32), np.empty((draws, count), np.float32)
    words = np.empty((QUAD, count), u32)
    for draw in range(draws):
        quad, lane = divmod(first + draw, QUAD)
        if draw == 0 or lane == 0:
            fill_words(stream, keys, slots[:, 2], quad, words)
        for i in range(count):
            low, length = slots[i, 0], slots[i, 4]
            last = (slots[i + 1, 0] if i + 1 < count else positions.size) - 1
            wanted = slots[i, 3] + ((np.int64(words[lane, i]) * length) >> 32)
            if last - low + 1 == length:
                rows[draw, i] = row = low + wanted - slots[i, 3]
                weights[draw, i] = sizes[u64(row)] * length
                continue
            while low < last:
                middle = (low + last) // 2
                low, last = (low, middle) if positions[middle] >= wanted else (middle + 1, last)
            rows[draw, i] = low
            weights[draw, i] = sizes[low] * length * (positions[low] == wanted)
    return rows, weights


@kernel
def gather(values: Array, scenario: Array, rows: Array) -> Array:
    """values[scenario[draw], rows[draw, slot]], shaped (draws, slots)."""
    result = np.empty(rows.shape, np.float32)
    for draw in range(rows.shape[0]):
        own = values[scenario[draw]]
        for i in range(rows.shape[1]):
            result[draw, i] = own[u32(rows[draw, i])]
    return result
