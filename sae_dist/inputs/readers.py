"""The one way in: any file or DataFrame, as Arrow tables of bounded size."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as parquet

from sae_dist.errors import InputError
from sae_dist.inputs.delimited import read_delimited
from sae_dist.inputs.files import SourceFile
from sae_dist.inputs.frames import frame_chunks
from sae_dist.inputs.headers import respell_names, tidy_names
from sae_dist.inputs.marks import Marks
from sae_dist.inputs.missing_codes import blank, declared_missing
from sae_dist.inputs.reading import Reading, Request, chunk_rows
from sae_dist.inputs.statistical import read_spss_or_sas, read_stata
from sae_dist.inputs.unpacking import open_seekable
from sae_dist.inputs.value_labels import show_labels
from sae_dist.inputs.workbooks import read_excel, read_r
from sae_dist.storage.access import attempt, is_damage, reaching

Made = TypeVar("Made")

# The formats that have a use for each option.
_USERS = {
    "encoding": {"csv", "stata", "spss", "sas", "r"},
    "separator": {"csv"},
    "decimal": {"csv", "excel"},
    "header_row": {"csv", "excel"},
    "sheet": {"excel", "r"},
}


def read_file(
    file: SourceFile, request: Request, use: Callable[[Iterator[pa.Table], Reading], Made]
) -> tuple[Made, Reading]:
    """Give `use` the file's rows in order. Untyped columns come as text.

    `use` is called afresh after a passing error, and if late rows show that the marks in early
    numbers were misjudged.
    """
    return attempt(file.name, "read", lambda: _read_file(file, request, use))


def _read_file(
    file: SourceFile, request: Request, use: Callable[[Iterator[pa.Table], Reading], Made]
) -> tuple[Made, Reading]:
    settled = None
    while True:
        reading = Reading(file, request, {"format": file.format})
        marks = Marks(reading, settled)
        made = use(_chunks(reading, marks), reading)
        if marks.finish() or settled:
            return made, reading
        settled = marks.decimals()


def read_chunks(file: SourceFile) -> Iterator[pa.Table]:
    """For a look at the first rows, with every option detected and nothing verified."""
    reading = Reading(file, Request(prefix=None))
    with reaching(file.name, "read"):
        for table in _chunks(reading, Marks(reading)):
            yield show_labels(table, reading.value_labels)


def read_frame(frame: pd.DataFrame, request: Request) -> Iterator[pa.Table]:
    for table in frame_chunks(frame):
        table = table.rename_columns(respell_names(table.column_names, request.areas))
        missing = declared_missing(table.column_names, request, "the DataFrame")
        yield blank(table, missing, by_value=True)


def refuse_idle_options(sources: Iterable[object], request: Request) -> None:
    formats = {source.format for source in sources if isinstance(source, SourceFile)}
    for option in request.options.given().keys() & _USERS.keys():
        if not formats & _USERS[option]:
            raise InputError(
                f"`{request.prefix}{option}` is for {' and '.join(sorted(_USERS[option]))} files, "
                "and none is read. Remove it."
            )


def _chunks(reading: Reading, marks: Marks) -> Iterator[pa.Table]:
    file, rows = reading.file, 0
    for table in _gather(_guarded(reading)):
        names = respell_names(table.column_names, reading.request.areas)
        for old, new in zip(table.column_names, names, strict=True):
            if old != new and old in reading.untyped:
                reading.untyped.add(new)
            if old != new and old in reading.value_labels:
                reading.value_labels[new] = reading.value_labels.pop(old)
        table = table.rename_columns(names)
        if file.format in ("csv", "excel"):
            table = _without_empty_rows(table, reading)
        keys = respell_names(list(file.folder_keys), [*names, *reading.request.areas])
        for name, value in zip(keys, file.folder_keys.values(), strict=True):
            if name not in names:
                folder = pa.repeat(pa.scalar(value, pa.string()), len(table))
                table = table.append_column(name, folder)
            # A file may hold its folder's key as well, with a type.
            if table[name].type == pa.string():
                reading.untyped.add(name)
        if len(table):
            missing = declared_missing(table.column_names, reading.request, file.name)
            table = marks.rewrite(blank(table, missing, by_value=False), rows)
            yield blank(table, missing, by_value=True)
        rows += len(table)
    reading.detected["rows"] = rows


def _guarded(reading: Reading) -> Iterator[pa.Table]:
    name = reading.file.name
    try:
        yield from _READERS[reading.file.format](reading)
    except (InputError, ImportError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    # Decoders report damage in many ways, Rust's panics among them, and may quote a row.
    except BaseException as error:
        if not is_damage(error):
            raise
        reason = getattr(error, "strerror", None) or type(error).__name__
        raise InputError(
            f"Cannot read {name}: it is damaged, cut short or not the format that its name says "
            f"({reason})."
        ) from None


def _gather(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    held: list[pa.Table] = []
    rows = 0
    for table in tables:
        if held and table.schema != held[0].schema:
            yield _emptied(held)
            rows = 0
        held.append(table)
        rows += len(table)
        if rows >= chunk_rows(table.num_columns):
            yield _emptied(held)
            rows = 0
    if rows:
        yield _emptied(held)


def _emptied(tables: list[pa.Table]) -> pa.Table:
    whole = pa.concat_tables(tables)
    tables.clear()
    return whole


def _without_empty_rows(table: pa.Table, reading: Reading) -> pa.Table:
    empty = None
    for column in table.columns:
        gaps = column.is_null()
        if column.type == pa.string():
            gaps = pc.utf8_is_space(column).fill_null(True)
        empty = gaps if empty is None else pc.and_(empty, gaps)
        if not pc.any(empty).as_py():
            return table
    reading.detected["empty_rows"] = reading.detected.get("empty_rows", 0) + pc.sum(empty).as_py()
    return table.filter(pc.invert(empty))


def _read_parquet(reading: Reading) -> Iterator[pa.Table]:
    with open_seekable(reading.file) as stream:
        file = parquet.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
        own = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
        names = tidy_names(own, reading.file.name)
        rows = min(32_768, chunk_rows(len(names)))
        for batch in file.iter_batches(rows, columns=own, use_threads=False):
            yield pa.table(batch.columns, names)


def _read_feather(reading: Reading) -> Iterator[pa.Table]:
    with open_seekable(reading.file) as stream:
        file = pa.ipc.open_file(stream, options=pa.ipc.IpcReadOptions(use_threads=False))
        own = [name for name in file.schema.names if not name.startswith("__index_level_")]
        names = tidy_names(own, reading.file.name)
        for number in range(file.num_record_batches):
            batch = file.get_batch(number)
            batch.validate(full=True)  # Arrow trusts what it maps
            yield pa.table(batch.select(own).columns, names)


_READERS: dict[str, Callable[[Reading], Iterator[pa.Table]]] = {
    "csv": read_delimited,
    "parquet": _read_parquet,
    "feather": _read_feather,
    "stata": read_stata,
    "spss": read_spss_or_sas,
    "sas": read_spss_or_sas,
    "excel": read_excel,
    "r": read_r,
}
