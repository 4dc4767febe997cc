"""On a worker: a piece's rows in segments, the form that the kernels take."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from sae_dist.engine.population.links import add_survey, link_by_id
from sae_dist.engine.population.rows import Piece, Problems, Rows, complete_rows
from sae_dist.engine.population.spec import ReadSpec
from sae_dist.inputs.values.columns import combine_codes
from sae_dist.kernels.random import label_keys
from sae_dist.kernels.tiles import Tiling, cut_into_runs
from sae_dist.support.arrays import Array, bytes_held


@dataclass(frozen=True)
class Segments:
    """Stretches of rows that share their subarea, domains and lines, and are linked or not."""

    length: Array
    area: Array  # among the piece's areas
    subarea: Array  # its key, or 0
    domains: Array  # (segments, levels)
    lines: Array  # (segments, lines)
    linked: Array
    # What the segment adds to the count by which a domain is known to be whole.
    seen: Array
    rank: Array  # among its area's segments; set for cells only

    @property
    def start(self) -> Array:
        """The first row of each segment, and the number of rows."""
        return np.append(0, np.cumsum(self.length))

    def take(self, segments: Array) -> Self:
        return type(self)(**{name: value[segments] for name, value in vars(self).items()})


@dataclass(frozen=True)
class EffectGroups:
    """Sets of rows, of the census or the survey, that share their random effects."""

    area_keys: Array
    surveyed: Array  # for each area
    area: Array  # of each group
    subarea_keys: Array | None  # likewise
    region_keys: Array  # (levels of regions, areas), from coarse to fine


@dataclass(frozen=True)
class Units:
    """Rows that each stand for one household or for several alike."""

    segments: Segments
    area_keys: Array
    region_keys: Array  # (levels of regions, areas)
    area_totals: Array  # the positions in each whole area
    surveyed: Array  # for each area
    has_subareas: bool
    x: Array  # (terms, rows), conditioned
    weight: Array  # people in all
    squared_weight: Array  # the sum of the squared sizes of the row's households
    position: Array
    link: Array
    # In a census of counts: each row's households, and the whole number of them to simulate.
    count: Array | None = None
    copies: Array | None = None
    cluster: Array | None = None  # a code within the area, if the census's clusters are read

    def __sizeof__(self) -> int:
        # Dask goes by this when it chooses between moving a task's input and waiting.
        return bytes_held(self) + bytes_held(self.segments)

    @property
    def groups(self) -> EffectGroups:
        """The areas, or if they have subareas the segments."""
        area, subarea = np.arange(self.area_keys.size), None
        if self.has_subareas:
            area, subarea = self.segments.area, self.segments.subarea
        return EffectGroups(self.area_keys, self.surveyed, area, subarea, self.region_keys)

    @property
    def segment_group(self) -> Array:
        area = self.segments.area
        return np.arange(area.size) if self.has_subareas else np.array(area, np.int64)

    def row_keys(self) -> Array:
        return np.repeat(self.area_keys[self.segments.area], self.segments.length)

    def take(self, rows: Array, segments: Segments) -> Self:
        names = ("x", "weight", "squared_weight", "position", "link", "count", "copies", "cluster")
        arrays = {name: own for name in names if (own := getattr(self, name)) is not None}
        taken: dict[str, Any] = {name: np.take(own, rows, axis=-1) for name, own in arrays.items()}
        return replace(self, segments=segments, **taken)

    def select(self, wanted: Array) -> Self:
        """The segments marked in `wanted`."""
        if wanted.all():
            return self
        segments = self.segments.take(wanted)
        skipped = self.segments.start[:-1][wanted] - segments.start[:-1]
        rows = np.arange(segments.length.sum()) + np.repeat(skipped, segments.length)
        return self.take(rows, segments)

    def households(self, start: int, stop: int) -> Self:
        """Households `start` to `stop` of a piece of counts, each as a row of its own."""
        assert self.copies is not None
        ends = np.cumsum(self.copies)
        numbers = np.arange(start, min(stop, ends[-1] if ends.size else 0))
        rows = np.searchsorted(ends, numbers, side="right")
        segment = np.searchsorted(self.segments.start, rows, side="right") - 1
        kept, length = np.unique(segment, return_counts=True)
        taken = self.take(rows, replace(self.segments.take(kept), length=length, seen=length))
        size = taken.squared_weight / taken.weight
        position = taken.position + (numbers - (ends - self.copies)[rows]).astype(np.uint32)
        return replace(
            taken, weight=size, squared_weight=size**2, position=position, count=None, copies=None
        )

    def by_segment(self, values: Array) -> Array:
        if not values.size:
            return np.zeros(0)
        return np.add.reduceat(values, self.segments.start[:-1], dtype=float)

    def tiling(self, domains: Array) -> Tiling:
        """`domains` renumbers `segments.domains` for the kernel's output."""
        segments = self.segments
        return Tiling(
            *cut_into_runs(segments.start),
            self.segment_group,
            np.array(domains, np.int64, order="C"),
            np.array(segments.lines, np.float32, order="C"),
            np.array(segments.linked),
            np.require(self.link, np.int32, "W"),
        )


def load_units(table: pa.Table, piece: Piece, spec: ReadSpec, domain_ids: Array) -> Units:
    """`domain_ids`, from the scan, gives the piece's domains their numbers in the whole census."""
    units, _ = group_rows(linked_rows(table, piece, spec, Problems()), piece, spec)
    segments = replace(units.segments, domains=domain_ids[units.segments.domains])
    return replace(units, segments=segments)


def linked_rows(table: pa.Table, piece: Piece, spec: ReadSpec, problems: Problems) -> Rows:
    rows, ids = complete_rows(table, piece, spec, problems)
    if piece.survey_rows is None:
        return rows
    if ids is not None:
        return link_by_id(rows, ids, piece.survey_rows, trim=spec.needs_links)
    return add_survey(rows, piece, spec, problems, subtract=spec.counts_hold_survey)


def group_rows(rows: Rows, piece: Piece, spec: ReadSpec) -> tuple[Units, list[list[Any]]]:
    """Units whose domains are numbered within the piece, and the labels of each further level.

    The numbers run through the piece's areas first, then through each level's labels.
    """
    units = _as_units(rows, piece, spec)
    linked = units.link >= 0
    keys = [*rows.level_codes, *(line.view(np.int32) for line in rows.lines)]
    if rows.link is not None:
        keys.append(linked)
    segment, first = _find_segments(rows.area, keys)
    length = np.diff(first, append=rows.area.size) if segment is None else np.bincount(segment)

    domains, labels, known = [rows.area[first]], [], piece.area_rows.size
    for level in spec.levels:
        places = [spec.level_columns.index(name) for name in level]
        codes = rows.level_codes[places][:, first] if places else np.zeros((0, first.size), int)
        domain, example = combine_codes(list(codes), first.size)
        domains.append(known + domain)
        known += example.size
        names = [rows.level_labels[place] for place in places]
        labels.append([tuple(map(list.__getitem__, names, codes[:, i])) for i in example])

    columns = dict(zip(spec.line_columns, rows.lines[:, first], strict=True))
    lines = np.empty((first.size, len(spec.lines)), np.float32)
    for place, line in enumerate(spec.lines):
        lines[:, place] = columns[line.text] if line.value is None else line.value
    subarea = np.zeros(first.size, np.uint64)
    if spec.subarea:
        place = spec.level_columns.index(spec.subarea)
        area_keys = piece.area_keys[rows.area[first]]
        subarea = subarea_keys(area_keys, rows.level_codes[place, first], rows.level_labels[place])
    segments = Segments(
        length=length,
        area=rows.area[first],
        subarea=subarea,
        domains=np.column_stack(domains),
        lines=lines,
        linked=linked[first],
        seen=length,
        rank=np.zeros(first.size, np.uint64),
    )
    if segment is None:
        return replace(units, segments=segments), labels
    order = np.argsort(segment.astype(np.min_scalar_type(first.size)), kind="stable")
    return units.take(order, segments), labels


def subarea_keys(area_keys: Array, codes: Array, labels: Sequence[str]) -> Array:
    """Keys that agree between files which write 7, 007 and 7.0."""
    plain = (unicodedata.normalize("NFC", label.strip()) for label in labels)
    own = label_keys(re.sub(r"^0*(\d+?)(\.0+)?$", r"\1", label) for label in plain)
    return area_keys ^ (own[codes] * np.uint64(3))  # so that a label equal to its area's counts


def _find_segments(area: Array, keys: list[Array]) -> tuple[Array | None, Array]:
    """Each row's segment (None if segments are the areas), and a row of each segment."""
    new_area = area[1:] != area[:-1]
    varying = [key for key in keys if ((key[1:] != key[:-1]) & ~new_area).any()]
    if varying:
        return combine_codes([area, *varying], area.size)
    return None, np.append(0, np.flatnonzero(new_area) + 1)[: area.size]


def _as_units(rows: Rows, piece: Piece, spec: ReadSpec) -> Units:
    weight, position, copies, totals = rows.size, rows.position, None, piece.area_totals
    if rows.count is not None:
        weight = (rows.size * rows.count).astype(np.float32)
        copies = _largest_remainder(rows.count, rows.area)
        totals = np.bincount(rows.area, copies, totals.size).astype(np.int64)
        earlier = np.cumsum(copies) - copies
        position = (earlier - earlier[np.searchsorted(rows.area, rows.area)]).astype(np.uint32)
    nothing = np.zeros(0, np.int64)
    return Units(
        segments=Segments(*[nothing] * 8),
        area_keys=piece.area_keys,
        region_keys=piece.region_keys,
        area_totals=totals,
        surveyed=piece.survey_area >= 0,
        has_subareas=spec.subarea is not None,
        x=rows.x,
        weight=weight,
        squared_weight=weight * rows.size,
        position=position,
        link=np.full(weight.size, -1, np.int32)
        if rows.link is None
        else rows.link.astype(np.int32),
        count=rows.count,
        copies=copies,
        cluster=rows.cluster,
    )


def _largest_remainder(count: Array, area: Array) -> Array:
    """Whole numbers that keep each area's rounded total."""
    whole = np.floor(count + 1e-9).astype(np.int64)
    owed = np.rint(np.bincount(area, count - whole))
    order = np.lexsort([whole - count, area])
    whole[order] += np.arange(area.size) - np.searchsorted(area, area) < owed[area]
    return whole
