"""Read a table that fits in memory, such as the survey, and decide what its columns hold."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sae_dist.errors import InputError, Notes, listing
from sae_dist.inputs import kinds
from sae_dist.inputs.columns import MISSING_WORDS, NUMBER, factorise, is_text
from sae_dist.inputs.files import find_files
from sae_dist.inputs.readers import frame_chunks, read_chunks
from sae_dist.job import as_list


@dataclass(frozen=True)
class TableFile:
    table: pa.Table
    untyped: frozenset[str]  # columns whose text may yet be numbers: a CSV file declares no types


def read_table(source: Any, key: str) -> TableFile:
    """`key` is the job's key that named it."""
    if isinstance(source, pd.DataFrame):
        chunks = [(table, False) for table in frame_chunks(source)]
    elif all(isinstance(path, str) for path in as_list(source)):
        files = find_files(as_list(source))
        chunks = [(table, not file.is_parquet) for file in files for table in read_chunks(file)]
    else:
        raise InputError(f"`{key}` must be a file or a DataFrame, not a {type(source).__name__}.")
    if not chunks:
        raise InputError(f"The {key} has no rows.")
    tables = [
        pa.table(
            [kinds.as_text(c).values if is_csv else _declared(c) for c in table.columns],
            table.column_names,
        )
        for table, is_csv in chunks
    ]
    try:
        table = pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException as error:
        raise InputError(f"The {key}'s files do not have the same columns: {error}") from None
    is_csv = any(is_csv for _, is_csv in chunks)
    return TableFile(table, frozenset(table.column_names if is_csv else ()))


def _declared(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """A categorical column is a factor, even where its categories are numbers."""
    values = kinds.from_typed(column).values
    return kinds.as_text(values).values if pa.types.is_dictionary(column.type) else values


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
                f"The survey's {name!r} has leading zeros, so it is taken as a factor. Write "
                f"C({name}) to confirm that, or I({name}) to use it as a number."
            )
            _warn_of_missing_words(name, labels, notes)
            return False
        return True
    numeric = [label for label in labels if re.fullmatch(r"[+-]?[\d.,\s]*\d", label)]
    if len(numeric) > 20 and len(numeric) > len(labels) / 2:
        example = f", because of values like {listing(strays, 3)}" if strays else ""
        raise InputError(
            f"The survey's {name!r} looks like numbers but is text{example}. Make it numeric, with "
            f"decimal points, or write C({name}) if it is a factor."
        )
    if strays and len(numeric) > len(labels) / 2:
        notes.warn(
            f"The survey's {name!r} looks like numbers, but is taken as a factor because of "
            f"{listing(strays, 3)}. Write C({name}) to confirm that, or make it numeric."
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
    place = file.table.column_names.index(name)
    return TableFile(file.table.set_column(place, name, cleaned), file.untyped)


def _warn_of_missing_words(name: str, labels: Iterable[str], notes: Notes) -> None:
    if doubtful := [label for label in labels if label.strip() in MISSING_WORDS]:
        notes.warn(
            f"The survey's {name!r} has the text {listing(doubtful)}, which is taken as a level. "
            "If it means missing, leave those fields blank."
        )
