"""The one way in: any file or DataFrame, as Arrow tables of bounded size."""

import pkgutil
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import pandas as pd
import pyarrow as pa

from sae_dist.errors import InputError
from sae_dist.inputs.files.source import SourceFile, is_part
from sae_dist.inputs.formats.failures import explained
from sae_dist.inputs.formats.frames import frame_chunks
from sae_dist.inputs.formats.headers import respell_names, respellings
from sae_dist.inputs.formats.other_rows import records
from sae_dist.inputs.formats.reading import Reading, ReadRequest, chunk_rows
from sae_dist.inputs.values.marks import Marks
from sae_dist.inputs.values.missing_codes import blank, declared_missing
from sae_dist.inputs.values.value_labels import show_labels
from sae_dist.storage.access import attempt, is_damage, raise_alone, reaching

Made = TypeVar("Made")

# A reader is imported only for a file of its format, as some of their libraries are slow to load.
_READERS = {
    "csv": "delimited:read_delimited",
    "parquet": "arrow_files:read_parquet",
    "feather": "arrow_files:read_feather",
    "zarr": "zarr_groups:read_zarr",
    "stata": "statistical.stata:read_stata",
    "spss": "statistical.spss:read_spss",
    "sas": "statistical.sas:read_sas",
    "excel": "workbooks:read_excel",
    "r": "statistical.r:read_r",
}
# The formats that have a use for each option.
_USERS = {
    "encoding": {"csv", "stata", "spss", "sas", "r", "zarr"},
    "separator": {"csv"},
    "decimal": {"csv", "excel"},
    "header_row": {"csv", "excel"},
    "sheet": {"excel", "r", "stata", "sas"},
}


def read_file(
    file: SourceFile, request: ReadRequest, use: Callable[[Iterator[pa.Table], Reading], Made]
) -> tuple[Made, Reading]:
    """Give `use` the file's rows in order. Untyped columns come as text.

    `use` is called afresh after a passing error, and if late rows show that the marks in early
    numbers were misjudged.
    """

    def read(settled: dict[str, str | None] | None = None) -> tuple[Made, Reading]:
        reading = Reading(file, request, {"format": file.format})
        marks = Marks(reading, settled)
        made = use(_chunks(reading, marks), reading)
        if marks.finish() or settled:
            return made, reading
        del made  # it may be all the rows
        return read(marks.decimals())

    return attempt(file.name, "read", read)


def read_chunks(file: SourceFile) -> Iterator[pa.Table]:
    """For a look at the first rows, with every option detected and nothing verified."""
    reading = Reading(file, ReadRequest(prefix=None))
    with reaching(file.name, "read"):
        for table in _chunks(reading, Marks(reading)):
            yield show_labels(table, reading.value_labels)


def read_frame(frame: pd.DataFrame, request: ReadRequest) -> Iterator[pa.Table]:
    for table in frame_chunks(frame):
        table = table.rename_columns(respell_names(table.column_names, request.areas))
        missing = declared_missing(table.column_names, request, "the DataFrame")
        yield blank(table, missing, by_value=True)


def refuse_idle_options(sources: Iterable[object], request: ReadRequest) -> None:
    formats = {source.format for source in sources if isinstance(source, SourceFile)}
    for option in request.options.given().keys() & _USERS.keys():
        if not formats & _USERS[option]:
            raise InputError(
                f"`{request.prefix}{option}` is for {', '.join(sorted(_USERS[option]))} files, "
                "and none is read. Remove it."
            )


def _chunks(reading: Reading, marks: Marks) -> Iterator[pa.Table]:
    file, rows = reading.file, 0
    reading.warnings += file.warnings
    if file.passed_over:
        reading.detected["passed_over"] = file.passed_over
    tables = (_respelt(table, reading) for table in _gather(_guarded(reading)))
    for table in records(tables, reading) if file.format in ("csv", "excel") else tables:
        if file.copy_of and len(table):
            raise InputError(
                f"{file.name} has the same bytes as {file.copy_of}, which would count its rows "
                "twice. Move one of them away, or name only one."
            )
        names = table.column_names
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
    if not rows and not is_part(file.name):
        reading.warn("{file} has no rows. Check that none are missing.")


def _respelt(table: pa.Table, reading: Reading) -> pa.Table:
    names = respellings(table.column_names, reading.request.areas)
    for old, new in names.items():
        if old in reading.untyped:
            reading.untyped.add(new)
        if old != new and old in reading.value_labels:
            reading.value_labels[new] = reading.value_labels.pop(old)
    return table.rename_columns(list(names.values()))


def _guarded(reading: Reading) -> Iterator[pa.Table]:
    read = pkgutil.resolve_name(f"{__package__}.{_READERS[reading.file.format]}")
    try:
        yield from read(reading)
    except (ImportError, MemoryError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # Rust's panics among them
        if not is_damage(error):
            raise
        raise_alone(explained(error, reading.file))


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
