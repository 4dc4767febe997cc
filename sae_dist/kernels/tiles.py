"""How kernels walk a table of rows: in tiles, each cut into runs that lie in one segment.

A segment is a stretch of rows that share their effects, their domains and their poverty lines.
"""

from typing import NamedTuple

import numpy as np

from sae_dist.kernels.arithmetic import TILE, dot
from sae_dist.kernels.jit import kernel, loop
from sae_dist.support.arrays import Array


class Tiling(NamedTuple):
    run_start: Array  # (runs + 1,) first row of each run
    run_segment: Array  # (runs,)
    first_run: Array  # (tiles + 1,)
    group: Array  # (segments,) the area, or the subarea where there are any
    domains: Array  # (segments, levels), -1 where the domain is not wanted
    lines: Array  # (segments, lines)
    linked: Array  # (segments,) whether the rows are also in the survey
    link: Array  # (rows,) a linked row's place in the survey


def cut_into_runs(segment_start: Array) -> tuple[Array, Array, Array]:
    """The first three fields of a `Tiling`."""
    tile_start = np.append(np.arange(0, segment_start[-1], TILE), segment_start[-1])
    run_start = np.union1d(segment_start, tile_start)
    run_segment = np.searchsorted(segment_start, run_start[:-1], side="right") - 1
    return run_start, run_segment, np.searchsorted(run_start, tile_start)


@loop
def fill_lines(tiling: Tiling, tile: int, lines: Array) -> None:
    """lines[j, i] becomes line j of the tile's row i."""
    for run in range(tiling.first_run[tile], tiling.first_run[tile + 1]):
        for j in range(tiling.lines.shape[1]):
            line = tiling.lines[tiling.run_segment[run], j]
            for row in range(tiling.run_start[run], tiling.run_start[run + 1]):
                lines[j, np.uint64(row - tile * TILE)] = line


@loop
def add_tile(tiling: Tiling, tile: int, weight: Array, values: Array, sums: Array) -> None:
    """Add a tile's weighted values to sums[domain]."""
    base = tile * TILE
    for run in range(tiling.first_run[tile], tiling.first_run[tile + 1]):
        subtotal = dot(
            weight, values, tiling.run_start[run] - base, tiling.run_start[run + 1] - base
        )
        for level in range(tiling.domains.shape[1]):
            domain = tiling.domains[tiling.run_segment[run], level]
            if domain >= 0:
                sums[domain] += subtotal


@kernel
def add_by_domain(tiling: Tiling, weights: Array, values: Array, sums: Array) -> None:
    """Add all rows' weighted values to sums[domain]."""
    for tile in range(tiling.first_run.size - 1):
        add_tile(tiling, tile, weights[tile * TILE :], values[tile * TILE :], sums)
