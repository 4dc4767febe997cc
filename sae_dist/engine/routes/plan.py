"""Choose, for each measure and domain, the fastest route that says it is valid."""

from collections.abc import Sequence

import numpy as np

from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.routes.fuzzy import Fuzzy
from sae_dist.engine.routes.integration import Integration
from sae_dist.engine.routes.planned import Assignment, Estimands, PlannedRoute
from sae_dist.engine.routes.simulation import MovingLines, Simulation, UserFunctions
from sae_dist.engine.routes.smoothing import Smoothing
from sae_dist.support.arrays import Array

# In the order in which they are asked. The first three serve measures that no other does.
_ROUTES: list[type[PlannedRoute]]
_ROUTES = [Fuzzy, MovingLines, UserFunctions, Integration, Smoothing, Simulation]


def plan_routes(
    estimands: Estimands, sets: Sequence[Scenarios], wanted: Array | bool = True
) -> list[PlannedRoute]:
    """Routes that between them serve each measure in each `wanted` domain once, in all the sets."""
    population, measures, routes = estimands.population, estimands.measures, []
    left = [(list(range(len(measures))), np.full(len(population.domains), wanted))]
    for kind in (*estimands.own_routes, *_ROUTES):
        is_allowed = kind.draws_households or not estimands.plain_monte_carlo
        if not (is_allowed and all(map(kind.serves_law, sets))):
            continue
        asked, left = left, []
        for places, domains in asked:
            own = [place for place in places if kind.serves_measure(measures[place], population)]
            if own and (served := domains & kind.serves_domains(population, sets)).any():
                routes.append(kind.planned(Assignment(estimands, sets, own, served)))
                left += [(own, domains & ~served), (sorted(set(places) - set(own)), domains)]
            else:
                left.append((places, domains))
    return [route for route in routes if route.needed.any()]


def can_share_routes(first: Scenarios, second: Scenarios) -> bool:
    """Not if they draw different households, or if only one of them can be integrated."""
    are_alike = Integration.serves_law(first) == Integration.serves_law(second)
    return are_alike and first.subsample is second.subsample
