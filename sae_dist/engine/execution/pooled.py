"""A request's estimate again, from a few of its draws, in pools of areas that no result reports."""

from dataclasses import replace
from typing import Any

import numpy as np

from sae_dist.engine.execution.graph import Request
from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.population.pools import Pools
from sae_dist.engine.routes.plan import plan_routes
from sae_dist.engine.routes.route import Route
from sae_dist.engine.routes.simulation import Simulation
from sae_dist.engine.routes.summaries import Values
from sae_dist.support.arrays import Array

# A pool is large, so these few leave it far less noise than any survey has.
_DRAWS, _BATCHES = 8, 4


class PooledEstimate:
    """Arrays are shaped (pools, measures), and NaN for the measures that are not in `places`."""

    def __init__(self, source: Request, places: list[int], of_area: Array, factor: Array) -> None:
        """`source` is a planned request, and the last two are those of `Pools`."""
        estimands = source.estimands
        assert estimands is not None
        self._pools = pools = Pools(of_area, factor, len(source.population.domains))
        self._places, population = np.array(places), pools.added_to(source.population)
        self.value, self.mc_variance = np.full((2, pools.count, estimands.shape[1]), np.nan)
        measures = [estimands.measures[place] for place in places]
        estimands = replace(estimands, population=population, measures=measures)
        sets = [_abridged(source.sets[0], pools.count)]
        is_pool = np.arange(len(population.domains)) >= pools.first
        planned = plan_routes(estimands, sets, is_pool & (population.sizes.rows > 0))
        routes = [replace(_binned(each), pools=pools) for each in planned]
        self.request = Request(population, "check", sets, routes, _mean, self._take)

    def _take(self, domains: Array, places: list[int], found: Any) -> None:
        here = domains[:, None] - self._pools.first, self._places[places]
        self.value[here], self.mc_variance[here] = found


def _abridged(scenarios: Scenarios, pools: int) -> Scenarios:
    if subsample := scenarios.subsample:
        cut = np.append(subsample.cut_households, np.full(pools, np.inf))
        scenarios = replace(scenarios, subsample=replace(subsample, cut_households=cut))
    if scenarios.realised:
        return replace(scenarios, score=None, most=_DRAWS)
    return replace(scenarios, score=None, most=1, draws=_DRAWS, batches=_BATCHES)


def _binned(route: Route) -> Route:
    """Even a small pool is ranked from a histogram, which a checkpoint can hold."""
    if isinstance(route, Simulation):
        return replace(route, exact=np.zeros_like(route.exact))
    return route


def _mean(values: Values) -> tuple[Array, Array]:
    """On a worker: over the scenarios, with its Monte Carlo variance."""
    if (count := values.mean.shape[1]) == 1:
        return values.mean[:, 0], np.array(values.variance[:, 0])
    return values.mean.mean(axis=1), values.mean.var(axis=1, ddof=1) / count
