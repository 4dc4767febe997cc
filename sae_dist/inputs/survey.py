"""Check the survey, and put it in the form that models take."""

import hashlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypedDict

import numpy as np
import pyarrow as pa

from sae_dist.errors import InputError, Notes, Notice, counted_listing, joined, plural
from sae_dist.indicators.lines import Line, resolve_line, share_of_median, weighted_median
from sae_dist.inputs import area_regions
from sae_dist.inputs.formula.conditioning import least_squares
from sae_dist.inputs.formula.design import Design
from sae_dist.inputs.formula.expressions import AsFactor, Call, Column, HasLabel, Labelled
from sae_dist.inputs.formula.parsing import Formula, learn_design, parse_formula
from sae_dist.inputs.tables import TableFile, holds_numbers, settle_missing_words
from sae_dist.inputs.values.columns import (
    column_of,
    combine_codes,
    factorise,
    numbers,
    require_columns,
    warn_of_lookalikes,
)
from sae_dist.job import Job, as_list, levels_of, regional_lines
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Needs:
    """What a method reads of the survey, beyond what its job's model implies."""

    covariates: bool = True  # without them, the formula only names welfare
    weighted: bool = False  # `survey_weight` and `household_size`
    # All that a census row has: `household_size`, regional lines and the columns of `levels`.
    as_census: bool = False
    keeps_surveyed: bool = False  # the surveyed households keep their welfare in the census
    numbers: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()


@dataclass(frozen=True)
class Survey:
    """The rows that a job uses, sorted by area and subarea, in an order that ignores the file's."""

    table: pa.Table
    design: Design
    x: Array  # (rows, terms)
    welfare: Array  # bottom-coded
    weight: Array  # the design weights; 1 where nothing in the job uses them
    size: Array  # likewise
    area: Array  # each row's place in `areas`
    areas: list[tuple[str, ...]]
    subarea: Array | None  # each row's place in `subareas`
    subareas: list[tuple[str, ...]]  # the area's labels, then the subarea's own
    # For each column of `region`: each row's place in that level's `regions`, and their labels,
    # which begin with those of the coarser columns.
    region: list[Array]
    regions: list[list[tuple[str, ...]]]
    # The terms of `error_scale`: a formula's, or for a column of known k the one term ln k.
    scale_design: Design | None
    scale_x: Array | None
    lines: list[Line]
    bottom_code: float | None
    kept_in_census: bool  # the method gives these households their own welfare there
    added_to_census: bool  # the census lacks these rows, or holds them unmarked in its counts
    dropped: dict[str, dict[str, int]]  # rows left out, by column and area
    left_out: pa.Table  # those rows, which remain part of the sampling design
    file_row: Array  # each row's number in the file, from 1. No saved file may hold it

    def column(self, name: str) -> Array:
        return np.asarray(numbers(self.table[name])[0], float)

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest value of each column that the formula reads as numbers."""
        columns = {name: self.column(name) for name in self.design.numeric_columns}
        return {name: (float(own.min()), float(own.max())) for name, own in columns.items()}

    @cached_property
    def subarea_area(self) -> Array:
        """Each subarea's place in `areas`."""
        assert self.subarea is not None
        return self.area[np.unique(self.subarea, return_index=True)[1]]

    @cached_property
    def area_regions(self) -> list[tuple[str, ...]]:
        """Each area's labels in the columns of `region`."""
        if not self.region:
            return [()] * len(self.areas)
        finest = self.region[-1][np.unique(self.area, return_index=True)[1]]
        return [self.regions[-1][place] for place in finest]

    @cached_property
    def line_values(self) -> Array:
        """Each row's poverty lines, shaped (lines, rows). Regional lines need `as_census`."""
        rows = self.area.size
        values = [np.full(rows, z.value) if z.value else self.column(z.text) for z in self.lines]
        return np.array(values, float).reshape(-1, rows)

    @property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr((self.areas, self.lines)).encode())
        for array in (self.x, self.welfare, self.weight, self.size, self.area):
            digest.update(array.tobytes())
        return digest.hexdigest()


class TermMeans(TypedDict):
    """A model column's mean in both files. `expected` is the census's in the surveyed areas."""

    survey: float
    expected: float
    census: float
    se: float
    flagged: bool


def prepare_survey(file: TableFile, job: Job, notes: Notes, needs: Needs) -> Survey:
    assert job.formula is not None
    formula, area_columns = parse_formula(job.formula), as_list(job.area)
    if not needs.covariates:
        formula = Formula(formula.response, [[]], {})
    formulas = [formula, *_scale_formula(job, formula.response)]
    added = job.census_excludes_survey or bool(job.census_count and needs.keeps_surveyed)
    needs = replace(needs, as_census=needs.as_census or added)
    positive, other_labels = _further_columns(job, needs)
    inner_labels = [name for f in formulas for name in f.columns_read_as(AsFactor, HasLabel)]
    number_columns = [formula.response, *positive, *needs.numbers]
    number_columns += [name for f in formulas for name in f.columns_read_as(Column)]
    label_columns = [*area_columns, *inner_labels, *other_labels, *needs.labels]
    bare_columns = [name for f in formulas for name in f.bare_columns]
    described = [name for name in (job.survey_weight, job.strata, job.cluster) if name]
    wanted = [*number_columns, *bare_columns, *label_columns, *described]
    require_columns(file.table.column_names, wanted, "The survey")
    for name in inner_labels:
        file = settle_missing_words(file, name, notes)
    for name in bare_columns:
        (number_columns if holds_numbers(file, name, notes) else label_columns).append(name)

    complete, dropped = _complete_rows(file.table, job, number_columns, label_columns, notes)
    table = file.table.filter(complete)
    values = {name: numbers(table[name])[0].astype(float) for name in number_columns}
    labelled = {name: factorise(table[name]) for name in label_columns}
    for name in positive:
        _check_positive(name, values[name], zero_allowed=name == job.survey_weight)
    weight, size = (
        values[name] if name in positive else np.ones(len(table))
        for name in (job.survey_weight or "", job.household_size or "")
    )
    (design, x), *of_errors = (_matrix(each, values, labelled) for each in formulas)
    for name in dict.fromkeys(area_columns + design.label_columns + as_list(job.region)):
        warn_of_lookalikes(column_of("survey", name), labelled[name][1], notes)
    median = weighted_median(values[formula.response], weight * size)
    welfare, floor = _bottom_coded(values[formula.response], job, median, notes)

    area, areas = label_rows(table, area_columns)
    subarea, subareas = area, list[tuple[str, ...]]()
    if job.subarea:
        subarea, subareas = label_rows(table, [*area_columns, job.subarea])
    region, regions = _regions(table, area, areas, job)
    # Every column in use breaks ties, as a bootstrap tells equal rows apart by their place.
    ties = [label_rows(table, [name])[0] for name in dict.fromkeys([*other_labels, *needs.labels])]
    ties += [values[name] for name in [*positive, *needs.numbers]]
    order = _order(subarea, welfare, [*(own for _, own in of_errors), x], ties)
    return Survey(
        table=table.take(order),
        design=design,
        x=np.ascontiguousarray(x.T[order]),
        welfare=welfare[order],
        weight=weight[order],
        size=size[order],
        area=area[order],
        areas=areas,
        subarea=subarea[order] if job.subarea else None,
        subareas=subareas,
        region=[each[order] for each in region],
        regions=regions,
        scale_design=of_errors[0][0] if of_errors else None,
        scale_x=np.ascontiguousarray(of_errors[0][1].T[order]) if of_errors else None,
        lines=[
            resolve_line(entry, median, follows_census=job.relative_line == "census")
            for entry in as_list(job.poverty_line)
        ],
        bottom_code=floor,
        kept_in_census=needs.keeps_surveyed,
        added_to_census=added,
        dropped=dropped,
        left_out=file.table.filter(~complete),
        file_row=np.flatnonzero(complete)[order] + 1,
    )


def _regions(
    table: pa.Table, area: Array, areas: list[tuple[str, ...]], job: Job
) -> tuple[list[Array], list[list[tuple[str, ...]]]]:
    if not (columns := as_list(job.region)):
        return [], []
    levels = [label_rows(table, columns[: depth + 1]) for depth in range(len(columns))]
    region, regions = [codes for codes, _ in levels], [labels for _, labels in levels]
    area_regions.refuse_lookalikes("survey", regions[-1])
    outside = np.bincount(area) - area_regions.commonest_regions(area, region[-1:])[1]
    by_area = dict(zip(map(":".join, areas), outside, strict=True))
    area_regions.refuse_split_areas("survey", by_area, job)
    area_regions.refuse_wrong_order(columns, regions)
    return region, regions


def _order(group: Array, welfare: Array, designs: list[Array], others: list[Array]) -> Array:
    """By group and welfare, then by the designs' columns (terms, rows), the last design first."""
    order = np.lexsort([welfare, group])
    if (np.diff(welfare[order]) != 0).all():
        return order
    keys = list(others)
    for x in designs:
        # Unlike the columns, their fitted values do not depend on how the model is spelt.
        keys += [*x, sum(map(np.multiply, least_squares(x.T, welfare), x))]
    return np.lexsort([*keys, welfare, group])


def known_scale(job: Job) -> str | None:
    """The column of known k, if `error_scale` is one and not a formula."""
    return job.error_scale if job.error_scale and "~" not in job.error_scale else None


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


def _scale_formula(job: Job, response: str) -> list[Formula]:
    if column := known_scale(job):
        term = f"log({column})"
        return [Formula(response, [[term]], {term: Call(np.log, (Column(column),))})]
    if job.error_scale and not job.error_scale.lstrip().startswith("~"):
        raise InputError('`error_scale` is a column, or a formula with no left side: "~ x1 + x2".')
    return [parse_formula(f"`{response}` {job.error_scale}")] if job.error_scale else []


def _further_columns(job: Job, needs: Needs) -> tuple[list[str], list[str]]:
    """Beyond the formulas': the numbers that must be positive, and the labels."""
    lines = as_list(job.poverty_line)
    positive, labels = [known_scale(job)], [job.unit_id, job.subarea, *as_list(job.region)]
    if needs.weighted or any(map(share_of_median, [*lines, job.bottom_code])):
        positive += [job.survey_weight, job.household_size]
    if job.pseudo_eb:
        positive.append(job.survey_weight)
    if needs.as_census:
        positive += [job.household_size, *regional_lines(job)]
        labels += [name for columns in levels_of(job).values() for name in columns]
    return [name for name in positive if name], [name for name in labels if name]


def _matrix(
    formula: Formula, values: dict[str, Array], labelled: dict[str, Labelled]
) -> tuple[Design, Array]:
    """The design, and its columns shaped (terms, rows)."""
    design, welfare = learn_design(formula, values, labelled), values[formula.response]
    x = design.matrix(values, labelled, welfare.size)
    _check_finite(formula, design, x, welfare)
    return design, x


def _bottom_coded(
    welfare: Array, job: Job, median: float, notes: Notes
) -> tuple[Array, float | None]:
    share = share_of_median(job.bottom_code)
    floor = job.bottom_code if share is None else share * median
    assert not isinstance(floor, str)
    if floor is None:
        return welfare, None
    if raised := int(np.count_nonzero(welfare < floor)):
        rows = plural(raised, "survey row")
        notes.warn("`bottom_code` raised {rows} to {floor:.6g}.", rows=rows, floor=floor)
    return np.maximum(welfare, floor), floor


def _complete_rows(
    table: pa.Table,
    job: Job,
    number_columns: Iterable[str],
    label_columns: Iterable[str],
    notes: Notes,
) -> tuple[Array, dict[str, dict[str, int]]]:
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
    dropped = gaps_by_area(table, absent, job)
    incomplete = np.any(list(absent.values()), axis=0)
    report_missing("survey", int(incomplete.sum()), dropped, job.missing, notes)
    if incomplete.all():
        raise InputError("No survey row has all the values that the job needs.")
    return ~incomplete, dropped


def gaps_by_area(table: pa.Table, gaps: dict[str, Array], job: Job) -> dict[str, dict[str, int]]:
    """For each column that has gaps, how many lie in each area."""
    area, areas = label_rows(table, as_list(job.area))
    names = np.array([":".join(label) for label in areas], object)
    return {name: dict(Counter(names[area[rows]])) for name, rows in gaps.items() if rows.any()}


def report_missing(
    file: str, rows: int, by_column: dict[str, dict[str, int]], policy: str, notes: Notes
) -> None:
    """Refuse or announce a file's incomplete rows, counted by column and area."""
    if not rows:
        return
    details = joined(
        "; ",
        [
            Notice(
                "{name!r} in {rows}, by area {areas}",
                name=name,
                rows=plural(sum(areas.values()), "row"),
                areas=counted_listing({area or "(no area)": n for area, n in areas.items()}, 5),
            )
            for name, areas in by_column.items()
        ],
    )
    incomplete = plural(rows, f"{file} row")
    if policy != "drop":
        raise InputError(
            f"Values are missing in {incomplete}: {details}. Fill them in, take the column out "
            'of the job, or set missing = "drop" to leave those rows out.'
        )
    notes.warn(
        "Left out {rows} with missing values: {details}.{uncounted}",
        rows=incomplete,
        details=details,
        uncounted=Notice(" The counts of `people` and of the `poor` lack them.")
        if file == "census"
        else "",
    )


def _check_positive(name: str, values: Array, *, zero_allowed: bool) -> None:
    wrong = ~np.isfinite(values) | (values < 0 if zero_allowed else values <= 0)
    if wrong.any() or not values.any():
        rows = plural(int(wrong.sum()) or values.size, "survey row")
        raise InputError(f"{name!r} must be positive, and is not in {rows}. Correct those rows.")


def _check_finite(formula: Formula, design: Design, x: Array, welfare: Array) -> None:
    for name, column in zip([formula.response, *design.columns], [welfare, *x], strict=True):
        if rows := int(np.count_nonzero(~np.isfinite(column))):
            raise InputError(
                f"{name!r} is infinite or undefined in {plural(rows, 'survey row')}. Correct "
                "those rows or change the term: log(x + 1), for one, is defined at 0."
            )
