"""The Dask graph: read each piece, evaluate each route on it, and merge in a fixed tree."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from sae_dist.cluster import Cluster, Graph
from sae_dist.engine.execution import tasks
from sae_dist.engine.execution.blocks import (
    FAN_IN,
    Block,
    Leaf,
    cut_draws,
    divided,
    leaves_of,
    shares,
)
from sae_dist.engine.execution.saved import SavedRoute
from sae_dist.engine.execution.trees import Forest
from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.population.cells import join_cells
from sae_dist.engine.population.population import Population
from sae_dist.engine.routes.route import Route
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Request:
    """Sets of scenarios whose values a method wants together, and what it makes of them."""

    stage: str
    sets: list[Scenarios]
    routes: list[Route]
    finish: Callable[..., Any]  # runs on workers, with one `Values` for each set
    extendable: bool = False  # a longer bootstrap would begin with these very scenarios


@dataclass(frozen=True)
class Answer:
    request: Request
    domains: Array
    places: list[int]  # of the measures
    value: Any  # what `finish` returned


def evaluate(
    population: Population, requests: Sequence[Request], cluster: Cluster, title: str
) -> Iterator[Answer]:
    """Answers for a few domains at a time, in the order in which they are ready."""
    builder, checkpoints = _Builder(population), cluster.checkpoints
    forests = []
    for request in requests:
        remember = None
        if checkpoints is not None:
            length = None if request.extendable else (checkpoints.bootstrap, checkpoints.graphs)
            remember = partial(SavedRoute, checkpoints, (request.stage, length))
        for whole in request.routes:
            for route in divided(population, whole, request.sets):
                before: list[TaskRef] = []
                for share in shares(population, route, request.sets):
                    forest, before = builder.add(request, share, remember, before)
                    forests.append((request, share, forest))
    if checkpoints is not None:
        checkpoints.graphs += 1
        checkpoints.announce()

    def answers(owner: int, found: Iterator[tuple[Array, Any]]) -> Iterator[Answer]:
        request, route, _ = forests[owner]
        return (Answer(request, ids, route.places, value) for ids, value in found if ids.size)

    outputs = [(owner, ref) for owner, (*_, own) in enumerate(forests) for ref in own.outputs]
    for owner, (*_, forest) in enumerate(forests):
        yield from answers(owner, forest.restored())
    arrivals = cluster.stream(builder.graph, [ref for _, ref in outputs], title) if outputs else ()
    for place, value in arrivals:
        owner, output = outputs[place]
        yield from answers(owner, forests[owner][2].take(output, value))
    if checkpoints is not None:
        checkpoints.flush()


class _Builder:
    def __init__(self, population: Population) -> None:
        self.population, self.graph = population, Graph()
        self._shared = tasks.Shared(population.recipe, [])
        self._node = self.graph.data("plan", self._shared)
        self._inputs: dict[tuple[Any, ...], TaskRef] = {}

    def add(
        self,
        request: Request,
        route: Route,
        remember: Callable[..., SavedRoute] | None,
        before: list[TaskRef],
    ) -> tuple[Forest, list[TaskRef]]:
        """Add the tasks for whatever of a route is not saved, and give the last of them.

        If they must wait for tasks `before`, they read the census anew after those.
        """
        population = self.population
        sets = [route.adapt(scenarios.framed(population.recipe)) for scenarios in request.sets]
        leaves, number = leaves_of(population, route), len(self._shared.routes)
        shapes = [scenarios.restricted(*[np.zeros(0, int)] * 2) for scenarios in sets]
        self._shared.routes.append((route, shapes, request.finish))
        works = [tasks.Work(number, leaf.stretch, self._slice(sets, leaf)) for leaf in leaves]
        blocks, in_waves = cut_draws(population, route, sets, leaves)
        # Nothing can tell whether a user's function is still the same.
        saved = remember(route, sets, leaves) if remember and not route.statistics.customs else None
        blocks = saved.continued(blocks) if saved else blocks
        forest = Forest(self.graph, self._shared, self._node, number, len(leaves), blocks, saved)
        name = "bootstrap" if "bootstrap" in request.stage else "simulate"
        ends: list[TaskRef] = []
        for block in blocks:
            # Summaries too large to hold for all draws at once are made in waves, each of which
            # reads the census again when an earlier one has ended.
            after = (ends[-2:-1] or before) if in_waves else None
            make = self._leaf_maker(name, route, leaves, works, block, before, after)
            ends += forest.grow(block, make)
        return forest, ends[-1:] or before

    def _leaf_maker(
        self,
        name: str,
        route: Route,
        leaves: Sequence[Leaf],
        works: Sequence[tasks.Work],
        block: Block,
        before: list[TaskRef],
        after: list[TaskRef] | None,
    ) -> Callable[[int], TaskRef]:
        nation: list[TaskRef] = []

        def make(place: int) -> TaskRef:
            leaf, about = leaves[place], ""
            if route.nation is None:
                own: list[Any] = [self._input(leaf, route, before, after)]
            else:
                nation[:] = nation or [self._rank(leaves, works, block, after or before)]
                own, about = [self._unread(leaf.pieces[0]), *nation], self._about(leaf.pieces[0])
            arguments = self._node, works[place], block, *own
            return self.graph.task(name, tasks.summarise, *arguments, about=about)

        return make

    def _rank(
        self,
        leaves: Sequence[Leaf],
        works: Sequence[tasks.Work],
        block: Block,
        after: list[TaskRef],
    ) -> TaskRef:
        graph, parts = self.graph, []
        for leaf, work in zip(leaves, works, strict=True):
            arguments = self._node, work, block, self._unread(leaf.pieces[0]), *after
            parts.append(
                graph.task("rank", tasks.rank, *arguments, about=self._about(leaf.pieces[0]))
            )
        while len(parts) > 1:
            groups = (parts[i : i + FAN_IN] for i in range(0, len(parts), FAN_IN))
            parts = [graph.task("reduce-ranks", tasks.merge_ranks, *group) for group in groups]
        return graph.task("reduce-ranks", tasks.cumulate, self._node, works[0].route, block, *parts)

    def _slice(self, sets: Sequence[Scenarios], leaf: Leaf) -> list[Scenarios]:
        piece = self.population.pieces[leaf.pieces[0]]
        rows = np.zeros(0, int) if piece.survey_rows is None else piece.survey_rows.places
        return [each.restricted(piece.survey_area[piece.survey_area >= 0], rows) for each in sets]

    def _input(
        self, leaf: Leaf, route: Route, before: list[TaskRef], after: list[TaskRef] | None
    ) -> TaskRef:
        if route.on_cells:
            return self._cells(leaf.pieces, before)
        number = leaf.pieces[0]
        return self._units(number, before) if after is None else self._read(number, *after)

    def _unread(self, number: int) -> tasks.Unread:
        return tasks.Unread(self.population.pieces[number], self.population.domain_ids[number])

    def _about(self, number: int) -> str:
        return self.population.pieces[number].description

    def _read(self, number: int, *after: TaskRef) -> TaskRef:
        arguments = self._node, self._unread(number), *after
        return self.graph.task("read", tasks.read, *arguments, about=self._about(number))

    def _units(self, number: int, before: list[TaskRef]) -> TaskRef:
        key = "units", number, *(task.key for task in before)
        if key not in self._inputs:
            self._inputs[key] = self._read(number, *before)
        return self._inputs[key]

    def _cells(self, numbers: tuple[int, ...], before: list[TaskRef]) -> TaskRef:
        key = "cells", numbers, *(task.key for task in before)
        if key not in self._inputs:
            rows = np.sum([self.population.pieces[n].area_rows for n in numbers], axis=0)
            step = tasks.condense if len(numbers) > 1 else tasks.condense_whole
            sums = [
                self.graph.task("condense", step, self._node, self._units(n, before), rows)
                for n in numbers
            ]
            joined = self.graph.task("reduce-cells", join_cells, *sums) if sums[1:] else sums[0]
            self._inputs[key] = joined
        return self._inputs[key]
