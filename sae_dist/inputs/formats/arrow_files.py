"""Stream Parquet and Arrow's own formats, with the index that pandas may have left in them."""

import os
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as parquet

from sae_dist.errors import InputError
from sae_dist.inputs.files.unpacking import check_fits_memory, open_seekable
from sae_dist.inputs.formats.headers import tidy_names
from sae_dist.inputs.formats.reading import Reading, chunk_rows

_IN_THIS_THREAD = pa.ipc.IpcReadOptions(use_threads=False)
_NO_NAME = "__index_level_"  # as pandas begins the column of an index that has none


def read_parquet(reading: Reading) -> Iterator[pa.Table]:
    with open_seekable(reading.file) as stream:
        try:
            file = parquet.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
            schema = file.schema_arrow
            rows = min(32_768, chunk_rows(len(schema)))
            batches = file.iter_batches(rows, use_threads=False)
            yield from _tables(batches, _index(schema, file.metadata.num_rows), reading)
        except (OSError, pa.ArrowException) as error:
            if not re.search("(?i)(en|de)crypt", str(error)):
                raise
            raise InputError(
                f"{reading.file.name} is encrypted Parquet. Save a copy without encryption, or "
                "read it in Python with its keys and pass the DataFrame."
            ) from None


def read_feather(reading: Reading) -> Iterator[pa.Table]:
    with open_seekable(reading.file) as stream:
        size = stream.seek(0, os.SEEK_END)
        schema = next((batch.schema for batch in _batches(stream, size, reading)), None)
        if schema is not None:
            rows = sum(map(len, _batches(stream, size, reading))) if _named_ranges(schema) else 0
            yield from _tables(_batches(stream, size, reading), _index(schema, rows), reading)


def _batches(stream: IO[bytes], size: int, reading: Reading) -> Iterator[pa.RecordBatch]:
    stream.seek(0)
    magic = stream.read(6)
    stream.seek(0)
    if magic == b"ARROW1":
        file = pa.ipc.open_file(stream, options=_IN_THIS_THREAD)
        yield from map(file.get_batch, range(file.num_record_batches))
    elif magic.startswith(b"FEA1"):
        from pyarrow import feather

        check_fits_memory(size, reading.file.name)
        with warnings.catch_warnings(action="ignore"):  # that this first version is deprecated
            table = feather.read_table(stream, use_threads=False)
        yield from table.to_batches(chunk_rows(table.num_columns))
    else:
        yield from _streamed(stream, size)


def _streamed(stream: IO[bytes], size: int) -> Iterator[pa.RecordBatch]:
    """Arrow stops without a word at the end of the first stream, and at a cut between batches."""
    schema = None
    while schema is None or stream.tell() < size:
        reader = pa.ipc.open_stream(stream, options=_IN_THIS_THREAD)
        if schema is not None and reader.schema != schema:
            raise NotImplementedError("streams with different columns in one file")
        schema, end = reader.schema, stream.tell()
        for batch in reader:
            end = stream.tell()
            yield batch
        if stream.tell() == end:  # no mark of the end followed
            raise EOFError


def _tables(
    batches: Iterable[pa.RecordBatch], index: dict[str, range], reading: Reading
) -> Iterator[pa.Table]:
    done, names = 0, None
    for batch in batches:
        if reading.file.format == "feather":
            batch.validate(full=True)  # Arrow trusts what it maps
        own = [n for n, name in enumerate(batch.schema.names) if not name.startswith(_NO_NAME)]
        names = names or tidy_names([*index, *batch.select(own).schema.names], reading.file.name)
        spans = [whole[done : done + len(batch)] for whole in index.values()]
        numbers = [pa.array(np.arange(span.start, span.stop, span.step)) for span in spans]
        done += len(batch)
        yield pa.table([*numbers, *batch.select(own).columns], names)


def _named_ranges(schema: pa.Schema) -> dict[str, range]:
    """Of an index such as 1 to N, pandas stores only a description."""
    try:
        described = (schema.pandas_metadata or {}).get("index_columns", [])
    except ValueError:
        return {}
    return {
        str(each["name"]): range(each["start"], each["stop"], each["step"])
        for each in described
        if isinstance(each, dict) and each.get("kind") == "range" and each.get("name") is not None
    }


def _index(schema: pa.Schema, rows: int) -> dict[str, range]:
    """The description is copied to the parts of a table too, where it is no longer true."""
    taken = {name.strip().casefold() for name in schema.names}
    return {
        name: values
        for name, values in _named_ranges(schema).items()
        if len(values) == rows and name.strip().casefold() not in taken
    }
