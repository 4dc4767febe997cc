"""Decide what a column holds without losing anything that its spelling says.

A file is typed chunk by chunk, so a column's kind is the widest that any chunk needs.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sae_dist.inputs.columns import MISSING_WORDS, factorise, is_text

# Decimals this short may be codes, in which 1.1 and 1.10 differ. As text they are also smaller.
_LONGEST_CODE = 5


class Kind(IntEnum):
    EMPTY = 0
    INTEGER = 1
    SHORT_DECIMAL = 2  # held as text, unless other chunks show it to be a measurement
    REAL = 3
    TEXT = 4


@dataclass(frozen=True)
class Typed:
    values: pa.ChunkedArray
    kind: Kind
    respelt: bool = False  # turning `values` back into text would not give what the file said


def as_text(column: pa.ChunkedArray) -> Typed:
    """Labels, with blanks as missing."""
    if not pa.types.is_string(column.type):
        codes, labels = factorise(column)
        column = pa.chunked_array(
            [pa.array(labels, pa.string()).take(pa.array(codes, mask=codes < 0))]
        )
    blank = pc.equal(pc.binary_length(pc.utf8_trim_whitespace(column)), 0)
    if pc.any(blank).as_py():
        column = pc.if_else(blank, None, column)
    return Typed(column, Kind.TEXT if column.null_count < len(column) else Kind.EMPTY)


def from_typed(column: pa.ChunkedArray) -> Typed:
    """A column of Parquet or of a DataFrame, whose type the source declares."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if column.null_count == len(column):
        return Typed(column, Kind.EMPTY)
    if pa.types.is_decimal(column.type):
        return from_text(column.cast(pa.string()))
    if pa.types.is_floating(column.type):
        if pa.types.is_float16(column.type):
            column = column.cast(pa.float32())
        if pc.any(pc.is_nan(column)).as_py():
            column = pc.if_else(pc.is_nan(column), None, column)
        return _narrow_real(column, respelt=False)
    if pa.types.is_integer(column.type) or pa.types.is_boolean(column.type):
        integers = _try_cast(column, pa.int64())
        if integers is not None:
            return Typed(_narrow_integer(integers), Kind.INTEGER)
    try:
        return as_text(column.cast(pa.string()))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # lists, intervals, raw bytes
        return as_text(pa.chunked_array([[v if v is None else str(v) for v in column.to_pylist()]]))


def from_text(column: pa.ChunkedArray, *, is_key: bool = False) -> Typed:
    """A column of CSV. A key column becomes numbers only where that respells nothing."""
    if column.null_count == len(column):
        return Typed(column, Kind.EMPTY)
    typed = _parse(column, is_key)
    if typed is None and not is_key:
        trimmed = pc.utf8_trim_whitespace(column)
        absent = pc.is_in(trimmed, pa.array(["", *MISSING_WORDS]))
        cleaned = pc.if_else(absent, None, trimmed)
        if cleaned.null_count == len(cleaned):
            return Typed(cleaned, Kind.EMPTY, respelt=True)
        if typed := _parse(cleaned, is_key):
            return Typed(typed.values, typed.kind, respelt=True)
    return typed or as_text(column)


def convert(column: pa.ChunkedArray, target: pa.DataType) -> pa.ChunkedArray:
    """A chunk's column in the type that the whole column was given."""
    if column.null_count == len(column):
        return pa.chunked_array([pa.nulls(len(column), target)])
    if pa.types.is_string(target) and not is_text(column):
        return as_text(column).values
    return column.cast(target, safe=False)


def integer_type(low: int, high: int) -> pa.DataType:
    for dtype in (np.int8, np.int16, np.int32):
        if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
            return pa.from_numpy_dtype(dtype)
    return pa.int64()


def _parse(column: pa.ChunkedArray, is_key: bool) -> Typed | None:
    longest = pc.max(pc.binary_length(column)).as_py()
    integers = _try_cast(column, pa.int64())
    if integers is not None:
        if longest == 1 or integers.cast(pa.string()).equals(column):
            return Typed(_narrow_integer(integers), Kind.INTEGER)
        if pc.any(pc.match_substring_regex(column, "^-?0.")).as_py():  # leading zeros
            return as_text(column)
    reals = None if is_key else _try_cast(column, pa.float64())
    if reals is None or pc.any(pc.is_nan(reals)).as_py():
        return None
    if longest <= _LONGEST_CODE:
        return Typed(column, Kind.SHORT_DECIMAL)
    too_long_for_reals = pc.max(pc.abs(reals)).as_py() >= 2**53
    return as_text(column) if too_long_for_reals else _narrow_real(reals, respelt=True)


def _try_cast(column: pa.ChunkedArray, target: pa.DataType) -> pa.ChunkedArray | None:
    try:
        column[:64].cast(target)  # a failing cast is slow, so let it fail early
        return column.cast(target)
    except pa.ArrowInvalid:
        return None


def _narrow_integer(column: pa.ChunkedArray) -> pa.ChunkedArray:
    extremes = pc.min_max(column).as_py()
    return column.cast(integer_type(extremes["min"], extremes["max"]), safe=False)


def _narrow_real(column: pa.ChunkedArray, *, respelt: bool) -> Typed:
    if column.null_count == len(column):
        return Typed(column, Kind.EMPTY)
    integers = _try_cast(column, pa.int64())
    if integers is not None:
        return Typed(_narrow_integer(integers), Kind.INTEGER, respelt)
    return Typed(column, Kind.REAL, respelt)
