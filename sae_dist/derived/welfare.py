"""A method's welfare: the formula's left side, over any equivalence scale, and checked."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from sae_dist.derived.left_side import check_magnitude, check_yes_no
from sae_dist.derived.persons import check_persons
from sae_dist.errors import InputError, Notes, counted_listing, joined, plural
from sae_dist.inputs.formula.parsing import parse_formula
from sae_dist.inputs.survey import gaps_by_area, report_missing
from sae_dist.inputs.tables import TableFile
from sae_dist.inputs.values.columns import numbers, require_columns, with_column
from sae_dist.job import Job, as_list
from sae_dist.job.covariates import OECD_SCALES
from sae_dist.job.methods.area_level import is_area_table
from sae_dist.support.arrays import Array


def checked_welfare(survey: TableFile, job: Job, notes: Notes) -> TableFile:
    """The survey with its welfare. An absent column, or text in it, is left to later checks."""
    if job.formula is None:
        return survey
    name, of_households = parse_formula(job.formula).response, not is_area_table(job)
    is_there = name in survey.table.column_names
    is_yes_no = is_there and of_households and check_yes_no(name, survey.table[name], job, notes)
    if job.equivalence_scale != "none":
        survey = _equivalised(survey, name, job, notes)
    if is_there and not is_yes_no:
        check_magnitude(name, survey.table, job, notes)
        if of_households:
            check_persons(name, survey.table, job, notes)
    return survey


def _equivalised(survey: TableFile, income: str, job: Job, notes: Notes) -> TableFile:
    table = survey.table
    counts = [*as_list(job.household_size), *as_list(job.household_children)]
    require_columns(table.column_names, [income, *counts, *as_list(job.area)], "The survey")
    values = {name: _numbers(table, name) for name in [income, *counts]}
    size = values[counts[0]]
    children = values[counts[1]] if job.household_children else np.zeros(size.size)
    _refuse((size < 1) | np.isinf(size), f"{job.household_size!r} to be at least 1")
    need = f"{job.household_children!r} to lie between 0 and {job.household_size!r}"
    _refuse((children < 0) | (children > size), need)
    _report_gaps(table, {name: np.isnan(values[name]) for name in counts}, income, job, notes)
    welfare = values[income] / _equivalent_adults(job.equivalence_scale, size, children)
    table = with_column(table, income, pa.array(welfare, from_pandas=True))
    return replace(survey, table=table, untyped=survey.untyped - {income})


def _equivalent_adults(name: str, size: Array, children: Array) -> Array:
    if name not in OECD_SCALES:
        return np.sqrt(size) if name == "square-root" else size
    adult, child = OECD_SCALES[name]
    further_children = np.minimum(children, size - 1)  # with no adult, a child comes first
    return 1 + adult * (size - 1 - further_children) + child * further_children


def _numbers(table: pa.Table, name: str) -> Array:
    values, unreadable = numbers(table[name])
    need = f"{name!r} to be numbers, not text such as {counted_listing(unreadable, 3)}"
    _refuse(np.array(list(unreadable.values())), need)
    return values.astype(float)


def _refuse(wrong: Array, need: str) -> None:
    if rows := int(wrong.sum()):
        raise InputError(
            f"`equivalence_scale` needs {need}. Correct the {plural(rows, 'survey row')} where "
            "that is not so."
        )


def _report_gaps(
    table: pa.Table, gaps: dict[str, Array], income: str, job: Job, notes: Notes
) -> None:
    """Name the column that is truly missing. Later checks see only that welfare is."""
    if not (rows := int(np.any(list(gaps.values()), axis=0).sum())):
        return
    by_column = gaps_by_area(table, gaps, job)
    if job.missing != "drop":
        report_missing("survey", rows, by_column, job.missing, notes)
    notes.warn(
        "{columns} is missing in {rows}, which have no equivalence scale, so their {income!r} "
        "counts as missing.",
        columns=joined(" or ", map(repr, by_column)),
        rows=plural(rows, "survey row"),
        income=income,
    )
