"""The two steps of an external sort by area, both of which run on workers.

First each chunk of a source is typed, sorted and spilled. Then each partition takes its stretch
from every spill. Both sorts are stable, so an area keeps the source's order of rows.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sae_dist.census.formats import digest, open_arrow, write_partition
from sae_dist.inputs.files.finding import SourceFile
from sae_dist.inputs.formats.headers import respell_names, respellings
from sae_dist.inputs.formats.readers import read_file, read_frame
from sae_dist.inputs.formats.reading import Reading, ReadRequest
from sae_dist.inputs.values import kinds
from sae_dist.inputs.values.columns import combine_codes, distinct_values, is_text, require_columns
from sae_dist.inputs.values.marks import first_text
from sae_dist.inputs.values.missing_codes import CodeCounts, extremes
from sae_dist.inputs.values.regions import Agreement, Region
from sae_dist.storage.access import attempt, open_filesystem
from sae_dist.support.arrays import Array

# Joins the labels of a crossed area. It sorts before any character that a label holds.
SEPARATOR = "\0"
_MOST_LEVELS, _MOST_VALUES = 10_000, 1000  # that a manifest lists, of text and of whole numbers
_BATCH_ROWS = 8192


@dataclass(frozen=True)
class SpilledColumn:
    kind: kinds.Kind
    type: pa.DataType
    respelt: bool
    places: frozenset[int]
    padded: bool
    text_at: str | None


@dataclass(frozen=True)
class Spill:
    url: str = field(repr=False)
    columns: dict[str, SpilledColumn]

    def area_rows(self) -> pa.Table:
        """The spill's area keys, ascending, and the rows of each."""
        filesystem, path = open_filesystem(f"{self.url}.areas")
        content = attempt(self.url, "read", lambda: filesystem.cat_file(path))
        return pa.ipc.open_file(content).read_all()


@dataclass(frozen=True)
class SpilledSource:
    spills: list[Spill]
    region: Region
    reading: Reading | None  # of a file


@dataclass(frozen=True)
class SpillPlan:
    """How to read every source. All but `request` and `alone` come from an earlier pass."""

    request: ReadRequest
    alone: bool  # there is no other file to agree with
    as_text: frozenset[str] = frozenset()
    agreement: Agreement = field(default_factory=Agreement)


@dataclass(frozen=True)
class WrittenColumn:
    digest: str
    missing: int
    distinct: list[str] | None
    extremes: CodeCounts


def spill_source(source: SourceFile | pd.DataFrame, url: str, plan: SpillPlan) -> SpilledSource:
    """Spill a file or frame to `url`-0, `url`-1 and so on."""
    if isinstance(source, SourceFile):
        return read_file(source, plan.request, partial(_spill, url=url, plan=plan))[0]
    return _spill(read_frame(source, plan.request), None, url, plan)


def _spill(
    chunks: Iterator[pa.Table], reading: Reading | None, url: str, plan: SpillPlan
) -> SpilledSource:
    area, rows = plan.request.areas, 0
    region, spills = Region.of(reading), list[Spill]()
    for chunk in chunks:
        names = chunk.column_names
        require_columns(names, area, region.name)
        shared = respellings(names, plan.agreement.names)
        texts = {own for own, name in shared.items() if name in plan.as_text}
        chunk = plan.agreement.apply(chunk, reading)
        typed = kinds.type_columns(chunk, reading.untyped if reading else (), area, texts)
        region.add(typed, alone=plan.alone)
        columns = {}
        for name, c in typed.items():
            place = first_text(c.values) if reading and c.kind == kinds.Kind.TEXT else None
            at = None if place is None else f"row {rows + place + 1:,} of {region.name}"
            columns[name] = SpilledColumn(c.kind, c.values.type, c.respelt, c.places, c.padded, at)
        rows += len(chunk)
        table = pa.table({name: column.values for name, column in typed.items()})
        del chunk, typed
        table, area_rows = _sort_by_area(table, area)
        spills.append(Spill(f"{url}-{len(spills)}", columns))
        _write_arrow(spills[-1].url, table, _BATCH_ROWS)
        _write_arrow(f"{spills[-1].url}.areas", area_rows, None)
    pa.default_memory_pool().release_unused()  # or it stays with this thread
    return SpilledSource(spills, region, reading)


def assemble_partition(
    url: str, spills: Sequence[str], starts: Array, stops: Array, schema: pa.Schema, area: list[str]
) -> dict[str, WrittenColumn]:
    stretches = (
        _read_rows(spill, int(start), int(stop))
        for spill, start, stop in zip(spills, starts, stops, strict=True)
        if start < stop
    )
    table = pa.concat_tables([_conform(part, schema) for part in _merge_alike(stretches)])
    table, _ = _sort_by_area(table, area)
    pa.default_memory_pool().release_unused()
    write_partition(url, table)
    return {name: _describe(table[name]) for name in table.column_names}


def _conform(part: pa.Table, schema: pa.Schema) -> pa.Table:
    part = part.rename_columns(respell_names(part.column_names, schema.names))
    return pa.table([kinds.convert(part[f.name], f.type) for f in schema], schema.names)


def _sort_by_area(table: pa.Table, area: Sequence[str]) -> tuple[pa.Table, pa.Table]:
    encoded = [table[n].combine_chunks().dictionary_encode(null_encoding="encode") for n in area]
    group, first = combine_codes([column.indices.to_numpy() for column in encoded], len(table))
    labels = [kinds.convert(table[name].take(first), pa.string()).fill_null("") for name in area]
    keys = pc.binary_join_element_wise(*labels, SEPARATOR)
    ascending = pc.sort_indices(keys).to_numpy()
    rank = np.argsort(ascending).astype(np.min_scalar_type(first.size))[group]
    area_rows = pa.table({"key": keys.take(ascending), "rows": np.bincount(rank)})
    order = np.argsort(rank, kind="stable")
    return pc.take(table, order, boundscheck=False), area_rows


def most_listed(held: pa.DataType) -> int:
    return _MOST_LEVELS if pa.types.is_string(held) else _MOST_VALUES


def _describe(column: pa.ChunkedArray) -> WrittenColumn:
    is_listed = is_text(column) or pa.types.is_integer(column.type)
    distinct = distinct_values(column, most_listed(column.type)) if is_listed else None
    return WrittenColumn(digest(column), column.null_count, distinct, extremes(column))


def _merge_alike(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Join neighbours of one schema, a few at a time, which also frees their batches."""
    for _, run in groupby(enumerate(tables), lambda item: (item[0] // 64, item[1].schema)):
        yield pa.concat_tables([table for _, table in run]).combine_chunks()


def _write_arrow(url: str, table: pa.Table, batch_rows: int | None) -> None:
    filesystem, path = open_filesystem(url)

    def write() -> None:
        with (
            filesystem.open(path, "wb") if "://" in url else pa.OSFile(path, "wb") as stream,
            pa.ipc.new_file(stream, table.schema) as writer,
        ):
            writer.write_table(table.combine_chunks(), batch_rows)

    attempt(url, "write", write)


def _read_rows(url: str, start: int, stop: int) -> pa.Table:
    first, last = start // _BATCH_ROWS, (stop - 1) // _BATCH_ROWS

    def read() -> list[pa.RecordBatch]:
        with open_arrow(url) as stream:
            reader = pa.ipc.open_file(stream, options=pa.ipc.IpcReadOptions(use_threads=False))
            return [reader.get_batch(number) for number in range(first, last + 1)]

    batches = attempt(url, "read", read)
    return pa.Table.from_batches(batches).slice(start - first * _BATCH_ROWS, stop - start)
