"""Which columns a job names, so that only those are derived."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from sae_dist.inputs.expressions import AsFactor, Column, HasLabel
from sae_dist.inputs.formula import parse_formula
from sae_dist.job import Job, as_list, runs_of

_NO_COLUMNS = {"survey", "census", "store", "area_data", "indicators", "method", "read"}
_SURVEY_NUMBERS = ("survey_weight", "household_children", "sampling_variance", "sample_size", "fpc")


def model_columns(job: Job) -> set[str]:
    """The columns in the `formula` and `error_scale` of any of the job's methods."""
    names = set()
    for run in runs_of(job).values():
        formula, scale = run.formula, run.error_scale or ""
        if formula:
            names |= {parse_formula(formula).response, *parse_formula(formula).columns}
        if scale.lstrip().startswith("~"):
            names |= set(parse_formula(f"`(welfare)` {scale}").columns)
        elif scale:
            names.add(scale)
    return names


def named_columns(job: Job) -> set[str]:
    """Those, and any other text of the job that may be a column, alone or in a crossing."""
    values = [
        getattr(run, key)
        for run in runs_of(job).values()
        for key in run.model_fields_set - _NO_COLUMNS
    ]
    return model_columns(job) | _parts(values)


@dataclass(frozen=True)
class Uses:
    """What a job does with the columns that it names."""

    names: list[str]  # all of them, the surest first
    domains: set[str]  # labels that results show, or that tables are joined by
    factors: set[str]
    bare: set[str]  # terms that stand alone, and are factors or numbers as the survey has them
    numbers: set[str]
    positive: set[str]  # numbers that are refused elsewhere if they are negative
    in_census: set[str]


def uses_of(job: Job) -> Uses:
    domains, factors, bare, numbers, positive, survey_only, others = (set[str]() for _ in range(7))
    for run in runs_of(job).values():
        scale = run.error_scale or ""
        texts = [run.formula, f"`(welfare)` {scale}" if scale.lstrip().startswith("~") else None]
        for formula in map(parse_formula, filter(None, texts)):
            factors.update(formula.columns_read_as(AsFactor, HasLabel))
            bare.update(formula.bare_columns)
            numbers.update(formula.columns_read_as(Column))
            survey_only.add(formula.response)
        keys = [run.area, run.levels, run.subarea, run.benchmark, run.area_data_key]
        domains |= _parts([*keys, list(run.census_means or ())])
        positive.update(_texts([run.household_size, run.census_count, run.poverty_line, scale]))
        survey_only.update(_texts([getattr(run, key) for key in _SURVEY_NUMBERS]))
        others |= _parts([getattr(run, key) for key in run.model_fields_set - _NO_COLUMNS])
    for entry in _texts(list((job.census_means or {}).values())):
        factor = re.fullmatch(r"C\(\s*`?(.+?)`?\s*\)", entry)
        (factors if factor else bare).add(factor[1] if factor else entry)
    numbers |= positive
    in_census = domains | factors | bare | numbers
    names = [*as_list(job.area), *sorted(in_census | survey_only), *sorted(others)]
    return Uses(names, domains, factors, bare, numbers | survey_only, positive, in_census)


def _parts(value: Any) -> set[str]:
    return {part for text in _texts(value) for part in [text, *text.split(":")]}


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.items() if isinstance(value, dict) else value:
            yield from _texts(item)
