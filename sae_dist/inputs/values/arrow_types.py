"""Take Arrow's encodings off a column, and write as labels the types that are no numbers."""

import contextlib
import re
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sae_dist.inputs.values.columns import label_of

# pandas tells Arrow of its periods and intervals only once it has converted one. Until then a
# Parquet file's periods come as the integers that hold them.
pa.array(pd.PeriodIndex([], freq="D").array)

_CONTROL = r"[\x00-\x08\x0e-\x1f]"
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_SPELT_EXTENSIONS = ("arrow.uuid", "pandas.period", "pandas.interval")


def plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The same values with no dictionary, runs, views or wrapping, and any text as `string`."""
    chunks = column.chunks or [column.combine_chunks()]
    return pa.chunked_array([_plain(chunk) for chunk in chunks])


def _plain(array: pa.Array) -> pa.Array:
    held = array.type
    if pa.types.is_dictionary(held):
        return _plain(array.dictionary).take(array.indices)
    if pa.types.is_run_end_encoded(held):
        rows = np.arange(array.offset, array.offset + len(array))
        return _plain(array.values).take(np.searchsorted(array.run_ends, rows, side="right"))
    if isinstance(held, pa.BaseExtensionType) and held.extension_name not in _SPELT_EXTENSIONS:
        is_boolean = held.extension_name == "arrow.bool8"
        return pc.not_equal(array.storage, 0) if is_boolean else _plain(array.storage)
    if pa.types.is_union(held) and all(pa.types.is_primitive(each.type) for each in held):
        with contextlib.suppress(pa.ArrowException, OverflowError):
            return _plain(pa.array(array.to_pylist()))
    if pa.types.is_large_string(held) or pa.types.is_string_view(held) or pa.types.is_null(held):
        return array.cast(pa.string())
    if pa.types.is_large_binary(held) or pa.types.is_binary_view(held):
        array = array.cast(pa.binary())
    if _is_bytes(array.type):  # Hive and Impala write text so, and NumPy pads it with zeros
        with contextlib.suppress(pa.ArrowInvalid):
            texts = pc.utf8_rtrim(array.cast(pa.binary()).cast(pa.string()), "\0")
            if not pc.any(pc.match_substring_regex(texts, _CONTROL)).as_py():
                return texts
    return array


def spelt(column: pa.ChunkedArray) -> tuple[pa.ChunkedArray, str | None]:
    """A plain column that is neither numbers nor text, as labels, and what to call its values.

    That name is None for types that are meant as labels.
    """
    held = column.type
    match getattr(held, "extension_name", None):
        case "arrow.uuid":
            return _uuids(column.combine_chunks().storage), "UUIDs"
        case "pandas.period" | "pandas.interval" as name:
            return _as_pandas_writes(column), "periods" if name == "pandas.period" else None
    if _is_bytes(held):
        return _each(column, _bytes_label), "raw bytes"
    if pa.types.is_duration(held):  # in seconds, whatever unit a file counts them in
        ticks = column.cast(pa.int64()).cast(pa.float64(), safe=False)
        seconds = pc.divide(ticks, _TICKS[held.unit]).cast(pa.string())
        return pc.binary_join_element_wise(seconds, "s", " "), "durations"
    if pa.types.is_union(held):
        return _each(column, label_of), None
    if pa.types.is_nested(held):
        return _each(column, str), f"nested values ({str(held).partition('<')[0]})"
    if pa.types.is_interval(held):
        return _each(column, str), "durations"
    name = "times of day" if pa.types.is_time(held) else "dates"
    try:
        return column.cast(pa.string()), name
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # Arrow may not find the time zones
        return _each(column, str), name


def _is_bytes(held: pa.DataType) -> bool:
    return bool(pa.types.is_binary(held) or pa.types.is_fixed_size_binary(held))


def _each(column: pa.ChunkedArray, spell: Callable[[Any], str]) -> pa.ChunkedArray:
    texts = [None if value is None else spell(value) for value in column.to_pylist()]
    return pa.chunked_array([texts], pa.string())


def _as_pandas_writes(column: pa.ChunkedArray) -> pa.ChunkedArray:
    known, codes = column.is_valid().to_numpy(), np.full(len(column), -1)
    converted = column.type.to_pandas_dtype().__from_arrow__(column.filter(known))
    codes[known], values = pd.factorize(converted)
    labels = pa.array(map(str, values.astype(object)), pa.string())
    return pa.chunked_array([labels.take(pa.array(codes, mask=~known))])


def _bytes_label(value: bytes) -> str:
    """Text is spelt as `plain` has it, so that no label depends on the rows beside it."""
    with contextlib.suppress(UnicodeError):
        if not re.search(_CONTROL, text := value.decode().rstrip("\0")):
            return text
    return str(uuid.UUID(bytes=value)) if len(value) == 16 else f"0x{value.hex()}"


def _uuids(array: pa.Array) -> pa.ChunkedArray:
    content = array.buffers()[1].slice(16 * array.offset, 16 * len(array))
    digits = pa.py_buffer(content.to_pybytes().hex().encode())
    whole = pa.Array.from_buffers(pa.binary(32), len(array), [None, digits]).cast(pa.binary())
    cuts = [(0, 8), (8, 12), (12, 16), (16, 20), (20, 32)]
    texts = pc.binary_join_element_wise(*(pc.binary_slice(whole, *cut) for cut in cuts), b"-")
    return pa.chunked_array([pc.if_else(array.is_valid(), texts.cast(pa.string()), None)])
