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

    def drawn(self, scenarios: Scenarios) -> Array:
        """By domain, about how many households get a value in a draw."""
        sizes, subsample = self.population.sizes, scenarios.subsample
        if subsample is None:
            return sizes.households
        most = max(subsample.least, subsample.n_survey.max())
        return np.minimum(sizes.households, most * sizes.areas)

    def nation(self, scenarios: Scenarios, *outcomes: int) -> Nation:
        population, areas = self.population, self.population.of_areas
        return Nation.of(
            {which: self.ranked[which] for which in outcomes},
            int(self.drawn(scenarios)[areas].sum()),
            population.domains.people[areas].sum(),
            int(population.sizes.linked[areas].sum()),
        )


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
    def planned(
        cls, estimands: Estimands, sets: Sequence[Scenarios], places: list[int], domains: Array
    ) -> Self:
        """The route for the measures at `places` in the marked `domains`. See `_made`."""

    @classmethod
    def _made(
        cls, estimands: Estimands, places: list[int], domains: Array, *more: Measure, **own: Any
    ) -> Self:
        """With `more` measures than the job's, and the fields that are the subclass's `own`."""
        gauge, sizes = estimands.population.gauge, estimands.population.sizes
        measures = [*(estimands.measures[place] for place in places), *more]
        floor = gauge.floor if any(m.indicator.needs_positive_welfare for m in measures) else 0.0
        ends = gauge.transform.lowest_welfare, gauge.transform.cap
        needed = domains * (sizes.households if cls.draws_households else sizes.rows)
        evaluator = Evaluator(measures, gauge.typical_welfare, floor, ends)
        return cls(gauge, places, needed, evaluator, **own)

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
