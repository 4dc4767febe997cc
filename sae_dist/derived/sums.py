"""On a worker: the groups in one partition of the census, and their totals."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sae_dist.census.formats import PartitionFile
from sae_dist.census.joins import group_rows
from sae_dist.errors import InputError, listing
from sae_dist.inputs.values.columns import factorise, numbers
from sae_dist.support.arrays import Array

_MOST_LEVELS = 200


@dataclass(frozen=True)
class Averaged:
    column: str
    is_factor: bool


@dataclass(frozen=True)
class ColumnSums:
    """Arrays run over groups."""

    by_level: dict[str, Array]  # a factor's units of each level, or under "" a number's sum
    units: Array  # that have a value
    missing: Array  # rows
    faulty: int  # rows that hold text or an infinite value where a number is needed
    ends: Array | None = None  # (2, groups): a number's least and greatest


@dataclass(frozen=True)
class Sums:
    """Arrays run over groups, each of which lies in one area."""

    area: Array  # among the partition's areas
    labels: list[tuple[str, ...]]  # in the key's further columns; "" where missing
    rows: Array
    units: Array  # the rows, or the sum of their counts
    totals: dict[Averaged, ColumnSums]
    faulty_counts: int


def sum_partition(
    file: PartitionFile,
    area_rows: list[int],
    within: tuple[str, ...],
    averaged: tuple[Averaged, ...],
    count: str | None,
) -> Sums:
    table = file.read()
    keys = [factorise(table[name]) for name in within]
    group = group_rows([codes for codes, _ in keys], area_rows).astype(np.intp)
    rows = np.bincount(group)
    # Groups of one row would carry the census itself to the driver.
    if within and not count and rows.size > max(group.size / 2, len(area_rows), 100):
        raise InputError(
            f"Most census rows are alone in their group of {listing(within)}. Is that an "
            "identifier of households? Group by areas or clusters instead."
        )
    example = np.empty(rows.size, np.intp)
    example[group] = np.arange(group.size)
    spelt = [np.array([*labels, ""], object)[codes[example]] for codes, labels in keys]
    weight, faulty_counts = None, 0
    if count:
        weight, unreadable = numbers(table[count])
        wrong = (weight < 0) | np.isinf(weight)
        faulty_counts = int(wrong.sum()) + sum(unreadable.values())
        # A cell with no count is refused or left out when the census is checked.
        weight = np.where(wrong | np.isnan(weight), 0, weight).astype(float)
    units = np.bincount(group, weight).astype(float)
    return Sums(
        area=np.searchsorted(np.cumsum(area_rows), example, side="right"),
        labels=list(zip(*spelt, strict=True)) if within else [()] * rows.size,
        rows=rows,
        units=units,
        totals={
            each: _level_totals(table[each.column], each.column, group, weight, units.size)
            if each.is_factor
            else _number_totals(table[each.column], group, weight, units)
            for each in averaged
        },
        faulty_counts=faulty_counts,
    )


def _number_totals(
    column: pa.ChunkedArray, group: Array, weight: Array | None, units: Array
) -> ColumnSums:
    values, unreadable = numbers(column)
    missing, faulty = np.zeros(units.size, np.int64), sum(unreadable.values())
    counted = values.astype(float) if weight is None else np.where(weight > 0, values, np.nan)
    ends = np.full((2, units.size), np.nan)
    for end, extreme in zip(ends, (np.fmin, np.fmax), strict=True):
        extreme.at(end, group, counted)
    if values.dtype.kind == "f" and not (known := np.isfinite(values)).all():
        faulty += int(np.isinf(values).sum())
        missing = np.bincount(group[~known], minlength=units.size)
        units = np.bincount(group, known if weight is None else known * weight)
        values = np.where(known, values, 0)
    total = np.bincount(group, values if weight is None else values * weight)
    return ColumnSums({"": total}, units, missing, faulty, ends)


def _level_totals(
    column: pa.ChunkedArray, name: str, group: Array, weight: Array | None, groups: int
) -> ColumnSums:
    codes, labels = factorise(column)
    if len(labels) > _MOST_LEVELS:
        raise InputError(
            f"The census's {name!r} has over {_MOST_LEVELS} levels, too many for a share of each. "
            "Merge them, or take it out of `census_means`."
        )
    pair = (codes + 1).astype(np.intp) * groups + group
    by_level = np.bincount(pair, weight, (len(labels) + 1) * groups).reshape(-1, groups)[1:]
    missing = np.bincount(group[codes < 0], minlength=groups)
    return ColumnSums(dict(zip(labels, by_level, strict=True)), by_level.sum(axis=0), missing, 0)
