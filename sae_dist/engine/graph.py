"""The Dask graph: read each piece, evaluate each route on it, and merge in a fixed tree."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from sae_dist.arrays import Array
from sae_dist.cluster import Cluster, Graph
from sae_dist.engine import scan, tasks
from sae_dist.engine.cells import join_cells
from sae_dist.engine.population import Population
from sae_dist.engine.route import Route
from sae_dist.engine.scenarios import Scenarios
from sae_dist.errors import InputError
from sae_dist.kernels.random import QUAD

# None of these depends on the cluster, so that sums are always added in the same order.
_FAN_IN = 4
_TASK_DRAWS = (30_000_000, 600_000_000)  # households times draws: the least and the most
_ENOUGH_TASKS, _MOST_TASKS = 16, 2000
_SUMMARY_BYTES, _MOST_SUMMARY_BYTES = 64 * 2**20, 4 * 2**30
_HOUSEHOLDS_AT_ONCE = 500_000


@dataclass(frozen=True)
class Request:
    """Sets of scenarios whose values a method wants together, and what it makes of them."""

    stage: str  # names the tasks
    sets: list[Scenarios]
    routes: list[Route]
    finish: Callable[..., Any]  # runs on workers, with one `Values` for each set


@dataclass(frozen=True)
class Answer:
    request: Request
    domains: Array
    places: list[int]  # of the measures
    value: Any  # what `finish` returned


@dataclass(frozen=True)
class _Leaf:
    pieces: tuple[int, ...]  # several where cells are joined over an area's pieces
    households: int
    stretch: tuple[int, int] | None = None  # of a piece of cell counts


def evaluate(
    population: Population, requests: Sequence[Request], cluster: Cluster, title: str
) -> Iterator[Answer]:
    """Answers for a few domains at a time, in the order in which they are ready."""
    builder = _Builder(population)
    outputs = [
        (request, route, output)
        for request in requests
        for route in request.routes
        for output in builder.add(request, route)
    ]
    for place, (domains, value) in cluster.stream(builder.graph, [o for *_, o in outputs], title):
        request, route, _ = outputs[place]
        if domains.size:
            yield Answer(request, domains, route.places, value)


class _Builder:
    def __init__(self, population: Population) -> None:
        self.population, self.graph = population, Graph()
        self._shared = tasks.Shared(population.recipe, [])
        self._node = self.graph.data("plan", self._shared)
        self._inputs: dict[tuple[tuple[int, ...], bool], TaskRef] = {}

    def add(self, request: Request, route: Route) -> list[TaskRef]:
        """Add a route's tasks. Returns those that give (domains, what `finish` made of them)."""
        graph, recipe = self.graph, self.population.recipe
        sets = [route.adapt(scenarios.framed(recipe)) for scenarios in request.sets]
        leaves, shared = self._leaves(route), (self._node, len(self._shared.routes))
        shapes = [scenarios.restricted(*[np.zeros(0, int)] * 2) for scenarios in sets]
        self._shared.routes.append((route, shapes, request.finish))
        works = [tasks.Work(shared[1], leaf.stretch, self._slice(sets, leaf)) for leaf in leaves]
        for_time, for_memory = self._count_blocks(route, sets, leaves)
        trees: list[list[TaskRef]] = []
        for blocks in _split_draws(sets, max(for_time, for_memory)):
            # Summaries too large to hold for all draws at once are made in waves, each of which
            # reads the census again when an earlier one has ended.
            after = [tree[-1] for tree in trees[-2:-1]] if for_memory > 1 else None
            if route.nation is None:
                inputs: list[tuple[Any, ...]] = [(self._input(f, route, after),) for f in leaves]
            else:
                unread = [self._unread(leaf.pieces[0]) for leaf in leaves]
                parts = [
                    graph.task("rank", tasks.rank, self._node, work, blocks, piece, *after or ())
                    for work, piece in zip(works, unread, strict=True)
                ]
                whole = self._tree("rank-reduce", parts, tasks.merge_ranks)[-1]
                nation = graph.task("rank-nation", tasks.cumulate, *shared, blocks, whole)
                inputs = [(piece, nation) for piece in unread]
            name = f"{request.stage}-{route.name}"
            parts = [
                graph.task(name, tasks.summarise, self._node, work, blocks, *own)
                for work, own in zip(works, inputs, strict=True)
            ]
            trees.append(self._tree("reduce", parts, tasks.merge, *shared, blocks))
        return [
            graph.task("finish", tasks.finish, *shared, *nodes)
            for nodes in zip(*trees, strict=True)
        ]

    def _tree(self, name: str, parts: list[TaskRef], *call: Any) -> list[TaskRef]:
        """The nodes that merge neighbours, and then their neighbours. The last holds all."""
        nodes: list[TaskRef] = []
        while len(parts) > 1 or not nodes:
            parts = [
                self.graph.task(name, *call, *parts[i : i + _FAN_IN])
                for i in range(0, len(parts), _FAN_IN)
            ]
            nodes += parts
        return nodes

    def _leaves(self, route: Route) -> list[_Leaf]:
        population, leaves = self.population, []
        for number, (ids, sums) in enumerate(
            zip(population.domain_ids, population.piece_sums, strict=True)
        ):
            served = (ids >= 0) & (route.needed[ids] > 0)
            if not served.any():
                continue
            total = int(sums[: population.pieces[number].area_rows.size, scan.HOUSEHOLDS].sum())
            if population.recipe.count and route.draws_households:
                for start in range(0, total, _HOUSEHOLDS_AT_ONCE):
                    stop = min(start + _HOUSEHOLDS_AT_ONCE, total)
                    leaves.append(_Leaf((number,), stop - start, (start, stop)))
            else:
                leaves.append(
                    _Leaf((number,), min(total, int(sums[served, scan.HOUSEHOLDS].sum())))
                )
        if not route.on_cells:
            return leaves
        first_areas = [piece.first_area for piece in population.pieces]
        wanted = dict.fromkeys(first_areas[leaf.pieces[0]] for leaf in leaves)
        bounds = (np.searchsorted(first_areas, [area, area + 1]) for area in wanted)
        return [_Leaf(tuple(range(low, high)), 0) for low, high in bounds]

    def _slice(self, sets: Sequence[Scenarios], leaf: _Leaf) -> list[Scenarios]:
        piece = self.population.pieces[leaf.pieces[0]]
        rows = np.zeros(0, int) if piece.survey_rows is None else piece.survey_rows.places
        return [each.restricted(piece.survey_area[piece.survey_area >= 0], rows) for each in sets]

    def _input(self, leaf: _Leaf, route: Route, after: list[TaskRef] | None) -> TaskRef:
        if route.on_cells:
            return self._cells(leaf.pieces)
        return self._units(leaf.pieces[0]) if after is None else self._read(leaf.pieces[0], *after)

    def _unread(self, number: int) -> tasks.Unread:
        return tasks.Unread(self.population.pieces[number], self.population.domain_ids[number])

    def _read(self, number: int, *after: TaskRef) -> TaskRef:
        return self.graph.task("read", tasks.read, self._node, self._unread(number), *after)

    def _units(self, number: int) -> TaskRef:
        if ((number,), False) not in self._inputs:
            self._inputs[(number,), False] = self._read(number)
        return self._inputs[(number,), False]

    def _cells(self, numbers: tuple[int, ...]) -> TaskRef:
        if (numbers, True) not in self._inputs:
            rows = np.sum([self.population.pieces[n].area_rows for n in numbers], axis=0)
            step = tasks.condense if len(numbers) > 1 else tasks.condense_whole
            sums = [
                self.graph.task("sum-cells", step, self._node, self._units(n), rows)
                for n in numbers
            ]
            joined = self.graph.task("join-cells", join_cells, *sums) if sums[1:] else sums[0]
            self._inputs[numbers, True] = joined
        return self._inputs[numbers, True]

    def _count_blocks(
        self, route: Route, sets: Sequence[Scenarios], leaves: Sequence[_Leaf]
    ) -> tuple[int, int]:
        """Into how many blocks the draws should be cut: for time's sake, and for memory's."""
        draws = sum(len(scenarios) * scenarios.draws for scenarios in sets)
        population, for_time = self.population, 1
        if route.draws_households:
            work = draws * max(leaf.households for leaf in leaves)
            spread_out = min(math.ceil(_ENOUGH_TASKS / len(leaves)), work // _TASK_DRAWS[0])
            for_time = max(math.ceil(work / _TASK_DRAWS[1]), spread_out)
            for_time = max(min(for_time, _MOST_TASKS // len(leaves)), 1)

        # A domain is carried from the first leaf that has some of it to the last.
        first, last = np.full(route.needed.size, len(leaves)), np.full(route.needed.size, -1)
        for place, leaf in enumerate(leaves):
            ids = np.concatenate([population.domain_ids[number] for number in leaf.pieces])
            ids = ids[(ids >= 0) & (route.needed[ids] > 0)]
            first[ids], last[ids] = np.minimum(first[ids], place), place
        carried = np.flatnonzero(first < last)
        sizes = route.summary_bytes(carried)
        change = np.bincount(first[carried], sizes, len(leaves) + 1)
        change -= np.bincount(last[carried] + 1, sizes, len(leaves) + 1)
        draw_bytes = max(np.cumsum(change).max(), route.nation.draw_bytes if route.nation else 0)
        if draw_bytes * QUAD > _MOST_SUMMARY_BYTES:
            raise InputError(
                f"The levels that cut across the census would take {draw_bytes * QUAD / 2**30:.0f} "
                "GB on one worker to rank. Ask for fewer such domains, or run your own function "
                "without the largest level."
            )
        return for_time, math.ceil(draw_bytes * draws / _SUMMARY_BYTES)


def _split_draws(sets: Sequence[Scenarios], blocks: int) -> list[list[range]]:
    """For each block, its draws of each set. Cuts fall between the generator's quads."""
    totals = [len(scenarios) * scenarios.draws for scenarios in sets]
    blocks = min(blocks, math.ceil(max(totals) / QUAD))
    cuts = [
        [min(math.ceil(total / QUAD) * block // blocks * QUAD, total) for total in totals]
        for block in range(blocks + 1)
    ]
    return [list(map(range, starts, stops)) for starts, stops in itertools.pairwise(cuts)]
