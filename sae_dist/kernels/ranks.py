"""Gini, quantiles and Lorenz shares of a distribution held as sorted values or in bins."""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import uint32 as u32
from numpy import uint64 as u64

from sae_dist.kernels.jit import kernel, loop, scalar
from sae_dist.support import codes
from sae_dist.support.arrays import Array, Index

# The histogram's bins are even within `width` of its centre and double in width with each
# octave beyond, so one fixed grid serves every partition and reaches 15 widths either way.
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


@loop
def _read_points(
    values: Array,
    weights: Array,
    widths: Array,
    is_smooth: np.bool_,
    ranks: Ranks,
    channel: Index,
    scratch: Array,
    out: Array,
) -> None:
    """Read ascending points, each with its weight spread evenly over its width."""
    count, cumulated, cumulated_welfare = weights.size, scratch[0], scratch[1]
    people = welfare = pairs = 0.0
    for i in range(count):
        value, weight = values[i], weights[i]
        pairs += weight * (value * (2 * people + weight) + weight * widths[i] * (1 / 6))
        people += weight
        welfare += weight * value
        cumulated[i], cumulated_welfare[i] = people, welfare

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
            if cumulated[middle] >= target * (1 - _TIE):
                last = middle
            else:
                i = middle + 1
        excess = cumulated[i] - target
        above = min(max(excess / weights[i], 0.0), 1.0)
        if ranks.kind[r] == codes.LORENZ:
            mean_above = values[i] + widths[i] * (1 - above) / 2
            out[r] = (cumulated_welfare[i] - excess * mean_above) / welfare
        elif is_smooth and 0 < i < count - 1:
            # A density that slopes through the bin bends its cumulative into a parabola.
            rise = weights[i + 1] / widths[i + 1] - weights[i - 1] / widths[i - 1]
            slope = min(max(rise * widths[i] / (2 * weights[i]), -1.0), 1.0)
            bend = slope * (above * above - above + 1 / 6) / 2
            out[r] = values[i] + widths[i] * (0.5 - above - bend)
        elif excess <= target * _TIE and i + 1 < count:
            out[r] = (values[i] + values[i + 1]) / 2
        else:
            out[r] = values[i] + widths[i] * (0.5 - above)


@kernel
def read_sorted(packed: Array, start: Array, length: Array, ranks: Ranks) -> Array:
    """Statistics (domains, draws, ranks) from sorted rows packed[draw, channel, start:]."""
    draws, channels, width = packed.shape
    result = np.empty((start.size, draws, ranks.kind.size))
    values, weights, widths = np.empty(width), np.empty(width), np.zeros(width)
    scratch, is_smooth = np.empty((2, width)), np.bool_(False)
    for draw in range(draws):
        for channel in range(channels):
            for domain in range(start.size):
                row = packed[draw, channel, start[domain] : start[domain] + length[domain]]
                count = 0
                for i in range(row.size):
                    values[i], weights[i] = _unpack(row[i])
                    count += row[i] != PADDING
                out = result[domain, draw]
                _read_points(
                    values, weights[:count], widths, is_smooth, ranks, channel, scratch, out
                )
    return result


@kernel
def read_histograms(histograms: Array, bin_widths: Array, ranks: Ranks) -> Array:
    """Statistics from histograms[domain, draw, channel, bin] = (weight, weighted value)."""
    domains, draws, channels, bins, _ = histograms.shape
    result = np.empty((domains, draws, ranks.kind.size))
    values, weights, widths = np.empty(bins), np.empty(bins), np.empty(bins)
    scratch, is_smooth = np.empty((2, bins)), np.bool_(False)
    for domain in range(domains):
        for draw in range(draws):
            for channel in range(channels):
                histogram = histograms[domain, draw, channel]
                count = 0
                for k in range(bins):
                    if histogram[k, 0] != 0:
                        values[count] = histogram[k, 1] / histogram[k, 0]
                        weights[count], widths[count] = histogram[k, 0], bin_widths[channel, k]
                        count += 1
                out = result[domain, draw]
                _read_points(
                    values, weights[:count], widths, is_smooth, ranks, channel, scratch, out
                )
    return result


@kernel
def read_masses(masses: Array, extents: Array, values: Array, widths: Array, ranks: Ranks) -> Array:
    """Statistics from masses[domain, draw, k], a smooth law's weight round values[draw, k].

    The weight lies within extents[domain, draw], and is cleared once it is read.
    """
    domains, draws, size = masses.shape
    result = np.empty((domains, draws, ranks.kind.size))
    scratch, is_smooth, channel = np.empty((2, size)), np.bool_(True), np.int64(0)
    for domain in range(domains):
        for draw in range(draws):
            first, stop = extents[domain, draw]
            weights, out = masses[domain, draw, first:stop], result[domain, draw]
            _read_points(
                values[draw, first:],
                weights,
                widths[draw, first:],
                is_smooth,
                ranks,
                channel,
                scratch,
                out,
            )
            for k in range(weights.size):
                weights[k] = 0
    return result
