"""Read an Arrow column as numbers or as labels, and match labels between files."""

import contextlib
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sae_dist.arrays import Array
from sae_dist.errors import InputError, Notes, listing, suggest

# In a column of numbers these mean "missing". In a column of text they are text.
MISSING_WORDS = ("NA", "N/A", "NaN", "nan", ".", "NULL", "null", "#N/A")
NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_BOOLEANS = {"true": 1, "false": 0}


def is_text(column: pa.ChunkedArray) -> bool:
    return bool(pa.types.is_dictionary(column.type) or pa.types.is_string(column.type))


def require_columns(available: Sequence[str], wanted: Iterable[str], where: str) -> None:
    for name in wanted:
        if name not in available:
            hint = suggest(name, available)
            if len(available) == 1 and re.search("[;\t|]", available[0]):
                hint = "Its columns are not separated by commas: save it as comma-separated CSV."
            raise InputError(f"{where} has no column {name!r}. {hint}")


def label_of(value: Any) -> str:
    """How a value is spelt as a label: 7 and 7.0 are both "7"."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


def factorise(column: pa.ChunkedArray) -> tuple[Array, list[str]]:
    """A code for each row, -1 where it is missing, and the label of each code."""
    array = column.combine_chunks()
    if pa.types.is_floating(array.type):
        array = pc.add(array, pa.scalar(0, array.type))  # -0.0 is 0.0
    if not pa.types.is_dictionary(array.type):
        array = array.dictionary_encode()
    codes = array.indices.cast(pa.int32()).fill_null(-1).to_numpy()
    return codes, [label_of(value) for value in array.dictionary.to_pylist()]


def numbers(column: pa.ChunkedArray) -> tuple[Array, dict[str, int]]:
    """The values, NaN where missing, and how many rows hold each text that is no number."""
    if not is_text(column):
        return column.to_numpy(), {}
    with contextlib.suppress(pa.ArrowInvalid):
        if pa.types.is_string(column.type):
            return column.cast(pa.float64()).to_numpy(), {}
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


def canonical(label: str) -> str:
    """One spelling for "007", "7.0" and " 7", and for composed and decomposed accents."""
    text = unicodedata.normalize("NFC", label.strip())
    if len(text) < 40 and re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(e\+\d\d)?", text):
        return format((Decimal(text) + 0).normalize(), "f")
    return str(_BOOLEANS.get(text.lower(), text))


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


def warn_of_lookalikes(where: str, labels: Iterable[str], notes: Notes) -> None:
    """Labels that differ within a file are never merged, but often a slip made them differ."""
    groups = defaultdict(list)
    for label in sorted(set(labels)):
        plain = unicodedata.normalize("NFKC", label).casefold().strip().rstrip(".")
        groups[canonical(plain)].append(label)
    if alike := [label for group in groups.values() if len(group) > 1 for label in group]:
        notes.warn(
            f"{where} has labels that look alike and are kept apart: {listing(alike)}. If they "
            "mean the same, spell them the same."
        )


def natural_key(label: str) -> tuple[int, float, str]:
    """Sorts numbers by value, ahead of text."""
    return (0, float(label), label) if re.fullmatch(NUMBER, label) else (1, 0, label)
