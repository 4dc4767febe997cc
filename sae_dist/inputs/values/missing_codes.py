"""Blank the values that the user calls missing, and spot numbers that look like such codes."""

import json
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sae_dist.errors import InputError, Notice, joined, plural, suggest
from sae_dist.inputs.formats.headers import respell_names
from sae_dist.inputs.formats.reading import ReadRequest
from sae_dist.inputs.values import columns
from sae_dist.inputs.values.arrow_types import plain, spelt
from sae_dist.inputs.values.columns import NUMBER, canonical, factorise, numbers
from sae_dist.support.arrays import Array

_LONG = [
    int(digits)
    for width in range(2, 13)
    for digits in ("8" * width, "7" * width, *("9" * (width - 1) + last for last in "6789"))
]
_CODES = frozenset([-1, -7, -8, -9, *_LONG, *(-code for code in _LONG)])
# A heap of one of these is suspect even in the midst of the other values.
_NINES = [sign * (10**width - 1) for width in range(5, 13) for sign in (1, -1)]
_HEAP = 3

Doubted = Mapping[str, tuple[int, object]]  # by code that its label puts in doubt: rows and label


def declared_missing(names: list[str], request: ReadRequest, where: str) -> dict[str, list[str]]:
    """The values that the options call missing, by column."""
    given = request.options.missing_values or {}
    if isinstance(given, list):
        return {name: given for name in names if name not in request.areas}
    spelt = dict(zip(respell_names(names, given), names, strict=True))
    for name in given.keys() - spelt.keys():
        raise InputError(
            f"`missing_values` names {name!r}, which {where} lacks. {suggest(name, names)}"
        )
    return {spelt[name]: values for name, values in given.items()}


def blank(table: pa.Table, missing: dict[str, list[str]], *, by_value: bool) -> pa.Table:
    """Texts go as they are written. `by_value` also takes -99.0 for -99."""
    for name, texts in missing.items():
        column = plain(table[name])
        gone = _is_among(column, texts, by_value)
        if gone.any():
            kept = column.take(pa.array(np.arange(gone.size), mask=gone))
            if pa.types.is_dictionary(table[name].type):
                kept = kept.dictionary_encode()
            table = columns.with_column(table, name, kept)
    return table


def _is_among(column: pa.ChunkedArray, texts: list[str], by_value: bool) -> Array:
    codes, held = [text for text in texts if re.fullmatch(NUMBER, text)], column.type
    reals = list(map(float, codes))
    if pa.types.is_string(held):
        trimmed = pc.utf8_trim_whitespace(column)
        gone = pc.is_in(trimmed, pa.array(texts, pa.string())).to_numpy()
        return gone | np.isin(numbers(trimmed)[0], reals) if by_value and codes else gone
    if pa.types.is_integer(held):
        limits = np.iinfo(held.to_pandas_dtype())
        whole = [int(v) for v in map(Decimal, codes) if limits.min <= v <= limits.max and not v % 1]
        return pc.is_in(column, pa.array(whole, held)).to_numpy()
    if pa.types.is_decimal(held):
        return np.isin(column.cast(pa.string()).cast(pa.float64()).to_numpy(), reals)
    if pa.types.is_floating(held):
        values = column.to_numpy()
        with np.errstate(over="ignore"):
            return np.isin(values, np.array(reals, values.dtype))
    dates = {canonical(text) for text in texts if re.match(r"\d{4}-\d\d-", text)}  # as 9999-12-31
    if dates and (pa.types.is_date(held) or pa.types.is_timestamp(held)):
        places, labels = factorise(spelt(column)[0])
        return np.array([*(canonical(label) in dates for label in labels), False])[places]
    return np.zeros(len(column), bool)


@dataclass(frozen=True)
class CodeCounts:
    """The rows of each code that occurs among a column's numbers, and the range of the others."""

    rows: dict[str, int]
    low: float = np.inf
    high: float = -np.inf

    @classmethod
    def total(cls, parts: Collection[Self]) -> Self:
        rows = sum((Counter(part.rows) for part in parts), Counter[str]())
        return cls(dict(rows), min(part.low for part in parts), max(part.high for part in parts))


def extremes(column: pa.ChunkedArray) -> CodeCounts:
    """The values that could be codes, with no label to say so."""
    if not pa.types.is_primitive(column.type):
        labels = factorise(column[:64])[1]
        if not any(re.fullmatch(NUMBER, label.strip()) for label in labels):
            return CodeCounts({})
        column = pa.chunked_array([pa.array(numbers(column)[0], from_pandas=True)])
    rows: dict[str, int] = {}
    while True:
        low, high = pc.min_max(column).as_py().values()
        if low is None:
            return CodeCounts(rows)
        codes = [code for code in _NINES if low < code < high and str(code) not in rows]
        codes += [value for value in (low, high) if value in _CODES]
        if not codes:
            return CodeCounts(rows, low, high)
        values = column.to_numpy()
        rows |= {str(int(code)): int(np.count_nonzero(values == code)) for code in codes}
        column = column.filter(~np.isin(values, codes))


def likely_codes(parts: Iterable[CodeCounts]) -> dict[str, int]:
    """The rows of each code that lies far from all other values, or is heaped up."""
    whole = CodeCounts.total(list(parts))
    low, high, counts = whole.low, whole.high, {int(code): n for code, n in whole.rows.items()}

    def is_likely(code: int, rows: int) -> bool:
        # One or two rows of 99, or of -1, are as likely to be true.
        if low > high or (rows < _HEAP and -1 <= code < 100):
            return False
        if code in _NINES and rows >= _HEAP:
            return True
        if code > 0:
            return code > 2 * high and low > -code / 2
        if code == -1:  # as in the ratings -1, 0, 1
            return low >= 0 and high >= 10
        return low >= 0 or (code < -9 and code < 3 * low and high < -code / 2)

    while real := [code for code, rows in counts.items() if not is_likely(code, rows)]:
        low, high = min(low, *real), max(high, *real)
        counts = {code: rows for code, rows in counts.items() if code not in real}
    return {str(code): rows for code, rows in sorted(counts.items())}


def is_called_real(name: str, request: ReadRequest) -> bool:
    """Whether the options give this column an empty list of missing values."""
    return _by_column(name, request).get(name) == []


def code_warning(
    table: str, name: str, likely: Mapping[str, int], request: ReadRequest, labelled: Doubted
) -> Notice | None:
    """None if there are no codes, or if the options have dealt with them."""
    given = _by_column(name, request)
    found = {} if name in given else {code: _in_rows(code, rows) for code, rows in likely.items()}
    for code, (rows, label) in labelled.items():
        both = Notice("{code} ({label})", code=code, label=label)
        found[code] = _in_rows(both if re.fullmatch(NUMBER, code) else label, rows)
    if not found or is_called_real(name, request):
        return None
    codes = sorted(found, key=columns.natural_key)
    lists = given | {name: [*given.get(name, ()), *codes]}
    entries = (f"{_quoted(n)} = [{', '.join(map(_value, own))}]" for n, own in lists.items())
    return Notice(
        "{column} has {codes}, which looks like a code for a missing value, and is used as a "
        'number. {advice} Those rows then count as missing, and missing = "drop" leaves them out. '
        "An empty list says that the values are real.",
        column=columns.column_of(table, name),
        codes=joined(", ", (found[code] for code in codes)),
        advice=request.advice("missing_values", "{" + ", ".join(entries) + "}"),
    )


def _in_rows(value: object, rows: int) -> Notice:
    return Notice("{value} in {rows}", value=value, rows=plural(rows, "row"))


def _by_column(name: str, request: ReadRequest) -> dict[str, list[str]]:
    given = request.options.missing_values
    if not isinstance(given, dict):
        return {}
    return dict(zip(respell_names(list(given), [name]), given.values(), strict=True))


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _value(text: str) -> str:
    return text if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", text) else _quoted(text)
