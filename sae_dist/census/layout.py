"""Decide a store's column types and descriptions, and where its partitions begin and end."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sae_dist.census.manifest import ColumnInfo
from sae_dist.census.spills import Spill, SpilledColumn, WrittenColumn, most_listed
from sae_dist.inputs.values.kinds import Kind
from sae_dist.inputs.values.missing_codes import likely_codes
from sae_dist.inputs.values.regions import Agreement
from sae_dist.support.arrays import Array


class Span(NamedTuple):
    """The rows of one partition."""

    first_area: int
    area_rows: list[int]
    offset: int = 0


def common_type(column: Sequence[SpilledColumn]) -> pa.DataType:
    chunks = [chunk for chunk in column if chunk.kind != Kind.EMPTY]
    # 101.10 beside 101.1 may be two codes. Text loses nothing if they are one number.
    if any(chunk.padded for chunk in chunks) and len(decimal_places(chunks)) > 1:
        return pa.string()
    kind = max((chunk.kind for chunk in chunks), default=Kind.TEXT)
    if kind == Kind.INTEGER:
        return max((chunk.type for chunk in chunks), key=lambda type: type.bit_width)
    if kind == Kind.REAL:
        single = (pa.float32(), pa.int8(), pa.int16())
        return pa.float32() if all(chunk.type in single for chunk in chunks) else pa.float64()
    return pa.string()


def describe(
    field: pa.Field,
    written: Sequence[dict[str, WrittenColumn]],
    chunks: Sequence[SpilledColumn],
    agreement: Agreement,
) -> ColumnInfo:
    parts, is_text = [part[field.name] for part in written], pa.types.is_string(field.type)
    distinct = sorted({value for part in parts for value in part.distinct or ()})
    listed = all(part.distinct is not None for part in parts)
    listed &= len(distinct) <= most_listed(field.type)
    padded = pa.types.is_floating(field.type) and any(chunk.padded for chunk in chunks)
    return ColumnInfo(
        type=str(field.type),
        missing=sum(part.missing for part in parts),
        levels=distinct if listed and is_text else None,
        values=distinct if listed and not is_text else None,
        value_labels=agreement.value_labels.get(field.name),
        decimals=max(decimal_places(chunks)) if padded else None,
        likely_codes=likely_codes([part.extremes for part in parts]),
        ambiguous=agreement.ambiguous.get(field.name),
        text_at=next((chunk.text_at for chunk in chunks if chunk.text_at), None),
        cautions=agreement.cautions.get(field.name, {}),
    )


def decimal_places(column: Sequence[SpilledColumn]) -> set[int]:
    return {places for chunk in column for places in chunk.places}


def count_areas(spills: Sequence[Spill]) -> tuple[pa.Array, Array]:
    """All area keys, ascending, and the rows of each."""
    totals = spills[0].area_rows()
    for spill in spills[1:]:
        both = pa.concat_tables([totals, spill.area_rows()])
        totals = both.group_by("key", use_threads=False).aggregate([("rows", "sum")])
        totals = totals.rename_columns(["key", "rows"])
    totals = totals.sort_by("key")
    return totals["key"].combine_chunks(), totals["rows"].to_numpy()


def plan_partitions(area_rows: Array, most_rows: int) -> list[Span]:
    """Small areas share a partition. A large one is cut evenly into partitions of its own."""
    total = int(area_rows.sum())
    aim = total / math.ceil(total / most_rows)
    spans: list[Span] = []
    room = 0
    for area, rows in enumerate(area_rows.tolist()):
        if rows > most_rows:
            pieces = math.ceil(rows / most_rows)
            cuts = [rows * piece // pieces for piece in range(pieces + 1)]
            spans += [Span(area, [cuts[i + 1] - cuts[i]], cuts[i]) for i in range(pieces)]
            room = 0
        elif rows <= room and most_rows - room < aim:
            spans[-1].area_rows.append(rows)
            room -= rows
        else:
            spans.append(Span(area, [rows]))
            room = most_rows - rows
    return spans


def cut_spills(spills: Sequence[Spill], keys: pa.Array, spans: Sequence[Span]) -> Array:
    """Partition p takes rows cuts[s, p] to cuts[s, p + 1] of spill s."""
    area = np.array([span.first_area for span in spans])
    offset = np.array([span.offset for span in spans])
    earlier = np.zeros(len(keys), np.int64)
    cuts = np.empty((len(spills), len(spans) + 1), np.int64)
    for row, spill in zip(cuts, spills, strict=True):
        table, rows = spill.area_rows(), np.zeros(len(keys), np.int64)
        rows[pc.index_in(table["key"], keys).to_numpy()] = table["rows"].to_numpy()
        row[:-1] = (np.cumsum(rows) - rows)[area] + np.clip(offset - earlier[area], 0, rows[area])
        row[-1] = rows.sum()
        earlier += rows
    return cuts
