"""What was observed and predicted in each group: the households of an area that a fold held out."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sae_dist.indicators.lines import Line
from sae_dist.indicators.measures import Measure, measures_of
from sae_dist.indicators.sample import Members, Sample
from sae_dist.inputs.survey import Survey
from sae_dist.job import indicators_of
from sae_dist.support.arrays import Array
from sae_dist.workflow.validation.contenders import Contender
from sae_dist.workflow.validation.folds import Fold
from sae_dist.workflow.validation.trial import FoldPrediction

Question = tuple[str, str | None]  # an indicator's name, and its line as the job wrote it

# Twentieths of the households, and finer in the tails, where models go wrong.
_SHARES = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
_LEAST_CHANCE = 1e-6  # of a bin, so that no one household decides


def bin_edges(welfare: Array, floor: float) -> Array:
    """Each lies between two observed values and above `floor`, so that it cuts no heap."""
    distinct = np.unique(welfare)
    below = np.unique(np.searchsorted(distinct, np.quantile(welfare, _SHARES, method="lower")))
    below = below[below + 1 < distinct.size]
    edges = (distinct[below] + distinct[below + 1]) / 2
    return edges[edges > floor]


@dataclass(frozen=True)
class HeldGroups:
    """Arrays run over the groups, fold by fold and then area by area."""

    questions: list[Question]
    measures: list[Measure]  # one for each question
    area: Array
    of_areas: Array  # whether its fold held out whole areas
    households: Array
    people: Array
    observed: Array  # (groups, questions)

    @classmethod
    def of(
        cls, survey: Survey, folds: list[Fold], judged: list[Contender], lines: dict[str, Line]
    ) -> Self:
        asked: dict[Question, Measure] = {}
        for contender in judged:
            for (name, line), own in _questions(contender).items():
                place = -1 if line is None else list(lines).index(line)
                asked.setdefault((name, line), Measure(own.indicator, place))
        group, areas, count = np.full((len(folds), survey.area.size), -1), [], 0
        for row, fold in zip(group, folds, strict=True):
            own_areas, of_row = np.unique(survey.area[fold.scored], return_inverse=True)
            row[fold.scored], count = count + of_row, count + own_areas.size
            areas.append(own_areas)
        members, people = Members(group, count), survey.weight * survey.size
        values = np.empty((len(lines), people.size))
        for row, each in zip(values, lines.values(), strict=True):
            row[:] = each.value or survey.column(each.text)
        measures = list(asked.values())
        sample = Sample(measures, survey.welfare, list(lines.values()), values, members)
        return cls(
            questions=list(asked),
            measures=measures,
            area=np.concatenate(areas),
            of_areas=np.repeat([fold.of_areas for fold in folds], [own.size for own in areas]),
            households=members.count,
            people=members.sum(people[members.row]),
            observed=sample.evaluate(people),
        )


@dataclass(frozen=True)
class Answers:
    """One method's. Arrays are shaped (groups, questions), and NaN where it gave none."""

    estimate: Array
    mse: Array
    mc_variance: Array
    replicates: float  # that `mse` rests on; infinite if it is no bootstrap's
    log_chance: Array | None  # (groups,) the mean log chance that it gave to the observed bins

    @classmethod
    def of(
        cls,
        contender: Contender,
        predictions: list[FoldPrediction],
        groups: HeldGroups,
        replicates: float,
        log_chance: Array | None,
    ) -> Self:
        arrays = np.full((3, *groups.observed.shape), np.nan)
        own = [np.array([p.estimate, p.mse, p.mc_variance]) for p in predictions]
        arrays[..., list(map(groups.questions.index, _questions(contender)))] = np.hstack(own)
        return cls(arrays[0], arrays[1], arrays[2], replicates, log_chance)


def log_chances(
    survey: Survey, folds: list[Fold], predictions: list[FoldPrediction], edges: Array
) -> Array | None:
    """By group. A bin's chance is the density of welfare itself, Jacobian included, summed."""
    by_fold = []
    for fold, prediction in zip(folds, predictions, strict=True):
        if prediction.cdf is None or not edges.size or not np.isfinite(prediction.cdf).all():
            return None
        rows, chances = fold.scored, np.diff(prediction.cdf, axis=1, prepend=0, append=1)
        own = chances[np.arange(rows.size), np.searchsorted(edges, survey.welfare[rows])]
        group = np.unique(survey.area[rows], return_inverse=True)[1]
        people = (survey.weight * survey.size)[rows]
        logs = np.log(np.maximum(own, _LEAST_CHANCE))
        by_fold.append(np.bincount(group, people * logs) / np.bincount(group, people))
    return np.concatenate(by_fold)


def _questions(contender: Contender) -> dict[Question, Measure]:
    lines = contender.survey.lines
    return {
        (each.indicator.name, lines[each.line].text if each.line >= 0 else None): each
        for each in measures_of(indicators_of(contender.job), len(lines))
    }
