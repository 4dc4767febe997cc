"""Columns that a partition gains when a worker reads it. The store itself is never changed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sae_dist.census.formats import PartitionFile
from sae_dist.inputs.values.columns import combine_codes, factorise, is_text
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Join:
    """A table of values for groups of rows. A partition's groups are those of `group_rows`."""

    within: tuple[str, ...]  # the key's columns, but for those that make the areas
    table: pa.Table
    rows: list[Array]  # for each partition, its groups' rows in `table`; -1 for none

    def slice(self, partition: int, names: Sequence[str]) -> pa.Table:
        """A row for each group of one partition."""
        return take_rows(self.table.select(names), self.rows[partition])


@dataclass(frozen=True)
class JoinedFile(PartitionFile):
    area_rows: list[int]
    slices: tuple[tuple[tuple[str, ...], pa.Table], ...]  # each join's `within` and slice
    wanted: tuple[str, ...]  # `columns` may also hold keys that nobody asked for

    def read(self) -> pa.Table:
        stored = super().read()
        columns = dict(zip(stored.column_names, stored.columns, strict=True))
        for within, values in self.slices:
            group = group_rows([factorise(columns[name])[0] for name in within], self.area_rows)
            for name, column in zip(values.column_names, values.columns, strict=True):
                compact = column.dictionary_encode() if is_text(column) else column
                columns[name] = compact.take(group)
        return pa.table({name: columns[name] for name in self.wanted})


def group_rows(codes: Sequence[Array], area_rows: Sequence[int]) -> Array:
    """Number a partition's rows by their area crossed with these codes."""
    area = np.repeat(np.arange(len(area_rows), dtype=np.int32), area_rows)
    return combine_codes([area, *codes], area.size)[0] if codes else area


def take_rows(table: pa.Table, rows: Array) -> pa.Table:
    """Those rows of a table, with missing values for -1."""
    return table.take(pa.array(rows, mask=rows < 0))
