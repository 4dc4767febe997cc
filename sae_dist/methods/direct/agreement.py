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
_CHANCE_OF_LINEAR, _CHANCE_OF_OTHERS, _CHANCE_OF_LEVEL = 0.0075, 0.001, 0.0005
# Smaller samples have laws too skewed to judge by.
_FEWEST_ROWS, _FEWEST_IN_A_DOMAIN = 50, 100
_LEAST_GAP = 0.02  # of the direct estimate: a huge survey finds gaps that matter to nobody
# A survey stands for a domain, if at most this share of its people would have to move for the two
# to weight the areas alike.
_MOST_MISMATCH = 0.05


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


class ModelAgainstSurvey:
    def __init__(self, estimator: Estimator, domains: Domains, requests: list[Request]) -> None:
        """`domains` begin with the method's own, and `requests` are its own."""
        self._estimator, run = estimator, estimator.job
        self._places = np.array(comparable(estimator.measures))
        self._measures = measures = [estimator.measures[place] for place in self._places]
        self._adds_up = np.array([_adds_up(each.indicator) for each in measures])
        lines = estimator.survey.lines
        self._ranks_nation = np.array(
            [m.indicator.is_fuzzy or bool(m.line >= 0 and lines[m.line].share) for m in measures]
        )
        own = {"levels": [], "missing": "drop", "bootstrap": MOST_REPLICATES, "fpc": None}
        own |= {"direct_estimator": "hajek", "direct_variance": "design"}
        own["indicators"] = list(dict.fromkeys(each.indicator.name for each in measures))
        self._job = direct_job(run).model_copy(update=own | {"relative_line": run.relative_line})
        self._survey = survey = direct_rows(self._job, estimator.survey)
        self._domains, self._level = domains, _largest_level(run, domains)
        areas, people = len(domains.areas), survey.weight * survey.size
        self._area = np.where(people > 0, domains.place(survey).of_row[0], -1)
        self._weight = by_domain(people, self._area[:, None], areas)
        self._own = domains.of_level(self._level)
        self._count = 1 + self._own.stop - self._own.start
        enclosing = domains.enclosing[:, list(domains.labels).index(self._level)]
        # (areas, 2): the nation is group 0. In `_groups`, the areas with no survey have none.
        self._all_groups = np.column_stack([np.zeros(areas, int), 1 + enclosing - self._own.start])
        self._groups = np.where(self._weight[:, None] > 0, self._all_groups, -1)
        self._rows = by_domain(np.ones(people.size), self._of_rows(self._groups), self._count)
        self._is_large = np.append(
            self._rows[0] >= _FEWEST_ROWS, self._rows[1:] >= _FEWEST_IN_A_DOMAIN
        )
        self._is_large[1:] &= np.count_nonzero(self._rows) > 2  # or it is the nation again
        self._pooled = self._pool(requests)

    @property
    def requests(self) -> list[Request]:
        return [self._pooled.request] if self._pooled else []

    def gaps(self, estimates: Estimates, hidden: dict[str, set[str]]) -> Gaps:
        """Nothing is judged in the `hidden` domains."""
        domains, job, notes = self._domains, self._job, Notes(shown=False)
        names = [NATIONAL, *domains.names[self._own]]
        households = np.fmax(
            domains.n_census[: self._weight.size] @ (self._weight > 0), self._rows[0]
        )
        is_shown = households >= self._estimator.job.withhold_below and not hidden.get(NATIONAL)
        judged = self._is_large & [
            is_shown,
            *(name not in hidden[self._level] for name in names[1:]),
        ]
        kept = self._only(judged)
        groups = replace(domains, columns={}, labels={self._level: [(name,) for name in names]})
        direct = DirectSurvey(job, self._survey, groups, self._of_rows(kept).T, notes)
        chance = Chance(job, self._survey, direct, estimates.estimate[self._area][:, self._places])
        model, variance = self._model(estimates)
        asked = judged[:, None] & np.isfinite(model + chance.direct) & ~self._benchmarked()
        reach = chance.reach(model, variance, _tails(asked, self._measures))
        reach = np.maximum(reach, _LEAST_GAP * np.abs(chance.direct))
        reach[~asked] = np.nan
        return Gaps(self._level, names, self._measures, model, chance.direct, reach)

    def _only(self, wanted: Array) -> Array:
        """Each area's groups among those."""
        return np.where(np.append(wanted, False)[self._groups], self._groups, -1)

    def _of_rows(self, groups: Array) -> Array:
        return np.where(self._area[:, None] >= 0, groups[self._area], -1)

    def _pool(self, requests: list[Request]) -> PooledEstimate | None:
        """The engine is asked only for what the areas' estimates do not add up to."""
        source = next((r for r in requests if r.stage == "estimate" and r.estimands), None)
        # National ranks would read the census again.
        places = self._places[~self._adds_up & ~self._ranks_nation].tolist()
        if source is None or not places or not self._is_large.any():
            return None
        people = self._domains.people[: self._weight.size]
        factor = self._weight / people * (people[self._weight > 0].sum() / self._weight.sum())
        groups = self._only(self._is_large)[:, : 1 if self._own.start == 0 else 2]
        return PooledEstimate(source, places, groups, factor)

    def _model(self, estimates: Estimates) -> tuple[Array, Array]:
        """The method's figures in the groups, and the variance that it adds to the gaps."""
        places, whole = self._places, self._whole(estimates)
        noise = np.nan_to_num(np.broadcast_to(estimates.mc_se, estimates.estimate.shape)) ** 2
        added = self._averaged(estimates.estimate, self._weight, self._groups)
        model = np.where(self._adds_up & ~self._ranks_nation, added, whole)
        variance = self._averaged(noise, self._weight, self._groups, power=2)
        if self._pooled:
            value, noise = self._pooled.value[:, places], self._pooled.mc_variance[:, places]
            found = np.nonzero(np.isfinite(value))
            model[found], variance[found] = value[found], np.nan_to_num(noise[found])
        if not self._estimator.traits.adds_area_effects:  # the survey has them, and it has not
            variance += self._averaged(np.nan_to_num(estimates.mse), self._weight, self._groups, 2)
        return model, variance

    def _averaged(self, values: Array, weights: Array, groups: Array, power: int = 1) -> Array:
        """Over each group's areas. With a `power` of 2, the variance of such an average."""
        weighted = weights[:, None] ** power * values[: weights.size, self._places]
        totals = by_domain(weights, groups, self._count)[:, None]
        return by_domain(weighted, groups, self._count) / totals**power

    def _whole(self, estimates: Estimates) -> Array:
        """Each group's figure as the census weights it, where the survey stands for that."""
        domains, people = estimates.domains, estimates.domains.people[: self._weight.size]
        reported = np.full((self._count, len(estimates.measures)), np.nan)
        reported[1:] = estimates.estimate[self._own]
        if NATIONAL in domains.labels:
            reported[0] = estimates.estimate[domains.of_level(NATIONAL)][0]
        added = self._averaged(estimates.estimate, people, self._all_groups)
        values = np.where(self._adds_up, added, reported[:, self._places])

        totals, weights = (
            by_domain(w, self._all_groups, self._count) for w in (people, self._weight)
        )
        shared = np.zeros(self._count)
        for group in self._all_groups.T:
            # Design weights are taken to be right, as long as they leave no area out.
            most = self._weight > 0 if self._job.survey_weight else self._weight / weights[group]
            shared += by_domain(
                np.minimum(people / totals[group], most), group[:, None], self._count
            )
        stands = shared >= 1 - _MOST_MISMATCH
        stands[1:] |= self._own.start == 0  # an area is like itself
        return np.where(stands[:, None] & (stands[0] | ~self._ranks_nation), values, np.nan)

    def _benchmarked(self) -> Array:
        """Where the estimates were made to add up to the direct ones."""
        run, domains = self._estimator.job, self._domains
        settled = np.zeros((self._count, 1), bool)
        if run.benchmark is not None and run.benchmark_targets is None:
            levels = list(domains.labels)
            pairs = domains.enclosing[:, [levels.index(run.benchmark), levels.index(self._level)]]
            settled[:] = len(np.unique(pairs, axis=0)) == len(domains.labels[run.benchmark])
            settled[0] = True
        return settled & [each.indicator.linear for each in self._measures]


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
    is_whole = domains.enclosing.min(axis=0) >= 0
    own = [
        level
        for place, level in enumerate(levels)
        if not place or (is_whole[place] and len(domains.labels[level]) > 1)
    ]
    return min(own, key=lambda level: len(domains.labels[level]))


def comparable(measures: list[Measure]) -> list[int]:
    """Their places. A user's function, such as a maximum, need not be alike in a sample."""
    kinds = (each.indicator.statistics[0] for each in measures)
    return [place for place, kind in enumerate(kinds) if not isinstance(kind, Custom)]


def _adds_up(indicator: Indicator) -> bool:
    return indicator.linear or (indicator.is_fuzzy and len(indicator.statistics) == 1)
