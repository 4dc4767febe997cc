"""Write and read one partition, in either format, and check it against its digests."""

import os
import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as parquet
import xxhash

from sae_dist.census.manifest import damaged
from sae_dist.errors import InputError
from sae_dist.inputs.values.columns import factorise, is_text
from sae_dist.storage import access
from sae_dist.storage.access import open_filesystem
from sae_dist.support.urls import public_url

FORMATS = ("parquet", "zarr")


@dataclass(frozen=True)
class Spelling:
    """How a job writes a column's values as labels."""

    texts: dict[str, str]
    decimals: int | None
    stored_as_text: bool

    def of(self, label: str) -> str:
        if self.decimals and label:
            return f"{float(label):.{self.decimals}f}"
        return self.texts.get(label, label)

    def apply(self, column: pa.ChunkedArray) -> pa.Array:
        codes, labels = factorise(column)
        spelt = pa.array(map(self.of, labels), pa.string()).dictionary_encode()
        indices = spelt.indices.take(pa.array(codes, mask=codes < 0))
        return pa.DictionaryArray.from_arrays(indices, spelt.dictionary)


@dataclass(frozen=True)
class StoredColumn:
    name: str
    place: int  # among the store's columns. Zarr arrays are named by it, as names may be anything
    is_text: bool
    digest: str
    spelling: Spelling | None = None


@dataclass(frozen=True)
class PartitionFile:
    """All that a worker needs to read some columns of a partition."""

    store: str = field(repr=False)  # it may hold credentials
    path: str
    columns: tuple[StoredColumn, ...]

    def read(self) -> pa.Table:
        reader = _read_zarr if self.path.endswith(".zarr") else _read_parquet
        try:
            table = access.retried(lambda: reader(f"{self.store}/{self.path}", self.columns))
            digests = [digest(table[column.name]) for column in self.columns]
        except (InputError, MemoryError):
            raise
        except Exception as error:  # decoders report damage in many ways
            access.raise_alone(self._explained(error))
        for column, found in zip(self.columns, digests, strict=True):
            if found != column.digest:
                raise damaged(self.store, f"{column.name!r} in partition {self.path} was altered")
        for place, column in enumerate(self.columns):
            if column.spelling:
                table = table.set_column(place, column.name, column.spelling.apply(table[place]))
        return table

    def _explained(self, error: Exception) -> InputError:
        if access.is_absent(error):
            return damaged(self.store, f"a worker cannot find all of partition {self.path}")
        if access.is_damage(error):
            reason = f"partition {self.path} cannot be read ({type(error).__name__})"
            return damaged(self.store, reason)
        what = f"Cannot read partition {self.path} of the census store {public_url(self.store)}"
        return access.failure(error, what)


def digest(column: pa.ChunkedArray) -> str:
    """A hash of the values that does not depend on how a format encodes them."""
    hasher = xxhash.xxh3_64()
    if is_text(column):
        texts = column.cast(pa.large_string()).combine_chunks()
        lengths = pc.binary_length(texts).fill_null(-1).to_numpy()
        hasher.update(lengths.data)
        if total := int(np.maximum(lengths, 0).sum()):
            texts = texts.drop_null()
            _, offsets, data = texts.buffers()
            hasher.update(data.slice(int(np.frombuffer(offsets, "<i8")[texts.offset]), total))
        return hasher.hexdigest()
    if column.null_count:
        hasher.update(column.is_null().to_numpy().data)
        column = column.fill_null(0)
    hasher.update(column.to_numpy().data)
    return hasher.hexdigest()


def write_partition(url: str, table: pa.Table) -> None:
    writer = _write_zarr if url.endswith(".zarr") else _write_parquet
    access.attempt(url, "write", lambda: writer(url, table))


def open_arrow(url: str) -> Any:
    return access.open_to_read(url) if "://" in url else pa.OSFile(url)


def _write_parquet(url: str, table: pa.Table) -> None:
    filesystem, path = open_filesystem(url)
    # Columns declared free of nulls decode faster, and dictionaries only slow real numbers down.
    fields = [f.with_nullable(table[f.name].null_count > 0) for f in table.schema]
    with filesystem.open(path, "wb") as stream:
        parquet.write_table(
            pa.table(table.columns, schema=pa.schema(fields)),
            stream,
            row_group_size=len(table),
            compression="lz4",
            use_dictionary=[f.name for f in fields if not pa.types.is_floating(f.type)],
            write_statistics=False,
        )


def _read_parquet(url: str, columns: Sequence[StoredColumn]) -> pa.Table:
    texts = [column.place for column in columns if column.is_text]
    with open_arrow(url) as stream:
        file = parquet.ParquetReader()
        file.open(stream, read_dictionary=texts, pre_buffer=False)
        # By place, because Arrow takes a dot in a name for a nested field, and a job may rename.
        table = file.read_all([column.place for column in columns], use_threads=False)
    return table.rename_columns([column.name for column in columns])


def _write_zarr(url: str, table: pa.Table) -> None:
    import zarr
    from zarr.codecs import BloscCodec

    # A remote partition passes through memory, which spares Zarr's many small enquiries.
    files: dict[str, Any] = {}
    store = files if "://" in url else url
    group = zarr.open_group(store, mode="w", attributes={"columns": table.column_names})

    def write(name: str, values: Any, dtype: Any = None) -> None:
        array = group.create_array(
            name,
            shape=values.shape,
            chunks=(max(values.size, 1),),
            dtype=dtype or values.dtype,
            compressors=BloscCodec(cname="lz4"),
            config={"write_empty_chunks": True},
        )
        array[:] = values

    for place, column in enumerate(table.columns):
        if is_text(column):
            codes, labels = factorise(column)
            write(f"{place}", codes)
            write(f"{place}.labels", np.array(labels, object), str)
        else:
            write(f"{place}", column.fill_null(0).to_numpy())
            if column.null_count:
                write(f"{place}.missing", column.is_null().to_numpy())
    if files:
        filesystem, path = open_filesystem(url)
        for folder in {posixpath.dirname(f"{path}/{name}") for name in files}:
            access.make_folder(filesystem, folder)
        filesystem.pipe({f"{path}/{name}": content.to_bytes() for name, content in files.items()})


def _fetch_zarr(url: str, columns: Sequence[StoredColumn]) -> dict[str, Any]:
    """The files of those columns, fetched side by side."""
    from zarr.buffer import default_buffer_prototype

    filesystem, root = open_filesystem(url)
    places = {str(column.place) for column in columns}
    found = {posixpath.relpath(path, root): path for path in filesystem.find(root)}
    if not found:
        raise FileNotFoundError
    paths = {name: path for name, path in found.items() if re.split("[./]", name)[0] in places}
    whole = [None] * len(paths)
    contents = filesystem.cat_ranges(list(paths.values()), whole, whole)
    for content in contents:
        if isinstance(content, BaseException):
            raise content
    as_buffer = default_buffer_prototype().buffer.from_bytes
    return dict(zip(paths, map(as_buffer, contents), strict=True))


def _read_zarr(url: str, columns: Sequence[StoredColumn]) -> pa.Table:
    import zarr

    store = _fetch_zarr(url, columns) if "://" in url else url
    present = os.listdir(url) if store is url else {name.split("/")[0] for name in store}

    def read(name: str) -> Any:
        return zarr.open_array(store, path=name, mode="r", zarr_format=3)[:]

    arrays = []
    for column in columns:
        values, mask = read(f"{column.place}"), f"{column.place}.missing"
        if column.is_text:
            labels = pa.array(read(f"{column.place}.labels").tolist(), pa.string())
            arrays.append(pa.DictionaryArray.from_arrays(pa.array(values, mask=values < 0), labels))
        else:
            arrays.append(pa.array(values, mask=read(mask) if mask in present else None))
    return pa.table(arrays, [column.name for column in columns])
