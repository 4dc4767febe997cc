"""How a route's work is cut up: the census into leaves, and the draws into blocks.

Nothing here depends on the cluster, so that sums are always added in the same order.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.population.population import Population
from sae_dist.engine.routes.route import Route
from sae_dist.errors import InputError
from sae_dist.inputs.values.columns import combine_codes
from sae_dist.kernels.random import QUAD
from sae_dist.support.arrays import Array

FAN_IN = 4  # of the merging trees
_TASK_DRAWS = (30_000_000, 600_000_000)  # households times draws: the least and the most
# The first pass of national ranks has no checkpoint, so its blocks are this much shorter.
_SHORTER_IF_RANKED = 4
_ENOUGH_TASKS, _MOST_TASKS = 16, 2000
_SUMMARY_BYTES, _MOST_SUMMARY_BYTES = 64 * 2**20, 4 * 2**30
# What a node's domains may hold between them. Finishing and saving it takes a few times as much.
_TALLY_BYTES, _BYTES_A_VALUE = 48 * 2**20, 12
_HOUSEHOLDS_AT_ONCE = 500_000
_DRAWN_TWICE = 0.1  # the share of a route's households that may be, for the sake of checkpoints

Block = tuple[range, ...]  # the draws of each set of scenarios


@dataclass(frozen=True)
class Leaf:
    pieces: tuple[int, ...]  # several where cells are joined over an area's pieces
    households: int
    stretch: tuple[int, int] | None = None  # of a piece of counts


def leaves_of(population: Population, route: Route) -> list[Leaf]:
    leaves = []
    for number, (ids, households) in enumerate(
        zip(population.domain_ids, population.piece_households, strict=True)
    ):
        served = (ids >= 0) & (route.needed[ids] > 0)
        if not served.any() and not route.nation:  # national ranks rest on every piece
            continue
        total = int(households[: population.pieces[number].area_rows.size].sum())
        if population.spec.count and route.draws_households:
            for start in range(0, total, _HOUSEHOLDS_AT_ONCE):
                stop = min(start + _HOUSEHOLDS_AT_ONCE, total)
                leaves.append(Leaf((number,), stop - start, (start, stop)))
        else:
            leaves.append(Leaf((number,), min(total, int(households[served].sum()))))
    if not route.on_cells:
        return leaves
    first_areas = np.array([piece.first_area for piece in population.pieces])
    wanted = dict.fromkeys(first_areas[leaf.pieces[0]] for leaf in leaves)
    bounds = (np.searchsorted(first_areas, [area, area + 1]) for area in wanted)
    return [Leaf(tuple(range(low, high)), 0) for low, high in bounds]


def in_turns(population: Population, route: Route, sets: Sequence[Scenarios]) -> list[list[Route]]:
    """Routes that serve its domains between them. Those of one list wait for each other."""
    return [_shares(population, own, sets) for own in _divided(population, route, sets)]


def _shares(population: Population, route: Route, sets: Sequence[Scenarios]) -> list[Route]:
    """The route, or several that serve its domains in turn, so that few values wait at once.

    A domain's values in all draws are held until its node of the merging tree has them all.
    """
    slots = sum(len(each) * route.adapt(each).batches for each in sets)
    most = max(_TALLY_BYTES // (_BYTES_A_VALUE * slots * route.width), 1)
    served = np.flatnonzero(route.needed)
    if served.size <= most:
        return [route]
    ends = _ends(population, route, leaves_of(population, route))
    first, last = (each[served] // FAN_IN for each in ends)
    height = np.zeros(served.size, np.int64)
    while (apart := first != last).any():
        first[apart], last[apart] = first[apart] // FAN_IN, last[apart] // FAN_IN
        height += apart
    node = combine_codes([height, first], served.size)[0]
    order, sizes = np.argsort(node, kind="stable"), np.bincount(node)
    place = np.empty_like(order)
    place[order] = np.arange(order.size) - (np.cumsum(sizes) - sizes)[node[order]]
    count, share = -(-sizes.max() // most), np.full(route.needed.size, -1)
    share[served] = place // -(-sizes.max() // count)
    return [replace(route, needed=route.needed * (share == own)) for own in range(share.max() + 1)]


def _divided(population: Population, route: Route, sets: Sequence[Scenarios]) -> list[Route]:
    """The route, or two that serve its domains between them.

    A small domain in several leaves travels as its households' values, which no checkpoint holds.
    A few such domains go apart, so that they do not keep the rest from being saved.
    """
    if not route.draws_households or route.nation or sets[0].subsample:
        return [route]
    carried = _spans(population, route, leaves_of(population, route))[0]
    apart = np.zeros(route.needed.size, bool)
    apart[carried] = route.lists_values(carried)
    if not 0 < route.needed[apart].sum() <= _DRAWN_TWICE * route.needed.sum():
        return [route]
    return [replace(route, needed=route.needed * own) for own in (~apart, apart)]


def cut_draws(
    population: Population, route: Route, sets: Sequence[Scenarios], leaves: Sequence[Leaf]
) -> tuple[list[Block], bool]:
    """The blocks, and whether memory forbids working on them all at once."""
    totals = [len(scenarios) * scenarios.draws for scenarios in sets]
    for_memory = math.ceil(_draw_bytes(population, route, leaves) * sum(totals) / _SUMMARY_BYTES)
    count = max(_blocks_for_time(route, sum(totals), leaves), for_memory)
    count = min(count, math.ceil(max(totals) / QUAD))
    # Cuts fall between the generator's quads.
    cuts = [
        [min(math.ceil(total / QUAD) * block // count * QUAD, total) for total in totals]
        for block in range(count + 1)
    ]
    return [tuple(map(range, *pair)) for pair in itertools.pairwise(cuts)], for_memory > 1


def _blocks_for_time(route: Route, draws: int, leaves: Sequence[Leaf]) -> int:
    if not route.draws_households:
        return 1
    work = draws * max(leaf.households for leaf in leaves)
    spread_out = min(math.ceil(_ENOUGH_TASKS / len(leaves)), work // _TASK_DRAWS[0])
    longest = _TASK_DRAWS[1] / (_SHORTER_IF_RANKED if route.nation else 1)
    return max(min(max(math.ceil(work / longest), spread_out), _MOST_TASKS // len(leaves)), 1)


def _draw_bytes(population: Population, route: Route, leaves: Sequence[Leaf]) -> float:
    """The most that one draw's summaries take in any task."""
    carried, first, last = _spans(population, route, leaves)
    sizes = route.summary_bytes(carried)
    change = np.bincount(first, sizes, len(leaves) + 1)
    change -= np.bincount(last + 1, sizes, len(leaves) + 1)
    draw_bytes = max(np.cumsum(change).max(), route.nation.draw_bytes if route.nation else 0)
    if draw_bytes * QUAD > _MOST_SUMMARY_BYTES:
        raise InputError(
            f"The levels that cut across the census would take {draw_bytes * QUAD / 2**30:.0f} "
            "GB on one worker to rank. Ask for fewer such domains, or run your own function "
            "without the largest level."
        )
    return draw_bytes


def _spans(
    population: Population, route: Route, leaves: Sequence[Leaf]
) -> tuple[Array, Array, Array]:
    """The domains that lie in several leaves, with the first and the last leaf of each."""
    first, last = _ends(population, route, leaves)
    carried = np.flatnonzero(first < last)
    return carried, first[carried], last[carried]


def _ends(population: Population, route: Route, leaves: Sequence[Leaf]) -> tuple[Array, Array]:
    """The first and the last leaf of each domain that the route serves."""
    first, last = np.full(route.needed.size, len(leaves)), np.full(route.needed.size, -1)
    for place, leaf in enumerate(leaves):
        ids = np.concatenate([population.domain_ids[number] for number in leaf.pieces])
        ids = ids[(ids >= 0) & (route.needed[ids] > 0)]
        first[ids], last[ids] = np.minimum(first[ids], place), place
    return first, last
