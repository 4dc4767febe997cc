"""Gini, quantiles and Lorenz shares of a distribution held as sorted values or in bins."""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import uint32 as u32
from numpy import uint64 as u64

from sae_dist import codes
from sae_dist.arrays import Array, Index
from sae_dist.kernels.jit import kernel, loop, scalar

# The histogram's bins are even within `scale` of its centre and double in width with each
# octave beyond, so one fixed grid serves every partition and reaches 15 scales either way.
_BITS_PER_OCTAVE = 7
BINS = 1024
_BITS_OF_ONE = 127 << 23

# Sorts after every value, and weighs nothing.
PADDING = u64(0xFFFFFFFF00000000)

# Cumulated weights this close to a quantile's share count as equal to it. Weights are held in
# single precision, so 1.5 + 2.1 and 1.8 + 1.8 differ by more than double precision's error.
_TIE = 1e-7


class Ranks(NamedTuple):
    """The statistics to read; each array has an entry for each."""

    kind: Array
    share: Array
    channel: Array  # 0 ranks welfare; others rank the poor by welfare over a line


@scalar
def bin_of(distance: f32) -> np.int32:
    """The bin of a value `distance` scales from the centre, read off its floating-point bits."""
    bits = f32(abs(distance) + f32(1)).view(np.int32)
    step = np.int32(np.int32(bits - _BITS_OF_ONE) >> (23 - _BITS_PER_OCTAVE))
    step = np.minimum(step, np.int32(BINS // 2 - 1))
    return np.int32(BINS // 2 + step if distance >= 0 else BINS // 2 - 1 - step)


def bin_edges() -> Array:
    """The BINS + 1 edges, in scales from the centre. The outer bins also hold all beyond."""
    octave, step = np.divmod(np.arange(BINS // 2 + 1), 2**_BITS_PER_OCTAVE)
    upper = 2.0**octave * (1 + step / 2**_BITS_PER_OCTAVE) - 1
    return np.concatenate([-upper[:0:-1], upper])


@scalar
def pack(value: f32, weight: f32) -> u64:
    """One integer that sorts as `value` does and carries its weight along."""
    bits = f32(value).view(np.int32)
    ordered = u32(bits ^ ((bits >> 31) | 0x80000000))
    return (u64(ordered) << u64(32)) | u64(f32(weight).view(u32))


@scalar
def _unpack(packed: u64) -> tuple[f32, f32]:
    ordered = np.int32(packed >> u64(32))
    return u32(ordered ^ ((~ordered >> 31) | 0x80000000)).view(f32), u32(packed).view(f32)


@kernel
def unpack(packed: Array) -> tuple[Array, Array]:
    """The values and weights of a row of packed values."""
    values, weights = np.empty(packed.size), np.empty(packed.size)
    for i in range(packed.size):
        values[i], weights[i] = _unpack(packed[i])
    return values, weights


# Rows of the scratch array that holds a distribution as ascending points. A point's weight is
# spread evenly over its width, which is zero for a single unit.
_VALUE, _WEIGHT, _WIDTH, _CUMULATED, _CUMULATED_WELFARE = range(5)


@loop
def _read_points(points: Array, count: int, ranks: Ranks, channel: Index, out: Array) -> None:
    people = welfare = pairs = 0.0
    for i in range(count):
        value, weight = points[_VALUE, i], points[_WEIGHT, i]
        pairs += weight * (value * (2 * people + weight) + weight * points[_WIDTH, i] * (1 / 6))
        people += weight
        welfare += weight * value
        points[_CUMULATED, i], points[_CUMULATED_WELFARE, i] = people, welfare

    for r in range(ranks.kind.size):
        if ranks.channel[r] != channel:
            continue
        if count == 0 or (ranks.kind[r] != codes.QUANTILE and not welfare > 0):
            out[r] = np.nan
            continue
        if ranks.kind[r] == codes.GINI:
            out[r] = pairs / (people * welfare) - 1
            continue
        target = ranks.share[r] * people
        i, last = 0, count - 1
        while i < last:
            middle = (i + last) // 2
            if points[_CUMULATED, middle] >= target * (1 - _TIE):
                last = middle
            else:
                i = middle + 1
        value, width = points[_VALUE, i], points[_WIDTH, i]
        excess = points[_CUMULATED, i] - target
        above = min(max(excess / points[_WEIGHT, i], 0.0), 1.0)
        if ranks.kind[r] == codes.LORENZ:
            mean_above = value + width * (1 - above) / 2
            out[r] = (points[_CUMULATED_WELFARE, i] - excess * mean_above) / welfare
        elif excess <= target * _TIE and i + 1 < count:
            out[r] = (value + points[_VALUE, i + 1]) / 2
        else:
            out[r] = value + width * (0.5 - above)


@kernel
def read_sorted(packed: Array, start: Array, length: Array, ranks: Ranks) -> Array:
    """Statistics (domains, draws, ranks) from sorted rows packed[draw, channel, start:]."""
    draws, channels, width = packed.shape
    result = np.empty((start.size, draws, ranks.kind.size))
    points = np.zeros((5, width))
    for draw in range(draws):
        for channel in range(channels):
            for domain in range(start.size):
                row = packed[draw, channel, start[domain] : start[domain] + length[domain]]
                count = 0
                for i in range(row.size):
                    points[_VALUE, i], points[_WEIGHT, i] = _unpack(row[i])
                    count += row[i] != PADDING
                _read_points(points, count, ranks, channel, result[domain, draw])
    return result


@kernel
def read_histograms(histograms: Array, widths: Array, ranks: Ranks) -> Array:
    """Statistics from histograms[domain, draw, channel, bin] = (weight, weighted value)."""
    domains, draws, channels, bins, _ = histograms.shape
    result = np.empty((domains, draws, ranks.kind.size))
    points = np.empty((5, bins))
    for domain in range(domains):
        for draw in range(draws):
            for channel in range(channels):
                histogram = histograms[domain, draw, channel]
                count = 0
                for k in range(bins):
                    if histogram[k, 0] != 0:
                        points[_VALUE, count] = histogram[k, 1] / histogram[k, 0]
                        points[_WEIGHT, count] = histogram[k, 0]
                        points[_WIDTH, count] = widths[channel, k]
                        count += 1
                _read_points(points, count, ranks, channel, result[domain, draw])
    return result


@kernel
def read_masses(masses: Array, values: Array, widths: Array, ranks: Ranks) -> Array:
    """Statistics from masses[domain, draw, k], the weight at welfare values[k]."""
    domains, draws, size = masses.shape
    result = np.empty((domains, draws, ranks.kind.size))
    points = np.empty((5, size))
    for domain in range(domains):
        for draw in range(draws):
            first, stop = 0, size
            while first < stop and masses[domain, draw, first] == 0:
                first += 1
            while first < stop and masses[domain, draw, stop - 1] == 0:
                stop -= 1
            for i in range(np.uint64(stop - first)):
                k = np.uint64(first) + np.uint64(i)
                points[_VALUE, i], points[_WIDTH, i] = values[k], widths[k]
                points[_WEIGHT, i] = masses[domain, draw, k]
            _read_points(points, stop - first, ranks, np.int64(0), result[domain, draw])
    return result
