"""What an estimator asks the engine, and how it gathers the answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sae_dist.cluster import Cluster
from sae_dist.engine.execution.graph import Answer, Request, evaluate
from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.population import scan
from sae_dist.engine.population.population import Population
from sae_dist.engine.routes.nation import Outcome
from sae_dist.engine.routes.plan import describe_route, plan_routes
from sae_dist.engine.routes.summaries import Values
from sae_dist.errors import Notes
from sae_dist.indicators.definitions import Average, Indicator
from sae_dist.indicators.measures import Measure
from sae_dist.support import codes
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Topic:
    """What is measured, and where."""

    population: Population
    measures: list[Measure]
    plain: bool
    outcomes: Mapping[int, Outcome] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.population.n_domains, len(self.measures)

    def request(self, stage: str, sets: list[Scenarios], finish: Callable[..., Any]) -> Request:
        routes = plan_routes(
            self.population, self.measures, sets, plain=self.plain, outcomes=self.outcomes
        )
        return Request(stage, sets, routes, finish, extendable=True)


class Question(ABC):
    requests: list[Request]

    @abstractmethod
    def take(self, answer: Answer) -> None: ...


def ask(population: Population, questions: Sequence[Question], cluster: Cluster) -> dict[str, Any]:
    """Answer them all in one graph. Returns the paths taken, by stage."""
    requests = [request for question in questions for request in question.requests]
    asker = {id(request): question for question in questions for request in question.requests}
    for answer in evaluate(population, requests, cluster, "Estimating"):
        asker[id(answer.request)].take(answer)
    return {request.stage: list(map(describe_route, request.routes)) for request in requests}


class Expectation(Question):
    """The measures' expectations in one scenario. Arrays are shaped (domains, measures)."""

    def __init__(self, topic: Topic, scenarios: Scenarios, stage: str = "estimate") -> None:
        self.requests = [topic.request(stage, [scenarios], _only_scenario)]
        self.value, self.mc_variance, self.defined = np.full((3, *topic.shape), np.nan)

    def take(self, answer: Answer) -> None:
        here = answer.domains[:, None], answer.places
        self.value[here], self.mc_variance[here], self.defined[here] = answer.value


class Clipped(Expectation):
    """How much of the simulated census lies where the transformation has no inverse."""

    def __init__(self, population: Population, scenarios: Scenarios) -> None:
        topic = Topic(population, [Measure(Indicator("clipped", (Average(codes.CLIPPED),)))], False)
        super().__init__(topic, replace(scenarios, subsample=None, score=None), "count-clipped")
        self._population, self._draws = population, scenarios.draws

    def report(self, notes: Notes) -> dict[str, float]:
        population, transform = self._population, self._population.recipe.transform
        sums = population.sums[population.of_areas]
        share = float(np.average(self.value[population.of_areas, 0], weights=sums[:, scan.PEOPLE]))
        count = share * sums[:, scan.HOUSEHOLDS].sum() * self._draws
        if transform.name == "box-cox" and count >= 1:
            fate = (
                f"have no inverse under Box-Cox, and get welfare {0 - transform.shift:g}"
                if (transform.power or 0) > 0
                else f"are capped at {transform.cap:.6g}, ten times the survey's highest welfare, "
                "as Box-Cox with a negative lambda has no finite mean. Means and inequality "
                "depend on that cap"
            )
            notes.warn(
                f"About {count:,.0f} of the values in {self._draws:,} simulated censuses "
                f"({100 * share:.2g}% of people) {fate}. Under 'log-shift' or 'dual' none would."
            )
        return {"share_of_people": share, "expected_draws": count}


def _only_scenario(values: Values) -> tuple[Array, Array, Array]:
    return values.mean[:, 0], np.array(values.variance[:, 0]), values.defined[:, 0]
