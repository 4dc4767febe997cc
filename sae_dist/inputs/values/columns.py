"""Read an Arrow column as numbers or as labels, and match labels between files."""

import contextlib
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sae_dist.errors import InputError, Notes, Notice, listing, suggest
from sae_dist.support.arrays import Array

# In a column of numbers these mean "missing". In a column of text they are text.
MISSING_WORDS = (
    *("NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>", "\\N", "#N/A", "#NV", "#NULL!"),
    *(".", "..", *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")),
)
NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_ROW_NUMBERS = "(row)"  # a column of our own, which `fit` adds
_BOOLEANS = {"true": 1, "false": 0}
_INVISIBLE = str.maketrans("", "", "\u200b\ufeff")
_CLOCK = re.compile(r"(\d{4}-\d\d-\d\d[ T])?\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:?\d\d)?")


def is_text(column: pa.ChunkedArray) -> bool:
    return bool(pa.types.is_dictionary(column.type) or pa.types.is_string(column.type))


def column_of(file: str, name: str) -> Notice:
    """How a message begins. `file` is the job's key for it."""
    return Notice("The {file}'s {name!r}", file=file, name=name)


def require_columns(available: Sequence[str], wanted: Iterable[str], where: str) -> None:
    for name in wanted:
        if name not in available:
            hint = suggest(name, [each for each in available if each != _ROW_NUMBERS])
            if re.fullmatch(r"\s*\d[\d.,_' ]*([eE][+-]?\d+)?\s*", name):
                hint = (
                    "If that is meant as a number, write it without quotation marks or thousands "
                    f"separators. {hint}"
                )
            raise InputError(f"{where} has no column {name!r}. {hint}")


def label_of(value: Any) -> str:
    """How a value is spelt as a label: 7 and 7.0 are both "7"."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


def widened(singles: pa.Array | pa.ChunkedArray) -> Any:
    """Single precision as double, by its digits: 1.01 stays 1.01, and is not 1.0099999905."""
    by_digits = singles.cast(pa.string()).cast(pa.float64())
    return pc.if_else(pc.equal(pc.floor(singles), singles), singles.cast(pa.float64()), by_digits)


def _labels_of(values: pa.Array) -> list[str]:
    exact = widened(values) if pa.types.is_float32(values.type) else values
    return [label_of(value) for value in exact.to_pylist()]


def factorise(column: pa.ChunkedArray) -> tuple[Array, list[str]]:
    """A code for each row, -1 where it is missing, and the label of each code."""
    array = column.combine_chunks()
    if pa.types.is_floating(array.type):
        array = pc.add(array, pa.scalar(0, array.type))  # -0.0 is 0.0
    if not pa.types.is_dictionary(array.type):
        array = array.dictionary_encode()
    codes = array.indices.cast(pa.int32()).fill_null(-1).to_numpy()
    return codes, _labels_of(array.dictionary)


def distinct_values(column: pa.ChunkedArray, most: int) -> list[str] | None:
    """The labels of a column's values, or None if there are more than `most`."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_int8(column.type):  # counting is far quicker than hashing
        values = column.drop_null().to_numpy()
        low, high = (int(values.min()), int(values.max())) if values.size else (0, -1)
        if high - low < 16:
            return [str(value) for value in range(low, high + 1) if (values == value).any()]
    for part in (column[: 2 * most], column):  # identifiers show in the first rows
        distinct = part.unique().drop_null()
        if len(distinct) > most:
            return None
        if len(part) == len(column):
            break
    return list(dict.fromkeys(_labels_of(distinct)))


def respell(column: pa.ChunkedArray, texts: Mapping[str, str]) -> pa.ChunkedArray:
    """The column as labels, with those in `texts` replaced."""
    codes, labels = factorise(column)
    spelt = pa.array([texts.get(label, label) for label in labels], pa.string())
    return pa.chunked_array([spelt.take(pa.array(codes, mask=codes < 0))])


def with_column(table: pa.Table, name: str, column: pa.ChunkedArray) -> pa.Table:
    return table.set_column(table.column_names.index(name), name, column)


def text_bytes(texts: pa.Array) -> tuple[Array, Array]:
    """All the bytes of an array of strings, and where each string starts, and the last one ends."""
    _, offsets, data = texts.buffers()
    if not len(texts) or data is None:
        return np.zeros(0, np.uint8), np.zeros(len(texts) + 1, np.int32)
    edges = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset)
    content = np.frombuffer(data, np.uint8, edges[-1] - edges[0], edges[0])
    return content, edges - edges[0] if edges[0] else edges


def numbers(column: pa.ChunkedArray) -> tuple[Array, dict[str, int]]:
    """The values, NaN where missing, and how many rows hold each text that is no number."""
    if not is_text(column):
        return column.to_numpy(), {}
    with contextlib.suppress(pa.ArrowInvalid):
        if pa.types.is_string(column.type):
            return column.cast(pa.float64()).to_numpy(), {}
        array = column.combine_chunks()
        values = array.dictionary.cast(pa.float64()).take(array.indices)
        return values.to_numpy(zero_copy_only=False), {}
    codes, labels = factorise(column)
    parsed = [_parse_number(label) for label in labels]
    rows = np.bincount(codes + 1, minlength=len(labels) + 1)[1:]
    unreadable = {
        label: int(count)
        for label, value, count in zip(labels, parsed, rows, strict=True)
        if value is None and count
    }
    return np.array([*parsed, None], float)[codes], unreadable


def _parse_number(label: str) -> float | None:
    text = label.strip()
    if not text or text in MISSING_WORDS:
        return np.nan
    return float(text) if re.fullmatch(NUMBER, text) else _BOOLEANS.get(text.lower())


def combine_codes(columns: Sequence[Array], rows: int) -> tuple[Array, Array]:
    """Number the distinct combinations of integer codes in their lexical order.

    Returns each row's number, and the first row that has each number.
    """
    key, size = np.zeros(rows, np.int64), 1
    for codes in columns:
        low, high = (int(codes.min()), int(codes.max())) if rows else (0, 0)
        if size * (high - low + 1) >= 2**62:
            key, size = pd.factorize(key, sort=True)[0], rows
        key = key * (high - low + 1) + (codes.astype(np.int64) - low)
        size *= high - low + 1
    if size > 4 * rows:
        key, distinct = pd.factorize(key, sort=True)
        size = distinct.size
    first = np.full(size, -1)
    first[key[::-1]] = np.arange(rows - 1, -1, -1)
    used = first >= 0
    return (np.cumsum(used) - 1)[key], first[used]


def tidy(label: str) -> str:
    """One spelling for labels that differ only in spaces, or in how their accents are composed."""
    visible = label if label.isascii() else label.translate(_INVISIBLE)
    return unicodedata.normalize("NFC", " ".join(visible.split()))


def canonical(label: str) -> str:
    """One spelling for "007", "7.0" and " 7", and for a time at any precision."""
    text = tidy(label)
    text = re.sub(r"^(\d+),00?$", r"\1", text) if "," in text else text  # 7,0
    if len(text) < 40 and re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE]\+\d\d)?", text):
        digits = _as_single(text) if len(text) > 14 and "." in text else text
        return format((Decimal(digits) + 0).normalize(), "f")
    if ":" in text and _CLOCK.fullmatch(text):
        text = re.sub(r"\.0+(?!\d)|(\.\d*[1-9])0+(?!\d)", r"\1", text.replace("T", " "))
        return text.removesuffix(" 00:00:00")
    return str(_BOOLEANS.get(text.lower(), text))


def _as_single(text: str) -> str:
    """1.01 for 1.00999999046326, which is how R and SPSS hold Stata's float of it."""
    value = float(text)
    if value.is_integer() or abs(float(np.float32(value)) - value) > 1e-14 * abs(value):
        return text
    return str(np.float32(value))


def match_labels(ours: Sequence[Any], theirs: Sequence[Any]) -> Array:
    """For each of our labels (or tuples of labels) its place among theirs, or -1.

    Spellings may differ as `canonical` allows, unless that would merge two labels of one side.
    """
    exact = {label: place for place, label in enumerate(theirs)}
    places = np.array([exact.get(label, -1) for label in ours], np.int64)
    if (places >= 0).all():
        return places

    def key(label: Any) -> Any:
        return tuple(map(canonical, label)) if isinstance(label, tuple) else canonical(label)

    our_keys, their_keys = list(map(key, ours)), list(map(key, theirs))
    our_counts, their_counts = Counter(our_keys), Counter(their_keys)
    loose = {k: place for place, k in enumerate(their_keys) if their_counts[k] == 1}
    for i in np.flatnonzero(places < 0):
        if our_counts[our_keys[i]] == 1:
            places[i] = loose.get(our_keys[i], -1)
    return places


def warn_of_lookalikes(where: Notice, labels: Iterable[str], notes: Notes) -> None:
    """Labels that differ within a file are never merged, but often a slip made them differ."""
    groups = defaultdict(list)
    for label in sorted(set(labels)):
        plain = unicodedata.normalize("NFKC", label).casefold().strip().rstrip(".")
        groups[canonical(plain)].append(label)
    if alike := [label for group in groups.values() if len(group) > 1 for label in group]:
        notes.warn(
            "{where} has labels that look alike and are kept apart: {labels}. If they mean the "
            "same, spell them the same.",
            where=where,
            labels=listing(alike),
        )


def natural_key(label: str) -> tuple[int, float, str]:
    """Sorts numbers by value, ahead of text."""
    return (0, float(label), label) if re.fullmatch(NUMBER, label) else (1, 0, label)
