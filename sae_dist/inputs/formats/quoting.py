"""Tell a quotation mark that opens a field from a stray one, which would swallow rows."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sae_dist.errors import InputError, Notice, plural
from sae_dist.inputs.formats.headers import is_number, respell_names
from sae_dist.inputs.formats.reading import Reading
from sae_dist.inputs.values.columns import MISSING_WORDS

LONGEST_LINE = 2**20
_MANY_ROWS = 5
_MANY_SEPARATORS = 8


class Grammar:
    """How Arrow parts text into fields: a mark counts only where a field begins."""

    def __init__(self, separator: str) -> None:
        self.separator, mark = separator, f"\\x{ord(separator):02x}"
        bare, quoted = rf'(?:[^"{mark}\r\n][^{mark}\r\n]*)?', r'"(?>(?:[^"]+|"")*)"'
        self._mark, self._closed = mark, rf'(?:"(?:[^"\r\n]|"")*")?{bare}'
        self._loose = _joined(f"(?:{quoted})?{bare}", mark)
        self._strict = _joined(f"(?:{quoted}|{bare})", mark)
        self._field = re.compile(rf"(?:({quoted})|([^{mark}]*)){mark}")

    def harmless(self, width: int) -> str:
        """A pattern for RE2, which takes a whole slab in one pass, of lines that need no look.

        A field that swallowed a row would hold a whole row's separators.
        """
        mark, field = self._mark, self._closed
        if width > 1:
            text = f'(?:[^"{mark}]|"")*'
            field = f'(?:{field}|"{text}(?:{mark}{text}){{0,{min(width - 2, _MANY_SEPARATORS)}}}")'
        return rf"^{field}(?:[{mark}\r\n]{field})*$"

    def record(self, text: str, start: int) -> tuple[str, bool]:
        """From `start` to the end of the row, if its marks close, and whether they do so neatly."""
        strict = self._strict.match(text, start)
        found = strict or self._loose.match(text, start)
        return found[0] if found else "", bool(strict)

    def fields(self, record: str) -> list[str]:
        return [
            quoted[1:-1].replace('""', '"') if quoted else bare
            for quoted, bare in self._field.findall(record.rstrip("\r\n") + self.separator)
        ]

    def rows(self, lines: Sequence[str]) -> Iterator[tuple[list[str], int]]:
        """A file's first rows, each with the number of lines that have been read at its end."""
        text, start, done = "".join(lines), 0, 0
        while done < len(lines):
            record, is_neat = self.record(text, start)
            own = _lines(record) if is_neat and record else [lines[done]]
            record = "".join(own)
            start, done = start + len(record), done + len(own)
            if len(own) == 1 and not is_neat and self._loose.fullmatch(record):
                yield self._padded_fields(record), done
            else:
                yield self.fields(record) if record.strip("\r\n") else [], done

    def _padded_fields(self, line: str) -> list[str]:
        try:
            return next(csv.reader([line], delimiter=self.separator))
        except csv.Error:  # a huge field, as a wrong separator makes of a long line
            return [line]

    def holds_rows(self, record: str, fields: Sequence[str]) -> bool:
        """Whether each end of a row that runs over lines, or many of its lines, is a row as well.

        Such a line has as many fields as the whole row, and numbers where that has them.
        """
        numeric = [place for place, field in enumerate(fields) if is_number(field)]

        def is_row(line: str) -> bool:
            own = self.fields(line)
            if len(own) != len(fields):
                return False
            values = [own[place].strip() for place in numeric]
            numbers = sum(map(is_number, values))
            words = sum(value not in ("", *MISSING_WORDS) for value in values) - numbers
            return not numeric or numbers >= max(words, 1)

        rows = [is_row(line) for line in _lines(record)]
        # Among a few columns of text, an address has the right number of commas by chance.
        is_telling = bool(numeric) or len(fields) > 3 or self.separator != ","
        return (is_telling and rows[0] and rows[-1]) or sum(rows) >= max(_MANY_ROWS, len(rows) / 2)


class StrayMarks:
    """Passes on a table's lines, with each stray mark quoted so that it stays in its field."""

    def __init__(self, grammar: Grammar, names: list[str], above: int, reading: Reading) -> None:
        self._grammar, self._names, self._reading = grammar, names, reading
        areas = reading.request.areas
        self._areas = [name in areas for name in respell_names(names, areas)]
        self._above, self._strays = above, 0
        self._first: tuple[int, str] | None = None  # the first stray's line and column
        self._joins: list[range] = []

    def mended(self, slabs: Iterable[bytes]) -> Iterator[bytes]:
        """Every slab but the last must end with a line."""
        held = b""
        for slab in slabs:
            done, held = self._settle(held + slab, is_last=False)
            yield done
        yield self._settle(held, is_last=True)[0]
        if self._joins:
            warn_of_joins(self._joins, self._reading)
        if self._strays:
            self._reading.detected["stray_quotes"] = self._strays
            self._reading.warn(
                "{file} has a quotation mark that opens no quoted field in {lines}, first in line "
                "{first[0]:,}, column {first[1]!r}. Each such line is read as one row, with the "
                "mark as part of its text.",
                lines=plural(self._strays, "line"),
                first=self._first,
            )

    def _settle(self, slab: bytes, is_last: bool) -> tuple[bytes, bytes]:
        """What can be passed on, and what must wait for the lines that follow."""
        pattern = self._grammar.harmless(len(self._names))
        quote, cuts = slab.rfind(b'"'), [len(slab)]
        if quote > 0 and not is_last:  # the slab may end within a field
            cuts.append(slab.rfind(b"\n", 0, quote) + 1)
        for cut in filter(None, cuts):
            if quote < 0 or pc.match_substring_regex(pa.scalar(slab[:cut]), pattern).as_py():
                self._above += count_lines(slab[:cut])
                return slab[:cut], slab[cut:]
        lines = slab.splitlines(keepends=True)
        is_harmless = pc.match_substring_regex(pa.array(lines, pa.binary()), pattern)
        # As Latin-1, a character is a byte, and the separator and the marks are ASCII.
        text, starts = slab.decode("latin1"), [0, *itertools.accumulate(map(len, lines))]
        settled, end = 0, len(lines)
        for place in pc.indices_nonzero(pc.invert(is_harmless)).to_pylist():
            if place < settled:
                continue
            record, is_neat = self._grammar.record(text, starts[place])
            if not (record or is_last or len(text) - starts[place] > LONGEST_LINE):
                end = place
                break
            line, number = text[starts[place] : starts[place + 1]], self._above + place + 1
            if record and self._is_one_row(record, is_neat, number):
                settled = place + len(_lines(record))
            else:
                lines[place] = self._requoted(line, number).encode("latin1")
        self._above += end
        return b"".join(lines[:end]), slab[starts[end] :]

    def _is_one_row(self, record: str, is_neat: bool, number: int) -> bool:
        grammar, width = self._grammar, len(self._names)
        if not is_neat:  # text follows a closing mark, as it does where another stray one closes
            later = (len(grammar.fields(line)) for line in _lines(record)[1:])
            return width not in later
        fields = grammar.fields(record)
        if len(fields) != width:
            return len(grammar.fields(_lines(record)[0])) != width  # then Arrow refuses it
        if grammar.holds_rows(record, fields):
            self._joins.append(range(number, number + len(_lines(record))))
        return True

    def _requoted(self, line: str, number: int) -> str:
        fields, ending = self._grammar.fields(line), line[len(line.rstrip("\r\n")) :]
        marked = [place for place, field in enumerate(fields) if field.startswith('"')]
        # Kept as text, the mark would make a new area, or a number no number.
        if (
            len(fields) != len(self._names)
            or not (ending and marked)
            or any(self._areas[place] or is_number(fields[place][1:]) for place in marked)
        ):
            raise InputError(
                f"Cannot read {self._reading.file.name}: line {number:,} has a quotation mark that "
                "is never closed, or not where its field ends. Remove or close it, and check that "
                "the file is not cut short."
            )
        self._strays += 1
        self._first = self._first or (number, self._names[marked[0]])
        quoted = ('"' + field.replace('"', '""') + '"' if field else "" for field in fields)
        return self._grammar.separator.join(quoted) + ending


def warn_of_joins(joins: Sequence[range], reading: Reading) -> None:
    """Two stray marks can make valid CSV, so only the file's owner can tell."""
    first, *others = joins
    more = Notice(" So do those in {places}.", places=plural(len(others), "other place"))
    reading.warn(
        "In {file}, quotation marks join lines {start:,} to {end:,} into one row, though they "
        "look like {rows:,} rows.{more} If the marks are stray, the table is {lost} short: remove "
        "them. If they enclose one text, it is read rightly.",
        start=first[0],
        end=first[-1],
        rows=len(first),
        more=more if others else "",
        lost=plural(sum(len(lines) - 1 for lines in joins), "row"),
    )


def count_lines(slab: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(slab, np.uint8) == 10)) or slab.count(b"\r")


def _joined(field: str, mark: str) -> re.Pattern[str]:
    return re.compile(rf"(?>{field})(?:{mark}(?>{field}))*(?:\r\n?|\n|\Z)")


def _lines(text: str) -> list[str]:
    return re.findall(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", text)
