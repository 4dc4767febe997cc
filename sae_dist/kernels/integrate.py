"""Expectations of linear indicators' terms under normal laws and their mixtures."""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from sae_dist.kernels.arithmetic import TILE, dot, exp32
from sae_dist.kernels.inverse import (
    BEYOND,
    CAP,
    LEAST,
    ORIGIN,
    SHIFT,
    UNIT,
    Inverse,
    fill_welfare,
    lowest_welfare,
    to_frame,
    varying_range,
)
from sae_dist.kernels.jit import kernel, loop, scalar
from sae_dist.kernels.terms import Terms, fill_term
from sae_dist.kernels.tiles import Tiling, fill_lines
from sae_dist.support import codes
from sae_dist.support.arrays import Array

# The integral runs until the density has fallen this many standard deviations' worth below its
# largest value under the line, so rare poverty keeps its relative accuracy.
_REACH = 5.7


class Normals(NamedTuple):
    """In each scenario, row i has y ~ N(mean + effect, variance + own_variance)."""

    mean: Array  # (scenarios, rows)
    effect: Array  # (scenarios, groups)
    variance: Array  # (scenarios, groups)
    own_variance: Array  # (scenarios, rows), or no columns
    observed: Array  # (scenarios, survey rows) welfare of linked rows; no columns to model them
    inverse: Inverse


class Components(NamedTuple):
    """Row i's own error is s times a mixture of normals, in place of s times a standard one.

    s is the root of `own_variance`, times exp(spread + node spread_sd).
    """

    shares: Array  # (scenarios, components)
    means: Array
    variances: Array
    nodes: Array  # (components,)
    spread: Array  # (scenarios, groups)
    spread_sd: Array
    further_variance: Array  # (scenarios, rows) that s does not scale, or no columns


@scalar
def _tail(distance: f32) -> f32:
    """The chance that a standard normal lies beyond this distance."""
    return f32(0.5 * math.erfc(distance * math.sqrt(0.5))) if distance < 9 else f32(0)


@scalar
def _below(distance: float) -> float:
    """The chance that a standard normal lies below this, even far to the left."""
    return 0.5 * math.erfc(-distance * math.sqrt(0.5)) if distance < 6 else 1.0


@scalar
def _clipped_lognormal(mean: float, sd: float, low: float, high: float) -> float:
    """E[exp(y)], for a normal y that is held between `low` and `high`."""
    left, right = (low - mean) / sd, (high - mean) / sd
    inside = (_below(right - sd) - _below(left - sd)) * math.exp(min(mean + sd * sd / 2, 700.0))
    return inside + math.exp(low) * _below(left) + math.exp(high) * _below(-right)


@loop
def _mean_moments(
    inverse: Inverse,
    scenario: int,
    rule: Array,
    mean: Array,
    sd: Array,
    first: Array,
    variance: Array,
    scratch: Array,
    count: int,
) -> None:
    own = inverse.parameters[scenario]
    origin, unit, shift = own[ORIGIN], own[UNIT], own[SHIFT]
    if inverse.kind == codes.IDENTITY:
        for i in range(count):
            first[i], variance[i] = mean[i] - shift, sd[i] * sd[i]
        return
    if inverse.kind == codes.LOGARITHM and (own[CAP] < BEYOND or own[LEAST] > -shift):
        bottom = math.log(max(float(own[LEAST]) + shift, 1 / BEYOND))
        top = math.log(min(float(own[CAP]) + shift, BEYOND))
        for i in range(count):
            middle, width = float(origin + unit * mean[i]), float(unit * sd[i])
            expected = _clipped_lognormal(middle, width, bottom, top)
            square = _clipped_lognormal(2 * middle, 2 * width, 2 * bottom, 2 * top)
            first[i], variance[i] = expected - shift, max(square - expected * expected, 0.0)
        return
    if inverse.kind == codes.LOGARITHM:
        for i in range(count):
            half = sd[i] * sd[i] * (unit * unit * f32(0.5))
            level = exp32(origin + unit * mean[i] + half)
            first[i], variance[i] = level - shift, level * level * (exp32(half + half) - f32(1))
        return

    # Quadrature of what welfare adds to its lowest, and exactly the part that sits at the cap.
    left, right, density, y, welfare = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    (low, high), lowest = varying_range(inverse, scenario), lowest_welfare(inverse, scenario)
    for i in range(count):
        reach = f32(_REACH) + min(sd[i], f32(2))  # richer households count for more
        left[i] = min(max((low - mean[i]) / sd[i], f32(-_REACH)), reach)
        right[i] = max(min((high - mean[i]) / sd[i], reach), left[i])
        first[i] = variance[i] = 0
    for i in range(count if high < BEYOND else 0):
        first[i] = _tail((high - mean[i]) / sd[i]) * (own[CAP] - lowest)
        variance[i] = first[i] * (own[CAP] - lowest)
    for node in range(rule.shape[1]):
        _fill_nodes(rule, node, left, right, mean, sd, density, y, count)
        fill_welfare(inverse, scenario, y, welfare, count)
        for i in range(count):
            part = density[i] * (welfare[i] - lowest)
            first[i] += part
            variance[i] += part * (welfare[i] - lowest)
    for i in range(count):
        variance[i] = max(variance[i] - first[i] * first[i], f32(0))
        first[i] += lowest


@loop
def _clipped_moments(
    inverse: Inverse,
    scenario: int,
    mean: Array,
    sd: Array,
    first: Array,
    variance: Array,
    count: int,
) -> None:
    low, high = varying_range(inverse, scenario)
    for i in range(count):
        first[i] = _tail((mean[i] - low) / sd[i]) + _tail((high - mean[i]) / sd[i])
        variance[i] = first[i] * (f32(1) - first[i])


@loop
def _fill_nodes(
    rule: Array,
    node: int,
    left: Array,
    right: Array,
    mean: Array,
    sd: Array,
    density: Array,
    y: Array,
    count: int,
) -> None:
    """Each row's y at one node between its limits, and that node's weight."""
    place, weight = rule[0, node], rule[1, node] * f32(1 / math.sqrt(2 * math.pi))
    for i in range(count):
        length = right[i] - left[i]
        error = left[i] + length * place
        density[i] = weight * length * exp32(f32(-0.5) * error * error)
        y[i] = mean[i] + sd[i] * error


@loop
def _is_used(terms: Terms, line: int) -> bool:
    used = False
    for term in range(terms.line.size):
        used |= terms.line[term] == line
    return used


@loop
def _poverty_moments(
    inverse: Inverse,
    scenario: int,
    terms: Terms,
    line: int,
    lines: Array,
    rule: Array,
    mean: Array,
    sd: Array,
    first: Array,
    variance: Array,
    scratch: Array,
    count: int,
) -> None:
    """Gauss-Legendre quadrature below one line, for all the terms that use it."""
    lower, upper, kink, density = scratch[0], scratch[1], scratch[2], scratch[3]
    y, welfare, values = scratch[4], scratch[5], scratch[6]
    reach, floor = f32(_REACH), varying_range(inverse, scenario)[0]
    if inverse.kind == codes.DUAL:  # it bends sharply where shifted welfare is 1
        floor = f32(-inverse.parameters[scenario, ORIGIN] / inverse.parameters[scenario, UNIT])
    if terms.floor > 0:
        floor = max(floor, to_frame(inverse, scenario, f32(terms.floor)))
    lowest, cap = lowest_welfare(inverse, scenario), inverse.parameters[scenario, CAP]
    previous, edge = f32(np.nan), f32(0)
    for i in range(count):
        if lines[line, i] != previous:
            previous = lines[line, i]
            edge = to_frame(inverse, scenario, previous)
            edge = f32(-BEYOND) if previous <= lowest else f32(BEYOND) if previous > cap else edge
        upper[i] = edge
    for i in range(count):
        limit = (upper[i] - mean[i]) / sd[i]
        upper[i] = min(max(limit, f32(-12)), reach)
        peak = min(upper[i], f32(0))
        lower[i] = upper[i] if limit < -12 else -np.sqrt(peak * peak + reach * reach)
        kink[i] = min(max((floor - mean[i]) / sd[i], lower[i]), upper[i])
    for term in range(terms.kind.size):
        if terms.line[term] == line:
            for i in range(count):
                first[term, i] = variance[term, i] = 0

    # A floor on welfare puts a kink in the integrand: integrate on either side of it.
    panels = 2 if floor > -1e20 else 1
    for panel in range(panels):
        left = lower if panel == 0 else kink
        right = upper if panel == panels - 1 else kink
        for node in range(rule.shape[1]):
            _fill_nodes(rule, node, left, right, mean, sd, density, y, count)
            fill_welfare(inverse, scenario, y, welfare, count)
            for term in range(terms.kind.size):
                if terms.line[term] == line:
                    fill_term(terms, term, welfare, lines, values, count)
                    for i in range(count):
                        part = density[i] * values[i] if density[i] > 0 else f32(0)
                        first[term, i] += part
                        variance[term, i] += part * values[i]

    for term in range(terms.kind.size):
        if terms.line[term] == line:
            for i in range(count):
                variance[term, i] = max(variance[term, i] - first[term, i] * first[term, i], f32(0))


@loop
def _fill_component(
    tiling: Tiling,
    tile: int,
    law: Normals,
    components: Components,
    scenario: int,
    component: int,
    mean: Array,
    sd: Array,
) -> None:
    """The normal law of each of a tile's rows."""
    base, node = tile * TILE, components.nodes[component]
    own, further = law.own_variance[scenario], components.further_variance[scenario]
    for run in range(tiling.first_run[tile], tiling.first_run[tile + 1]):
        group = tiling.group[tiling.run_segment[run]]
        effect, shared = law.effect[scenario, group], law.variance[scenario, group]
        start, stop = u64(tiling.run_start[run]), u64(tiling.run_start[run + 1])
        for row in range(start, stop):
            mean[row - u64(base)] = law.mean[scenario, row] + effect
            sd[row - u64(base)] = shared
        if own.size:
            spread = components.spread[scenario, group]
            size = exp32(spread + node * components.spread_sd[scenario, group])
            moved = size * components.means[scenario, component]
            widened = size * size * components.variances[scenario, component]
            for row in range(start, stop):
                mean[row - u64(base)] += moved * np.sqrt(own[row])
                sd[row - u64(base)] += widened * own[row]
    more = further[base : base + TILE]
    for i in range(more.size):
        sd[i] += more[i]
    for i in range(tiling.run_start[tiling.first_run[tile + 1]] - base):
        sd[i] = np.sqrt(sd[i])


@loop
def _mix_in(share: f32, one: Array, mixed: Array, count: int) -> None:
    """Both are (2, terms, rows), the means and the variances. `one` makes this share of the new."""
    rest = f32(1) - share
    for term in range(one.shape[1]):
        for i in range(count):
            away = one[0, term, i] - mixed[0, term, i]
            mixed[0, term, i] += share * away
            own = one[1, term, i] + rest * away * away
            mixed[1, term, i] = rest * mixed[1, term, i] + share * own


@kernel
def integrate(
    tiling: Tiling,
    weights: Array,
    squared_weights: Array,
    law: Normals,
    components: Components,
    terms: Terms,
    rules: tuple[Array, Array],
) -> Array:
    """The mean and variance of each segment's weighted sum of each term.

    `rules` hold quadrature nodes and weights on [0, 1], for below a line and for the mean. The
    result is shaped (2, segments, scenarios, terms).
    """
    n_terms, n_lines, inverse = terms.kind.size, tiling.lines.shape[1], law.inverse
    result = np.zeros((2, tiling.group.size, law.mean.shape[0], n_terms))
    mean, sd, scratch = np.empty(TILE, f32), np.empty(TILE, f32), np.empty((7, TILE), f32)
    mixed, later = np.empty((2, n_terms, TILE), f32), np.empty((2, n_terms, TILE), f32)
    lines, seen = np.empty((n_lines, TILE), f32), np.ones(TILE, f32)

    for tile in range(tiling.first_run.size - 1):
        base, first_run, last_run = tile * TILE, tiling.first_run[tile], tiling.first_run[tile + 1]
        count = tiling.run_start[last_run] - base
        weight, squared_weight = weights[base:], squared_weights[base:]
        fill_lines(tiling, tile, lines)
        for scenario in range(law.mean.shape[0]):
            so_far = f32(0)
            for component in range(components.nodes.size):
                _fill_component(tiling, tile, law, components, scenario, component, mean, sd)
                one = later if component else mixed
                first, variance = one[0], one[1]
                for line in range(n_lines):
                    if _is_used(terms, line):
                        _poverty_moments(
                            inverse, scenario, terms, line, lines, rules[0],
                            mean, sd, first, variance, scratch, count,
                        )  # fmt: skip
                for term in range(n_terms):
                    if terms.kind[term] == codes.WELFARE:
                        _mean_moments(
                            inverse, scenario, rules[1],
                            mean, sd, first[term], variance[term], scratch, count,
                        )  # fmt: skip
                    elif terms.kind[term] == codes.CLIPPED:
                        _clipped_moments(
                            inverse, scenario, mean, sd, first[term], variance[term], count
                        )
                so_far += components.shares[scenario, component]
                if component:
                    _mix_in(components.shares[scenario, component] / so_far, later, mixed, count)

            any_observed = False
            for run in range(first_run, last_run if law.observed.shape[1] else 0):
                if tiling.linked[tiling.run_segment[run]]:
                    any_observed = True
                    for row in range(u64(tiling.run_start[run]), u64(tiling.run_start[run + 1])):
                        seen[row - u64(base)] = law.observed[scenario, tiling.link[row]]
            for term in range(n_terms):
                if any_observed:
                    fill_term(terms, term, seen, lines, scratch[0], count)
                for run in range(first_run, last_run):
                    segment = tiling.run_segment[run]
                    i, j = tiling.run_start[run] - base, tiling.run_start[run + 1] - base
                    if any_observed and tiling.linked[segment]:
                        result[0, segment, scenario, term] += dot(weight, scratch[0], i, j)
                    else:
                        result[0, segment, scenario, term] += dot(weight, mixed[0, term], i, j)
                        result[1, segment, scenario, term] += dot(
                            squared_weight, mixed[1, term], i, j
                        )
    return result
