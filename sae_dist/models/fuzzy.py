"""What the fuzzy indices take from the survey: the deprivation score, and each exponent."""

from dataclasses import replace
from typing import TypedDict

import numpy as np

from sae_dist.errors import InputError, Notes, listing, plural
from sae_dist.indicators import fuzzy
from sae_dist.inputs.survey import Needs, Survey
from sae_dist.job import Job, indicators_of, regional_lines
from sae_dist.job.fuzzy import item_columns
from sae_dist.support import codes
from sae_dist.support.arrays import Array, one_blas_thread


def with_fuzzy_needs(needs: Needs, job: Job) -> Needs:
    indicators = indicators_of(job)
    columns = item_columns(job) if any(each.ranks_score for each in indicators) else []
    calibrated = job.fuzzy_alpha == "calibrated" and any(each.is_fuzzy for each in indicators)
    weighted = needs.weighted or calibrated or bool(columns)
    columns += regional_lines(job) if calibrated else []
    return replace(needs, weighted=weighted, numbers=(*needs.numbers, *columns))


class FuzzyRecord(TypedDict):
    alpha: dict[str, float | None]  # by outcome
    item_weights: dict[str, dict[str, float]]


class FuzzySurvey:
    """The exponents are None for an outcome that no indicator ranks."""

    def __init__(self, survey: Survey, job: Job, notes: Notes) -> None:
        self.monetary_alpha = self.supplementary_alpha = self.score = None
        self.item_weights: dict[str, dict[str, float]] = {}  # by dimension and item
        if any(each.ranks_welfare for each in indicators_of(job)):
            _check_welfare(survey)
            self.monetary_alpha = _alpha(survey.welfare, "welfare", survey, job)
        if any(each.ranks_score for each in indicators_of(job)):
            self.score, self.item_weights = _score(survey, job, notes)
            self.supplementary_alpha = _alpha(self.score, "the deprivation score", survey, job)

    def degrees(self, survey: Survey, job: Job) -> fuzzy.SurveyDegrees:
        outcomes = {}
        if self.monetary_alpha:
            outcomes[codes.MONETARY] = survey.welfare, self.monetary_alpha
        if self.supplementary_alpha and self.score is not None:
            outcomes[codes.SUPPLEMENTARY] = self.score, self.supplementary_alpha
        calibrated = outcomes and job.fuzzy_alpha == "calibrated"
        poor = survey.welfare < survey.line_values[0] if calibrated else None
        return fuzzy.SurveyDegrees(outcomes, poor)

    def record(self) -> FuzzyRecord | None:
        """For the method's entry in `run.json`."""
        if self.monetary_alpha is None and self.supplementary_alpha is None:
            return None
        alphas = {"monetary": self.monetary_alpha, "supplementary": self.supplementary_alpha}
        return {"alpha": alphas, "item_weights": self.item_weights}


def _check_welfare(survey: Survey) -> None:
    if rows := int(np.count_nonzero(survey.welfare < 0)):
        raise InputError(
            f"The fuzzy monetary index needs welfare of 0 or more, and it is negative in "
            f'{plural(rows, "survey row")}. Set `bottom_code`, to 0 or for example "15% median".'
        )


def _alpha(values: Array, what: str, survey: Survey, job: Job) -> float:
    if job.fuzzy_alpha != "calibrated":
        return float(job.fuzzy_alpha)
    people, ranking = survey.weight * survey.size, fuzzy.Ranking(values)
    head_count = float(np.average(survey.welfare < survey.line_values[0], weights=people))
    alpha = ranking.calibrate(people, head_count)
    if alpha is None:
        most = np.average(ranking.degrees(people, 1), weights=people)
        raise InputError(
            f"No `fuzzy_alpha` makes the fuzzy index of {what} equal the survey's head count of "
            f"{head_count:.1%}: the index is above 0, and at most {most:.1%}. Give `fuzzy_alpha` "
            "as a number, or use another poverty line."
        )
    return alpha


def _score(survey: Survey, job: Job, notes: Notes) -> tuple[Array, dict[str, dict[str, float]]]:
    people, dimensions = survey.weight * survey.size, {}
    for name, entries in (job.deprivation or {}).items():
        items = {}
        for entry in entries:
            values = survey.column(entry.removeprefix("-")) * (-1 if entry[0] == "-" else 1)
            if np.ptp(values[people > 0]) > 0:
                items[entry] = values
            else:
                notes.warn(
                    "The item {item!r} is the same in every survey row, and is left out.",
                    item=entry,
                )
        if items:
            dimensions[name] = items
    if not dimensions:
        raise InputError("Every item of `deprivation` is constant in the survey. Use other items.")
    every_item = {entry: values for own in dimensions.values() for entry, values in own.items()}
    arrays = [np.array([*own.values()]) for own in dimensions.values()]
    with one_blas_thread():
        _warn_of_reversed(survey, every_item, notes)
        score, shares = fuzzy.score(arrays, people)
    if np.ptp(score[people > 0]) == 0:
        raise InputError("The items of `deprivation` cancel out: every row has the same score.")
    return score, {
        name: dict(zip(items, own.tolist(), strict=True))
        for (name, items), own in zip(dimensions.items(), shares, strict=True)
    }


def _warn_of_reversed(survey: Survey, items: dict[str, Array], notes: Notes) -> None:
    rank = np.unique(survey.welfare, return_inverse=True)[1]
    limit = -3 / np.sqrt(rank.size)
    if falling := [name for name, item in items.items() if np.corrcoef(item, rank)[0, 1] < limit]:
        notes.warn(
            "The items {items} fall as welfare rises, but a higher value must mean "
            "less deprived. To turn an item round, put a minus before its name in `deprivation`.",
            items=listing(falling),
        )
