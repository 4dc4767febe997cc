"""The fused kernel: draw every unit's welfare and add it to its domains' summaries."""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from sae_dist.kernels.arithmetic import TILE
from sae_dist.kernels.draws import Draws, draw_tile
from sae_dist.kernels.inverse import fill_welfare
from sae_dist.kernels.jit import kernel, loop
from sae_dist.kernels.random import QUAD
from sae_dist.kernels.ranks import PADDING, bin_of, pack
from sae_dist.kernels.terms import Terms, fill_term
from sae_dist.kernels.tiles import Tiling, add_tile, fill_lines
from sae_dist.support.arrays import Array


class RankLayout(NamedTuple):
    """Where each segment's values go to be ranked."""

    channel_line: Array  # (channels,) -1 for welfare, else the line whose poor are ranked
    centre: float  # of the histogram's grid, in the engine's frame
    width: float
    histogram: Array  # (segments, any) slots of `histograms`, or -1
    offset: Array  # (segments, levels) added to a row's number, its place in `packed`
    exact: Array  # (segments, levels) whether that place exists


# The poor's welfare over their line lies mostly in [0, 1]; this is its grid's centre and width.
POOR_CENTRE, POOR_WIDTH = 0.75, 0.25


@loop
def _keep_observed(tiling: Tiling, tile: int, observed: Array, welfare: Array) -> None:
    """Surveyed households get their very welfare, which the round trip through y would blur."""
    for run in range(tiling.first_run[tile], tiling.first_run[tile + 1]):
        if tiling.linked[tiling.run_segment[run]]:
            for row in range(tiling.run_start[run], tiling.run_start[run + 1]):
                welfare[row - tile * TILE] = observed[tiling.link[row]]


@loop
def _rank_tile(
    tiling: Tiling,
    tile: int,
    ranking: RankLayout,
    values: Array,
    weight: Array,
    bins: Array,
    histograms: Array,
    packed: Array,
) -> None:
    """Add one draw and channel to histograms[slot, bin] and to packed[place]."""
    base = tile * TILE
    for run in range(tiling.first_run[tile], tiling.first_run[tile + 1]):
        segment = tiling.run_segment[run]
        start, stop = u64(tiling.run_start[run] - base), u64(tiling.run_start[run + 1] - base)
        for column in range(ranking.histogram.shape[1]):
            slot = ranking.histogram[segment, column]
            if slot >= 0:
                for i in range(start, stop):
                    k, people = bins[i], np.float64(weight[i])
                    histograms[slot, k + k] += people
                    histograms[slot, k + k + u64(1)] += people * values[i]
        for level in range(ranking.exact.shape[1]):
            if ranking.exact[segment, level]:
                offset = u64(ranking.offset[segment, level] + base)
                for i in range(start, stop):
                    packed[offset + u64(i)] = (
                        pack(values[i], weight[i]) if weight[i] > 0 else PADDING
                    )


@kernel
def simulate(
    tiling: Tiling,
    draws: Draws,
    drawn_lines: Array,
    terms: Terms,
    ranking: RankLayout,
    sums: Array,
    histograms: Array,
    packed: Array,
) -> None:
    """Add the draws to sums[domain, draw, term] and histograms[slot, draw, channel, bin, 2],
    and write them to packed[draw, channel, place].

    drawn_lines[draw, j] replaces line j, unless it is NaN.
    """
    words, normals = np.empty((QUAD, TILE), np.uint32), np.empty((QUAD, TILE), f32)
    y, welfare = np.empty(TILE, f32), np.empty(TILE, f32)
    values, poor_weight = np.empty(TILE, f32), np.empty(TILE, f32)
    lines = np.empty((tiling.lines.shape[1], TILE), f32)
    bins = np.empty(TILE, np.uint32)
    slots, n_draws, channels, n_bins, _ = histograms.shape
    flat_histograms = histograms.reshape(slots, n_draws, channels, 2 * n_bins)
    centre, per_width = f32(ranking.centre), f32(1 / ranking.width)

    for tile in range(tiling.first_run.size - 1):
        base = tile * TILE
        fill_lines(tiling, tile, lines)
        for draw in range(draws.scenario.size):
            weight = draws.weights[min(draw, draws.weights.shape[0] - 1), base : base + TILE]
            count, scenario = weight.size, draws.scenario[draw]
            for j in range(drawn_lines.shape[1]):
                if not np.isnan(drawn_lines[draw, j]):
                    for i in range(count):
                        lines[j, i] = drawn_lines[draw, j]
            draw_tile(tiling, tile, draws, draw, words, normals, y)
            fill_welfare(draws.inverse, scenario, y, welfare, count)
            if draws.observed.shape[1]:
                _keep_observed(tiling, tile, draws.observed[scenario], welfare)

            for term in range(terms.kind.size):
                fill_term(terms, term, welfare, lines, values, count)
                add_tile(tiling, tile, weight, values, sums[:, draw, term])

            for channel in range(channels):
                j = ranking.channel_line[channel]
                if j < 0:
                    for i in range(count):
                        bins[i] = bin_of((y[i] - centre) * per_width)
                else:
                    for i in range(count):
                        values[i] = welfare[i] / lines[j, i]
                        poor_weight[i] = weight[i] if welfare[i] < lines[j, i] else f32(0)
                        bins[i] = bin_of((values[i] - f32(POOR_CENTRE)) * f32(1 / POOR_WIDTH))
                _rank_tile(
                    tiling,
                    tile,
                    ranking,
                    welfare if j < 0 else values,
                    weight if j < 0 else poor_weight,
                    bins,
                    flat_histograms[:, draw, channel],
                    packed[draw, channel],
                )
