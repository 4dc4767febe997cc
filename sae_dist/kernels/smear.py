"""Add the survey's residuals to the census's predictions: all of them, or one at random."""

from typing import NamedTuple

import numpy as np
from numpy import uint32 as u32
from numpy import uint64 as u64

from sae_dist.kernels.arithmetic import TILE
from sae_dist.kernels.jit import kernel, loop, scalar
from sae_dist.kernels.random import QUAD, philox
from sae_dist.support.arrays import Array

# A household like a donor gets the donor's welfare back, up to rounding. Where that welfare is
# the line itself it must not count as poor, so the line is lowered by this share.
_ROUNDING = 2e-6
_POWERS = 5  # the variance of the squared gap needs the residuals' powers 0 to 4


class DonorGroups(NamedTuple):
    """Groups of residuals. The arrays have a row for each scenario, or one row for all."""

    residual: Array  # ascending within each group
    share: Array  # of the group's weight, cumulated up to 1
    start: Array  # (groups + 1,)
    group: Array  # (segments,)


@scalar
def _count_below(values: Array, first: int, stop: int, limit: float) -> u64:
    """A binary search with no branch to mispredict. The range cannot be empty."""
    base, length = u64(first), u64(stop - first)
    while length > u64(1):
        half = length >> u64(1)
        base += half * u64(values[base + half - u64(1)] < limit)
        length -= half
    return base + u64(values[base] < limit) - u64(first)


@kernel
def predict_by_area(x: Array, start: Array, area: Array, beta: Array, offset: Array) -> Array:
    """x'beta[scenario, area] + offset[scenario, area], shaped (scenarios, rows)."""
    result = np.empty((beta.shape[0], x.shape[1]))
    for segment in range(area.size):
        for base in range(start[segment], start[segment + 1], TILE):
            first, stop = u64(base), u64(min(base + TILE, start[segment + 1]))
            for scenario in range(beta.shape[0]):
                for i in range(first, stop):
                    result[scenario, i] = offset[scenario, area[segment]]
                for term in range(x.shape[0]):
                    coefficient = beta[scenario, area[segment], term]
                    for i in range(first, stop):
                        result[scenario, i] += coefficient * x[term, i]
    return result


@loop
def _cumulate_powers(donors: DonorGroups, scenario: int, moments: Array) -> None:
    """moments[start + group + k] becomes the sums over the group's k lowest residuals."""
    for group in range(donors.start.size - 1):
        before = 0.0
        for i in range(donors.start[group], donors.start[group + 1]):
            term = donors.share[scenario, i] - before
            before = donors.share[scenario, i]
            for power in range(_POWERS):
                moments[i + group + 1, power] = moments[i + group, power] + term
                term *= donors.residual[scenario, i]


@kernel
def smear(
    predicted: Array,
    weight: Array,
    squared_weight: Array,
    start: Array,
    lines: Array,
    donors: DonorGroups,
) -> tuple[Array, Array]:
    """The means and the variances of the totals of FGT0-2: (segments, scenarios, lines, 3)."""
    shape = (lines.shape[0], predicted.shape[0], lines.shape[1], 3)
    means, variances = np.zeros(shape), np.zeros(shape)
    moments = np.zeros((donors.start[-1] + donors.start.size, _POWERS))
    for scenario in range(predicted.shape[0]):
        if scenario < donors.residual.shape[0]:
            _cumulate_powers(donors, scenario, moments)
        residual = donors.residual[min(scenario, donors.residual.shape[0] - 1)]
        for segment in range(lines.shape[0]):
            group = donors.group[segment]
            first, stop = donors.start[group], donors.start[group + 1]
            # A surveyed area's true law is the same in every replicate.
            same = scenario >= donors.residual.shape[0]
            for row in range(start[segment], start[segment + 1] if same else 0):
                same &= predicted[scenario, row] == predicted[scenario - 1, row]
            for j in range(lines.shape[1]):
                mean, variance = means[segment, scenario, j], variances[segment, scenario, j]
                if same:
                    for alpha in range(3):
                        mean[alpha] = means[segment, scenario - 1, j, alpha]
                        variance[alpha] = variances[segment, scenario - 1, j, alpha]
                    continue
                line = np.float64(lines[segment, j])
                s0 = s1 = s2 = v0 = v1 = v2 = 0.0
                for i in range(u64(start[segment]), u64(start[segment + 1])):
                    c = line - predicted[scenario, i]
                    poor = _count_below(residual, first, stop, c - _ROUNDING * line)
                    k = u64(first + group) + poor
                    m0, m1, m2 = moments[k, 0], moments[k, 1], moments[k, 2]
                    gap, squared = c * m0 - m1, c * (c * m0 - 2 * m1) + m2
                    fourth = c * (c * (c * m0 - 4 * m1) + 6 * m2) - 4 * moments[k, 3]
                    fourth = c * fourth + moments[k, 4]
                    s0 += weight[i] * m0
                    s1 += weight[i] * gap
                    s2 += weight[i] * squared
                    v0 += squared_weight[i] * (m0 - m0 * m0)
                    v1 += squared_weight[i] * (squared - gap * gap)
                    v2 += squared_weight[i] * (fourth - squared * squared)
                mean[0], mean[1], mean[2] = s0, s1 / line, s2 / line**2
                variance[0], variance[1], variance[2] = v0, v1 / line**2, v2 / line**4
    return means, variances


@kernel
def pick_residuals(
    stream: u64,
    area_keys: Array,
    positions: Array,
    first_draw: int,
    scenario: Array,
    start: Array,
    donors: DonorGroups,
) -> Array:
    """A donor's residual for each household: (draws, rows). `area_keys` runs over segments."""
    result = np.empty((scenario.size, positions.size))
    words = np.empty((QUAD, TILE), u32)
    for segment in range(area_keys.size):
        group, key = donors.group[segment], area_keys[segment]
        first, stop = donors.start[group], donors.start[group + 1]
        for base in range(start[segment], start[segment + 1], TILE):
            places = positions[base : min(base + TILE, start[segment + 1])]
            for draw in range(scenario.size):
                quad, lane = divmod(first_draw + draw, QUAD)
                if draw == 0 or lane == 0:
                    for i in range(places.size):
                        words[0, i], words[1, i], words[2, i], words[3, i] = philox(
                            stream, key, places[i], u32(quad)
                        )
                own = min(scenario[draw], donors.residual.shape[0] - 1)
                residual, share = donors.residual[own, first:], donors.share[own]
                out = result[draw, base:]
                for i in range(places.size):
                    donor = _count_below(share, first, stop, (words[lane, i] + 0.5) * 2.0**-32)
                    out[i] = residual[donor]
    return result
