"""Condense households into cells, so that a bootstrap replicate costs nothing per household.

A cell holds the households of one segment whose fitted values fall in one bin. It acts as one
row at their mean covariates, and the scatter that this hides is added to the errors' variance.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sae_dist.engine.population.gauge import Gauge
from sae_dist.engine.population.units import Segments, Units
from sae_dist.inputs.values.columns import combine_codes
from sae_dist.kernels.cells import cell_sums, quadratic_forms, scatter_matrices
from sae_dist.support.arrays import Array

BINS_PER_SD = 4
_BINS_PER_LOG_K = 4
# An area with fewer rows than this for each term keeps them: its scatter would be the larger.
_ROWS_PER_TERM = 2


@dataclass(frozen=True, kw_only=True)
class Cells(Units):
    """Units whose `position` is their bin."""

    binned_areas: Array
    scatter: Array  # (binned areas, terms, terms)

    def hidden_variance(self, slopes: Array) -> Array:
        """The variance within cells of x'beta (scenarios, areas), from its slopes on `x`."""
        variance = np.zeros((len(slopes), self.area_keys.size))
        forms = quadratic_forms(np.array(self.scatter), np.array(slopes.T, order="C"))
        variance[:, self.binned_areas] = np.maximum(forms.T, 0)
        return variance

    def segment_keys(self) -> Array:
        """Keys of the random noise in each segment's households."""
        return self.area_keys[self.segments.area] + self.segments.rank


def sum_cells(units: Units, gauge: Gauge, stored_rows: Array) -> Cells:
    """A piece's cells, with `scatter` the plain sum of x x'. `stored_rows` are whole areas'."""
    segments = units.segments
    is_binned = stored_rows >= _ROWS_PER_TERM * len(units.x)
    middle = np.float32(gauge.middle)
    bins = np.floor((gauge.fitted(units.x) - middle) * np.float32(BINS_PER_SD / gauge.sigma))
    bins = np.clip(bins, -(2**30), 2**30).astype(np.int64)
    if gauge.scale is not None:
        k = gauge.spec.error_scales(units.x, [gauge.scale])[0] / np.float32(gauge.typical_k)
        bins += np.floor(np.log(k) * np.float32(_BINS_PER_LOG_K)).astype(np.int64) << 32
    # Linked rows stay apart, as each has a welfare of its own.
    apart = segments.linked | ~is_binned[segments.area]
    if apart.any():
        # Counts that round to nothing share a position, but their areas are never split.
        own = units.position if units.copies is None else np.arange(bins.size)
        bins = np.where(np.repeat(apart, segments.length), own, bins)
    segment = np.repeat(np.arange(segments.length.size), segments.length)
    binned = np.flatnonzero(is_binned)
    pooled = _pool(units, segments, segment, bins)
    return Cells(**vars(pooled), binned_areas=binned, scatter=_scatter(units, binned))


def join_cells(*pieces: Cells) -> Cells:
    """The cells of pieces that share their areas, with `scatter` the covariance within cells."""
    cells: Units = pieces[0]
    if len(pieces) > 1:
        own = [piece.segments for piece in pieces]
        segments = Segments(**_concatenated(own, vars(cells.segments), 0))
        names = ("x", "weight", "squared_weight", "position", "link")
        cells = replace(cells, **_concatenated(pieces, names, -1))
        subarea = np.unique(segments.subarea, return_inverse=True)[1]
        keys = [*segments.domains.T, subarea, *segments.lines.view(np.int32).T, segments.linked]
        group, first = combine_codes(keys, segments.length.size)
        distinct = replace(segments.take(first), seen=np.bincount(group, segments.seen))
        cells = _pool(cells, distinct, np.repeat(group, segments.length), cells.position)
    binned = pieces[0].binned_areas
    within = np.sum([piece.scatter for piece in pieces], axis=0) - _scatter(cells, binned)
    weights = np.bincount(cells.segments.area, cells.by_segment(cells.weight), cells.area_keys.size)
    scatter = within / np.maximum(weights[binned], 1e-300)[:, None, None]
    segments = replace(cells.segments, rank=_rank_in_area(cells.segments))
    fields: dict[str, Any] = vars(cells) | {"scatter": scatter, "segments": segments}
    return replace(pieces[0], **fields)


def _rank_in_area(segments: Segments) -> Array:
    """A number for each of an area's segments that does not depend on the partitions."""
    within = [segments.linked, *segments.lines.T, segments.subarea, *segments.domains.T]
    order = np.lexsort([*within, segments.area])
    rank = np.empty(order.size, np.uint64)
    rank[order] = np.arange(order.size) - np.searchsorted(segments.area, segments.area)
    return rank


def _concatenated(items: Any, names: Any, axis: int) -> dict[str, Any]:
    return {name: np.concatenate([getattr(item, name) for item in items], axis) for name in names}


def _pool(units: Units, segments: Segments, segment: Array, bins: Array) -> Units:
    cell, first = combine_codes([segment, bins], segment.size)
    weight = np.bincount(cell, units.weight)
    x = cell_sums(units.x, units.weight, cell, first.size) / weight[:, None]
    return Units(
        segments=replace(segments, length=np.bincount(segment[first])),
        area_keys=units.area_keys,
        region_keys=units.region_keys,
        area_totals=units.area_totals,
        surveyed=units.surveyed,
        has_subareas=units.has_subareas,
        x=x.T.astype(np.float32, order="C"),
        weight=weight.astype(np.float32),
        squared_weight=np.bincount(cell, units.squared_weight).astype(np.float32),
        position=bins[first],
        link=units.link[first],
    )


def _scatter(units: Units, areas: Array) -> Array:
    start, area = units.segments.start, units.segments.area
    bounds = (start[np.searchsorted(area, areas, side=side)] for side in ("left", "right"))
    return scatter_matrices(units.x, units.weight, *bounds)
