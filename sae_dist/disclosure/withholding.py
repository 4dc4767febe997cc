"""Decide what `withhold_below` withholds: the small domains, and those that give them away."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from sae_dist.disclosure.coefficients import Regression
from sae_dist.disclosure.make_up import AllDomains
from sae_dist.disclosure.recovery import MakeUp, further_domains, further_sharing, sharing_values
from sae_dist.disclosure.telling_errors import is_clustered, telling_errors
from sae_dist.engine import Population
from sae_dist.errors import InputError
from sae_dist.inputs.domains import Domains
from sae_dist.inputs.survey import Survey
from sae_dist.inputs.values.columns import numbers
from sae_dist.job import Job, as_list, levels_of, method_of, regional_lines, runs_of
from sae_dist.job.methods.area_level import is_area_table
from sae_dist.methods.estimator import Estimator
from sae_dist.results.estimates import Estimates
from sae_dist.results.withholding import Withholding
from sae_dist.support.arrays import Array


def check_withholding(job: Job) -> None:
    """Before any long work."""
    for run in runs_of(job).values() if job.withhold_below else ():
        if is_area_table(run) and not (
            run.sample_size or (run.census_count and run.census is None)
        ):
            raise InputError(
                "`withhold_below` needs the size of each area, and `survey` is a table of areas "
                "that gives none. Name its column of households in `census_count`, or of survey "
                "rows in `sample_size`."
            )


def choose_withheld(
    job: Job,
    estimators: Mapping[str, Estimator],
    estimates: Mapping[str, Estimates],
    populations: Mapping[str, Population | None],
) -> Withholding:
    """A domain is withheld for every method, or for none. No estimate has a say in the choice."""
    if not job.withhold_below:
        nothing = {level: set[str]() for e in estimates.values() for level in e.domains.labels}
        return Withholding(nothing, nothing, nothing)
    domains = {
        label: _with_benchmark_groups(each.job, estimates[label].domains, populations.get(label))
        for label, each in estimators.items()
    }
    choice = _Disclosure(AllDomains(domains), estimators, populations)
    every, small = choice.every, ~(choice.size >= job.withhold_below)
    withheld, direct, reasons = small.copy(), small.copy(), dict[int, int]()
    if small.any():
        reasons = choice.in_table(small)
        withheld[list(reasons)] = True
        direct = choice.in_review(withheld)
    no_effect = withheld | choice.effects(withheld)
    areas = every.levels == every.area_level
    return Withholding(
        small=every.by_level(small & choice.shown),
        domains=every.by_level(withheld),
        direct=every.by_level(direct),
        areas=dict(zip(every.names[areas], ~no_effect[areas], strict=True)),
        terms=[term for _, own in choice.regressions for term in own.secret_terms(withheld)],
        errors={
            label: (every.by_level(choice.errors(label, withheld)), is_clustered(each.job))
            for label, each in estimators.items()
            if each.traits.is_direct
        },
        risks=[
            (every.names[domain], every.names[other])
            for domain, other in sorted(reasons.items())
            if choice.shown[domain]
        ],
        official=every.names[choice.official & withheld].tolist(),
    )


def _with_benchmark_groups(run: Job, domains: Domains, population: Population | None) -> Domains:
    """Their targets are published, even where they are not among the `levels`."""
    if run.benchmark is None or run.benchmark in domains.labels:
        return domains
    assert population is not None
    return population.domains.first_levels(len(domains.labels) + 1)


class _Disclosure:
    def __init__(
        self,
        every: AllDomains,
        estimators: Mapping[str, Estimator],
        populations: Mapping[str, Population | None],
    ) -> None:
        self._populations = populations
        self._census_parts: dict[str, Array] = {}
        self._means: dict[str, tuple[Array, Array]] = {}
        self.regressions = [
            (label, Regression(**vars(own), ids=every.find_areas(own.areas)))
            for label, each in estimators.items()
            for own in each.regressions()
        ]
        self.every, self._estimators, self.size = every, estimators, every.sizes()
        # Among equals, the areas are the first to go.
        self._largest_first = np.lexsort([-np.arange(every.count), -self.size])
        self.shown = self._of_levels(lambda run: list(levels_of(run)))
        self.official = self._of_levels(
            lambda run: [] if run.benchmark_targets is None else as_list(run.benchmark)
        )
        self._told_direct = self._of_levels(_levels_of_direct_values)

    def _of_levels(self, levels: Callable[[Job], list[str]]) -> Array:
        own = [self.every.of(label, levels(each.job)) for label, each in self._estimators.items()]
        return np.logical_or.reduce(own)

    def _order(self, *wanted: Array) -> Array:
        """The domains in the last of `wanted` come first, and otherwise the largest."""
        order = self._largest_first
        return order[np.lexsort([~each[order] for each in wanted])]

    def in_table(self, small: Array) -> dict[int, int]:
        """The further domains, each with one that it would give away."""
        of_survey = []
        for label, each in self._estimators.items():
            if not each.traits.rests_on_survey_rows:
                population = self._populations.get(label)
                self._census_parts[label] = self.every.census_parts(label, population)
            if each.traits.rests_on_survey_rows or _has_survey_targets(each.job):
                of_survey.append(self.every.survey_parts(each.survey, []))
        everything, by_rows = np.ones(small.size, bool), _make_ups(of_survey, self._told_direct)
        ties = self._ties(by_rows)
        order, withheld = self._order(self.shown, self.official), small.copy()
        in_pairs = np.column_stack([order, order + small.size]).ravel()
        reasons: dict[int, int] = {}
        while True:
            of_census, found = list(self._census_parts.values()), dict[int, int]()
            for label, regression in self.regressions:
                if label in self._census_parts:
                    parts, more = self._through_model(label, regression, withheld)
                    of_census.append(parts)
                    found |= more
            make_ups = _make_ups(of_census, everything) + by_rows
            # One kind at a time, as what protects against one often does against the next.
            found = found or further_domains(withheld, order, make_ups)
            found = found or further_sharing(np.tile(withheld, 2), in_pairs, ties)
            if not found:
                more_effects = np.flatnonzero(self.effects(withheld, only_plain=True) & ~withheld)
                found = dict.fromkeys(more_effects.tolist(), int(np.argmax(small)))
            if not found:
                return reasons
            reasons |= found
            withheld[list(found)] = True

    def _through_model(
        self, label: str, regression: Regression, withheld: Array
    ) -> tuple[Array, dict[int, int]]:
        """The parts that can hide a value, and the domains that repeat a withheld area's.

        An unsurveyed area hides nothing if coefficients give its estimate.
        """
        parts = self._census_parts[label]
        leaning = regression.leaning(withheld, partial(self._area_means, label))
        leans, surveyed = (np.isin(parts[:, 0], areas) for areas in (leaning, regression.ids))
        found = {}
        if (sources := parts[leans & surveyed, 0]).size:
            pairs = {(d, part[0]) for part in parts[leans & surveyed].tolist() for d in part}
            areas = np.bincount([d for d, _ in pairs if d >= 0], minlength=withheld.size)
            own = np.setdiff1d(parts[leans], np.append(parts[~leans], -1))
            # The source that shares most of its domains with it is the one to name.
            for domain in own[(areas[own] < 2) & ~withheld[own]].tolist():
                part = parts[np.argmax((parts == domain).any(axis=1))]
                shared = (parts[leans & surveyed] == part).sum(axis=1)
                found[domain] = int(sources[np.argmax(shared)])
        return parts[surveyed | ~(leans | regression.is_plain)], found

    def _area_means(self, label: str) -> tuple[Array, Array]:
        """The areas, and the census's means of the model's columns in them."""
        if label not in self._means:
            x = self._estimators[label].area_means()
            self._means[label] = self.every.ids[label][: len(x)], x
        return self._means[label]

    def _ties(self, by_rows: list[MakeUp]) -> list[MakeUp]:
        """A benchmark to the survey gives its groups one value in both kinds of make-up."""
        everything = np.ones(self.every.count, bool)
        return [
            sharing_values(
                MakeUp(parts, everything), own, self.every.of(label, as_list(run.benchmark))
            )
            for label, parts in self._census_parts.items()
            if _has_survey_targets(run := self._estimators[label].job)
            for own in by_rows
        ]

    def in_review(self, withheld: Array) -> Array:
        """Direct estimates that only the figures need make way, at no cost to the table."""
        compared = {
            label: each
            for label, each in self._estimators.items()
            if not each.traits.is_direct and not is_area_table(each.job)
        }
        parts = [
            self.every.survey_parts(_weighted(each.survey, each.job), _needed_for_direct(each.job))
            for each in compared.values()
        ]
        make_ups, hidden = _make_ups(parts, self.shown | self._told_direct), withheld.copy()
        order = self._order(self._told_direct)
        hidden[list(further_domains(withheld, order, make_ups))] = True
        table_first = np.append(order, order + withheld.size)
        both = np.append(withheld, hidden)
        hidden[list(further_sharing(both, table_first, self._ties(make_ups)))] = True
        for label in compared:
            hidden |= self.errors(label, hidden)
        return hidden

    def errors(self, label: str, hidden: Array) -> Array:
        estimator = self._estimators[label]
        return telling_errors(estimator.job, estimator.survey, self.every, hidden)

    def effects(self, withheld: Array, *, only_plain: bool = False) -> Array:
        """The areas whose effects would give away that of a withheld one."""
        further = np.zeros(withheld.size, bool)
        for label, regression in self.regressions:
            has_effects = "area_effects" in (self._estimators[label].model or {})
            if has_effects and (not only_plain or self._shows_effects(label, regression)):
                further[regression.further_effects(withheld, self.size)] = True
        return further

    def _shows_effects(self, label: str, regression: Regression) -> bool:
        traits = self._estimators[label].traits
        return traits.adds_area_effects and not traits.rests_on_survey_rows and regression.is_plain


def _has_survey_targets(run: Job) -> bool:
    return run.benchmark is not None and run.benchmark_targets is None


def _levels_of_direct_values(run: Job) -> list[str]:
    """Fay-Herriot's fit shows the areas' direct estimates, and a benchmark those of its groups."""
    if method_of(run).traits.rests_on_survey_rows:
        return list(levels_of(run))
    if method_of(run).traits.is_area_level:
        return list(levels_of(run))[:1]
    return as_list(run.benchmark) if _has_survey_targets(run) else []


def _weighted(survey: Survey, run: Job) -> Survey:
    """A model may have left the weights unread."""
    if not run.survey_weight:
        return survey
    return replace(survey, weight=numbers(survey.table[run.survey_weight])[0])


def _needed_for_direct(run: Job) -> list[str]:
    design = [name for name in (run.household_size, run.strata, run.cluster) if name]
    levels = [name for columns in levels_of(run).values() for name in columns]
    return [*design, *regional_lines(run), *levels] if run.missing == "drop" else []


def _make_ups(all_parts: list[Array], told: Array) -> list[MakeUp]:
    distinct = {(parts.shape, parts.tobytes()): parts for parts in all_parts}
    return [MakeUp(parts, told) for parts in distinct.values()]
