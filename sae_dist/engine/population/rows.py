"""On a worker: turn a piece of the store into the model's rows, and note what is wrong in it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np
import pyarrow as pa

from sae_dist.census.formats import PartitionFile
from sae_dist.engine.population.spec import ReadSpec
from sae_dist.inputs.formula.expressions import Labelled
from sae_dist.inputs.values.columns import factorise, numbers
from sae_dist.kernels.random import label_keys
from sae_dist.support.arrays import Array

_ROUNDING = 2e-7  # one file may hold a column in single precision


@dataclass(frozen=True)
class SurveyRows:
    """The survey's rows in a piece's areas, to be found in the census or added to it."""

    places: Array  # in the whole survey
    area: Array  # among the piece's areas
    table: pa.Table


@dataclass(frozen=True)
class Piece:
    """What one task reads: a partition, or in a census of counts all those that share an area."""

    files: list[PartitionFile]
    first_area: int
    offset: int
    area_rows: Array
    area_totals: Array  # the stored rows of each whole area
    area_keys: Array
    unlabelled: Array  # areas that hold the rows whose area is missing
    survey_area: Array  # each area's place among the survey's, or -1
    survey_rows: SurveyRows | None
    region_keys: Array  # (levels of regions, areas), with no levels until the scan has found them

    @property
    def description(self) -> str:
        return f"partition {', '.join(file.path for file in self.files)}"


@dataclass
class Problems:
    """Counts of faulty rows. They add up over pieces, and hold no row's values."""

    incomplete: Counter[str] = field(default_factory=Counter)  # one entry: rows in all
    missing: Counter[tuple[str, int]] = field(default_factory=Counter)  # by column and area
    not_numbers: Counter[tuple[str, str]] = field(default_factory=Counter)  # by column and text
    unseen: Counter[tuple[str, str]] = field(default_factory=Counter)  # by column and level
    not_positive: Counter[str] = field(default_factory=Counter)  # by column
    not_finite: Counter[str] = field(default_factory=Counter)  # by term
    overdrawn: Counter[int] = field(default_factory=Counter)  # survey rows beyond their count
    beyond: Counter[tuple[str, int]] = field(default_factory=Counter)  # `ranges`, likewise by area
    far_beyond: Counter[str] = field(default_factory=Counter)  # by more than the range's width

    def add(self, other: Self) -> None:
        for entry in fields(self):
            getattr(self, entry.name).update(getattr(other, entry.name))


@dataclass(frozen=True)
class Rows:
    """Rows in order of area. Every array's last axis runs over them."""

    area: Array  # among the piece's areas
    position: Array  # within the whole area
    x: Array  # conditioned
    size: Array
    count: Array | None
    lines: Array  # (line columns, rows)
    level_codes: Array  # (level columns, rows)
    link: Array | None  # each row's place in the piece's survey rows, or -1
    level_labels: list[list[str]]
    cluster: Array | None  # a code for its label

    def take(self, rows: Array) -> Self:
        taken: dict[str, Any] = {
            name: np.take(value, rows, axis=-1) if isinstance(value, np.ndarray) else value
            for name, value in vars(self).items()
        }
        return type(self)(**taken)


def read_table(files: Sequence[PartitionFile]) -> pa.Table:
    # A column with no gap in one partition is stored there as one that can have none.
    return pa.concat_tables([file.read() for file in files], promote_options="default")


def complete_rows(
    table: pa.Table, piece: Piece, spec: ReadSpec, problems: Problems
) -> tuple[Rows, pa.ChunkedArray | None]:
    """The piece's complete rows, ready for the model, and their `unit_id`."""
    area = np.repeat(np.arange(piece.area_rows.size), piece.area_rows)
    first_rows = (np.cumsum(piece.area_rows) - piece.area_rows - piece.offset).astype(np.uint32)
    position = np.arange(area.size, dtype=np.uint32) - np.repeat(first_rows, piece.area_rows)
    names = spec.number_columns + spec.label_columns
    stored = {name: table[spec.stored_names.get(name, name)] for name in names}
    values, labelled = parsed(stored, spec, problems)
    ids = table[spec.unit_id] if spec.unit_id else None

    gaps = {name: codes < 0 for name, (codes, _) in labelled.items() if stored[name].null_count}
    for name, column in values.items():
        if column.dtype.kind == "f" and np.isnan(column.max()):
            gaps[name] = np.isnan(column)
    if piece.unlabelled.any():
        gaps[""] = piece.unlabelled[area]
    for name, gap in gaps.items():
        counts = np.bincount(area[gap])
        for local in np.flatnonzero(counts):
            problems.missing[name, piece.first_area + int(local)] = int(counts[local])
    unwanted = list(gaps.values())
    if gaps:
        problems.incomplete["rows"] = int(np.any(unwanted, axis=0).sum())
    if spec.count:
        unwanted.append(values[spec.count] == 0)  # a count of 0 stands for nobody
    if unwanted:
        kept = ~np.any(unwanted, axis=0)
        area, position = area[kept], position[kept]
        ids = None if ids is None else ids.filter(kept)
        values = {name: column[kept] for name, column in values.items()}
        labelled = {name: (codes[kept], labels) for name, (codes, labels) in labelled.items()}
    if not spec.holds_in_range:
        _count_beyond(values, area, piece, spec, problems)
    return make_rows(area, position, values, labelled, spec, problems), ids


def _count_beyond(
    values: dict[str, Array], area: Array, piece: Piece, spec: ReadSpec, problems: Problems
) -> None:
    for name, (low, high) in spec.ranges.items():
        column = values[name]
        slack = _ROUNDING * max(-low, high) if column.dtype.kind == "f" else 0.0
        rows = np.flatnonzero((column < low - slack) | (column > high + slack))
        for local, count in zip(*np.unique(area[rows], return_counts=True), strict=True):
            problems.beyond[name, piece.first_area + int(local)] = int(count)
        away = np.abs(column[rows] - (low + high) / 2)
        problems.far_beyond[name] = int(np.count_nonzero(away > 1.5 * (high - low)))


def parsed(
    columns: dict[str, pa.ChunkedArray], spec: ReadSpec, problems: Problems
) -> tuple[dict[str, Array], dict[str, Labelled]]:
    values = {}
    for name in spec.number_columns:
        values[name], unreadable = numbers(columns[name])
        problems.not_numbers.update({(name, text): rows for text, rows in unreadable.items()})
    return values, {name: factorise(columns[name]) for name in spec.label_columns}


def make_rows(
    area: Array,
    position: Array,
    values: dict[str, Array],
    labelled: dict[str, Labelled],
    spec: ReadSpec,
    problems: Problems,
) -> Rows:
    rows = area.size
    for design in spec.designs:
        problems.unseen |= design.unseen_levels(labelled)
    for name in filter(None, [*spec.positive_columns, spec.count]):
        if rows and not 0 < values[name].min() <= values[name].max() < np.inf:
            problems.not_positive[name] = int(np.sum((values[name] <= 0) | np.isinf(values[name])))
    width, own = len(spec.terms) + len(spec.bending or ()), len(spec.conditioning)
    x, covariates = np.empty((width, rows), np.float32), dict(values)
    for name, (low, high) in spec.ranges.items() if spec.holds_in_range and rows else ():
        if values[name].min() < low or values[name].max() > high:
            covariates[name] = np.clip(values[name], low, high, dtype=float)
    spec.conditioning.fill(x[:own], spec.design.evaluated(covariates, labelled))
    if spec.bending:
        spec.fill_bending(x)
    cluster = None
    if spec.cluster:
        codes, labels = labelled[spec.cluster]
        cluster = label_keys(labels).astype(np.uint32)[codes]
    if spec.scale_design:
        spec.scale_conditioning.fill(x[own:], spec.scale_design.evaluated(values, labelled))

    def stack(columns: list[Array], dtype: type) -> Array:
        return np.array(columns, dtype).reshape(len(columns), rows)

    return Rows(
        area=area,
        position=position,
        x=x,
        size=values[spec.size].astype(np.float32) if spec.size else np.ones(rows, np.float32),
        count=values[spec.count].astype(float) if spec.count else None,
        lines=stack([values[name] for name in spec.line_columns], np.float32),
        level_codes=stack([labelled[name][0] for name in spec.level_columns], np.int32),
        link=None,
        level_labels=[labelled[name][1] for name in spec.level_columns],
        cluster=cluster,
    )
