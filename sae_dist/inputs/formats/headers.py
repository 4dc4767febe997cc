"""Find a table's header, and match the names in it whatever their case."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from sae_dist.errors import InputError, listing
from sae_dist.inputs.formats.reading import Reading

MOST_COLUMNS = 20_000
SAMPLE_ROWS = 200


def find_header(rows: Sequence[Sequence[str]], reading: Reading) -> int:
    """The header's place among the first rows. Titles fill few fields, and data has numbers."""
    name, advice = reading.file.name, reading.request.advice("header_row", "3")
    if given := reading.options.header_row:
        if given > len(rows) or not any(rows[given - 1]):
            raise InputError(f"{name} has no header in row {given}. {advice}")
        return given - 1
    place = likely_header(rows)
    if place is None:
        raise InputError(f"{name} is empty.")
    fields = [field for field in rows[place] if field.strip()]
    if 2 * sum(map(is_number, fields)) > len(fields):
        raise InputError(
            f"{name} seems to have no header: row {place + 1} is mostly numbers. Add the columns' "
            f"names, or say where they are. {advice}"
        )
    return place


def likely_header(rows: Sequence[Sequence[str]]) -> int | None:
    filled = [{place for place, field in enumerate(row) if field.strip()} for row in rows]
    widths = Counter(len(row) for row, own in zip(rows, filled, strict=True) if own)
    if not widths:
        return None
    usual = max(widths, key=lambda width: (widths[width], width))
    enough = min(max(map(len, filled)), usual) / 2
    candidates = [place for place, own in enumerate(filled) if len(own) > enough]
    used = set().union(*filled) - {0}  # an index column has no name
    for place in candidates:
        if len(rows[place]) == usual:
            if any(map(is_number, rows[place])):
                break
            if len(filled[place] - {0}) >= 0.8 * len(used):
                return place
    return candidates[0]


def is_number(field: str) -> bool:
    return bool(re.fullmatch(r"[+-]?[\d.,]*\d([eE][+-]?\d+)?", field.strip()))


def tidy_names(names: Sequence[object], where: str) -> list[str]:
    check_width(len(names), where)
    trimmed = (escaped(str(name)).strip().strip("\ufeff\u200b") for name in names)
    tidy = [
        name if name and not re.fullmatch(r"Unnamed: \d+", name) else f"unnamed_{place + 1}"
        for place, name in enumerate(unicodedata.normalize("NFC", name) for name in trimmed)
    ]
    if repeated := [name for name, count in Counter(tidy).items() if count > 1]:
        raise InputError(f"{where} has more than one column named {listing(repeated)}.")
    return tidy


def escaped(text: str) -> str:
    """Lone surrogates, which stand for undecodable bytes, become escapes and so stay distinct."""
    return text.encode(errors="backslashreplace").decode()


def check_width(columns: int, where: str) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(
            f"{where} has {columns:,} columns, and the limit is {MOST_COLUMNS:,}. Keep only those "
            "that you need, and check that each household is a row."
        )


def is_unnamed(name: str) -> bool:
    return bool(re.fullmatch(r"unnamed_\d+", name))


def respellings(names: Sequence[str], wanted: Iterable[str]) -> dict[str, str]:
    return dict(zip(names, respell_names(names, wanted), strict=True))


def respell_names(names: Sequence[str], wanted: Iterable[str]) -> list[str]:
    """`names`, each as `wanted` first spells it, unless it could stand for two columns."""
    wanted = list(wanted)
    exact, alike = set(names) & set(wanted), defaultdict(list)
    for name in names:
        alike[_folded(name)].append(name)
    spelt: dict[str, str] = {}
    for name in wanted:
        own = alike.get(_folded(name), [])
        if len(own) == 1 and own[0] not in exact:
            spelt.setdefault(own[0], name)
    return [spelt.get(name, name) for name in names]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip()).casefold()


def shared_names(files: Sequence[tuple[str, Sequence[str]]]) -> list[str]:
    """The columns of a table in several files, given each file's name and columns."""
    (first, names), *others = files
    for other, own in others:
        found = set(respell_names(own, names))
        if odd := [name for name in found ^ set(names) if not is_unnamed(name)]:
            raise InputError(
                f"{first} and {other} do not have the same columns: only one has "
                f"{listing(sorted(odd))}. All files of one table must have the same."
            )
        names = [name for name in names if name in found]
    return list(names)
