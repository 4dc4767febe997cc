"""Decide what a column holds without losing anything that its spelling says.

A file is typed chunk by chunk, so a column's kind is the widest that any chunk needs.
"""

from collections.abc import Container
from dataclasses import dataclass, field, replace
from enum import IntEnum, StrEnum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sae_dist.inputs.values.arrow_types import plain, spelt
from sae_dist.inputs.values.columns import MISSING_WORDS, is_text, respell, text_bytes, widened
from sae_dist.support.arrays import Array

# Decimals this short may be codes, in which 1.1 and 1.10 differ. As text they are also smaller.
_LONGEST_CODE = 5
_MOST_CODE_PLACES = 6
# By bytes, the size from which a float cannot tell a whole number from the next.
EXACT_BELOW = {2: 2**11, 4: 2**24, 8: 2**53}


class Kind(IntEnum):
    EMPTY = 0
    INTEGER = 1
    SHORT_DECIMAL = 2  # held as text, unless other chunks show it to be a measurement
    REAL = 3
    TEXT = 4


class Caution(StrEnum):
    """What a column's values no longer show. Each comes with a phrase, for the jobs it concerns."""

    UNUSABLE = "unusable"  # it holds lists or records
    NO_NUMBERS = "no_numbers"  # it holds dates or the like, which serve only as labels
    ROUNDED = "rounded"  # it held floats too short for its codes
    DISPUTED = "disputed"  # the table's files mean different things by its codes


@dataclass(frozen=True)
class Typed:
    values: pa.ChunkedArray
    kind: Kind
    respelt: bool = False  # turning `values` back into text would not give what the file said
    # Of decimals in text: how many places they have, and whether any ends in a needless 0.
    places: frozenset[int] = frozenset()
    padded: bool = False
    cautions: dict[str, str] = field(default_factory=dict)


def as_text(column: pa.ChunkedArray) -> Typed:
    """Labels, with blanks as missing."""
    if not pa.types.is_string(column.type):
        column = respell(column, {})
    blank = pc.equal(pc.binary_length(pc.utf8_trim_whitespace(column)), 0)
    if pc.any(blank).as_py():
        column = pc.if_else(blank, None, column)
    return Typed(column, Kind.TEXT if column.null_count < len(column) else Kind.EMPTY)


def from_typed(column: pa.ChunkedArray) -> Typed:
    """A column of Parquet or of a DataFrame, whose type the source declares."""
    is_factor, column = pa.types.is_dictionary(column.type), plain(column)
    held = column.type
    if column.null_count == len(column):
        return Typed(convert(column, pa.string()), Kind.EMPTY)
    if pa.types.is_string(held):
        return as_text(column)
    if pa.types.is_decimal(held):
        return _from_decimals(column)
    if pa.types.is_floating(held):
        return _from_floats(column)
    if pa.types.is_int8(held):
        return Typed(column, Kind.INTEGER)
    if pa.types.is_integer(held) or pa.types.is_boolean(held):
        return _from_whole(column)
    texts, name = spelt(column)
    is_nested = pa.types.is_nested(held)
    if name is None or (is_factor and not is_nested):
        return as_text(texts)
    caution = Caution.UNUSABLE if is_nested else Caution.NO_NUMBERS
    return replace(as_text(texts), cautions={caution: name})


def _from_whole(column: pa.ChunkedArray) -> Typed:
    """Beyond 64 bits only text keeps every digit."""
    integers = try_cast(column, pa.int64())
    if integers is None:
        return as_text(column.cast(pa.string()))
    return Typed(_narrow_integer(integers), Kind.INTEGER)


def _from_decimals(column: pa.ChunkedArray) -> Typed:
    texts, places = column.cast(pa.string()), column.type.scale
    if (whole := try_cast(texts, pa.decimal256(76, 0))) is not None:
        return _from_whole(whole)
    # By way of text, as Arrow's own cast can miss the nearest double.
    reals = texts.cast(pa.float64())
    if 1 < places <= _MOST_CODE_PLACES and pc.any(pc.ends_with(texts, "0")).as_py():
        return Typed(reals, Kind.REAL, places=frozenset([places]), padded=True)
    return Typed(reals, Kind.REAL)


def _from_floats(column: pa.ChunkedArray) -> Typed:
    width = column.type.byte_width
    if width == 2:
        column = column.cast(pa.float32())
    if pc.any(gaps := pc.is_nan(column)).as_py():
        column = pc.if_else(gaps, None, column)
    typed = _narrow_real(column, respelt=False)
    if typed.kind == Kind.EMPTY or pa.types.is_int8(typed.values.type):
        return typed
    largest = np.fmax.reduce(np.abs(column.to_numpy()))  # far quicker than Arrow's min_max
    if largest >= EXACT_BELOW[width]:
        phrase = f"{width}-byte floats, which round whole numbers above {EXACT_BELOW[width]:,}"
    elif width == 2 and typed.kind == Kind.REAL:
        phrase = "2-byte floats, which round to about three digits"
    else:
        return typed
    return replace(typed, cautions={Caution.ROUNDED: phrase})


def from_text(column: pa.ChunkedArray, *, is_key: bool = False) -> Typed:
    """A column of CSV. A key column becomes numbers only where that respells nothing."""
    if column.null_count == len(column):
        return Typed(column, Kind.EMPTY)
    typed = _parse(column, is_key)
    if typed is None and not is_key:
        cleaned = without_gap_words(column)
        if cleaned.null_count == len(cleaned):
            return Typed(cleaned, Kind.EMPTY, respelt=True)
        if typed := _parse(cleaned, is_key):
            return replace(typed, respelt=True)
    return typed or as_text(column)


def without_gap_words(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Trimmed, and null where a column of numbers would be missing."""
    trimmed = pc.utf8_trim_whitespace(column)
    return pc.if_else(pc.is_in(trimmed, pa.array(["", *MISSING_WORDS])), None, trimmed)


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
    if pa.types.is_float32(column.type) and pa.types.is_float64(target):
        return widened(column)  # so that a code is the same in files of either precision
    return column.cast(target, safe=False)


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
    has_exponent = pc.match_substring(part.filter(padded), "e", ignore_case=True)
    span = frozenset([int(places.min()), int(places.max())] if places.size else [])
    return span, not pc.all(has_exponent, min_count=0).as_py()


def try_cast(column: pa.ChunkedArray, target: pa.DataType) -> pa.ChunkedArray | None:
    try:
        column[:64].cast(target)  # a failing cast is slow, so let it fail early
        return column.cast(target)
    except pa.ArrowInvalid:
        return None


def _narrow_integer(column: pa.ChunkedArray) -> pa.ChunkedArray:
    low, high = pc.min_max(column).as_py().values()
    for dtype in (np.int8, np.int16, np.int32):
        if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
            return column.cast(pa.from_numpy_dtype(dtype), safe=False)
    return column


def _narrow_real(column: pa.ChunkedArray, *, respelt: bool) -> Typed:
    if column.null_count == len(column):
        return Typed(column, Kind.EMPTY)
    integers = try_cast(column, pa.int64())
    if integers is not None:
        return Typed(_narrow_integer(integers), Kind.INTEGER, respelt)
    return Typed(column, Kind.REAL, respelt)
