"""Draw what sets a household apart within its area, under the law of adaptive EB."""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import uint32 as u32
from numpy import uint64 as u64

from sae_dist.kernels.arithmetic import TILE, exp32
from sae_dist.kernels.jit import kernel, loop
from sae_dist.kernels.random import QUAD, fill_normals
from sae_dist.kernels.tiles import Tiling
from sae_dist.support.arrays import Array

TABLE_END = 6.7  # no standard normal of `random` passes it


class MixtureDraws(NamedTuple):
    """(b + tilt (index - centre)) / (sigma k) + exp(spread + a) e, with b and a the cluster's.

    The kernel that takes them multiplies them by sigma k. An array with no columns is absent.
    """

    streams: Array  # of e, b and a
    first: int  # the first draw's number
    scenario: Array  # (draws,) the row that each draw uses of the arrays by scenario
    quantiles: Array  # (scenarios, points): e at standard normals from -TABLE_END to TABLE_END
    sigma: Array  # (scenarios,)
    k: Array  # (scenarios, rows)
    cluster_sds: Array  # (scenarios, 2), of b and a
    spread: Array  # (draws, groups)
    tilt: Array  # (draws, groups)
    centre: Array  # (groups,)


@loop
def _find_stretches(keys: Array, codes: Array, own_keys: Array, own_codes: Array, of: Array) -> int:
    """Neighbours of one cluster share its draws, which are the same wherever they are made."""
    count = 0
    for i in range(codes.size):
        if i == 0 or codes[i] != codes[i - 1] or keys[i] != keys[i - 1]:
            own_keys[count], own_codes[count] = keys[i], codes[i]
            count += 1
        of[i] = count - 1
    return count


@kernel
def mixture_errors(
    tiling: Tiling, law: MixtureDraws, keys: Array, positions: Array, clusters: Array, index: Array
) -> Array:
    """Shaped (draws, rows). `clusters` has each row's code within its area, or is empty."""
    result = np.empty((law.scenario.size, keys.size), f32)
    words, normals = np.empty((QUAD, TILE), u32), np.zeros((3, QUAD, TILE), f32)
    own_keys, own_codes, of = np.empty(TILE, u64), np.empty(TILE, u32), np.zeros(TILE, u32)
    cluster_factor, factor, added = np.ones(TILE, f32), np.ones(TILE, f32), np.zeros(TILE, f32)
    last = law.quantiles.shape[1] - 1
    per_step, middle = f32(last / (2 * TABLE_END)), f32(last / 2)

    for tile in range(tiling.first_run.size - 1):
        base = tile * TILE
        row_keys, places = keys[base : base + TILE], positions[base : base + TILE]
        count, own_index = row_keys.size, index[base:]
        stretches = _find_stretches(row_keys, clusters[base : base + TILE], own_keys, own_codes, of)
        for draw in range(law.scenario.size):
            scenario, (quad, lane) = law.scenario[draw], divmod(law.first + draw, QUAD)
            if draw == 0 or lane == 0:
                fill_normals(law.streams[0], row_keys, places, quad, words, normals[0])
                for part in range(1, 3):
                    codes = own_codes[:stretches]
                    fill_normals(law.streams[part], own_keys, codes, quad, words, normals[part])
            effect_sd, spread_sd = law.cluster_sds[scenario, 0], law.cluster_sds[scenario, 1]
            for j in range(stretches):
                cluster_factor[j] = exp32(spread_sd * normals[2, lane, j])
            for i in range(count):
                factor[i], added[i] = cluster_factor[of[i]], effect_sd * normals[1, lane, of[i]]

            for run in range(tiling.first_run[tile], tiling.first_run[tile + 1]):
                group = tiling.group[tiling.run_segment[run]]
                size, tilt = exp32(law.spread[draw, group]), law.tilt[draw, group]
                start, stop = tiling.run_start[run] - base, tiling.run_start[run + 1] - base
                centre = law.centre[group]
                for i in range(u64(start), u64(stop)):
                    factor[i] *= size
                    added[i] += tilt * (own_index[i] - centre)
            k, per_sigma = law.k[scenario, base : base + TILE], f32(1) / law.sigma[scenario]
            for i in range(k.size):
                added[i] /= k[i]

            table, own, out = law.quantiles[scenario], normals[0, lane], result[draw, base:]
            for i in range(count):
                place = own[i] * per_step + middle
                below = u32(place)
                error = table[below] + (place - f32(below)) * (table[below + u32(1)] - table[below])
                out[i] = factor[i] * error + added[i] * per_sigma
    return result
