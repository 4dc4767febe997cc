"""What the graph's tasks do on a worker."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sae_dist.engine.execution.saved import Label, packed
from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.population.cells import Cells, join_cells, sum_cells
from sae_dist.engine.population.rows import Piece, Recipe
from sae_dist.engine.population.units import Units, load_units
from sae_dist.engine.routes.nation import Distributions, Partials, merge_partials
from sae_dist.engine.routes.route import Progress, Route
from sae_dist.engine.routes.summaries import Values, average
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Shared:
    """What all tasks need, as one node. Were it several, Dask could start on reading the census
    before the others existed, and would then hold every piece in memory while it waited.
    """

    recipe: Recipe
    # For each route: it, its scenarios without their areas' effects, and its request's `finish`.
    routes: list[tuple[Route, list[Scenarios], Callable[..., Any]]]


@dataclass(frozen=True)
class Unread:
    """A piece that the task reads itself, so that it does not wait in memory between passes."""

    piece: Piece
    domain_ids: Array


@dataclass(frozen=True)
class Work:
    """A leaf's share of one route."""

    route: int
    stretch: tuple[int, int] | None  # the households, of a piece of cell counts
    sets: list[Scenarios]


def read(shared: Shared, unread: Unread, *_after: Any) -> Units:
    return load_units(unread.piece, shared.recipe, unread.domain_ids)


def condense(shared: Shared, units: Units, stored_rows: Array) -> Cells:
    return sum_cells(units, shared.recipe, stored_rows)


def condense_whole(shared: Shared, units: Units, stored_rows: Array) -> Cells:
    return join_cells(condense(shared, units, stored_rows))


def rank(
    shared: Shared, work: Work, blocks: Sequence[range], unread: Unread, *_after: Any
) -> Partials:
    nation, units = shared.routes[work.route][0].nation, _households(shared, work, unread)
    assert nation is not None
    pairs = zip(work.sets, blocks, strict=True)
    return [nation.tally(shared.recipe, units, scenarios, draws) for scenarios, draws in pairs]


def merge_ranks(*parts: Partials) -> Partials:
    return merge_partials(parts)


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
) -> Progress:
    sets = work.sets
    if distributions is not None:
        sets = [replace(s, distributions=d) for s, d in zip(sets, distributions, strict=True)]
    return shared.routes[work.route][0].summarise(_households(shared, work, units), sets, blocks)


def merge(shared: Shared, number: int, blocks: Sequence[range], *parts: Progress) -> Progress:
    route, sets, _ = shared.routes[number]
    return route.merge(sets, blocks, parts)


def finish(shared: Shared, number: int, *blocks: Progress) -> tuple[Array, Any]:
    route, sets, conclude = shared.routes[number]
    strict = np.array([m.indicator.needs_positive_welfare for m in route.statistics.measures])
    values: list[Values] = []
    for place, scenarios in enumerate(sets):
        own = average([block.tallies[place] for block in blocks], scenarios, strict)
        if route.is_exact:
            own = replace(own, variance=np.broadcast_to(0.0, own.mean.shape))
        values.append(route.conclude(own))
    return blocks[0].finished, conclude(*values)


def finish_and_pack(
    shared: Shared, number: int, label: Label | None, *blocks: Progress
) -> tuple[tuple[Array, Any], dict[str, bytes]]:
    return finish(shared, number, *blocks), packed(label, blocks[0]) if label else {}


def pack_only(label: Label, progress: Progress) -> tuple[None, dict[str, bytes]]:
    return None, packed(label, progress)


def _households(shared: Shared, work: Work, units: Units | Unread) -> Units:
    units = read(shared, units) if isinstance(units, Unread) else units
    return units if work.stretch is None else units.households(*work.stretch)
