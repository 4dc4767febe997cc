"""The two steps of an external sort by area, both of which run on workers.

First each chunk of a source is typed, sorted and spilled. Then each partition takes its stretch
from every spill. Both sorts are stable, so an area keeps the source's order of rows.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sae_dist.arrays import Array
from sae_dist.census.formats import digest, write_partition
from sae_dist.inputs import kinds
from sae_dist.inputs.columns import combine_codes, is_text, require_columns
from sae_dist.inputs.files import SourceFile, open_filesystem, public_url
from sae_dist.inputs.readers import frame_chunks, read_chunks

# Joins the labels of a crossed area. It sorts before any character that a label holds.
SEPARATOR = "\0"
MOST_LEVELS = 10_000
_BATCH_ROWS = 2048


@dataclass(frozen=True)
class SpilledColumn:
    kind: kinds.Kind
    type: pa.DataType
    respelt: bool


@dataclass(frozen=True)
class Spill:
    url: str
    source: str
    columns: dict[str, SpilledColumn]

    def area_rows(self) -> pa.Table:
        """The spill's area keys, ascending, and the rows of each."""
        filesystem, path = open_filesystem(f"{self.url}.areas")
        return pa.ipc.open_file(filesystem.cat_file(path)).read_all()


@dataclass(frozen=True)
class WrittenColumn:
    digest: str
    missing: int
    levels: list[str] | None


def spill_source(
    source: SourceFile | pd.DataFrame, url: str, area: Sequence[str], as_text: frozenset[str]
) -> list[Spill]:
    """Spill a file or frame to `url`-0, `url`-1 and so on. Columns in `as_text` stay unparsed."""
    is_file = isinstance(source, SourceFile)
    name = public_url(source.url) if is_file else "The census"
    spills = []
    for number, chunk in enumerate(read_chunks(source) if is_file else frame_chunks(source)):
        require_columns(chunk.column_names, area, name)
        typed = {}
        for title, column in zip(chunk.column_names, chunk.columns, strict=True):
            # A Parquet file may hold its folder's key as well, with a type.
            from_folder = is_file and title in source.folder_keys and column.type == pa.string()
            if not is_file or (source.is_parquet and not from_folder):
                typed[title] = kinds.from_typed(column)
            elif title in as_text:
                typed[title] = kinds.as_text(column)
            else:
                typed[title] = kinds.from_text(column, is_key=title in area)
        table = pa.table({title: column.values for title, column in typed.items()})
        table, area_rows = _sort_by_area(table, area)
        _write_arrow(f"{url}-{number}", table, _BATCH_ROWS)
        _write_arrow(f"{url}-{number}.areas", area_rows, None)
        columns = {k: SpilledColumn(c.kind, c.values.type, c.respelt) for k, c in typed.items()}
        spills.append(Spill(f"{url}-{number}", name, columns))
    return spills


def assemble_partition(
    url: str, spills: Sequence[str], starts: Array, stops: Array, schema: pa.Schema, area: list[str]
) -> dict[str, WrittenColumn]:
    stretches = (
        _read_rows(spill, int(start), int(stop))
        for spill, start, stop in zip(spills, starts, stops, strict=True)
        if start < stop
    )
    parts = [
        pa.table([kinds.convert(part[f.name], f.type) for f in schema], schema.names)
        for part in _merge_alike(stretches)
    ]
    table = pa.concat_tables(parts)
    del parts
    table, _ = _sort_by_area(table, area)
    write_partition(url, table)
    return {
        name: WrittenColumn(digest(column), column.null_count, _few_levels(column))
        for name, column in zip(table.column_names, table.columns, strict=True)
    }


def _sort_by_area(table: pa.Table, area: Sequence[str]) -> tuple[pa.Table, pa.Table]:
    encoded = [
        table[name].combine_chunks().dictionary_encode(null_encoding="encode") for name in area
    ]
    group, first = combine_codes([column.indices.to_numpy() for column in encoded], len(table))
    labels = [_labels(table[name].take(first)).fill_null("") for name in area]
    keys = pc.binary_join_element_wise(*labels, SEPARATOR)
    ascending = pc.sort_indices(keys).to_numpy()
    rank = np.argsort(ascending).astype(np.min_scalar_type(first.size))[group]
    area_rows = pa.table({"key": keys.take(ascending), "rows": np.bincount(rank)})
    return table.take(np.argsort(rank, kind="stable")), area_rows


def _labels(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return kinds.convert(column, pa.string())


def _few_levels(column: pa.ChunkedArray) -> list[str] | None:
    if not is_text(column):
        return None
    distinct = column.unique().drop_null()
    return distinct.to_pylist() if len(distinct) <= MOST_LEVELS else None


def _merge_alike(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Join neighbours of one schema, a few at a time, which also frees their batches."""
    for _, run in groupby(enumerate(tables), lambda item: (item[0] // 64, item[1].schema)):
        yield pa.concat_tables([table for _, table in run]).combine_chunks()


def _write_arrow(url: str, table: pa.Table, batch_rows: int | None) -> None:
    filesystem, path = open_filesystem(url)
    with (
        filesystem.open(path, "wb") if "://" in url else pa.OSFile(path, "wb") as stream,
        pa.ipc.new_file(stream, table.schema) as writer,
    ):
        writer.write_table(table.combine_chunks(), batch_rows)


def _read_rows(url: str, start: int, stop: int) -> pa.Table:
    filesystem, path = open_filesystem(url)
    first, last = start // _BATCH_ROWS, (stop - 1) // _BATCH_ROWS
    with filesystem.open(path, "rb") if "://" in url else pa.OSFile(path) as stream:
        reader = pa.ipc.open_file(stream, options=pa.ipc.IpcReadOptions(use_threads=False))
        batches = [reader.get_batch(number) for number in range(first, last + 1)]
    return pa.Table.from_batches(batches).slice(start - first * _BATCH_ROWS, stop - start)
