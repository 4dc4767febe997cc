"""Blank the values that the user calls missing, and spot numbers that look like such codes."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sae_dist.errors import InputError, plural, suggest
from sae_dist.inputs.columns import NUMBER, factorise, numbers
from sae_dist.inputs.headers import respell_names
from sae_dist.inputs.reading import Request

_LONG = [
    int(digits)
    for width in range(2, 13)
    for digits in ("8" * width, "7" * width, *("9" * (width - 1) + last for last in "6789"))
]
_CODES = frozenset([-1, -7, -8, -9, *_LONG, *(-code for code in _LONG)])
# A heap of one of these is suspect even in the midst of the other values.
_NINES = [sign * (10**width - 1) for width in range(5, 13) for sign in (1, -1)]
_HEAP = 3


def declared_missing(names: Sequence[str], request: Request, where: str) -> dict[str, list[str]]:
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
        column = table[name]
        codes = [float(text) for text in texts if re.fullmatch(NUMBER, text)]
        held = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if pa.types.is_string(held) or pa.types.is_large_string(held):
            trimmed = pc.utf8_trim_whitespace(column.cast(pa.string()))
            gone = pc.is_in(trimmed, pa.array(texts, pa.string())).to_numpy()
            if by_value and codes:
                gone = gone | np.isin(numbers(trimmed)[0], codes)
        elif pa.types.is_integer(held) or pa.types.is_floating(held) or pa.types.is_decimal(held):
            values = column.cast(pa.float64() if pa.types.is_decimal(held) else held).to_numpy()
            gone = np.isin(values, np.array(codes, values.dtype if held == pa.float32() else float))
        else:
            continue
        if gone.any():
            kept = column.take(pa.array(np.arange(gone.size), mask=gone))
            table = table.set_column(table.column_names.index(name), name, kept)
    return table


@dataclass(frozen=True)
class Extremes:
    """The possible codes of some rows, and the range of the other values. They add up."""

    codes: dict[int, int]
    low: float = np.inf
    high: float = -np.inf


def extremes(column: pa.ChunkedArray) -> Extremes:
    if not pa.types.is_primitive(column.type):
        labels = factorise(column[:64])[1]
        if not any(re.fullmatch(NUMBER, label.strip()) for label in labels):
            return Extremes({})
        column = pa.chunked_array([pa.array(numbers(column)[0], from_pandas=True)])
    codes: dict[int, int] = {}
    while True:
        low, high = pc.min_max(column).as_py().values()
        if low is None:
            return Extremes(codes)
        inner = [code for code in _NINES if low < code < high and code not in codes]
        outer = [value for value in (low, high) if value in _CODES]
        if not (inner or outer):
            return Extremes(codes, low, high)
        values = column.to_numpy()
        codes |= {int(code): int(np.count_nonzero(values == code)) for code in [*inner, *outer]}
        column = column.filter(~np.isin(values, [*inner, *outer]))


def likely_codes(parts: Iterable[Extremes]) -> dict[str, int]:
    """The rows of each code that lies far from all other values, or is heaped up."""
    parts = list(parts)
    low, high = min(part.low for part in parts), max(part.high for part in parts)
    counts = sum((Counter(part.codes) for part in parts), Counter[int]())

    def is_likely(code: int, rows: int) -> bool:
        # One or two rows of 99, or of -1, are as likely to be true.
        if low > high or (rows < _HEAP and -1 <= code < 100):
            return False
        if code in _NINES and rows >= _HEAP:
            return True
        if code > 0:
            return code > 2 * high and low > -code / 2
        if code == -1:  # as in the scale -1, 0, 1
            return low >= 0 and high >= 10
        return low >= 0 or (code < -9 and code < 3 * low and high < -code / 2)

    while real := [code for code, rows in counts.items() if not is_likely(code, rows)]:
        low, high = min(low, *real), max(high, *real)
        counts = Counter({code: rows for code, rows in counts.items() if code not in real})
    return {str(code): rows for code, rows in sorted(counts.items())}


def code_warning(table: str, name: str, codes: dict[str, int], request: Request) -> str | None:
    """None if there are no codes, or if the options have dealt with this column."""
    given = request.options.missing_values
    if not codes or (isinstance(given, dict) and name in respell_names(list(given), [name])):
        return None
    found = ", ".join(f"{code} in {plural(rows, 'row')}" for code, rows in codes.items())
    advice = request.advice("missing_values", f'{{"{name}" = [{", ".join(codes)}]}}')
    return (
        f"The {table}'s {name!r} has {found}, which looks like a code for a missing value, and is "
        f"used as a number. {advice} An empty list says that the values are real."
    )
