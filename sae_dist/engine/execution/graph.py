"""The Dask graph: read each piece, evaluate each route on it, and merge in a fixed tree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from dask.task_spec import TaskRef

from sae_dist.cluster import Cluster, Graph
from sae_dist.cluster.checkpoints import Checkpoints
from sae_dist.engine.execution import tasks
from sae_dist.engine.execution.blocks import FAN_IN, Block, Leaf, cut_draws, in_turns, leaves_of
from sae_dist.engine.execution.reads import Reads
from sae_dist.engine.execution.saved import SavedRoute
from sae_dist.engine.execution.trees import Finished, Forest
from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.population.population import Population
from sae_dist.engine.routes.nation import merge_partials
from sae_dist.engine.routes.plan import plan_routes
from sae_dist.engine.routes.planned import Estimands
from sae_dist.engine.routes.route import Route
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Request:
    """Sets of scenarios whose values a method wants together, and what it makes of them."""

    population: Population
    stage: str
    sets: list[Scenarios]
    routes: Sequence[Route]
    finish: Callable[..., Any]  # runs on workers, with one `Values` for each set
    # Runs on the driver, with some domains, the places of some measures, and what `finish` made.
    take: Callable[[Array, list[int], Any], None]
    extendable: bool = True  # a longer bootstrap would begin with these very scenarios
    checkpoints: Checkpoints | None = None
    estimands: Estimands | None = None  # if the planner chose its routes

    @classmethod
    def planned(
        cls,
        estimands: Estimands,
        stage: str,
        sets: list[Scenarios],
        finish: Callable[..., Any],
        take: Callable[[Array, list[int], Any], None],
    ) -> Self:
        routes = plan_routes(estimands, sets)
        return cls(estimands.population, stage, sets, routes, finish, take, estimands=estimands)


def evaluate(requests: Sequence[Request], cluster: Cluster, title: str) -> None:
    """Answer them in one graph, a few domains at a time, in the order in which they are ready."""
    if not requests:
        return
    builder, forests = _Builder([request.population for request in requests]), []
    for request in requests:
        for whole in request.routes:
            for shares in in_turns(request.population, whole, request.sets):
                before: list[TaskRef] = []
                for share in shares:
                    forest, before = builder.add(request, share, before)
                    forests.append((request, share, forest))
    stores = dict.fromkeys(request.checkpoints for request in requests if request.checkpoints)
    for checkpoints in stores:
        checkpoints.graphs += 1
        checkpoints.announce()

    def deliver(owner: int, finished: Finished) -> None:
        request, route, _ = forests[owner]
        for domains, value in finished:
            if domains.size:
                request.take(domains, route.places, value)

    outputs = [(owner, ref) for owner, (*_, own) in enumerate(forests) for ref in own.outputs]
    for owner, (*_, forest) in enumerate(forests):
        deliver(owner, forest.restored())
    arrivals = cluster.stream(builder.graph, [ref for _, ref in outputs], title) if outputs else ()
    for place, value in arrivals:
        owner, output = outputs[place]
        deliver(owner, forests[owner][2].take(output, value))
    for checkpoints in stores:
        checkpoints.flush()


class _Builder:
    def __init__(self, populations: Sequence[Population]) -> None:
        distinct = {id(each): each for each in populations}
        self.graph, self._places = Graph(), {key: place for place, key in enumerate(distinct)}
        self._shared = tasks.Shared([each.gauge for each in distinct.values()], [])
        self._node = self.graph.data("plan", self._shared)
        self._reads = Reads(self.graph, self._node, list(distinct.values()))

    def add(
        self, request: Request, route: Route, before: list[TaskRef]
    ) -> tuple[Forest, list[TaskRef]]:
        """Add the tasks for whatever of a route is not saved, and give the last of them.

        If they must wait for tasks `before`, they read the census anew after those.
        """
        population, sets = request.population, list(map(route.adapt, request.sets))
        leaves, number = leaves_of(population, route), len(self._shared.routes)
        shapes = [scenarios.restricted(*[np.zeros(0, int)] * 2) for scenarios in sets]
        self._shared.routes.append((route, shapes, request.finish))
        works = [tasks.Work(number, own.stretch, _slice(population, sets, own)) for own in leaves]
        blocks, in_waves = cut_draws(population, route, sets, leaves)
        saved, checkpoints = None, request.checkpoints
        if checkpoints and not route.runs_user_code:
            length = None if request.extendable else (checkpoints.bootstrap, checkpoints.graphs)
            saved = SavedRoute(checkpoints, (request.stage, length), route, sets, leaves)
            blocks = saved.continued(blocks)
        forest = Forest(self.graph, self._shared, self._node, number, len(leaves), blocks, saved)
        ends: list[TaskRef] = []
        for block in blocks:
            # Summaries too large to hold for all draws at once are made in waves, each of which
            # reads the census again when an earlier one has ended.
            after = (ends[-2:-1] or before) if in_waves else None
            make = self._leaf_maker(request, route, leaves, works, block, before, after)
            ends += forest.grow(block, make)
        return forest, ends[-1:] or before

    def _leaf_maker(
        self,
        request: Request,
        route: Route,
        leaves: Sequence[Leaf],
        works: Sequence[tasks.Work],
        block: Block,
        before: list[TaskRef],
        after: list[TaskRef] | None,
    ) -> Callable[[int], TaskRef]:
        name = "bootstrap" if "bootstrap" in request.stage else "simulate"
        reads, population, nation = self._reads, self._places[id(request.population)], list[Any]()

        def make(place: int) -> TaskRef:
            pieces, about = leaves[place].pieces, ""
            if route.nation:
                if not nation:
                    nation.append(self._rank(population, leaves, works, block, after or before))
                own, about = [reads.unread(population, pieces[0]), *nation], reads.about(pieces[0])
            elif route.on_cells:
                own = [reads.cells(population, pieces, before)]
            elif after is None:
                own = [reads.units(population, pieces[0], before)]
            else:
                own = [reads.fresh(population, pieces[0], after)]
            arguments = self._node, works[place], block, *own
            return self.graph.task(name, tasks.summarise, *arguments, about=about)

        return make

    def _rank(
        self,
        population: int,
        leaves: Sequence[Leaf],
        works: Sequence[tasks.Work],
        block: Block,
        after: list[TaskRef],
    ) -> TaskRef:
        graph, parts = self.graph, []
        for leaf, work in zip(leaves, works, strict=True):
            piece = leaf.pieces[0]
            arguments = self._node, work, block, self._reads.unread(population, piece), *after
            parts.append(graph.task("rank", tasks.rank, *arguments, about=self._reads.about(piece)))
        while len(parts) > 1:
            groups = (parts[i : i + FAN_IN] for i in range(0, len(parts), FAN_IN))
            parts = [graph.task("reduce-ranks", merge_partials, *group) for group in groups]
        return graph.task("reduce-ranks", tasks.cumulate, self._node, works[0].route, block, *parts)


def _slice(population: Population, sets: Sequence[Scenarios], leaf: Leaf) -> list[Scenarios]:
    piece = population.pieces[leaf.pieces[0]]
    rows = np.zeros(0, int) if piece.survey_rows is None else piece.survey_rows.places
    areas = piece.survey_area[piece.survey_area >= 0]
    return [
        each.restricted(areas, rows).in_areas(piece.area_keys, piece.region_keys) for each in sets
    ]
