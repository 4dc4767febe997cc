"""A route is one way to evaluate some measures for some domains. This is what they all share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np

from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.population.rows import Recipe
from sae_dist.engine.population.units import Units
from sae_dist.engine.routes.nation import Nation
from sae_dist.engine.routes.summaries import Summary, Tally, Values
from sae_dist.indicators.definitions import Average
from sae_dist.indicators.measures import Statistics
from sae_dist.kernels.ranks import Ranks
from sae_dist.kernels.terms import Terms
from sae_dist.support.arrays import Array, bytes_held


@dataclass(frozen=True)
class Served:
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
class Progress:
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
    name: ClassVar[str]
    draws_households: ClassVar[bool] = False  # its work grows with households times draws
    is_exact: ClassVar[bool] = False  # it has no Monte Carlo error
    recipe: Recipe
    statistics: Statistics
    places: list[int]  # of its measures among the job's
    # For each domain, the rows or households that make it whole; 0 if the route does not serve it.
    needed: Array
    _: KW_ONLY
    nation: Nation | None = None  # where a first pass must rank the whole country

    @property
    def on_cells(self) -> bool:
        return False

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
        self, units: Units, served: Served, scenarios: Scenarios, draws: range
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

    def terms(self, *further: Average) -> Terms:
        averages = [*self.statistics.averages, *((average, -1) for average in further)]
        return Terms(
            np.array([average.kind for average, _ in averages], np.int64),
            np.array([average.parameter for average, _ in averages], float),
            np.array([line for _, line in averages], np.int64),
            self.recipe.typical_welfare,
            self.recipe.floor if self._needs_floor() else 0.0,
            float(self.recipe.transform.lowest_welfare),
            float(self.recipe.transform.cap),
        )

    def ranks(self) -> Ranks:
        ranks, channels = self.statistics.ranks, self.statistics.channels
        return Ranks(
            np.array([rank.kind for rank, _ in ranks], np.int64),
            np.array([rank.share for rank, _ in ranks], float),
            np.array([channels.index(line) for _, line in ranks], np.int64),
        )

    def _needs_floor(self) -> bool:
        return any(m.indicator.needs_positive_welfare for m in self.statistics.measures)

    def summarise(
        self, units: Units, sets: Sequence[Scenarios], blocks: Sequence[range]
    ) -> Progress:
        """Evaluate one block of draws of each set of scenarios on one piece."""
        units = units.select(self.needed[units.segments.domains].max(axis=1, initial=0) > 0)
        served = self._served(units)
        others = np.flatnonzero(~served.whole)
        tallies, unfinished = [], {int(domain): list[Summary]() for domain in served.ids[others]}
        for scenarios, draws in zip(sets, blocks, strict=True):
            tally = Tally.empty(
                scenarios, draws, int(served.whole.sum()), len(self.statistics.measures)
            )
            parts: list[dict[str, Array]] = [{} for _ in others]
            for chunk in self.chunks(units, served, scenarios, draws) if served.ids.size else ():
                tally.add(scenarios.slots(np.array(chunk.draws)), chunk.values)
                here = slice(chunk.draws.start - draws.start, chunk.draws.stop - draws.start)
                for held, part in zip(parts, chunk.parts, strict=True):
                    for name, array in part.items():
                        if name not in held:
                            held[name] = np.empty((len(draws), *array.shape[1:]), array.dtype)
                        held[name][here] = array
            tallies.append(tally)
            for place, held in zip(others, parts, strict=True):
                summary = Summary(int(served.seen[place]), served.weight[place], **held)
                unfinished[served.ids[place]].append(summary)
        return Progress(served.ids[served.whole], tallies, unfinished, is_leaf=True)

    def merge(
        self, sets: Sequence[Scenarios], blocks: Sequence[range], parts: Sequence[Progress]
    ) -> Progress:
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
            tally = Tally.empty(scenarios, draws, len(whole), len(self.statistics.measures))
            for place, summaries in enumerate(finished if draws else ()):
                values = self.read(summaries[number], scenarios, draws)[None]
                tally.add(scenarios.slots(np.array(draws)), values, slice(place, place + 1))
            tallies.append(Tally.stacked([tally, *(leaf.tallies[number] for leaf in leaves)]))
        domains = np.concatenate([np.array(whole, np.int64), *(leaf.finished for leaf in leaves)])
        return Progress(domains, tallies, merged, is_leaf=False)

    def _served(self, units: Units) -> Served:
        domains = units.segments.domains
        wanted = self.needed[domains] > 0
        ids = np.unique(domains[wanted])
        of_segment = np.where(wanted, np.searchsorted(ids, domains), -1)
        served = Served(ids, of_segment, ids, ids, ids)
        seen, weight = served.sum(units.segments.seen), served.sum(units.by_segment(units.weight))
        return replace(served, seen=seen, weight=weight, whole=seen == self.needed[ids])
