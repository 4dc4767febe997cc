"""Decide what a column holds without losing anything that its spelling says.

A file is typed chunk by chunk, so a column's kind is the widest that any chunk needs.
"""

from collections.abc import Container
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sae_dist.arrays import Array
from sae_dist.inputs.columns import MISSING_WORDS, factorise, is_text, text_bytes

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
    # Of decimals in text: how many places they have, and whether any ends in a needless 0.
    places: frozenset[int] = frozenset()
    padded: bool = False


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
        if pc.any(gaps := pc.is_nan(column)).as_py():
            column = pc.if_else(gaps, None, column)
        return _narrow_real(column, respelt=False)
    if pa.types.is_int8(column.type):
        return Typed(column, Kind.INTEGER)
    if pa.types.is_integer(column.type) or pa.types.is_boolean(column.type):
        integers = try_cast(column, pa.int64())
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
            return replace(typed, respelt=True)
    return typed or as_text(column)


def type_columns(
    table: pa.Table, untyped: Container[str], keys: Container[str], texts: Container[str] = ()
) -> dict[str, Typed]:
    """Columns in `texts` stay unparsed."""
    typed = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name not in untyped:
            typed[name] = from_typed(column)
        elif name in texts:
            typed[name] = as_text(column)
        else:
            typed[name] = from_text(column, is_key=name in keys)
    return typed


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
    array = column.combine_chunks()
    content, edges = text_bytes(array)
    if content.size == len(array) and not array.null_count:  # most census columns are one digit
        digits = content - np.uint8(ord("0"))
        if digits.max() <= 9 and (edges[1:] > edges[:-1]).all():
            return Typed(pa.chunked_array([digits.view(np.int8)]), Kind.INTEGER)
    column, lengths = pa.chunked_array([array]), np.diff(edges)
    integers = try_cast(column, pa.int64())
    if integers is not None:
        starts = edges[:-1][lengths > 1]
        starts = starts + (content[starts] == ord("-"))
        if not np.isin(content[starts], list(b"0+")).any():
            return Typed(_narrow_integer(integers), Kind.INTEGER)
        if pc.any(pc.match_substring_regex(column, "^-?0.")).as_py():  # leading zeros
            return as_text(column)
    reals = None if is_key else try_cast(column, pa.float64())
    if reals is None or pc.any(pc.is_nan(reals)).as_py():
        return None
    places, padded = _decimal_places(array, content, edges)
    # pandas writes 3.0 in a file that has a gap in that column, and 3 in the others.
    if lengths.max() <= _LONGEST_CODE and not pc.all(pc.ends_with(column, ".0")).as_py():
        return Typed(column, Kind.SHORT_DECIMAL, False, places, padded)
    values = reals.to_numpy()
    if max(np.nanmax(values), -np.nanmin(values)) >= 2**53:  # too long for reals
        return as_text(column)
    typed = _narrow_real(reals, respelt=True)
    return replace(typed, places=places, padded=padded) if typed.kind == Kind.REAL else typed


def _decimal_places(array: pa.Array, content: Array, edges: Array) -> tuple[frozenset[int], bool]:
    """The least and the most places, and whether any value ends as 101.10 does."""
    ends_in_zero = content[edges[1:] - 1] == ord("0")
    for rows in (np.flatnonzero(ends_in_zero | (np.arange(len(array)) < 256)), None):
        part = array if rows is None else array.take(rows)
        point = pc.find_substring(part, ".").fill_null(-1).to_numpy()
        after = np.diff(text_bytes(part)[1]) - point - 1
        places = after[point >= 0]
        if places.size and places.min() < places.max():  # the other rows can add nothing
            break
    padded = (point >= 0) & (after > 1) & (ends_in_zero if rows is None else ends_in_zero[rows])
    texts = part.filter(padded)
    is_padded = (
        len(texts) > 0 and not pc.all(pc.match_substring(texts, "e", ignore_case=True)).as_py()
    )
    span = frozenset([int(places.min()), int(places.max())] if places.size else [])
    return span, is_padded


def try_cast(column: pa.ChunkedArray, target: pa.DataType) -> pa.ChunkedArray | None:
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
    integers = try_cast(column, pa.int64())
    if integers is not None:
        return Typed(_narrow_integer(integers), Kind.INTEGER, respelt)
    return Typed(column, Kind.REAL, respelt)
