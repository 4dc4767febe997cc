"""Expectations of linear indicators' terms under a normal law on the model's scale."""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from sae_dist import codes
from sae_dist.arrays import Array
from sae_dist.kernels.arithmetic import TILE, dot, exp32
from sae_dist.kernels.jit import kernel, loop
from sae_dist.kernels.terms import Terms, fill_term, fill_welfare, to_model_scale
from sae_dist.kernels.tiles import Tiling, fill_lines

# The integral runs until the density has fallen this many standard deviations' worth below its
# largest value under the line, so rare poverty keeps its relative accuracy.
_REACH = 5.7


class Normals(NamedTuple):
    """In each scenario, row i has y ~ N(mean + effect, variance) on the model's scale."""

    mean: Array  # (scenarios, rows)
    effect: Array  # (scenarios, areas)
    variance: Array  # (scenarios, areas)
    observed: Array  # (scenarios, survey rows) welfare of linked rows; no columns to model them
    transform: int
    shift: float


@loop
def _mean_moments(
    law: Normals, mean: Array, sd: Array, first: Array, variance: Array, count: int
) -> None:
    shift = f32(law.shift)
    if law.transform == codes.IDENTITY:
        for i in range(count):
            first[i], variance[i] = mean[i] - shift, sd[i] * sd[i]
    else:
        for i in range(count):
            half = sd[i] * sd[i] * f32(0.5)
            level = exp32(mean[i] + half)
            first[i], variance[i] = level - shift, level * level * (exp32(half + half) - f32(1))


@loop
def _poverty_moments(
    law: Normals,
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
    shift, reach = f32(law.shift), f32(_REACH)
    floor = to_model_scale(law.transform, shift, f32(terms.floor))
    for i in range(count):
        limit = (to_model_scale(law.transform, shift, lines[line, i]) - mean[i]) / sd[i]
        upper[i] = min(max(limit, f32(-12)), reach)
        peak = min(upper[i], f32(0))
        lower[i] = upper[i] if limit < -12 else -np.sqrt(peak * peak + reach * reach)
        kink[i] = min(max((floor - mean[i]) / sd[i], lower[i]), upper[i])
    for term in range(terms.kind.size):
        if terms.line[term] == line:
            for i in range(count):
                first[term, i] = variance[term, i] = 0

    # A floor on welfare puts a kink in the integrand: integrate on either side of it.
    panels = 2 if terms.floor > 0 else 1
    for panel in range(panels):
        left = lower if panel == 0 else kink
        right = upper if panel == panels - 1 else kink
        for node in range(rule.shape[1]):
            place, weight = rule[0, node], rule[1, node] * f32(1 / math.sqrt(2 * math.pi))
            for i in range(count):
                length = right[i] - left[i]
                error = left[i] + length * place
                density[i] = weight * length * exp32(f32(-0.5) * error * error)
                y[i] = mean[i] + sd[i] * error
            fill_welfare(law.transform, shift, y, welfare, count)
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


@kernel
def integrate(
    tiling: Tiling,
    weights: Array,
    squared_weights: Array,
    law: Normals,
    terms: Terms,
    rule: Array,
) -> Array:
    """The mean and variance of each segment's weighted sum of each term.

    `rule` holds quadrature nodes and weights on [0, 1]. The result is shaped
    (2, segments, scenarios, terms).
    """
    n_terms, n_lines = terms.kind.size, tiling.lines.shape[1]
    result = np.zeros((2, tiling.area.size, law.mean.shape[0], n_terms))
    mean, sd, scratch = np.empty(TILE, f32), np.empty(TILE, f32), np.empty((7, TILE), f32)
    first, variance = np.empty((n_terms, TILE), f32), np.empty((n_terms, TILE), f32)
    lines, seen = np.empty((n_lines, TILE), f32), np.ones(TILE, f32)

    for tile in range(tiling.first_run.size - 1):
        base, first_run, last_run = tile * TILE, tiling.first_run[tile], tiling.first_run[tile + 1]
        count = tiling.run_start[last_run] - base
        weight, squared_weight = weights[base:], squared_weights[base:]
        fill_lines(tiling, tile, lines)
        for scenario in range(law.mean.shape[0]):
            any_observed = False
            for run in range(first_run, last_run):
                area = tiling.area[tiling.run_segment[run]]
                effect, area_sd = law.effect[scenario, area], np.sqrt(law.variance[scenario, area])
                start, stop = u64(tiling.run_start[run]), u64(tiling.run_start[run + 1])
                for row in range(start, stop):
                    mean[row - u64(base)] = law.mean[scenario, row] + effect
                    sd[row - u64(base)] = area_sd
                if law.observed.shape[1] and tiling.linked[tiling.run_segment[run]]:
                    any_observed = True
                    for row in range(start, stop):
                        seen[row - u64(base)] = law.observed[scenario, tiling.link[row]]

            for line in range(n_lines):
                _poverty_moments(
                    law, terms, line, lines, rule, mean, sd, first, variance, scratch, count
                )
            for term in range(n_terms):
                if terms.kind[term] == codes.WELFARE:
                    _mean_moments(law, mean, sd, first[term], variance[term], count)
                if any_observed:
                    fill_term(terms, term, seen, lines, scratch[0], count)
                for run in range(first_run, last_run):
                    segment = tiling.run_segment[run]
                    i, j = tiling.run_start[run] - base, tiling.run_start[run + 1] - base
                    if any_observed and tiling.linked[segment]:
                        result[0, segment, scenario, term] += dot(weight, scratch[0], i, j)
                    else:
                        result[0, segment, scenario, term] += dot(weight, first[term], i, j)
                        result[1, segment, scenario, term] += dot(
                            squared_weight, variance[term], i, j
                        )
    return result
