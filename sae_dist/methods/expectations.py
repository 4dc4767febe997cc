"""Requests for expected values, and the record of how requests were answered."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from sae_dist.engine import Estimands, PlannedRoute, Population, Request, Scenarios, Values
from sae_dist.errors import Notes
from sae_dist.indicators.definitions import Average, Indicator
from sae_dist.indicators.measures import Measure
from sae_dist.results.stored.record import PathRecord
from sae_dist.support import codes
from sae_dist.support.arrays import Array

_CLIPPED = Measure(Indicator("clipped", (Average(codes.CLIPPED),)))


class Expectation:
    """The measures' expectations in one scenario. Arrays are shaped (domains, measures)."""

    def __init__(self, estimands: Estimands, scenarios: Scenarios, stage: str = "estimate") -> None:
        self.request = Request.planned(estimands, stage, [scenarios], _only_scenario, self._take)
        self.value, self.mc_variance, self.defined = np.full((3, *estimands.shape), np.nan)

    def _take(self, domains: Array, places: list[int], found: Any) -> None:
        here = domains[:, None], places
        self.value[here], self.mc_variance[here], self.defined[here] = found


class ClippedShare(Expectation):
    """How much of the simulated census lies where the transformation has no inverse."""

    @classmethod
    def if_any(cls, population: Population, scenarios: Scenarios) -> Self | None:
        if not population.gauge.transform.clips:
            return None
        whole = replace(scenarios, subsample=None, score=None)
        return cls(Estimands(population, [_CLIPPED]), whole, "count-clipped")

    def report(self, notes: Notes) -> dict[str, float]:
        population, draws = self.request.population, self.request.sets[0].draws
        areas = population.of_areas
        share = float(np.average(self.value[areas, 0], weights=population.domains.people[areas]))
        count = share * population.households * draws
        if count >= 1 and (fate := population.gauge.transform.clipping_fate()):
            notes.warn(
                "About {count:,.0f} of the values in {draws:,} simulated censuses ({percent:.2g}% "
                "of people) {fate}. Under 'log-shift' or 'dual' none would, and method = "
                '"adaptive-eb" needs no `transform`.',
                count=count,
                draws=draws,
                percent=100 * share,
                fate=fate,
            )
        return {"share_of_people": share, "expected_draws": count}


def paths_of(requests: Iterable[Request]) -> dict[str, list[PathRecord]]:
    """By stage, the routes that the planner chose."""
    return {
        request.stage: [_path(each) for each in request.routes if isinstance(each, PlannedRoute)]
        for request in requests
    }


def _path(route: PlannedRoute) -> PathRecord:
    measures = route.evaluator.measures[: len(route.places)]
    return {
        "path": route.describe(),
        "indicators": list(dict.fromkeys(measure.indicator.name for measure in measures)),
        "domains": int(np.count_nonzero(route.needed)),
    }


def _only_scenario(values: Values) -> tuple[Array, Array, Array]:
    return values.mean[:, 0], np.array(values.variance[:, 0]), values.defined[:, 0]
