"""Work out the decimal and thousands marks of a file's text, and rewrite its numbers plainly.

A column's own values decide where they can: 1,5 and 1.234,50 have a decimal comma. Where they
cannot, as with 1,234, the file's other columns do. What is still open is left as it was, and
recorded as ambiguous.
"""

from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from sae_dist.inputs.formats.reading import Reading
from sae_dist.inputs.values.columns import text_bytes
from sae_dist.inputs.values.kinds import try_cast, without_gap_words

_SPACES = " '\u00a0\u202f\u2009\u2019"  # between thousands, with either decimal mark
_MINUS = "\u2212"
_HEAD = 256


def _pattern(decimal: str, thousands: str) -> str:
    group = f"[{thousands}{_SPACES}]"
    whole = rf"[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}|\d+"
    return rf"^[+{_MINUS}-]?(({whole})([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?$"


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@dataclass
class _Evidence:
    fits: set[str] = field(default_factory=lambda: set(_NUMBER))  # possible decimal marks
    marks: set[str] = field(default_factory=set)
    # 950 beside 1.400 is not how decimals are written, so that stays in doubt.
    has_bare: bool = False
    has_last_zero: bool = False
    first_row: int = 0


class Marks:
    """One file's evidence so far. `settled` gives each column's decimal mark from the start."""

    def __init__(self, reading: Reading, settled: dict[str, str | None] | None = None) -> None:
        self._reading, self._settled = reading, settled
        self._seen: dict[str, _Evidence] = {}
        self._applied: set[tuple[str, frozenset[str], str | None]] = set()

    def rewrite(self, table: pa.Table, rows_before: int) -> pa.Table:
        columns = dict(zip(table.column_names, table.columns, strict=True))
        open_to_doubt = self._reading.untyped - set(self._reading.request.areas)
        names = [name for name in columns if name in open_to_doubt]
        marks = {name: self._observe(name, columns[name], rows_before) for name in names}
        decimals = self._settled or self.decimals()
        for name, own in marks.items():
            if own:
                decimal = _if_needed(decimals[name], own)
                self._applied.add((name, own, decimal))
                if decimal:
                    columns[name] = _plain(columns[name], decimal, own)
        return pa.table(columns)

    def decimals(self) -> dict[str, str | None]:
        """Each marked column's decimal mark; None for text, and where that is unclear."""
        proved = self._proved()
        return {name: self._decimal(seen, proved) for name, seen in self._seen.items()}

    def finish(self) -> bool:
        """Record the findings, and say whether every chunk was read as the whole file asks."""
        reading, decimals = self._reading, self.decimals()
        for name, seen in self._seen.items():
            if len(seen.fits) == 2 and decimals[name] is None:
                mark = min(seen.marks & set(_NUMBER))
                reading.ambiguous[name] = (
                    f"numbers written like 1{mark}234, first in row {seen.first_row:,} of "
                    f"{reading.file.name}, where {mark!r} may mark decimals or thousands"
                )
        read = {name: mark for name, mark in decimals.items() if mark}
        grouping = {m for n, mark in read.items() for m in self._seen[n].marks - {mark, _MINUS}}
        used = self._proved() or {m for n, m in read.items() if self._seen[n].marks & {".", ","}}
        if used:
            reading.detected["decimal"] = "".join(sorted(used))
        if grouping:
            reading.detected["thousands"] = "".join(sorted(grouping))
        return all(mark == _if_needed(decimals[name], own) for name, own, mark in self._applied)

    def _proved(self) -> set[str]:
        return {m for s in self._seen.values() if len(s.fits) == 1 for m in s.fits & s.marks}

    def _decimal(self, seen: _Evidence, proved: set[str]) -> str | None:
        if given := self._reading.options.decimal:
            return given if given in seen.fits else None
        marks = seen.marks & set(_NUMBER)
        if not seen.fits or not marks:
            return "." if seen.fits else None
        if len(seen.fits) == 1 and seen.fits <= marks:
            return min(seen.fits)
        if self._reading.detected.get("separator") == "," and marks == {"."}:
            proved = {"."} if proved != {","} else set()  # commas cannot be both, as a rule
        if len(seen.fits) == 1:  # 1.234.567, which among decimal points is a code
            return None if proved == marks else min(seen.fits)
        if len(proved) != 1 or (proved <= marks and seen.has_bare and seen.has_last_zero):
            return None
        return min(proved)

    def _observe(self, name: str, column: pa.ChunkedArray, rows_before: int) -> frozenset[str]:
        marks = _marks(column)
        if not marks:
            return marks
        seen = self._seen.setdefault(name, _Evidence())
        head = without_gap_words(column[:_HEAD])
        seen.fits = {mark for mark in seen.fits if _all_fit(head, mark)}
        if seen.fits and not (seen.fits == marks == {"."}):  # these need no closer look
            values = without_gap_words(column)
            marks = _marks(values.drop_null())
            seen.fits = {mark for mark in seen.fits if _all_fit(values, mark)}
            if len(seen.fits) == 2 and marks & set(_NUMBER):
                first = pc.index(pc.match_substring_regex(values, "[.,]"), True).as_py()
                seen.first_row = seen.first_row or rows_before + first + 1
                seen.has_bare |= _any(values, r"^-?[1-9]\d*$")
                seen.has_last_zero |= _any(values, r"[.,]\d\d0$")
        seen.marks |= marks
        return marks


def first_text(column: pa.ChunkedArray) -> int | None:
    """The place of the first value that is no number, as most of the column writes them."""
    if try_cast(column, pa.float64()) is not None:
        return None
    for part in (column[:_HEAD], column):
        values = without_gap_words(part)
        matches = [pc.match_substring_regex(values, pattern) for pattern in _NUMBER.values()]
        fits = max(matches, key=lambda each: pc.sum(each).as_py() or 0)
        truths = pc.is_in(pc.ascii_lower(values), pa.array(["true", "false"]))
        if (place := pc.index(pc.or_(fits, truths), False).as_py()) >= 0:
            return int(place)
    return None


def _marks(column: pa.ChunkedArray) -> frozenset[str]:
    found: set[str] = set()
    for chunk in column.chunks:
        text = text_bytes(chunk)[0].tobytes()
        possible = ".,' " if text.isascii() else f".,{_SPACES}{_MINUS}"
        found |= {mark for mark in possible if mark.encode() in text}
    return frozenset(found)


def _all_fit(values: pa.ChunkedArray, decimal: str) -> bool:
    return pc.all(pc.match_substring_regex(values, _NUMBER[decimal])).as_py() is not False


def _any(values: pa.ChunkedArray, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(values, pattern)).as_py())


def _if_needed(decimal: str | None, marks: frozenset[str]) -> str | None:
    return None if decimal == "." and marks == {"."} else decimal


def _plain(column: pa.ChunkedArray, decimal: str, marks: frozenset[str]) -> pa.ChunkedArray:
    values = without_gap_words(column)
    for mark in sorted(marks - {decimal}):
        values = pc.replace_substring(values, mark, "-" if mark == _MINUS else "")
    return pc.coalesce(pc.replace_substring(values, decimal, "."), column)
