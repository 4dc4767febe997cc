"""A route is one way to get values for some domains. This is how they summarise and merge."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np

from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.population.gauge import Gauge
from sae_dist.engine.population.pools import Pools
from sae_dist.engine.population.units import Units
from sae_dist.engine.routes.nation import Nation
from sae_dist.engine.routes.summaries import Summary, Tally, Values
from sae_dist.support.arrays import Array, bytes_held


@dataclass(frozen=True)
class LocalDomains:
    """The domains of one piece that a route serves."""

    ids: Array  # their numbers in the whole census, ascending
    of_segment: Array  # (segments, levels): places in `ids`, or -1
    seen: Array
    weight: Array
    whole: Array  # whether the piece holds all of the domain

    def sum(self, by_segment: Array) -> Array:
        """Add an array whose first axis runs over segments into one that runs over domains."""
        result = np.zeros((self.ids.size, *by_segment.shape[1:]))
        for domain in self.of_segment.T:
            order = np.argsort(domain, kind="stable")[np.count_nonzero(domain < 0) :]
            targets, starts = np.unique(domain[order], return_index=True)
            if order.size:
                ordered = by_segment[order]
                single = targets.size == order.size
                result[targets] = ordered if single else np.add.reduceat(ordered, starts, axis=0)
        return result


@dataclass(frozen=True)
class Chunk:
    """What a route found in a few consecutive draws."""

    draws: range
    values: Array  # (whole domains, draws, measures)
    parts: list[dict[str, Array]]  # for each other domain, the arrays of its `Summary`


@dataclass(frozen=True)
class NodeState:
    """The state of some pieces in one block of draws. Lists run over the sets of scenarios."""

    finished: Array  # domains
    tallies: list[Tally]
    unfinished: dict[int, list[Summary]]
    is_leaf: bool

    def __sizeof__(self) -> int:
        summaries = (summary for own in self.unfinished.values() for summary in own)
        return sum(map(bytes_held, [*self.tallies, *summaries]))


@dataclass(frozen=True)
class Route(ABC):
    name: ClassVar[str]  # part of its checkpoints' names
    draws_households: ClassVar[bool] = False  # its work grows with households times draws
    is_exact: ClassVar[bool] = False  # it has no Monte Carlo error
    gauge: Gauge
    places: list[int]  # of its values among the request's
    # For each domain, the rows or households that make it whole; 0 if the route does not serve it.
    needed: Array
    _: KW_ONLY
    nation: Nation | None = None  # where a first pass must rank the whole country
    on_cells: bool = False
    pools: Pools | None = None  # where it serves those, and none of the job's own domains

    @property
    def width(self) -> int:
        """How many values it gives for a domain in a draw."""
        return len(self.places)

    @property
    def needs_every_draw(self) -> Array:
        """By value: whether one draw that lacks it leaves it undefined."""
        return np.zeros(self.width, bool)

    @property
    @abstractmethod
    def runs_user_code(self) -> bool:
        """Nothing can tell whether that is still the same, so no checkpoint is kept."""

    @property
    def identity(self) -> tuple[object, ...]:
        """With `needed`, all that can differ between a job's routes as its bootstrap grows."""
        return self.name, self.places, self.on_cells

    def lists_values(self, domains: Array) -> Array:
        """Whether each of these domains' `Summary` holds a value for each household."""
        return np.zeros(domains.size, bool)

    def adapt(self, scenarios: Scenarios) -> Scenarios:
        """The scenarios as this route will draw them."""
        return scenarios

    @abstractmethod
    def chunks(
        self, units: Units, local: LocalDomains, scenarios: Scenarios, draws: range
    ) -> Iterator[Chunk]: ...

    @abstractmethod
    def read(self, summary: Summary, scenarios: Scenarios, draws: range) -> Array:
        """The measures (draws, measures) of a whole domain."""

    @abstractmethod
    def summary_bytes(self, domains: Array) -> Array:
        """The size of one draw's `Summary` for each of these domains."""

    def conclude(self, values: Values) -> Values:
        """A last step, on the averages over draws."""
        return values

    def summarise(
        self, units: Units, sets: Sequence[Scenarios], blocks: Sequence[range]
    ) -> NodeState:
        """Evaluate one block of draws of each set of scenarios on one piece."""
        units = self.pools.regrouped(units) if self.pools else units
        units = units.select(self.needed[units.segments.domains].max(axis=1, initial=0) > 0)
        local = self._local(units)
        others = np.flatnonzero(~local.whole)
        tallies, unfinished = [], {int(domain): list[Summary]() for domain in local.ids[others]}
        for scenarios, draws in zip(sets, blocks, strict=True):
            tally = Tally.empty(scenarios, draws, int(local.whole.sum()), self.width)
            parts: list[dict[str, Array]] = [{} for _ in others]
            for chunk in self.chunks(units, local, scenarios, draws) if local.ids.size else ():
                tally.add(scenarios.slots(np.array(chunk.draws)), chunk.values)
                here = slice(chunk.draws.start - draws.start, chunk.draws.stop - draws.start)
                for held, part in zip(parts, chunk.parts, strict=True):
                    for name, array in part.items():
                        if name not in held:
                            held[name] = np.empty((len(draws), *array.shape[1:]), array.dtype)
                        held[name][here] = array
            tallies.append(tally)
            for place, held in zip(others, parts, strict=True):
                summary = Summary(int(local.seen[place]), local.weight[place], **held)
                unfinished[local.ids[place]].append(summary)
        return NodeState(local.ids[local.whole], tallies, unfinished, is_leaf=True)

    def merge(
        self, sets: Sequence[Scenarios], blocks: Sequence[range], parts: Sequence[NodeState]
    ) -> NodeState:
        """Add up neighbours in a fixed order, and finish the domains that this makes whole."""
        merged: dict[int, list[Summary]] = {}
        for part in parts:
            for domain, summaries in part.unfinished.items():
                if domain in merged:
                    summaries = list(map(Summary.merged, merged[domain], summaries))
                merged[domain] = summaries
        whole = [domain for domain in merged if merged[domain][0].seen == self.needed[domain]]
        finished = [merged.pop(domain) for domain in whole]
        # Only merges report to the driver, so they carry along what their leaves finished.
        leaves = [part for part in parts if part.is_leaf]
        tallies = []
        for number, (scenarios, draws) in enumerate(zip(sets, blocks, strict=True)):
            tally = Tally.empty(scenarios, draws, len(whole), self.width)
            for place, summaries in enumerate(finished if draws else ()):
                values = self.read(summaries[number], scenarios, draws)[None]
                tally.add(scenarios.slots(np.array(draws)), values, slice(place, place + 1))
            tallies.append(Tally.stacked([tally, *(leaf.tallies[number] for leaf in leaves)]))
        domains = np.concatenate([np.array(whole, np.int64), *(leaf.finished for leaf in leaves)])
        return NodeState(domains, tallies, merged, is_leaf=False)

    def _local(self, units: Units) -> LocalDomains:
        domains = units.segments.domains
        wanted = self.needed[domains] > 0
        ids = np.unique(domains[wanted])
        of_segment = np.where(wanted, np.searchsorted(ids, domains), -1)
        local = LocalDomains(ids, of_segment, ids, ids, ids)
        seen, weight = local.sum(units.segments.seen), local.sum(units.by_segment(units.weight))
        return replace(local, seen=seen, weight=weight, whole=seen == self.needed[ids])
