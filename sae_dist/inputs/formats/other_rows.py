"""The rows of a text file or a sheet that are no records: empty ones, repeated headers, totals."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from sae_dist.errors import InputError, plural
from sae_dist.inputs.formats.headers import is_number, is_unnamed
from sae_dist.inputs.formats.reading import Reading
from sae_dist.inputs.values.columns import text_bytes

_TOTAL = (
    r"(?i)^\s*(grand |sub-? ?|sous-)?(totals?|totale|totaal|total g[eé]n[eé]ral|gesamt|insgesamt"
    r"|summe|razem|ogółem|celkem|toplam|jumlah|ukupno|итого|всего|合计|总计|合計|المجموع):?\s*$"
)


def records(tables: Iterator[pa.Table], reading: Reading) -> Iterator[pa.Table]:
    """Without empty rows and repeated headers. A total is kept, as an area may have such a name."""
    rows, totals, last = 0, list[int](), list[int]()
    is_main = reading.request.prefix in ("", "read.survey.", "read.census.")  # others may have one
    for table in tables:
        table = _without_headers(_without_empty_rows(table, reading), reading)
        if is_main and len(table):
            for area in set(reading.request.areas) & set(table.column_names):
                totals += _totals(table[area], rows)
            rows += len(table)
            # Elsewhere in that column, the word may be an answer.
            last = _totals(table.column(0)[-1:], rows - 1)
        yield table
    if repeats := reading.detected.get("repeated_headers"):
        reading.warn(
            "{file} repeats its header in {rows}, as files that were joined do. Those rows are "
            "left out.",
            rows=plural(repeats, "row"),
        )
    if 0 < len(found := {*totals, *last}) < rows:
        reading.warn(
            "{file} has rows labelled as a total, first row {first:,}. Every row is read as data, "
            "so remove those that add up others.",
            first=min(found),
        )


def _totals(column: pa.ChunkedArray, rows_before: int) -> list[int]:
    if not _has_letters(column):
        return []
    labels = pc.unique(column)
    words = labels.filter(pc.match_substring_regex(labels, _TOTAL))
    places = pc.indices_nonzero(pc.is_in(column, words)).to_pylist() if len(words) else []
    return [rows_before + place + 1 for place in places]


def _has_letters(column: pa.ChunkedArray) -> bool:
    """A quick look that spares columns of numbers a closer one."""
    if column.type != pa.string():
        return False
    return any(text_bytes(chunk)[0].max(initial=0) >= ord("A") for chunk in column.chunks)


def _without_empty_rows(table: pa.Table, reading: Reading) -> pa.Table:
    empty = None
    for column in table.columns:
        gaps = column.is_null()
        if column.type == pa.string():
            gaps = pc.utf8_is_space(column).fill_null(True)
        empty = gaps if empty is None else pc.and_(empty, gaps)
        if not pc.any(empty).as_py():
            return table
    reading.detected["empty_rows"] = reading.detected.get("empty_rows", 0) + pc.sum(empty).as_py()
    return table.filter(pc.invert(empty))


def _without_headers(table: pa.Table, reading: Reading) -> pa.Table:
    names = [name for name in table.column_names if not (is_unnamed(name) or is_number(name))]
    if len(names) < 2 or not all(_has_letters(table[name]) for name in names):
        return table
    folded = _folded(pa.array(names))
    is_header = None
    for name in names:
        labels = pc.unique(table[name])
        own = pc.is_in(table[name], labels.filter(pc.is_in(_folded(labels), folded)))
        is_header = own if is_header is None else pc.and_(is_header, own)
        if not pc.any(is_header).as_py():
            return table
    for name, own in zip(names, folded, strict=True):
        if not pc.all(pc.equal(_folded(table[name].filter(is_header)), own)).as_py():
            raise InputError(
                f"{reading.file.name} repeats its header with the columns in another order, so the "
                "rows below it would be misread. Name the files that it was joined from instead."
            )
    repeats = reading.detected.get("repeated_headers", 0) + pc.sum(is_header).as_py()
    reading.detected["repeated_headers"] = repeats
    return table.filter(pc.invert(is_header))


def _folded(texts: pa.Array) -> pa.Array:
    return pc.utf8_lower(pc.utf8_trim(texts, ' "\t\ufeff'))
