"""Draw each unit's y, a tile at a time."""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from sae_dist.kernels.arithmetic import TILE
from sae_dist.kernels.inverse import Inverse, to_frame
from sae_dist.kernels.jit import kernel, loop
from sae_dist.kernels.random import QUAD, fill_normals
from sae_dist.kernels.tiles import Tiling
from sae_dist.support.arrays import Array


class Draws(NamedTuple):
    """Consecutive draws of y = mean + effect + sigma k e. An array with no columns is absent."""

    stream: u64
    first: int  # the first draw's number
    area_keys: Array  # (rows,)
    positions: Array  # (rows,)
    scenario: Array  # (draws,) the row that each draw uses of the arrays by scenario
    mean: Array  # (scenarios, rows)
    sigma: Array  # (scenarios,)
    k: Array  # (scenarios, rows)
    observed: Array  # (scenarios, survey rows) the welfare of linked rows
    inverse: Inverse
    effect: Array  # (draws, groups)
    errors: Array  # (draws, rows) e, in place of standard normals
    weights: Array  # (draws, rows), or one row for all draws


@loop
def draw_tile(
    tiling: Tiling, tile: int, draws: Draws, draw: int, words: Array, normals: Array, y: Array
) -> None:
    """Fill y. Call it for a tile's draws in order, as `normals` keeps four draws' errors."""
    base, scenario = tile * TILE, draws.scenario[draw]
    quad, lane = divmod(draws.first + draw, QUAD)
    if draws.errors.shape[1]:
        errors = draws.errors[draw, base:]
    else:
        if draw == 0 or lane == 0:
            keys, places = draws.area_keys[base : base + TILE], draws.positions[base : base + TILE]
            fill_normals(draws.stream, keys, places, quad, words, normals)
        errors = normals[lane]
    mean, sigma, k = draws.mean[scenario, base:], draws.sigma[scenario], draws.k[scenario, base:]
    for run in range(tiling.first_run[tile], tiling.first_run[tile + 1]):
        segment = tiling.run_segment[run]
        effect = draws.effect[draw, tiling.group[segment]]
        start, stop = u64(tiling.run_start[run] - base), u64(tiling.run_start[run + 1] - base)
        if draws.observed.shape[1] and tiling.linked[segment]:
            for i in range(start, stop):
                welfare = draws.observed[scenario, tiling.link[u64(base) + i]]
                y[i] = to_frame(draws.inverse, scenario, welfare)
        elif k.size:
            for i in range(start, stop):
                y[i] = mean[i] + effect + sigma * k[i] * errors[i]
        else:
            for i in range(start, stop):
                y[i] = mean[i] + effect + sigma * errors[i]


@kernel
def draw_values(tiling: Tiling, draws: Draws, y: Array) -> None:
    """Fill y[draw, row]."""
    words, normals = np.empty((QUAD, TILE), np.uint32), np.empty((QUAD, TILE), f32)
    for tile in range(tiling.first_run.size - 1):
        for draw in range(draws.scenario.size):
            draw_tile(tiling, tile, draws, draw, words, normals, y[draw, tile * TILE :])
