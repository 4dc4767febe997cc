"""Choose, for each measure and domain, the fastest route that is valid."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sae_dist import codes
from sae_dist.arrays import Array
from sae_dist.engine import scan
from sae_dist.engine.integration import Integration
from sae_dist.engine.population import Population
from sae_dist.engine.route import Route
from sae_dist.engine.scenarios import Scenarios
from sae_dist.engine.simulation import Simulation
from sae_dist.engine.smoothing import Smoothing
from sae_dist.indicators.definitions import Custom, Indicator, Rank
from sae_dist.indicators.measures import Measure, Statistics
from sae_dist.kernels.smooth import POINTS_PER_SD, SPAN, Grid

# Domains up to this many households are sorted; larger ones are ranked from a histogram.
MOST_SORTED = 2048
# Cells serve a rank indicator where the domain's welfare rests on at least this many equal
# households, so that the noise of its distribution is normal.
LEAST_EFFECTIVE = 300
# With fewer of a domain's households than this in an area, drawing them is quicker than cells.
_LEAST_PER_AREA = 128
# Limits in standard deviations of the errors, which keep the cells' grid short and their curves
# inside their windows.
_WIDEST_REACH, _LARGEST_EFFECT, _LARGEST_SIGMA = 40, 30, 1.4


def plan_routes(
    population: Population,
    measures: Sequence[Measure],
    sets: Sequence[Scenarios],
    *,
    plain: bool,
) -> list[Route]:
    """Routes that between them serve every measure in every domain, once."""
    rows, households = population.sums[:, [scan.ROWS, scan.HOUSEHOLDS]].T.astype(np.int64)
    mostly_observed = 2 * population.sums[:, scan.LINKED] >= households
    sortable = (households <= MOST_SORTED) | mostly_observed
    routes: list[Route] = []

    def add(kind: Any, places: list[int], needed: Array, **options: Any) -> None:
        if places and needed.any():
            statistics = Statistics([measures[place] for place in places])
            routes.append(kind(population.recipe, statistics, places, needed, **options))

    def take(test: Any) -> list[int]:
        chosen = [place for place in left if test(measures[place].indicator)]
        left[:] = [place for place in left if place not in chosen]
        return chosen

    left = list(range(len(measures)))
    # A user's function needs all of a domain's values at once, which no other measure should pay.
    add(Simulation, take(_is_custom), households, exact=np.ones(rows.size, bool))
    if not plain:
        # One scenario is cheap enough to integrate household by household.
        is_single = sum(map(len, sets)) == 1 and not sets[0].realised
        add(Integration, take(lambda indicator: indicator.linear), rows, use_cells=not is_single)
        large = _large_domains(population, sets) & ~mostly_observed
        if large.any():
            smooth = take(_is_smooth)
            grid = _grid(population, sets, large)
            add(Smoothing, smooth, rows * large, finite_expectation=is_single, **grid)
            add(Simulation, smooth, households * ~large, exact=sortable)
    add(Simulation, left, households, exact=sortable)
    return routes


def describe_route(route: Route) -> dict[str, Any]:
    names = {
        "integrate": "exact integration" + " over cells" * route.on_cells,
        "simulate": "Monte Carlo",
        "smooth": "distributions from cells",
    }
    return {
        "path": names[route.name],
        "indicators": list(dict.fromkeys(m.indicator.name for m in route.statistics.measures)),
        "domains": int(np.count_nonzero(route.needed)),
    }


def _is_custom(indicator: Indicator) -> bool:
    return isinstance(indicator.statistics[0], Custom)


def _is_smooth(indicator: Indicator) -> bool:
    """Whether it rests on the body of the distribution, and not on a few households in a tail."""
    return all(
        isinstance(s, Rank)
        and not s.uses_line
        and (s.kind == codes.GINI or 0.05 <= s.share <= 0.95)
        for s in indicator.statistics
    )


def _large_domains(population: Population, sets: Sequence[Scenarios]) -> Array:
    recipe, sums = population.recipe, population.sums
    middle = recipe.centre @ recipe.beta
    reach = np.maximum(population.highest[:, 0] - middle, middle - population.lowest[:, 0])
    tame = (
        max(scenarios.sigma.max() for scenarios in sets) <= _LARGEST_SIGMA * recipe.sigma
        and _largest_effect(sets) <= _LARGEST_EFFECT * recipe.sigma
    )
    return (
        tame
        & (sums[:, scan.WELFARE] ** 2 >= LEAST_EFFECTIVE * sums[:, scan.SQUARED_WELFARE])
        & (sums[:, scan.HOUSEHOLDS] >= _LEAST_PER_AREA * sums[:, scan.AREAS])
        & (reach <= _WIDEST_REACH * recipe.sigma)
    )


def _largest_effect(sets: Sequence[Scenarios]) -> float:
    return float(
        max(
            max(6 * each.unsurveyed_sd.max(), (abs(each.effect_mean) + 6 * each.effect_sd).max())
            for each in sets
        )
    )


def _grid(population: Population, sets: Sequence[Scenarios], large: Array) -> dict[str, Any]:
    recipe = population.recipe
    step, middle = recipe.sigma / POINTS_PER_SD, float(recipe.centre @ recipe.beta)
    low, high = (
        population.lowest[large, 0].min() - middle,
        population.highest[large, 0].max() - middle,
    )
    # A quarter more on either side allows for the scenarios' other coefficients.
    margin = SPAN // 2 + 8 + (_largest_effect(sets) + (high - low) / 4) / step
    first, last = math.floor(low / step - margin), math.ceil(high / step + margin)
    return {"grid": Grid(middle + first * step, step), "size": last - first + 1}
