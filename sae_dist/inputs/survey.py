"""Load the survey, check it, and put it in the form that models take."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sae_dist.arrays import Array
from sae_dist.errors import InputError, Notes, counted_listing, listing, plural
from sae_dist.indicators.lines import share_of_median, weighted_median
from sae_dist.inputs import kinds
from sae_dist.inputs.columns import (
    MISSING_WORDS,
    NUMBER,
    combine_codes,
    factorise,
    is_text,
    numbers,
    require_columns,
    warn_of_lookalikes,
)
from sae_dist.inputs.design import Design
from sae_dist.inputs.expressions import AsFactor, Column, HasLabel
from sae_dist.inputs.files import find_files
from sae_dist.inputs.formula import Formula, learn_design, parse_formula
from sae_dist.inputs.readers import frame_chunks, read_chunks
from sae_dist.job import Job, as_list, levels_of


@dataclass(frozen=True)
class SurveyFile:
    table: pa.Table
    untyped: frozenset[str]  # columns whose text may yet be numbers: a CSV file declares no types


@dataclass(frozen=True)
class Survey:
    """The rows that a job uses, sorted by area, in an order that ignores the file's."""

    table: pa.Table
    design: Design
    x: Array  # (rows, terms)
    welfare: Array  # bottom-coded
    area: Array  # each row's place in `areas`
    areas: list[tuple[str, ...]]
    median: float  # of welfare, weighted by people
    bottom_code: float | None
    dropped: dict[str, dict[str, int]]  # rows left out, by column and area

    @property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr(self.areas).encode())
        for array in (self.x, self.welfare, self.area, np.array(self.median)):
            digest.update(array.tobytes())
        return digest.hexdigest()


def read_survey(source: Any) -> SurveyFile:
    if isinstance(source, pd.DataFrame):
        chunks = [(table, False) for table in frame_chunks(source)]
    elif all(isinstance(path, str) for path in as_list(source)):
        files = find_files(as_list(source))
        chunks = [(table, not file.is_parquet) for file in files for table in read_chunks(file)]
    else:
        raise InputError(f"`survey` must be a file or a DataFrame, not a {type(source).__name__}.")
    if not chunks:
        raise InputError("The survey has no rows.")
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
        raise InputError(f"The survey's files do not have the same columns: {error}") from None
    is_csv = any(is_csv for _, is_csv in chunks)
    return SurveyFile(table, frozenset(table.column_names if is_csv else ()))


def _declared(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """A categorical column is a factor, even where its categories are numbers."""
    values = kinds.from_typed(column).values
    return kinds.as_text(values).values if pa.types.is_dictionary(column.type) else values


def prepare_survey(file: SurveyFile, job: Job, notes: Notes) -> Survey:
    assert job.formula is not None
    formula, area_columns = parse_formula(job.formula), as_list(job.area)
    weight_columns, other_numbers, other_labels = _further_columns(job)
    number_columns = [formula.response, *formula.columns_read_as(Column), *weight_columns]
    number_columns += other_numbers
    label_columns = [*area_columns, *formula.columns_read_as(AsFactor, HasLabel), *other_labels]
    wanted = [*number_columns, *formula.columns, *label_columns, *as_list(job.survey_weight)]
    require_columns(file.table.column_names, wanted, "The survey")
    for name in formula.columns_read_as(AsFactor, HasLabel):
        file = _settle_missing_words(file, name, notes)
    for name in formula.bare_columns:
        is_number = _holds_numbers(file, name, notes)
        (number_columns if is_number else label_columns).append(name)

    table, dropped = _complete_rows(file.table, job, number_columns, label_columns, notes)
    values = {name: numbers(table[name])[0].astype(float) for name in number_columns}
    labelled = {name: factorise(table[name]) for name in label_columns}
    people = np.ones(len(table))
    for name in weight_columns:
        people = people * _checked_weights(
            name, values[name], zero_allowed=name == job.survey_weight
        )
    for name in other_numbers:
        _checked_weights(name, values[name], zero_allowed=False)
    design = learn_design(formula, values, labelled)
    for name in dict.fromkeys(area_columns + design.label_columns):
        warn_of_lookalikes(f"The survey's {name!r}", labelled[name][1], notes)
    x = np.empty((len(design.columns), len(table)))
    design.fill(x, values, labelled, np.zeros(len(x)))
    welfare = values[formula.response]
    _check_finite(formula, design, x, welfare)

    median = weighted_median(welfare, people)
    share = share_of_median(job.bottom_code)
    floor = job.bottom_code if share is None else share * median
    assert not isinstance(floor, str)
    if floor is not None:
        if raised := int(np.count_nonzero(welfare < floor)):
            notes.warn(f"`bottom_code` raised {plural(raised, 'survey row')} to {floor:.6g}.")
        welfare = np.maximum(welfare, floor)

    area, areas = label_rows(table, area_columns)
    order = np.lexsort([*x, welfare, area])
    return Survey(
        table=table.take(order),
        design=design,
        x=np.ascontiguousarray(x.T[order]),
        welfare=welfare[order],
        area=area[order],
        areas=areas,
        median=median,
        bottom_code=floor,
        dropped=dropped,
    )


def label_rows(table: pa.Table, columns: list[str]) -> tuple[Array, list[tuple[str, ...]]]:
    """The sorted distinct labels of a crossing, and each row's place among them.

    A missing value has the label "".
    """
    ranks, names = [], []
    for name in columns:
        codes, labels = factorise(table[name])
        distinct, rank = np.unique(np.array([*labels, ""], object), return_inverse=True)
        ranks.append(rank[codes])
        names.append(distinct)
    place, first = combine_codes(ranks, len(table))
    spelt = [distinct[rank[first]] for distinct, rank in zip(names, ranks, strict=True)]
    return place, list(zip(*spelt, strict=True)) if columns else [()]


def _further_columns(job: Job) -> tuple[list[str], list[str], list[str]]:
    """Beyond the formula's: the weights of the median, other numbers and other labels."""
    lines = as_list(job.poverty_line)
    needs_median = any(map(share_of_median, [*lines, job.bottom_code]))
    weights = as_list(job.survey_weight) + as_list(job.household_size) if needs_median else []
    if not (job.census_excludes_survey or (job.census_count and job.method == "eb")):
        return weights, [], as_list(job.unit_id)
    # These survey rows become rows of the census, so they need all that it has.
    regional = [line for line in lines if isinstance(line, str) and not share_of_median(line)]
    levels = [name for columns in levels_of(job).values() for name in columns]
    return weights, as_list(job.household_size) + regional, levels


def _holds_numbers(file: SurveyFile, name: str, notes: Notes) -> bool:
    column = file.table[name]
    if not is_text(column):
        return True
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


def _settle_missing_words(file: SurveyFile, name: str, notes: Notes) -> SurveyFile:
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
    return SurveyFile(file.table.set_column(place, name, cleaned), file.untyped)


def _warn_of_missing_words(name: str, labels: Iterable[str], notes: Notes) -> None:
    if doubtful := [label for label in labels if label.strip() in MISSING_WORDS]:
        notes.warn(
            f"The survey's {name!r} has the text {listing(doubtful)}, which is taken as a level. "
            "If it means missing, leave those fields blank."
        )


def _complete_rows(
    table: pa.Table,
    job: Job,
    number_columns: Iterable[str],
    label_columns: Iterable[str],
    notes: Notes,
) -> tuple[pa.Table, dict[str, dict[str, int]]]:
    absent = {name: factorise(table[name])[0] < 0 for name in label_columns}
    for name in number_columns:
        values, unreadable = numbers(table[name])
        if unreadable:
            raise InputError(
                f"The survey's {name!r} must be numbers, but is text in "
                f"{plural(sum(unreadable.values()), 'row')}: {counted_listing(unreadable, 3)}. "
                "Use decimal points, and leave missing values blank."
            )
        absent[name] = np.isnan(values.astype(float))
    area, areas = label_rows(table, as_list(job.area))
    dropped = {
        name: dict(Counter(":".join(areas[place]) for place in area[rows]))
        for name, rows in absent.items()
        if rows.any()
    }
    incomplete = np.any(list(absent.values()), axis=0)
    report_missing("survey", int(incomplete.sum()), dropped, job.missing, notes)
    if incomplete.all():
        raise InputError("No survey row has all the values that the job needs.")
    return table.filter(~incomplete), dropped


def report_missing(
    file: str, rows: int, by_column: dict[str, dict[str, int]], policy: str, notes: Notes
) -> None:
    """Refuse or announce a file's incomplete rows, counted by column and area."""
    if not rows:
        return
    details = "; ".join(
        f"{name!r} in {plural(sum(areas.values()), 'row')}, by area "
        + counted_listing({area or "(no area)": count for area, count in areas.items()}, 5)
        for name, areas in by_column.items()
    )
    incomplete = plural(rows, f"{file} row")
    if policy != "drop":
        raise InputError(
            f"Values are missing in {incomplete}: {details}. Fill them in, take the column out "
            'of the job, or set missing = "drop" to leave those rows out.'
        )
    notes.warn(f"Left out {incomplete} with missing values: {details}.")


def _checked_weights(name: str, values: Array, *, zero_allowed: bool) -> Array:
    wrong = ~np.isfinite(values) | (values < 0 if zero_allowed else values <= 0)
    if wrong.any() or not values.any():
        rows = plural(int(wrong.sum()) or values.size, "survey row")
        raise InputError(f"{name!r} must be positive, and is not in {rows}. Correct those rows.")
    return values


def _check_finite(formula: Formula, design: Design, x: Array, welfare: Array) -> None:
    for name, column in zip([formula.response, *design.columns], [welfare, *x], strict=True):
        if rows := int(np.count_nonzero(~np.isfinite(column))):
            raise InputError(
                f"{name!r} is infinite or undefined in {plural(rows, 'survey row')}. Correct "
                "those rows or change the term: log(x + 1), for one, is defined at 0."
            )
