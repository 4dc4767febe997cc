"""Which columns a job names, so that only those are derived."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from sae_dist.inputs.formula.expressions import AsFactor, Call, Column, Expression, HasLabel
from sae_dist.inputs.formula.parsing import Formula, parse_formula
from sae_dist.inputs.survey import known_scale
from sae_dist.inputs.tables import TableFile
from sae_dist.inputs.values.kinds import EXACT_BELOW
from sae_dist.job import Job, as_list, runs_of
from sae_dist.job.fuzzy import item_columns
from sae_dist.job.keys import texts_in

_NO_COLUMNS = {"survey", "census", "store", "area_data", "indicators", "method", "read"}
_SURVEY_NUMBERS = ("survey_weight", "household_children", "sampling_variance", "sample_size", "fpc")
_NO_RESPONSE = "(welfare)"  # stands on the left of `error_scale`
_EQUATING = (np.equal, np.not_equal)
_CAPPING = (np.minimum, np.less, np.less_equal, np.greater, np.greater_equal, *_EQUATING)


def model_columns(job: Job) -> set[str]:
    """The columns in the `formula` and `error_scale` of any of the job's methods."""
    names = set[str]()
    for run in runs_of(job).values():
        names.update(*([each.response, *each.columns] for each in _formulas(run)))
        names.update(as_list(known_scale(run)))
    return names - {_NO_RESPONSE}


def _formulas(run: Job) -> list[Formula]:
    scale = run.error_scale or ""
    texts = [run.formula, f"`{_NO_RESPONSE}` {scale}" if scale.lstrip().startswith("~") else None]
    return [parse_formula(text) for text in texts if text]


def averaged_column(entry: str) -> tuple[str, bool]:
    """The column in an entry of `census_means`, and whether that calls it a factor."""
    factor = re.fullmatch(r"C\(\s*`?(.+?)`?\s*\)", entry)
    return (factor[1], True) if factor else (entry, False)


class Uses:
    """What a job does with the columns that it names."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.domains = set[str]()  # labels that results show, or that tables are joined by
        self.levels = set[str]()  # those of them that `levels` or `benchmark` names
        self.factors, self.numbers = set[str](), set[str]()
        self.bare = set[str]()  # terms that stand alone: factors or numbers, as the survey has them
        self.positive = set[str]()  # numbers that are refused elsewhere if they are negative
        self.identifiers = set[str]()  # the survey's strata and clusters
        self.links = set[str]()  # identifiers of households, in both files
        self.items = set[str]()  # of deprivation: numbers, whatever the formula makes of them
        self.uncapped = set[str]()  # covariates whose largest values count as they are
        self.equated = set[str]()  # numbers that are tested for being some code
        survey_only, others = set[str](), set[str]()
        for run in runs_of(job).values():
            self._add(run)
            survey_only.update(formula.response for formula in _formulas(run))
            survey_only.update(texts_in([getattr(run, key) for key in _SURVEY_NUMBERS]))
            others |= _parts([getattr(run, key) for key in run.model_fields_set - _NO_COLUMNS])
        self.numbers |= self.positive
        in_survey = self.factors | self.bare | self.numbers | survey_only
        for name, is_factor in map(averaged_column, texts_in([*(job.census_means or {}).values()])):
            (self.factors if is_factor else self.bare).add(name)
        # Those that only `census_means` names, which needs none of the survey's.
        self.averaged = (self.factors | self.bare) - in_survey
        self.in_census = self.domains | self.factors | self.bare | self.numbers
        self.numbers |= survey_only
        # The models' columns, and any other text of the job that may be one, even in a crossing.
        self.named = model_columns(job) | others
        # All of them, the surest first.
        self.names = [*as_list(job.area), *sorted(self.in_census | survey_only), *sorted(others)]

    def _add(self, run: Job) -> None:
        for formula in _formulas(run):
            self.factors.update(formula.columns_read_as(AsFactor, HasLabel))
            self.bare.update(formula.bare_columns)
            self.numbers.update(formula.columns_read_as(Column))
            for name, callers in itertools.chain(*map(_calls, formula.factors.values())):
                if not any(call.function in _CAPPING for call in callers):
                    self.uncapped.add(name)
                if any(map(_tests_for_code, callers)):
                    self.equated.add(name)
        keys = [run.area, run.levels, run.region, run.subarea, run.benchmark, run.area_data_key]
        self.domains |= _parts([*keys, list(run.census_means or ())])
        self.levels |= _parts([run.levels, run.benchmark])
        amounts = [run.household_size, run.census_count, run.poverty_line, run.error_scale or ""]
        self.positive.update(texts_in(amounts))
        self.identifiers.update(texts_in([run.strata, run.cluster]))
        self.links.update(texts_in(run.unit_id))
        self.items.update(item_columns(run))

    def factors_in(self, file: TableFile) -> set[str]:
        """The formula's factors."""
        bare = filter(file.is_factor, self.bare & set(file.table.column_names))
        return (self.factors | set(bare)) - self.numbers

    def as_numbers(self, survey: TableFile) -> set[str]:
        """The columns that keep their codes, in every file."""
        return self.numbers | (self.bare - self.factors_in(survey) - self.domains)

    def numbers_in(self, file: TableFile) -> set[str]:
        """The columns whose values in the survey, or in a side table, serve as numbers."""
        unlabelled = self.bare - self.factors_in(file) - file.value_labels.keys()  # domains too
        return ((self.as_numbers(file) | unlabelled) - self.averaged) | self.items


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
    return {part for text in texts_in(value) for part in [text, *text.split(":")]}
