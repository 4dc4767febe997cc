"""Choose, for each measure and domain, the fastest route that is valid."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.population import scan
from sae_dist.engine.population.population import Population
from sae_dist.engine.population.rows import Recipe
from sae_dist.engine.routes.fuzzy import Fuzzy
from sae_dist.engine.routes.integration import Integration
from sae_dist.engine.routes.nation import SCORE, WELFARE, Nation, Outcome
from sae_dist.engine.routes.route import Route
from sae_dist.engine.routes.simulation import Simulation
from sae_dist.engine.routes.smoothing import Smoothing
from sae_dist.indicators.definitions import FUZZY_RATIO, Custom, Rank, parse_indicator
from sae_dist.indicators.measures import Measure, Statistics
from sae_dist.kernels.smooth import POINTS_PER_SD, SPAN, Grid
from sae_dist.support import codes
from sae_dist.support.arrays import Array

# Domains up to this many households are sorted; larger ones are ranked from a histogram.
MOST_SORTED = 2048
# Cells serve a rank indicator where the domain's welfare rests on at least this many equal
# households, so that the noise of its distribution is normal.
LEAST_EFFECTIVE = 300
# With fewer of a domain's households than this in an area, drawing them is quicker than cells.
_LEAST_PER_AREA = 128
# Under ordernorm an integral takes so many nodes that a larger census is put in cells.
_MOST_JAGGED = 250_000
# Limits in standard deviations of the errors, which keep the cells' grid short and their curves
# inside their windows.
_WIDEST_REACH, _LARGEST_EFFECT, _LARGEST_SIGMA = 40, 30, 1.4
_RATIO_PARTS = [Measure(parse_indicator(name)) for name in ("fuzzy_manifest", "fuzzy_latent")]


def plan_routes(
    population: Population,
    measures: Sequence[Measure],
    sets: Sequence[Scenarios],
    *,
    plain: bool,
    outcomes: Mapping[int, Outcome] | None = None,
) -> list[Route]:
    """Routes that between them serve every measure in every domain, once.

    Fuzzy indices, and lines that follow each simulated census, need the `outcomes` that they rank.
    """
    recipe, subsample = population.recipe, sets[0].subsample
    rows, households = population.sums[:, [scan.ROWS, scan.HOUSEHOLDS]].T.astype(np.int64)
    drawn = households
    if subsample is not None:
        most = max(subsample.least, subsample.n_survey.max())
        drawn = np.minimum(households, most * population.sums[:, scan.AREAS].astype(np.int64))
    mostly_observed = 2 * population.sums[:, scan.LINKED] >= households
    sortable = (drawn <= MOST_SORTED) | mostly_observed
    routes: list[Route] = []

    def add(kind: Any, places: list[int], needed: Array, *more: Measure, **options: Any) -> None:
        if places and needed.any():
            statistics = Statistics([*(measures[place] for place in places), *more])
            routes.append(kind(recipe, statistics, places, needed, **options))

    def take(test: Callable[[Measure], Any]) -> list[int]:
        chosen = [place for place in left if test(measures[place])]
        left[:] = [place for place in left if place not in chosen]
        return chosen

    def nation(*wanted: int) -> Nation:
        assert outcomes is not None
        totals = population.sums[population.of_areas].sum(axis=0)
        count = int(drawn[population.of_areas].sum())
        own = {which: outcomes[which] for which in wanted}
        return Nation.of(own, count, totals[scan.PEOPLE], int(totals[scan.LINKED]))

    left = list(range(len(measures)))
    if fuzzy := take(lambda measure: measure.indicator.is_fuzzy):
        indicators = [measures[place].indicator for place in fuzzy]
        ranked = [WELFARE] * any(indicator.ranks_welfare for indicator in indicators)
        ranked += [SCORE] * any(indicator.ranks_score for indicator in indicators)
        parts = _RATIO_PARTS * any(indicator.name == FUZZY_RATIO for indicator in indicators)
        alphas = {which: outcome.alpha for which, outcome in (outcomes or {}).items()}
        add(Fuzzy, fuzzy, households, *parts, nation=nation(*ranked), alphas=alphas)
    if moving := take(lambda measure: measure.line >= 0 and recipe.lines[measure.line].share):
        add(Simulation, moving, households, exact=sortable, drawn=drawn, nation=nation(WELFARE))
    # A user's function needs all of a domain's values at once, which no other measure should pay.
    add(Simulation, take(_is_custom), households, exact=np.ones(rows.size, bool), drawn=drawn)
    if not plain and subsample is None:
        # One scenario is cheap enough to integrate household by household.
        is_single = sum(map(len, sets)) == 1 and not sets[0].realised
        is_slow = (
            recipe.transform.knots is not None and rows[population.of_areas].sum() > _MOST_JAGGED
        )
        use_cells = bool(not is_single or is_slow)
        add(Integration, take(lambda m: m.indicator.linear), rows, use_cells=use_cells)
        if any(_is_smooth(measures[place]) for place in left) and _has_smooth_law(recipe, sets):
            sets = [scenarios.framed(recipe) for scenarios in sets]
            large = _large_domains(population, sets) & ~mostly_observed
            if large.any():
                smooth, grid = take(_is_smooth), _grid(population, sets, large)
                add(Smoothing, smooth, rows * large, finite_expectation=is_single, **grid)
                add(Simulation, smooth, households * ~large, exact=sortable)
    add(Simulation, left, households, exact=sortable, drawn=drawn)
    return routes


def describe_route(route: Route) -> dict[str, Any]:
    names = {
        "integrate": "exact integration" + " over cells" * route.on_cells,
        "simulate": "Monte Carlo",
        "smooth": "distributions from cells",
        "fuzzy": "Monte Carlo",
    }
    return {
        "path": names.get(route.name, route.name) + " with national ranks" * bool(route.nation),
        "indicators": list(
            dict.fromkeys(m.indicator.name for m in route.statistics.measures[: len(route.places)])
        ),
        "domains": int(np.count_nonzero(route.needed)),
    }


def _is_custom(measure: Measure) -> bool:
    return isinstance(measure.indicator.statistics[0], Custom)


def _is_smooth(measure: Measure) -> bool:
    """Whether it rests on the body of the distribution, and not on a few households in a tail."""
    return all(
        isinstance(s, Rank)
        and not s.uses_line
        and (s.kind == codes.GINI or 0.05 <= s.share <= 0.95)
        for s in measure.indicator.statistics
    )


def _has_smooth_law(recipe: Recipe, sets: Sequence[Scenarios]) -> bool:
    """Whether all of an area's cells have one curve, with no tail heavier than the log-normal."""
    transforms = [recipe.transform, *(each for scenarios in sets for each in scenarios.transforms)]
    return not (recipe.subarea or recipe.scale) and all(
        each.knots is None and (each.power or 0) >= 0 for each in transforms
    )


def _large_domains(population: Population, sets: Sequence[Scenarios]) -> Array:
    recipe, sums = population.recipe, population.sums
    middle = recipe.middle
    reach = np.maximum(population.highest[:, 0] - middle, middle - population.lowest[:, 0])
    tame = (
        max((each.sigma / _units(each)).max() for each in sets) <= _LARGEST_SIGMA * recipe.sigma
        and _largest_effect(sets) <= _LARGEST_EFFECT * recipe.sigma
    )
    return (
        tame
        & (sums[:, scan.WELFARE] ** 2 >= LEAST_EFFECTIVE * sums[:, scan.SQUARED_WELFARE])
        & (sums[:, scan.HOUSEHOLDS] >= _LEAST_PER_AREA * sums[:, scan.AREAS])
        & (reach <= _WIDEST_REACH * recipe.sigma)
    )


def _units(scenarios: Scenarios) -> Array:
    return scenarios.frames_in(range(len(scenarios))).unit


def _largest_effect(sets: Sequence[Scenarios]) -> float:
    def largest(each: Scenarios) -> float:
        surveyed = (abs(each.effect_mean) + 6 * each.effect_sd).max(axis=1)
        return float((np.maximum(6 * each.unsurveyed_sd, surveyed) / _units(each)).max())

    return max(map(largest, sets))


def _grid(population: Population, sets: Sequence[Scenarios], large: Array) -> dict[str, Any]:
    recipe = population.recipe
    step, middle = recipe.sigma / POINTS_PER_SD, recipe.middle
    low, high = (
        population.lowest[large, 0].min() - middle,
        population.highest[large, 0].max() - middle,
    )
    # A quarter more on either side allows for the scenarios' other coefficients.
    # The effects go in whole standard deviations, so that more replicates seldom move the grid.
    effects = math.ceil(_largest_effect(sets) / recipe.sigma) * recipe.sigma
    margin = SPAN // 2 + 8 + (effects + (high - low) / 4) / step
    first, last = math.floor(low / step - margin), math.ceil(high / step + margin)
    return {"grid": Grid(middle + first * step, step), "size": last - first + 1}
