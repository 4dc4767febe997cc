"""Does a method agree with the direct estimates of the nation and of the largest level?

Like is compared with like: the model's figure is for the surveyed areas, weighted as the survey
weights them. So it does not matter which areas the survey covers, nor how it shares out its rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from sae_dist.engine import PooledEstimate, Request, by_domain
from sae_dist.errors import Notes
from sae_dist.indicators.definitions import Custom, Indicator
from sae_dist.indicators.measures import Measure
from sae_dist.inputs.domains import Domains
from sae_dist.job import NATIONAL, Job, levels_of
from sae_dist.methods.direct.chance import Chance
from sae_dist.methods.direct.comparator import MOST_REPLICATES, direct_job, direct_rows
from sae_dist.methods.direct.estimator import DirectSurvey
from sae_dist.methods.estimator import Estimator
from sae_dist.results.estimates import Estimates
from sae_dist.support.arrays import Array

# The chance of a false alarm, which each group shares out: the nation's linear indicators, its
# others, and the level. The model was fitted to the same survey, so the true chances are smaller.
_CHANCE_OF_LINEAR, _CHANCE_OF_OTHERS, _CHANCE_OF_LEVEL = 0.01, 0.002, 0.0015
# Smaller samples have laws too skewed to judge by.
_FEWEST_ROWS, _FEWEST_IN_A_DOMAIN = 50, 100
_LEAST_GAP = 0.02  # of the direct estimate: a huge survey finds gaps that matter to nobody
# A reported estimate stands for the surveyed areas, if this share of people at most would have to
# move for the two to weight the areas alike.
_MOST_MISMATCH = 0.1


@dataclass(frozen=True)
class Gaps:
    """Arrays are shaped (domains, measures). The nation comes first, then the level's domains."""

    level: str
    names: list[str]
    measures: list[Measure]
    model: Array
    direct: Array
    reach: Array  # the largest gap that passes, and NaN where none was judged

    @property
    def flagged(self) -> Array:
        return np.abs(self.model - self.direct) > self.reach


class Agreement:
    def __init__(self, estimator: Estimator, domains: Domains, requests: list[Request]) -> None:
        """`domains` begin with the method's own, and `requests` are its own."""
        self._estimator, run = estimator, estimator.job
        own = {"levels": [], "missing": "drop", "bootstrap": MOST_REPLICATES, "fpc": None}
        own |= {"direct_estimator": "hajek", "direct_variance": "design"}
        self._job = direct_job(run).model_copy(update=own | {"relative_line": run.relative_line})
        self._survey = survey = direct_rows(self._job, estimator.survey)
        self._domains, self._level = domains, _largest_level(run, domains)
        areas, people = len(domains.areas), survey.weight * survey.size
        self._area = np.where(people > 0, domains.place(survey).of_row[0], -1)
        self._weight = by_domain(people, self._area[:, None], areas)
        self._own = domains.of_level(self._level)
        self._count = 1 + self._own.stop - self._own.start
        enclosing = domains.enclosing[:, list(domains.labels).index(self._level)]
        groups = np.column_stack([np.zeros(areas, int), 1 + enclosing - self._own.start])
        self._groups = np.where(self._weight[:, None] > 0, groups, -1)
        self._pooled = self._pool(requests)

    @property
    def requests(self) -> list[Request]:
        return [self._pooled.request] if self._pooled else []

    def gaps(self, estimates: Estimates, hidden: dict[str, set[str]]) -> Gaps:
        """Nothing is judged in the `hidden` domains."""
        domains, job, notes = self._domains, self._job, Notes(shown=False)
        names = [NATIONAL, *domains.names[self._own]]
        rows = by_domain(np.ones(self._area.size), self._of_rows(self._groups), self._count)
        judged = rows >= _FEWEST_IN_A_DOMAIN
        judged &= [name not in hidden.get(self._level, ()) for name in names]
        households = np.fmax(domains.n_census[: self._weight.size][self._weight > 0].sum(), rows[0])
        judged[0] = rows[0] >= _FEWEST_ROWS and NATIONAL not in hidden.get(NATIONAL, ())
        judged[0] &= households >= self._estimator.job.withhold_below
        judged[1:] &= np.count_nonzero(rows) > 2  # or else the one domain is the nation again

        kept = np.where(np.append(judged, False)[self._groups], self._groups, -1)
        groups = replace(domains, columns={}, labels={self._level: [(name,) for name in names]})
        direct = DirectSurvey(job, self._survey, groups, self._of_rows(kept).T, notes)
        chance = Chance(job, self._survey, direct, estimates.estimate[self._area])
        model, variance = self._model(estimates)
        asked = judged[:, None] & np.isfinite(model + chance.direct) & ~self._benchmarked()
        reach = chance.reach(model, variance, _tails(asked, estimates.measures))
        reach = np.maximum(reach, _LEAST_GAP * np.abs(chance.direct))
        reach[~asked] = np.nan
        return Gaps(self._level, names, estimates.measures, model, chance.direct, reach)

    def _of_rows(self, groups: Array) -> Array:
        return np.where(self._area[:, None] >= 0, groups[self._area], -1)

    def _pool(self, requests: list[Request]) -> PooledEstimate | None:
        """The engine is asked only for what the areas' estimates do not add up to."""
        source = next((r for r in requests if r.stage == "estimate" and r.estimands), None)
        if source is None or source.estimands is None or not self._weight.any():
            return None
        lines, measures = self._estimator.survey.lines, source.estimands.measures
        # National ranks would read the census again, and a user's function needs every value.
        places = [
            place
            for place, each in enumerate(measures)
            if not (_adds_up(each.indicator) or each.indicator.is_fuzzy or _is_users(each))
            and not (each.line >= 0 and lines[each.line].share)
        ]
        if not places:
            return None
        people = self._domains.people[: self._weight.size]
        factor = self._weight / people * (people[self._weight > 0].sum() / self._weight.sum())
        groups = self._groups[:, : 1 if self._own.start == 0 else 2]
        return PooledEstimate(source, places, groups, factor)

    @np.errstate(all="ignore")
    def _model(self, estimates: Estimates) -> tuple[Array, Array]:
        """The method's figures in the groups, and the variance that it adds to the gaps."""
        areas, measures = slice(self._weight.size), estimates.measures
        totals = by_domain(self._weight, self._groups, self._count)[:, None]

        def added(values: Array, power: int) -> Array:
            weighted = self._weight[:, None] ** power * values[areas]
            return by_domain(weighted, self._groups, self._count) / totals**power

        noise = np.nan_to_num(np.broadcast_to(estimates.mc_se, estimates.estimate.shape)) ** 2
        adds_up = [_adds_up(each.indicator) for each in measures]
        model = np.where(adds_up, added(estimates.estimate, 1), self._reported(estimates))
        variance = added(noise, 2)
        if self._pooled:
            own, found = slice(len(self._pooled.value)), np.isfinite(self._pooled.value)
            model[own][found] = self._pooled.value[found]
            variance[own][found] = np.nan_to_num(self._pooled.mc_variance[found])
        if not self._estimator.traits.adds_area_effects:  # the survey has them, and it has not
            variance += added(np.nan_to_num(estimates.mse), 2)
        # A user's function, such as a maximum, need not be the same in a sample as in a census.
        model[:, [_is_users(each) for each in measures]] = np.nan
        return model, variance

    def _reported(self, estimates: Estimates) -> Array:
        """Each group's estimate in the result, where that is like the survey's."""
        domains, count = estimates.domains, self._count
        values = np.full((count, len(estimates.measures)), np.nan)
        values[1:] = estimates.estimate[self._own]
        if NATIONAL in domains.labels:
            values[0] = estimates.estimate[domains.of_level(NATIONAL)][0]
        people = domains.people[: self._weight.size]
        totals = np.append(people.sum(), domains.people[self._own])
        weights, shared = by_domain(self._weight, self._groups, count), np.zeros(count)
        for group in self._groups.T:
            least = np.minimum(people / totals[group], self._weight / weights[group])
            shared += by_domain(least, group[:, None], count)
        if self._own.start == 0:  # an area is like itself, even if its people are not known
            shared[1:] = 1
        return np.where(shared[:, None] >= 1 - _MOST_MISMATCH, values, np.nan)

    def _benchmarked(self) -> Array:
        """Where the estimates were made to add up to the direct ones."""
        run, domains = self._estimator.job, self._domains
        settled = np.zeros((self._count, 1), bool)
        if run.benchmark is not None and run.benchmark_targets is None:
            levels = list(domains.labels)
            pairs = domains.enclosing[:, [levels.index(run.benchmark), levels.index(self._level)]]
            settled[:] = len(np.unique(pairs, axis=0)) == len(domains.labels[run.benchmark])
            settled[0] = True
        return settled & [each.indicator.linear for each in self._estimator.measures]


def _tails(asked: Array, measures: list[Measure]) -> Array:
    """Bonferroni's, on one side. One line's linear indicators move together, and count once."""
    linear = np.array([each.indicator.linear for each in measures])
    lines = {each.line for each in measures if each.indicator.linear}
    chances = np.full(asked.shape, _CHANCE_OF_LEVEL / max(asked[1:].sum(), 1))
    chances[0, linear] = _CHANCE_OF_LINEAR / max(len(lines), 1)
    chances[0, ~linear] = _CHANCE_OF_OTHERS / max(asked[0, ~linear].sum(), 1)
    return chances / 2


def _largest_level(run: Job, domains: Domains) -> str:
    """Of those that hold whole areas, the one with the fewest domains but for the nation."""
    levels = list(levels_of(run))
    is_whole = (domains.enclosing >= 0).all(axis=0)
    own = [
        level
        for place, level in enumerate(levels)
        if not place or (is_whole[place] and len(domains.labels[level]) > 1)
    ]
    return min(own, key=lambda level: len(domains.labels[level]))


def _adds_up(indicator: Indicator) -> bool:
    return indicator.linear or (indicator.is_fuzzy and len(indicator.statistics) == 1)


def _is_users(measure: Measure) -> bool:
    return isinstance(measure.indicator.statistics[0], Custom)
