"""The tasks that bring a piece of the census to the routes. Each is made once for all methods."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from sae_dist.cluster import Graph
from sae_dist.engine.execution import tasks
from sae_dist.engine.population.cells import join_cells
from sae_dist.engine.population.pieces import shared_files
from sae_dist.engine.population.population import Population


class Reads:
    """Methods share a piece's columns, and those that read alike also share its units.

    Populations go by their place. Whatever must wait for tasks `before` reads the piece anew.
    """

    def __init__(self, graph: Graph, node: TaskRef, populations: Sequence[Population]) -> None:
        self._graph, self._node, self._populations = graph, node, populations
        self._made: dict[tuple[Any, ...], TaskRef] = {}
        first, specs = populations[0], {id(each.spec): each.spec for each in populations}.values()
        self._files = shared_files(first.census, specs, first.pieces) if len(specs) > 1 else []

    def unread(self, population: int, piece: int) -> tasks.Unread:
        own = self._populations[population]
        return tasks.Unread(population, own.pieces[piece], own.domain_ids[piece])

    def about(self, piece: int) -> str:
        return self._populations[0].pieces[piece].description

    def fresh(self, population: int, piece: int, before: list[TaskRef]) -> TaskRef:
        arguments = self._node, self.unread(population, piece), *before
        return self._graph.task("read", tasks.read, *arguments, about=self.about(piece))

    def units(self, population: int, piece: int, before: list[TaskRef]) -> TaskRef:
        key = "units", id(self._populations[population].spec), piece, *(t.key for t in before)
        if key not in self._made:
            if before or not self._files:
                self._made[key] = self.fresh(population, piece, before)
            else:
                arguments = self._node, self.unread(population, piece), self._columns(piece)
                self._made[key] = self._graph.task("parse", tasks.parse, *arguments)
        return self._made[key]

    def cells(self, population: int, pieces: tuple[int, ...], before: list[TaskRef]) -> TaskRef:
        graph, gauge = self._graph, self._populations[population].gauge
        key = "cells", id(gauge), pieces, *(task.key for task in before)
        if key not in self._made:
            rows = np.sum([self._populations[0].pieces[n].area_rows for n in pieces], axis=0)
            step = tasks.condense if len(pieces) > 1 else tasks.condense_whole
            units = [self.units(population, piece, before) for piece in pieces]
            sums = [graph.task("condense", step, self._node, population, u, rows) for u in units]
            self._made[key] = graph.task("reduce-cells", join_cells, *sums) if sums[1:] else sums[0]
        return self._made[key]

    def _columns(self, piece: int) -> TaskRef:
        if (key := ("columns", piece)) not in self._made:
            arguments = tasks.read_columns, self._node, self._files[piece]
            self._made[key] = self._graph.task("read", *arguments, about=self.about(piece))
        return self._made[key]
