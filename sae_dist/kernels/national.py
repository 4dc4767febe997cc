"""One draw's national distribution, and each household's place in it.

Most households go into a fine histogram of y, and are ranked by interpolation within their bin.
Those that this would not serve are listed one by one: the surveyed, whose values may tie; those
with a noticeable share of all people or of all welfare; and those beyond the histogram's reach.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import uint32 as u32
from numpy import uint64 as u64

from sae_dist.kernels.arithmetic import TILE, exp32, log32
from sae_dist.kernels.inverse import Inverse, fill_welfare, to_frame, varying_range
from sae_dist.kernels.jit import kernel, loop, scalar
from sae_dist.kernels.ranks import pack, unpack
from sae_dist.support.arrays import Array

# Bins are even within `spread` of the centre, and double in width with each octave beyond.
_OCTAVES = 4
_REACH = 2**_OCTAVES - 1.001
_BITS_OF_ONE = 127 << 23


class Axis(NamedTuple):
    centre: float
    spread: float
    bits: int  # an octave has 2^bits bins
    floor: float  # welfare is raised to this
    # A household with more people or more total welfare than this is listed.
    most_people: float
    most_welfare: float


class Distribution(NamedTuple):
    """Pairs along a last axis are shares of all people and of all welfare."""

    bins: Array  # for each bin in turn, the histogram's shares above it, then those within it
    first_listed: Array  # (bins + 1,)
    listed: Array  # their y, ascending
    listed_above: Array  # (listed + 1, 2): the shares of the listed from each one up
    people: float


def count_bins(axis: Axis) -> int:
    """With one at either end for the ties at the floor and at the cap."""
    return (2 * _OCTAVES << axis.bits) + 2


@scalar
def _place(axis: Axis, y: f32) -> tuple[np.int32, f32]:
    """The bin of y, and the share of the bin's width above it, read off floating-point bits."""
    distance = (y - f32(axis.centre)) * f32(1 / axis.spread)
    bits = np.int32(f32(min(abs(distance), f32(_REACH)) + f32(1)).view(np.int32) - _BITS_OF_ONE)
    # Each step is cast, as Numba would widen it to 64 bits and halve the vectors' lanes.
    spare, half = np.int32(23 - axis.bits), np.int32(_OCTAVES << axis.bits)
    step = np.int32(u32(bits) >> u32(spare & 31))
    outward = f32(np.int32(bits & np.int32((1 << spare) - 1))) * f32(1 / (1 << spare))
    is_above = distance >= f32(0)
    k = np.int32(half + 1 + step) if is_above else np.int32(half - step)
    return k, f32(1) - outward if is_above else outward


@loop
def _limits(axis: Axis, inverse: Inverse, scenario: int) -> tuple[f32, f32]:
    low, high = varying_range(inverse, scenario)
    return max(low, to_frame(inverse, scenario, f32(axis.floor))), high


@loop
def _locate(
    axis: Axis, limits: tuple[f32, f32], y: Array, clamped: Array, bins: Array, above: Array
) -> None:
    low, high = limits
    low_bin, above_low = _place(axis, low)
    high_bin, above_high = _place(axis, high)
    top = np.int32((2 * _OCTAVES << axis.bits) + 1)
    for i in range(y.size):
        clamped[i] = min(max(y[i], low), high)
    for i in range(y.size):
        bins[i], above[i] = _place(axis, clamped[i])
    for i in range(y.size if low > -1e20 or high < 1e20 else 0):
        # A bin that a limit cuts holds households in only a part of its width.
        k = np.int32(bins[i])
        most = above_low if k == low_bin else f32(1)
        least = above_high if k == high_bin else f32(0)
        inside = (low < clamped[i]) & (clamped[i] < high)
        above[i] = (above[i] - least) / max(most - least, f32(1e-6)) if inside else f32(0)
        bins[i] = k if inside else (np.int32(0) if clamped[i] <= low else top)


@kernel
def tally(
    axis: Axis,
    inverse: Inverse,
    scenario: int,
    y: Array,
    weights: Array,
    surveyed: Array,
    histogram: Array,
    listed: Array,
) -> int:
    """Add households to histogram[bin] = (people, welfare), or pack them into `listed`.

    Returns how many were listed.
    """
    clamped, welfare, above = np.empty(TILE, f32), np.empty(TILE, f32), np.empty(TILE, f32)
    bins, apart = np.empty(TILE, u32), np.empty(TILE, np.int32)
    flat = histogram.reshape(histogram.size)
    limits, floor, count = _limits(axis, inverse, scenario), f32(axis.floor), 0
    most_people, most_welfare = f32(axis.most_people), f32(axis.most_welfare)
    centre, reach = f32(axis.centre), f32(axis.spread * _REACH)
    for base in range(0, y.size, TILE):
        weight, known = weights[base : base + TILE], surveyed[base : base + TILE]
        _locate(axis, limits, y[base : base + TILE], clamped, bins, above)
        fill_welfare(inverse, scenario, clamped, welfare, weight.size)
        for i in range(weight.size):
            welfare[i] = weight[i] * max(welfare[i], floor)
        for i in range(weight.size):
            is_heavy = (weight[i] > most_people) | (welfare[i] > most_welfare)
            is_far = abs(clamped[i] - centre) > reach
            apart[i] = np.int32((known[i] | is_heavy | is_far) & (weight[i] > f32(0)))
        for i in range(weight.size):
            if apart[i]:
                listed[count] = pack(clamped[i], weight[i])
                count += 1
            else:
                k = u64(bins[i]) << u64(1)
                flat[k] += weight[i]
                flat[k + u64(1)] += welfare[i]
    return count


@kernel
def cumulate(
    axis: Axis, inverse: Inverse, scenario: int, histogram: Array, listed: Array
) -> Distribution:
    """The whole country's histogram and sorted list, in the form that `degrees` reads."""
    values, weights = unpack(listed)
    y, size = values.astype(f32), histogram.shape[0]
    clamped, welfare, bins = np.empty_like(y), np.empty_like(y), np.empty(y.size, u32)
    _locate(axis, _limits(axis, inverse, scenario), y, clamped, bins, welfare)
    fill_welfare(inverse, scenario, y, welfare, y.size)
    listed_above, shares = np.zeros((y.size + 1, 2)), np.empty((size, 4))
    first_listed = np.zeros(size + 1, np.int32)
    for i in range(y.size - 1, -1, -1):
        listed_above[i, 0] = listed_above[i + 1, 0] + weights[i]
        listed_above[i, 1] = listed_above[i + 1, 1] + weights[i] * max(welfare[i], axis.floor)
        first_listed[bins[i] + 1] += 1
    for k in range(size):
        first_listed[k + 1] += first_listed[k]
    people = 0.0
    for column in range(2):
        total = 0.0
        for k in range(size - 1, -1, -1):
            shares[k, column], shares[k, column + 2] = total, histogram[k, column]
            total += histogram[k, column]
        total += listed_above[0, column]
        for k in range(size):
            shares[k, column] /= total
            shares[k, column + 2] /= total
        for i in range(y.size):
            listed_above[i, column] /= total
        people = total if column == 0 else people
    return Distribution(
        shares.astype(f32).reshape(4 * size), first_listed, y, listed_above.astype(f32), people
    )


@loop
def _shares_above(
    whole: Distribution, y: Array, bins: Array, above: Array, shares: Array, count: int
) -> None:
    """shares[:, i] becomes the shares of people and of welfare strictly above y[i]."""
    table, listed, first_listed = whole.bins, whole.listed, whole.first_listed
    people, welfare = shares[0], shares[1]
    for i in range(u64(count)):
        k, part = u64(bins[i]) << u64(2), above[i]
        first, second = table[k] + part * table[k + u64(2)], table[k + u64(1)]
        second += part * table[k + u64(3)]
        people[i], welfare[i] = first, second
    for i in range(count if listed.size else 0):
        low, high = u64(first_listed[bins[i]]), u64(first_listed[bins[i] + u64(1)])
        while low < high:
            middle = (low + high) >> u64(1)
            low, high = (low, middle) if listed[middle] > y[i] else (middle + u64(1), high)
        shares[0, i] += whole.listed_above[low, 0]
        shares[1, i] += whole.listed_above[low, 1]


@kernel
def degrees(
    axis: Axis,
    inverse: Inverse,
    scenario: int,
    whole: Distribution,
    alpha: float,
    others: float,
    y: Array,
) -> None:
    """Replace each y by its fuzzy degree of poverty, (1 - F)^(alpha - 1) (1 - Lorenz).

    1 - F counts the people above among `others`: in a census, everyone but oneself.
    """
    clamped, above, shares = np.empty(TILE, f32), np.empty(TILE, f32), np.empty((2, TILE), f32)
    bins, limits = np.empty(TILE, u32), _limits(axis, inverse, scenario)
    power, factor = f32(alpha - 1), f32(whole.people / others)
    for base in range(0, y.size, TILE):
        own = y[base : base + TILE]
        _locate(axis, limits, own, clamped, bins, above)
        _shares_above(whole, clamped, bins, above, shares, own.size)
        people, welfare = shares[0], shares[1]
        for i in range(own.size):
            people[i] = min(people[i] * factor, f32(1))
        for i in range(0 if power == 1 else own.size):
            people[i] = exp32(power * log32(people[i])) if people[i] > f32(0) else f32(0)
        for i in range(own.size):
            own[i] = people[i] * welfare[i]


@kernel
def median(axis: Axis, inverse: Inverse, scenario: int, whole: Distribution) -> float:
    """By bisection on y: midway between where half of the people is reached and is passed."""
    y, clamped, above = np.empty(2, f32), np.empty(2, f32), np.empty(2, f32)
    bins, shares = np.empty(2, u32), np.empty((2, 2), f32)
    low, high, limits = np.full(2, -1e3), np.full(2, 1e3), _limits(axis, inverse, scenario)
    for _ in range(48):
        for i in range(2):
            y[i] = axis.centre + axis.spread * (low[i] + high[i]) / 2
        _locate(axis, limits, y, clamped, bins, above)
        _shares_above(whole, clamped, bins, above, shares, 2)
        for i in range(2):
            if shares[0, i] <= 0.5 + (1e-7 if i == 0 else -1e-7):
                high[i] = (low[i] + high[i]) / 2
            else:
                low[i] = (low[i] + high[i]) / 2
    fill_welfare(inverse, scenario, clamped, above, 2)
    return (float(above[0]) + above[1]) / 2
