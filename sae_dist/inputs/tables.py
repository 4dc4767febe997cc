"""Read a table that fits in memory, such as the survey, and decide what its columns hold."""

import itertools
import re
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sae_dist.errors import InputError, Notes, Notice, listing
from sae_dist.inputs.files.finding import find_files
from sae_dist.inputs.files.unpacking import check_fits_memory
from sae_dist.inputs.formats.frames import has_loose_numbers
from sae_dist.inputs.formats.headers import respellings
from sae_dist.inputs.formats.readers import read_file, read_frame, refuse_idle_options
from sae_dist.inputs.formats.reading import Detected, Reading, ReadRequest
from sae_dist.inputs.values import columns, kinds
from sae_dist.inputs.values.columns import MISSING_WORDS, NUMBER, factorise, is_text, with_column
from sae_dist.inputs.values.labelled_numbers import count_codes, no_amounts
from sae_dist.inputs.values.marks import first_text
from sae_dist.inputs.values.missing_codes import code_warning
from sae_dist.inputs.values.regions import Region, agree
from sae_dist.inputs.values.rounding import rounding_warning
from sae_dist.inputs.values.value_labels import Side, show_labels
from sae_dist.job import Job, as_list


@dataclass(frozen=True)
class TableFile:
    table: pa.Table
    untyped: frozenset[str]  # columns whose text may yet be numbers: a CSV file declares no types
    # The next three are by column.
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    ambiguous: dict[str, str] = field(default_factory=dict)  # numbers with an unclear mark
    text_at: dict[str, str] = field(default_factory=dict)  # the first text among numbers
    detected: dict[str, Detected] = field(default_factory=dict)  # by file
    warnings: tuple[Notice, ...] = ()
    cautions: dict[str, dict[str, str]] = field(default_factory=dict)  # by column and `Caution`

    def renamed(self, wanted: Iterable[str]) -> Self:
        """Columns take the spelling in `wanted`, where only case or padding differs."""
        new = respellings(self.table.column_names, wanted)
        return replace(
            self,
            table=self.table.rename_columns(list(new.values())),
            untyped=frozenset(new[name] for name in self.untyped),
            value_labels={new[name]: each for name, each in self.value_labels.items()},
            ambiguous={new[name]: each for name, each in self.ambiguous.items()},
            text_at={new[name]: each for name, each in self.text_at.items()},
            cautions={new[name]: each for name, each in self.cautions.items()},
        )

    def side(self, name: str) -> Side:
        """A column's values and labels. One that is absent has none."""
        values = factorise(self.table[name])[1] if name in self.table.column_names else []
        return Side(values, self.value_labels.get(name, {}))

    def is_factor(self, name: str) -> bool:
        """As a term that stands alone: it is if it is text, or all labelled."""
        if name in self.value_labels:
            return self.side(name).is_fully_labelled
        if name in self.untyped and is_text(self.table[name]):
            return kinds.from_text(self.table[name]).kind == kinds.Kind.TEXT
        return is_text(self.table[name])

    def respelt(self, name: str, texts: Mapping[str, str]) -> Self:
        if all(old == new for old, new in texts.items()):
            return self
        table = with_column(self.table, name, columns.respell(self.table[name], texts))
        return replace(self, table=table, untyped=self.untyped - {name})


def request_of(job: Job, key: str, areas: Sequence[str]) -> ReadRequest:
    return ReadRequest(job.read_options(key), tuple(areas), f"read.{key}.")


def read_table(source: Any, key: str, job: Job | None = None) -> TableFile:
    """A table that needs no other to be understood. `key` is the job's key that named it.

    Columns whose codes are all labelled come as their labels.
    """
    request = request_of(job, key, as_list(job.area)) if job else ReadRequest(prefix=None)
    file = read_coded(source, key, request)
    for name, doubt in file.ambiguous.items():
        raise unclear_marks(key, name, doubt, request)
    Notes().add(*file.warnings, *filter(None, _doubts(file, key, request) if job else ()))
    return replace(file, table=show_labels(file.table, file.value_labels), value_labels={})


def unclear_marks(key: str, name: str, doubt: str, request: ReadRequest) -> InputError:
    advice = request.advice("decimal", '","')
    return InputError(f"{columns.column_of(key, name)} has {doubt}. {advice}")


def _doubts(file: TableFile, key: str, request: ReadRequest) -> Iterator[Notice | None]:
    """Of a table that is joined by its areas, and whose other columns are amounts."""
    for name, column in zip(file.table.column_names, file.table.columns, strict=True):
        if name in request.areas:
            yield rounding_warning(key, name, file.cautions.get(name, {}), factorise(column)[1])
        elif labels := file.value_labels.get(name):
            counts = count_codes(column, labels)
            codes = no_amounts(counts, labels) if counts.low <= counts.high else []
            found = {code: (counts.rows[code], repr(labels[code])) for code in codes}
            yield code_warning(key, name, {}, request, found)


def read_coded(source: Any, key: str, request: ReadRequest) -> TableFile:
    """Labelled columns keep their codes, and doubts are left to whoever uses the column."""
    if isinstance(source, pd.DataFrame):
        refuse_idle_options([], request)
        if not (chunks := list(read_frame(source, request))):
            raise InputError(f"The {key} has no rows.")
        part = _gather(chunks, ())
        loose = itertools.compress(part.table.column_names, has_loose_numbers(source))
        return replace(part, untyped=part.untyped | {n for n in loose if is_text(part.table[n])})
    if not all(isinstance(path, str) for path in as_list(source)):
        raise InputError(f"`{key}` must be a file or a DataFrame, not a {type(source).__name__}.")
    files = find_files(as_list(source))
    refuse_idle_options(files, request)
    read = [read_file(file, request, _read_whole) for file in files]
    if not any(part for part, _ in read):
        raise InputError(f"The {key} has no rows.")
    # A file with no rows stays in the account.
    return _join([(part, own) for part, own in read if part], [own for _, own in read])


def _read_whole(chunks: Iterator[pa.Table], reading: Reading) -> TableFile | None:
    tables, size = [], 0
    for chunk in chunks:
        tables.append(chunk)
        check_fits_memory(size := size + chunk.nbytes, reading.file.name)
    return _gather(tables, reading.untyped) if tables else None


def _gather(chunks: list[pa.Table], untyped: Container[str]) -> TableFile:
    """One source's chunks. Its `untyped` are those that hold numbers too long for their type."""
    tables, too_long, cautions = [], set[str](), dict[str, dict[str, str]]()
    for chunk in chunks:
        own = {}
        for name, column in zip(chunk.column_names, chunk.columns, strict=True):
            typed = kinds.as_text(column) if name in untyped else kinds.from_typed(column)
            if typed.cautions:
                cautions[name] = cautions.get(name, {}) | typed.cautions
            if pa.types.is_integer(column.type) or pa.types.is_decimal(column.type):
                too_long.update([name] * (typed.kind == kinds.Kind.TEXT))
            # A categorical column is a factor, even where its categories are numbers.
            is_factor = pa.types.is_dictionary(column.type)
            own[name] = kinds.as_text(typed.values).values if is_factor else typed.values
        tables.append(pa.table(own))
    return TableFile(_stack(tables), frozenset(too_long), cautions=cautions)


def _join(parts: list[tuple[TableFile, Reading]], readings: list[Reading]) -> TableFile:
    regions = []
    for part, reading in parts:
        names = part.table.column_names
        regions.append(replace(Region.of(reading), columns=names, cautions=part.cautions))
        if len(parts) > 1:
            typed = kinds.type_columns(part.table, reading.untyped, reading.request.areas)
            regions[-1].add(typed, alone=False)
    agreement = agree(regions)
    tables, untyped, text_at = [], set[str](), dict[str, str]()
    for (part, reading), region in zip(parts, regions, strict=True):
        own, table = region.own(agreement.names), agreement.apply(part.table, reading)
        tables.append(pa.table({name: table[own[name]] for name in agreement.names}))
        for name in agreement.names:
            column = tables[-1][name]
            if own[name] in reading.untyped | part.untyped or not is_text(column):
                untyped.add(name)
            is_words = is_text(column) and own[name] not in reading.ambiguous
            if is_words and (place := first_text(column)) is not None:
                text_at.setdefault(name, f"row {place + 1:,} of {reading.file.name}")
    table = _stack(tables)
    return TableFile(
        table,
        frozenset(name for name in untyped if is_text(table[name])),
        agreement.value_labels,
        agreement.ambiguous,
        text_at,
        {reading.file.name: reading.detected for reading in readings},
        (*(each for reading in readings for each in reading.warnings), *agreement.notes.notices),
        agreement.cautions,
    )


def _stack(tables: list[pa.Table]) -> pa.Table:
    """A column that is text anywhere is text everywhere."""
    if len(tables) == 1:
        return tables[0]
    stacked = {}
    for name in tables[0].column_names:
        parts = [table[name] for table in tables]
        types = {part.type for part in parts if part.null_count < len(part)} or {pa.string()}
        if len(types) > 1 and pa.string() not in types:
            types = {pa.int64() if all(map(pa.types.is_integer, types)) else pa.float64()}
        target = types.pop() if len(types) == 1 else pa.string()
        chunks = [chunk for part in parts for chunk in kinds.convert(part, target).chunks]
        stacked[name] = pa.chunked_array(chunks, target)
    return pa.table(stacked)


def holds_numbers(file: TableFile, name: str, notes: Notes) -> bool:
    column = file.table[name]
    if not is_text(column):
        return True
    plain_numbers = pc.match_substring_regex(column, f"^{NUMBER}$")
    padded = pc.match_substring_regex(column, r"^0\d")
    if name in file.untyped and pc.all(pc.and_not(plain_numbers, padded)).as_py():
        return True  # the usual case, quickly
    labels = [label.strip() for label in factorise(column)[1]]
    words = [label for label in labels if not re.fullmatch(NUMBER, label)]
    strays = [word for word in words if word not in MISSING_WORDS]
    if name in file.untyped and not strays:
        if any(re.match(r"0\d", label) for label in labels):
            notes.warn(
                "The survey's {name!r} has leading zeros, so it is taken as a factor. Write "
                "C({name}) to confirm that, or I({name}) to use it as a number.",
                name=name,
            )
            _warn_of_missing_words(name, labels, notes)
            return False
        return True
    numeric = [label for label in labels if re.fullmatch(r"[+-]?[\d.,\s]*\d", label)]
    if len(numeric) > 20 and len(numeric) > len(labels) / 2:
        example = f", because of values like {listing(strays, 3)}" if strays else ""
        example += f", first in {file.text_at[name]}" if name in file.text_at else ""
        raise InputError(
            f"The survey's {name!r} looks like numbers but is text{example}. Make it numeric, name "
            f"such values in `read.survey.missing_values`, or write C({name}) if it is a factor."
        )
    if strays and len(numeric) > len(labels) / 2:
        notes.warn(
            "The survey's {name!r} looks like numbers, but is taken as a factor because of "
            "{strays}. Write C({name}) to confirm that, or make it numeric.",
            name=name,
            strays=listing(strays, 3),
        )
    _warn_of_missing_words(name, labels, notes)
    return False


def settle_missing_words(file: TableFile, name: str, notes: Notes) -> TableFile:
    """Among a CSV file's numeric codes "NA" is missing, as in the census. Elsewhere it is text."""
    column = file.table[name]
    if not is_text(column):
        return file
    typed = kinds.from_text(column)
    if name not in file.untyped or typed.kind == kinds.Kind.TEXT:
        _warn_of_missing_words(name, factorise(column)[1], notes)
        return file
    cleaned = pc.if_else(typed.values.is_null(), None, column)
    return replace(file, table=with_column(file.table, name, cleaned))


def _warn_of_missing_words(name: str, labels: Iterable[str], notes: Notes) -> None:
    if doubtful := [label for label in labels if label.strip() in MISSING_WORDS]:
        notes.warn(
            "The survey's {name!r} has the text {words}, which is taken as a level. If it means "
            "missing, leave those fields blank, or set `read.survey.missing_values`.",
            name=name,
            words=listing(doubtful),
        )
