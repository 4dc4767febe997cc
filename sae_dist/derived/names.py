"""Which columns a job names, so that only those are derived."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sae_dist.inputs.formula.expressions import AsFactor, Call, Column, Expression, HasLabel
from sae_dist.inputs.formula.parsing import parse_formula
from sae_dist.inputs.tables import TableFile, may_be_numbers
from sae_dist.inputs.values.kinds import EXACT_BELOW
from sae_dist.job import Job, as_list, runs_of
from sae_dist.job.fuzzy import item_columns

_NO_COLUMNS = {"survey", "census", "store", "area_data", "indicators", "method", "read"}
_SURVEY_NUMBERS = ("survey_weight", "household_children", "sampling_variance", "sample_size", "fpc")
_EQUATING = (np.equal, np.not_equal)
_CAPPING = (np.minimum, np.less, np.less_equal, np.greater, np.greater_equal, *_EQUATING)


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
    levels: set[str]  # those of them that `levels` or `benchmark` names
    factors: set[str]
    bare: set[str]  # terms that stand alone, and are factors or numbers as the survey has them
    numbers: set[str]
    positive: set[str]  # numbers that are refused elsewhere if they are negative
    in_census: set[str]
    identifiers: set[str]  # the survey's strata and clusters
    links: set[str]  # identifiers of households, in both files
    items: set[str]  # of deprivation: numbers in the survey, whatever the formula makes of them
    averaged: set[str]  # those that only `census_means` names, which needs none of the survey's
    uncapped: set[str]  # covariates whose largest values count as they are
    equated: set[str]  # numbers that are tested for being some code

    def factors_in(self, file: TableFile) -> set[str]:
        """The formula's factors. A term that stands alone is one if it is text, or all labelled."""

        def is_factor(name: str) -> bool:
            if name in file.value_labels:
                return file.is_fully_labelled(name)
            return not may_be_numbers(file, name)

        bare = [name for name in self.bare if name in file.table.column_names and is_factor(name)]
        return (self.factors | set(bare)) - self.numbers

    def as_numbers(self, survey: TableFile) -> set[str]:
        """The columns that keep their codes, in every file."""
        return self.numbers | (self.bare - self.factors_in(survey) - self.domains)

    def numbers_in(self, file: TableFile) -> set[str]:
        """The columns whose values in the survey, or in a side table, serve as numbers."""
        unlabelled = self.bare - self.factors_in(file) - file.value_labels.keys()  # domains too
        return ((self.as_numbers(file) | unlabelled) - self.averaged) | self.items


def uses_of(job: Job) -> Uses:
    domains, factors, bare, numbers, positive, survey_only, others = (set[str]() for _ in range(7))
    identifiers, links, items, uncapped, equated = (set[str]() for _ in range(5))
    for run in runs_of(job).values():
        scale = run.error_scale or ""
        texts = [run.formula, f"`(welfare)` {scale}" if scale.lstrip().startswith("~") else None]
        for formula in map(parse_formula, filter(None, texts)):
            factors.update(formula.columns_read_as(AsFactor, HasLabel))
            bare.update(formula.bare_columns)
            numbers.update(formula.columns_read_as(Column))
            survey_only.add(formula.response)
            for name, callers in itertools.chain(*map(_calls, formula.factors.values())):
                if not any(call.function in _CAPPING for call in callers):
                    uncapped.add(name)
                if any(map(_tests_for_code, callers)):
                    equated.add(name)
        keys = [run.area, run.levels, run.subarea, run.benchmark, run.area_data_key]
        domains |= _parts([*keys, list(run.census_means or ())])
        positive.update(_texts([run.household_size, run.census_count, run.poverty_line, scale]))
        survey_only.update(_texts([getattr(run, key) for key in _SURVEY_NUMBERS]))
        identifiers.update(_texts([run.strata, run.cluster]))
        links.update(_texts(run.unit_id))
        items.update(item_columns(run))
        others |= _parts([getattr(run, key) for key in run.model_fields_set - _NO_COLUMNS])
    numbers |= positive
    in_survey = factors | bare | numbers | survey_only
    for entry in _texts(list((job.census_means or {}).values())):
        factor = re.fullmatch(r"C\(\s*`?(.+?)`?\s*\)", entry)
        (factors if factor else bare).add(factor[1] if factor else entry)
    in_census = domains | factors | bare | numbers
    return Uses(
        names=[*as_list(job.area), *sorted(in_census | survey_only), *sorted(others)],
        domains=domains,
        levels=_parts([[run.levels, run.benchmark] for run in runs_of(job).values()]),
        factors=factors,
        bare=bare,
        numbers=numbers | survey_only,
        positive=positive,
        in_census=in_census,
        identifiers=identifiers,
        links=links,
        items=items,
        averaged=(factors | bare) - in_survey,
        uncapped=uncapped,
        equated=equated,
    )


def _calls(expression: Expression | AsFactor) -> Iterator[tuple[str, list[Call]]]:
    """Each column that is read as numbers, and the calls that it passes through."""
    if isinstance(expression, Column):
        yield expression.name, []
    elif isinstance(expression, Call):
        for name, callers in itertools.chain(*map(_calls, expression.arguments)):
            yield name, [*callers, expression]


def _tests_for_code(call: Call) -> bool:
    """Rounding cannot upset a test for 0, or for any whole number that a float holds exactly."""
    is_safe = any(isinstance(each, float) and each < EXACT_BELOW[4] for each in call.arguments)
    return call.function in _EQUATING and not is_safe


def _parts(value: Any) -> set[str]:
    return {part for text in _texts(value) for part in [text, *text.split(":")]}


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.items() if isinstance(value, dict) else value:
            yield from _texts(item)
