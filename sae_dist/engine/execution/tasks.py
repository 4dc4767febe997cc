"""What the graph's tasks do on a worker."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sae_dist.census.formats import PartitionFile
from sae_dist.engine.execution.saved import Packing, packed
from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.population.cells import Cells, join_cells, sum_cells
from sae_dist.engine.population.gauge import Gauge
from sae_dist.engine.population.rows import Piece, read_table
from sae_dist.engine.population.units import Units, load_units
from sae_dist.engine.routes.nation import Distributions, Partials
from sae_dist.engine.routes.route import NodeState, Route
from sae_dist.engine.routes.summaries import Values, average
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Shared:
    """What all tasks need, as one node. Were it several, Dask could start on reading the census
    before the others existed, and would then hold every piece in memory while it waited.
    """

    gauges: list[Gauge]  # of each population
    # For each route: it, its scenarios without their areas' effects, and its request's `finish`.
    routes: list[tuple[Route, list[Scenarios], Callable[..., Any]]]


@dataclass(frozen=True)
class Unread:
    """A piece that the task reads itself, so that it does not wait in memory between passes."""

    population: int
    piece: Piece
    domain_ids: Array


@dataclass(frozen=True)
class Work:
    """A leaf's share of one route."""

    route: int
    stretch: tuple[int, int] | None  # the households, of a piece of counts
    sets: list[Scenarios]


def read(shared: Shared, unread: Unread, *_after: Any) -> Units:
    return parse(shared, unread, read_table(unread.piece.files))


def read_columns(_shared: Shared, files: Sequence[PartitionFile]) -> pa.Table:
    return read_table(files)


def parse(shared: Shared, unread: Unread, table: pa.Table) -> Units:
    return load_units(table, unread.piece, shared.gauges[unread.population].spec, unread.domain_ids)


def condense(shared: Shared, population: int, units: Units, stored_rows: Array) -> Cells:
    return sum_cells(units, shared.gauges[population], stored_rows)


def condense_whole(shared: Shared, population: int, units: Units, stored_rows: Array) -> Cells:
    return join_cells(condense(shared, population, units, stored_rows))


def rank(
    shared: Shared, work: Work, blocks: Sequence[range], unread: Unread, *_after: Any
) -> Partials:
    route, units = shared.routes[work.route][0], _households(shared, work, unread)
    assert route.nation is not None
    pairs = zip(work.sets, blocks, strict=True)
    return [route.nation.tally(route.gauge, units, scenarios, draws) for scenarios, draws in pairs]


def cumulate(
    shared: Shared, number: int, blocks: Sequence[range], whole: Partials
) -> list[Distributions]:
    route, sets, _ = shared.routes[number]
    assert route.nation is not None
    return list(map(route.nation.cumulate, sets, blocks, whole))


def summarise(
    shared: Shared,
    work: Work,
    blocks: Sequence[range],
    units: Units | Unread,
    distributions: list[Distributions] | None = None,
) -> NodeState:
    sets = work.sets
    if distributions is not None:
        sets = [replace(s, distributions=d) for s, d in zip(sets, distributions, strict=True)]
    return shared.routes[work.route][0].summarise(_households(shared, work, units), sets, blocks)


def merge(shared: Shared, number: int, blocks: Sequence[range], *parts: NodeState) -> NodeState:
    route, sets, _ = shared.routes[number]
    return route.merge(sets, blocks, parts)


def finish(shared: Shared, number: int, *blocks: NodeState) -> tuple[Array, Any]:
    route, sets, conclude = shared.routes[number]
    values: list[Values] = []
    for place, scenarios in enumerate(sets):
        own = average([block.tallies[place] for block in blocks], scenarios, route.needs_every_draw)
        if route.is_exact:
            own = replace(own, variance=np.broadcast_to(0.0, own.mean.shape))
        values.append(route.conclude(own))
    return blocks[0].finished, conclude(*values)


def finish_and_pack(
    shared: Shared, number: int, label: Packing | None, *blocks: NodeState
) -> tuple[tuple[Array, Any], dict[str, bytes]]:
    return finish(shared, number, *blocks), packed(label, blocks[0]) if label else {}


def pack_only(label: Packing, progress: NodeState) -> tuple[None, dict[str, bytes]]:
    return None, packed(label, progress)


def _households(shared: Shared, work: Work, units: Units | Unread) -> Units:
    units = read(shared, units) if isinstance(units, Unread) else units
    return units if work.stretch is None else units.households(*work.stretch)
