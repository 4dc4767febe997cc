"""What is to be estimated, and what a route must say of itself for the planner to choose it."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.population.population import Population
from sae_dist.engine.routes.evaluator import Evaluator
from sae_dist.engine.routes.nation import Nation, RankedOutcome
from sae_dist.engine.routes.route import Route
from sae_dist.indicators.measures import Measure
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Estimands:
    """Some measures in each domain of a population."""

    population: Population
    measures: list[Measure]
    plain_monte_carlo: bool = False  # the user wants every household drawn
    # Fuzzy indices, and lines that follow each simulated census, rank these over the country.
    ranked: Mapping[int, RankedOutcome] = field(default_factory=dict)
    own_routes: tuple[type["PlannedRoute"], ...] = ()  # the planner asks these first

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.population.domains), len(self.measures)


@dataclass(frozen=True)
class Assignment:
    """What the planner gives one route to do."""

    estimands: Estimands
    sets: Sequence[Scenarios]
    places: list[int]  # of its measures
    domains: Array  # whether it has each

    @property
    def measures(self) -> list[Measure]:
        return [self.estimands.measures[place] for place in self.places]

    @property
    def is_single(self) -> bool:
        """Whether one expectation alone is wanted."""
        return sum(map(len, self.sets)) == 1 and not self.sets[0].realised

    @property
    def drawn(self) -> Array:
        """By domain, about how many households get a value in a draw."""
        sizes, subsample = self.estimands.population.sizes, self.sets[0].subsample
        if subsample is None:
            return sizes.households
        most = max(subsample.least, subsample.n_survey.max())
        return np.minimum(sizes.households, most * sizes.areas)

    def nation(self, *outcomes: int) -> Nation:
        population, areas = self.estimands.population, self.estimands.population.of_areas
        ranked = {which: self.estimands.ranked[which] for which in outcomes}
        people = population.domains.people[areas].sum()
        linked = population.sizes.linked[areas].sum()
        return Nation.of(ranked, int(self.drawn[areas].sum()), people, int(linked))


@dataclass(frozen=True)
class PlannedRoute(Route):
    """It serves a measure in a domain if it serves the law, the measure and the domain."""

    title: ClassVar[str]  # in `run.json`
    evaluator: Evaluator

    @classmethod
    @abstractmethod
    def serves_law(cls, scenarios: Scenarios) -> bool: ...

    @classmethod
    @abstractmethod
    def serves_measure(cls, measure: Measure, population: Population) -> bool: ...

    @classmethod
    def serves_domains(cls, population: Population, sets: Sequence[Scenarios]) -> Array:
        return np.ones(len(population.domains), bool)

    @classmethod
    @abstractmethod
    def planned(cls, task: Assignment) -> Self:
        """It works out its own fields, and calls `_made`."""

    @classmethod
    def _made(cls, task: Assignment, *more: Measure, **own: Any) -> Self:
        """With `more` measures than the job's, and the fields that are the subclass's `own`."""
        gauge, sizes = task.estimands.population.gauge, task.estimands.population.sizes
        measures = [*task.measures, *more]
        floor = gauge.floor if any(m.indicator.needs_positive_welfare for m in measures) else 0.0
        ends = gauge.transform.lowest_welfare, gauge.transform.cap
        needed = task.domains * (sizes.households if cls.draws_households else sizes.rows)
        evaluator = Evaluator(measures, gauge.typical_welfare, floor, ends)
        return cls(gauge, task.places, needed, evaluator, **own)

    def describe(self) -> str:
        return self.title + " with national ranks" * bool(self.nation)

    @property
    def width(self) -> int:
        return len(self.evaluator.measures)

    @property
    def needs_every_draw(self) -> Array:
        return np.array([m.indicator.needs_positive_welfare for m in self.evaluator.measures])

    @property
    def runs_user_code(self) -> bool:
        return bool(self.evaluator.customs)


def follows_census(measure: Measure, population: Population) -> bool:
    """Whether its line is a share of each simulated census's median."""
    return measure.line >= 0 and bool(population.spec.lines[measure.line].share)
