"""From the groups' errors to each method's scores, their standard errors, and the best method.

A group's error has its households' own noise, which is the same for all methods, so methods are
compared group by group. An area's groups are never pooled over the folds: each was in the others'
training rows, so their errors would cancel, most of all for a method that overfits.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sae_dist.models.sampling.intervals import is_yes_no, student
from sae_dist.results.stored.validation import MeasureScore, MethodScore
from sae_dist.support.arrays import Array, Index
from sae_dist.workflow.validation.groups import Answers, HeldGroups

UNSURVEYED = 1 / 3  # the weight of the folds of whole areas; the survey cannot tell the true share
_FEWEST_TO_COVER = 10  # households in a group, for its error to be near normal
_EQUAL = 1e-5  # scores that differ by less do so by rounding
_MOSTLY = 0.9  # of the groups, in which a method must give a measure to be judged on it
_LEAST_SCALE = 0.25  # of typical welfare, that a relative error is divided by


class Figure(NamedTuple):
    value: float
    parts: Array  # what each independent unit adds to its error

    @property
    def se(self) -> float:
        count = self.parts.size
        return float(np.sqrt(np.sum(self.parts**2) * count / max(count - 1, 1)))


class Scores:
    def __init__(self, groups: HeldGroups, answers: dict[str, Answers], welfare: Array) -> None:
        self._groups, self._answers = groups, answers
        # An area's groups share its effect. A few areas are taken as given.
        unit = groups.area if groups.of_areas.any() else np.arange(groups.area.size)
        self._unit = np.unique(unit, return_inverse=True)[1]
        self.reach = float(student(max(self._unit.max(), 1)))  # of a 95% interval, in se
        self._weight = _weights(groups)
        self.is_relative = np.array([m.indicator.bounds is None for m in groups.measures])
        self.is_relative &= not is_yes_no(welfare)
        observed = np.isfinite(groups.observed)
        given = np.isfinite([each.estimate for each in answers.values()]) & observed
        has = (given.sum(axis=1) >= _MOSTLY * observed.sum(axis=0)) & observed.any(axis=0)
        self._has = dict(zip(answers, has, strict=True))
        self._counts = observed & (given | ~has[:, None]).all(axis=0)  # (groups, questions)
        self._scale = self._scales(np.abs(welfare).mean())
        self._squared = {
            (label, q): self._squared_error(label, q, self._weight)
            for label, own in self._has.items()
            for q in np.flatnonzero(own)
        }
        self.common = self._common_questions(has)
        self.ranked = [label for label, own in self._has.items() if own[self.common].all()]

    @property
    def best(self) -> str:
        """Of equals, the first."""
        errors = {label: self._log_error(label).value for label in self.ranked}
        return next(label for label in errors if errors[label] < min(errors.values()) + _EQUAL)

    def of_method(self, label: str) -> MethodScore:
        score: MethodScore = {"method": label, "verdict": "not ranked"}
        best = self.best
        if label in self.ranked:
            gap = _less(self._log_error(label), self._log_error(best))
            apart = "worse" if gap.value > self.reach * gap.se else "close"
            score["verdict"] = "best" if label == best else apart
            for name, side in ("excess", 0), ("excess_lower", -1), ("excess_upper", 1):
                score |= _entries(name, np.expm1(gap.value + side * self.reach * gap.se))
        chances = {
            name: self._mean(each.log_chance, self._weight)
            for name, each in self._answers.items()
            if each.log_chance is not None
        }
        if label in chances and len(chances) > 1:
            gap = _less(chances[label], max(chances.values(), key=lambda each: each.value))
            score |= _entries("likelihood", gap.value, gap.se)
        covered = [self._covered(label, q) for q in np.flatnonzero(self._has[label])]
        if covered:
            hits, tried = np.sum(covered, axis=0)
            coverage = self._mean(hits / np.maximum(tried, 1), tried)
            score |= _entries("coverage", coverage.value, coverage.se)
        return score

    def of_measures(self, label: str) -> list[MeasureScore]:
        groups, rows = self._groups, []
        for q in np.flatnonzero(self._has[label]):
            (name, line), squared = groups.questions[q], self._squared[label, q]
            row: MeasureScore = {"method": label, "indicator": name, "line": line}
            row["relative"] = bool(self.is_relative[q])
            rmse = np.sqrt(max(squared.value, 0))
            row |= _entries("rmse", rmse, squared.se / (2 * rmse) if rmse else 0)
            for key, own in ("surveyed", ~groups.of_areas), ("unsurveyed", groups.of_areas):
                value = self._squared_error(label, q, self._weight * own).value
                row |= _entries(f"rmse_{key}", np.sqrt(np.maximum(value, 0)))
            bias, coverage = self._bias(label, q), self._mean(*self._covered(label, q))
            row |= _entries("bias", bias.value, bias.se)
            row |= _entries("coverage", coverage.value, coverage.se)
            rows.append(row)
        return rows

    def _common_questions(self, has: Array) -> Array:
        """Those that most methods answer, or else the first method does. Each must vary."""
        observed = self._groups.observed
        errs = np.fmax.reduce(observed) > np.fmin.reduce(observed)
        for (_, q), squared in self._squared.items():
            errs[q] &= squared.value > 0
        usable = has & errs
        choices = [usable.mean(axis=0) > 0.5, *usable]
        served = (own for own in choices if own.any() and has[:, own].all(axis=1).any())
        return np.flatnonzero(next(served, []))

    def _scales(self, typical: float) -> Array:
        """Amounts of welfare err in proportion. All methods' errors are divided by the same."""
        scale = np.ones(self._counts.shape)
        for q in np.flatnonzero(self.is_relative):
            if own := [self._answers[k].estimate[:, q] for k, has in self._has.items() if has[q]]:
                scale[:, q] = np.maximum(np.median(own, axis=0), _LEAST_SCALE * typical)
        return scale

    def _error(self, label: str, q: Index) -> Array:
        error = self._answers[label].estimate[:, q] - self._groups.observed[:, q]
        return np.where(self._counts[:, q], error, np.nan)

    def _squared_error(self, label: str, q: Index, weight: Array) -> Figure:
        # Few draws are noisy in a small group, as they are not in a census's area.
        squared = self._error(label, q) ** 2 - self._answers[label].mc_variance[:, q]
        return self._mean(squared / self._scale[:, q] ** 2, weight)

    def _log_error(self, label: str) -> Figure:
        """The log of the geometric mean over the measures, in which their units do not matter."""
        own = [self._squared[label, q] for q in self.common]
        parts = np.average([each.parts / each.value for each in own], 0, self._say)
        return Figure(float(np.average(np.log([each.value for each in own]), 0, self._say)), parts)

    @cached_property
    def _say(self) -> Array:
        """A measure whose error rests on a few groups, as at a very low line, counts for less."""
        own = [[self._squared[label, q] for q in self.common] for label in self.ranked]
        doubt = np.median([[each.se / each.value for each in row] for row in own], axis=0)
        return 1 / np.maximum(doubt, _EQUAL)

    def _bias(self, label: str, q: Index) -> Figure:
        """As a share of what was observed. Both together would give a direct estimate away."""
        people = self._groups.people * (~self._groups.of_areas & self._counts[:, q])
        error = self._mean(self._error(label, q), people)
        observed = self._mean(self._groups.observed[:, q], people)
        if not observed.value > 0:
            return Figure(np.nan, error.parts)
        bias = error.value / observed.value
        return Figure(bias, (error.parts - bias * observed.parts) / observed.value)

    def _covered(self, label: str, q: Index) -> tuple[Array, Array]:
        """Whether each group's interval holds what was observed, and whether that is tested."""
        own, error = self._answers[label], self._error(label, q)
        tried = np.isfinite(error + own.mse[:, q]) & (self._groups.households >= _FEWEST_TO_COVER)
        covered = error**2 <= student(own.replicates) ** 2 * own.mse[:, q] + 1e-12
        return (covered & tried).astype(float), tried.astype(float)

    def _mean(self, values: Array, weight: Array) -> Figure:
        weight = np.where(np.isfinite(values), weight, 0)
        if not weight.any():
            return Figure(np.nan, np.zeros(self._unit.max() + 1))
        values, share = np.where(weight > 0, values, 0), weight / weight.sum()
        mean = float(np.sum(share * values))
        return Figure(mean, np.bincount(self._unit, share * (values - mean)))


def _weights(groups: HeldGroups) -> Array:
    """A map's areas count alike, but small ones are noisy here. So weight levels off with size."""
    weight = np.zeros(groups.area.size)
    for own, share in (~groups.of_areas, 1 - UNSURVEYED), (groups.of_areas, UNSURVEYED):
        if own.any():
            area, households = groups.area[own], groups.households[own]
            sizes = np.bincount(area, households)
            weight[own] = households / (sizes[area] + np.median(sizes[sizes > 0]))
            weight[own] *= share / weight[own].sum()
    return weight


def _less(first: Figure, second: Figure) -> Figure:
    if abs(first.value - second.value) < _EQUAL:
        return Figure(0.0, 0 * first.parts)
    return Figure(first.value - second.value, first.parts - second.parts)


def _entries(name: str, value: float, se: float | None = None) -> Any:
    """Rounded, and none for what does not exist."""
    figures = {name: value} if se is None else {name: value, f"{name}_se": se}
    exists = np.isfinite(list(figures.values())).all()
    return {key: float(f"{each:.5g}") for key, each in figures.items()} if exists else {}
