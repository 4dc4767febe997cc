"""Stream CSV, Parquet and DataFrames as Arrow tables of bounded size."""

import contextlib
import csv
import io
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator

import fsspec
import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv
import pyarrow.parquet as parquet

from sae_dist.errors import InputError, listing
from sae_dist.inputs.files import SourceFile, open_filesystem, public_url

CHUNK_VALUES = 6_000_000
_CSV_BLOCK_BYTES = 2**20


def read_chunks(file: SourceFile) -> Iterator[pa.Table]:
    """The file's rows in order. CSV columns and hive keys come as text, exactly as written."""
    try:
        batches = _parquet_batches(file.url) if file.is_parquet else _csv_batches(file.url)
        for table in _gather(batches):
            for name, value in file.folder_keys.items():
                if name not in table.column_names:
                    table = table.append_column(
                        name, pa.repeat(pa.scalar(value, pa.string()), len(table))
                    )
            yield table
    except (pa.ArrowException, OSError, EOFError, zlib.error, UnicodeError, csv.Error) as error:
        raise InputError(f"Cannot read {public_url(file.url)}: {_reason(error)}") from None


def frame_chunks(frame: pd.DataFrame) -> Iterator[pa.Table]:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    names = [str(name) for name in frame.columns]
    _check_names(names, "The DataFrame")
    step = max(CHUNK_VALUES // max(len(names), 1), 1)
    for start in range(0, len(frame), step):
        rows = frame.iloc[start : start + step]
        yield pa.table([_to_arrow(rows.iloc[:, i]) for i in range(len(names))], names=names)


def _to_arrow(series: pd.Series) -> pa.Array:
    # Text serves for mixed types, integers beyond 64 bits, periods and the intervals of pd.cut.
    with contextlib.suppress(pa.ArrowException, OverflowError):
        array = pa.array(series, from_pandas=True)
        held = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
        if not isinstance(held, pa.BaseExtensionType):
            return array
    return pa.array(series.astype(object).map(str, na_action="ignore"), from_pandas=True)


def _gather(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    held: list[pa.RecordBatch] = []
    values = 0
    for batch in batches:
        held.append(batch)
        values += batch.num_rows * batch.num_columns
        if values >= CHUNK_VALUES:
            yield pa.Table.from_batches(held)
            held, values = [], 0
    if values:
        yield pa.Table.from_batches(held)


def _parquet_batches(url: str) -> Iterator[pa.RecordBatch]:
    filesystem, path = open_filesystem(url)
    with filesystem.open(path, "rb") as stream:
        file = parquet.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
        names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
        _check_names(names, public_url(url))
        yield from file.iter_batches(32_768, columns=names, use_threads=False)


def _csv_batches(url: str) -> Iterator[pa.RecordBatch]:
    filesystem, path = open_filesystem(url)
    compression = fsspec.utils.infer_compression(public_url(url))
    with filesystem.open(path, "rb", compression=compression) as stream:
        start = stream.read(_CSV_BLOCK_BYTES)
    if start.startswith((b"\xff\xfe", b"\xfe\xff")) or b"\0" in start:
        raise UnicodeError
    text = start.decode("utf-8-sig", errors="replace").lstrip("\r\n")
    names = next(csv.reader(io.StringIO(text, newline="")), None)
    if not names:
        raise InputError(f"{public_url(url)} is empty.")
    if len(names) == 1 and re.search("[;\t|]", names[0]):
        raise InputError(
            f"The columns of {public_url(url)} are not separated by commas. "
            "Save it as comma-separated CSV, with points in decimal numbers."
        )
    tidy = [name.strip() for name in names]
    _check_names([name for name in tidy if name], public_url(url))
    tidy = [name or f"unnamed_{place + 1}" for place, name in enumerate(tidy)]
    with filesystem.open(path, "rb", compression=compression) as stream:
        reader = arrow_csv.open_csv(
            stream,
            arrow_csv.ReadOptions(use_threads=False, block_size=_CSV_BLOCK_BYTES),
            arrow_csv.ParseOptions(newlines_in_values=True),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
        last = ""
        for batch in reader:
            if batch.num_rows:
                last = batch.columns[-1][-1].as_py() or ""
            yield batch.rename_columns(tidy)
    # Arrow takes all that follows an unclosed quotation mark in the last column as one value.
    if any(line.count(",") >= len(names) - 1 for line in last.splitlines()[1:]):
        raise pa.ArrowInvalid("CSV ends inside a quoted value")


def _check_names(names: list[str], where: str) -> None:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"{where} has more than one column named {listing(repeated)}.")


def _reason(error: Exception) -> str:
    # Arrow quotes the offending row, which is confidential: keep only what it says about it.
    message = str(error)
    if match := re.search(r"Row #(\d+): Expected (\d+) columns, got (\d+)", message):
        return (
            f"row {match[1]} has {match[3]} fields where the header has {match[2]}. The header "
            "must be the first line, and the file must be whole and separated by commas."
        )
    if isinstance(error, UnicodeError) or "UTF8" in message:
        return "it is not UTF-8 text. Save it with the encoding UTF-8."
    if "CSV" in message or "straddl" in message:
        return "it is not a well-formed CSV file. Look for a quotation mark that is never closed."
    return f"it is damaged, cut short or not the format that its name says ({message})."
