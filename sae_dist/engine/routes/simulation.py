"""The route that draws every household: valid for any law and any domain."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.laws.source import Source
from sae_dist.engine.population.population import Population
from sae_dist.engine.population.units import Units
from sae_dist.engine.routes.nation import WELFARE
from sae_dist.engine.routes.planned import Assignment, PlannedRoute, follows_census
from sae_dist.engine.routes.route import Chunk, LocalDomains
from sae_dist.engine.routes.summaries import Summary
from sae_dist.indicators.definitions import Average, Custom
from sae_dist.indicators.measures import Measure
from sae_dist.inputs.values.columns import combine_codes
from sae_dist.kernels.ranks import BINS, PADDING, bin_edges, read_histograms
from sae_dist.kernels.simulate import POOR_WIDTH, RankLayout, simulate
from sae_dist.support import codes
from sae_dist.support.arrays import Array, Index

# Domains up to this many households are sorted; larger ones are ranked from a histogram.
_MOST_SORTED = 2048
# A kernel call fills about this many bytes of summaries.
_CALL_BYTES = 8 * 2**20
_HISTOGRAM_BYTES = BINS * 16


@dataclass(frozen=True)
class Simulation(PlannedRoute):
    name, title = "simulate", "Monte Carlo"
    draws_households = True
    exact: Array  # for each domain: rank its values themselves, and not a histogram of them
    drawn: Array  # how many values each domain has

    @classmethod
    def serves_law(cls, scenarios: Scenarios) -> bool:
        return True

    @classmethod
    def serves_measure(cls, measure: Measure, population: Population) -> bool:
        return not (measure.indicator.is_fuzzy or follows_census(measure, population))

    @classmethod
    def planned(cls, task: Assignment) -> Self:
        exact = (task.drawn <= _MOST_SORTED) | task.estimands.population.sizes.mostly_linked
        return cls._made(task, exact=exact, drawn=task.drawn)

    def summary_bytes(self, domains: Array) -> Array:
        ranked = np.where(self.exact[domains], 8 * self.drawn[domains], _HISTOGRAM_BYTES)
        return 8 * len(self.evaluator.averages) + len(self.evaluator.channels) * ranked

    def lists_values(self, domains: Array) -> Array:
        return self.exact[domains] & bool(self.evaluator.channels)

    def chunks(
        self, units: Units, local: LocalDomains, scenarios: Scenarios, draws: range
    ) -> Iterator[Chunk]:
        source, channels = Source(self.gauge, units, scenarios), len(self.evaluator.channels)
        units = source.units
        is_exact = self.exact[local.ids] & (channels > 0)
        sorting = _Sorting(units, local, is_exact)
        binning = _Binning(local, ~is_exact & (channels > 0), units.weight.size)
        ranking = RankLayout(
            np.array(self.evaluator.channels, np.int64),
            *self._grid(),
            binning.slots,
            sorting.offset,
            sorting.wanted,
        )
        terms = self.evaluator.terms(*[Average(codes.PEOPLE)] * (scenarios.subsample is not None))
        tiling, widths = units.tiling(local.of_segment), self._bin_widths()
        draw_bytes = channels * (8 * sorting.width + _HISTOGRAM_BYTES * binning.size) + 1
        step, averages = source.step(draws, _CALL_BYTES // draw_bytes), len(self.evaluator.averages)
        buffer = np.full((step, channels, sorting.width), PADDING)

        for chunk in source.draws(draws, step):
            count = chunk.scenario.size
            sums = np.zeros((local.ids.size, count, terms.kind.size))
            histograms = np.zeros((binning.size, count, channels, BINS, 2))
            packed = buffer[:count]
            here = range(chunk.first, chunk.first + count)
            lines = self._drawn_lines(scenarios, here)
            simulate(tiling, chunk, lines, terms, ranking, sums, histograms, packed)
            histograms = binning.by_domain(histograms)
            sorting.sort(packed)

            values = np.empty((local.ids.size, count, len(self.evaluator)))
            values[..., :averages] = self._averages(sums, local.weight[:, None, None])
            if binning.domains.size:
                ranks = read_histograms(histograms, widths, self.evaluator.rank_table())
                values[binning.domains, :, averages:] = ranks
            whole = np.flatnonzero(is_exact & local.whole)
            if whole.size:
                starts, lengths = sorting.start[whole], sorting.length[whole]
                values[whole, :, averages:] = self.evaluator.read_sorted(packed, starts, lengths)

            parts = []
            for domain in np.flatnonzero(~local.whole):
                parts.append({"sums": sums[domain]})
                if is_exact[domain]:
                    parts[-1]["values"] = sorting.values_of(domain, packed)
                elif channels:
                    parts[-1]["bins"] = histograms[np.searchsorted(binning.domains, domain)]
            yield Chunk(here, self.evaluator.combine(values[local.whole]), parts)

    def read(self, summary: Summary, scenarios: Scenarios, draws: range) -> Array:
        assert summary.sums is not None
        values = [self._averages(summary.sums, summary.weight)]
        if summary.bins is not None:
            widths, ranks = self._bin_widths(), self.evaluator.rank_table()
            values.append(read_histograms(summary.bins[None], widths, ranks)[0])
        if summary.values is not None:
            packed = np.sort(summary.values, axis=-1)
            whole = np.array([0]), np.array(packed.shape[-1:])
            values.append(self.evaluator.read_sorted(packed, *whole)[0])
        return self.evaluator.combine(np.concatenate(values, axis=-1))

    def _averages(self, sums: Array, people: Array | float) -> Array:
        """In a subsample the people change with the draw, and are the last of the sums."""
        count = len(self.evaluator.averages)
        with np.errstate(all="ignore"):
            return sums[..., :count] / (sums[..., count:] if sums.shape[-1] > count else people)

    def _drawn_lines(self, scenarios: Scenarios, draws: range) -> Array:
        if self.nation is None:
            return np.empty((len(draws), 0), np.float32)
        shares = [line.share or np.nan for line in self.gauge.spec.lines]
        return np.outer(self.nation.medians(scenarios, draws), shares).astype(np.float32)

    def _grid(self) -> tuple[float, float]:
        """The centre and width of welfare's histogram, in the engine's frame."""
        return self.gauge.middle, 2 * self.gauge.spread

    def _bin_widths(self) -> Array:
        (centre, width), frames = self._grid(), self.gauge.frames
        edges = frames.origin + frames.unit * (centre + width * bin_edges())
        with np.errstate(over="ignore"):
            welfare = np.diff(np.minimum(self.gauge.transform.inverse(edges), 1e38))
        poor = np.diff(POOR_WIDTH * bin_edges())
        widths = [welfare if line < 0 else poor for line in self.evaluator.channels]
        return np.array(widths).reshape(-1, BINS)


class MovingLines(Simulation):
    """For lines that follow each simulated census's median, which a first pass finds."""

    @classmethod
    def serves_measure(cls, measure: Measure, population: Population) -> bool:
        return follows_census(measure, population)

    @classmethod
    def planned(cls, task: Assignment) -> Self:
        return replace(super().planned(task), nation=task.nation(WELFARE))


class UserFunctions(Simulation):
    """Those need all of a domain's values at once, which no other measure should pay for."""

    @classmethod
    def serves_measure(cls, measure: Measure, population: Population) -> bool:
        return isinstance(measure.indicator.statistics[0], Custom)

    @classmethod
    def planned(cls, task: Assignment) -> Self:
        return replace(super().planned(task), exact=np.ones(task.domains.size, bool))


class _Sorting:
    """Where each small domain's values lie in one buffer.

    Domains are padded to a few widths, so that NumPy sorts all those of a width in one call.
    """

    def __init__(self, units: Units, local: LocalDomains, is_exact: Array) -> None:
        self.length = np.where(is_exact, local.sum(units.segments.length), 0).astype(np.int64)
        grain = 2 ** np.maximum(np.frexp(self.length)[1] - 3, 2).astype(np.int64)
        widths = -(-self.length // grain) * grain
        order = np.argsort(widths, kind="stable")
        self.start = np.empty_like(widths)
        self.start[order] = np.cumsum(widths[order]) - widths[order]
        self.width = int(widths.sum())
        self._classes = list(zip(*np.unique(widths[widths > 0], return_counts=True), strict=True))

        segments = units.segments
        self.wanted = np.append(is_exact, False)[local.of_segment]
        self.offset = np.zeros(local.of_segment.shape, np.int64)
        for level, domain in enumerate(local.of_segment.T):
            order = np.argsort(domain, kind="stable")
            before = np.cumsum(segments.length[order]) - segments.length[order]
            within = before - before[np.searchsorted(domain[order], domain[order])]
            self.offset[order, level] = self.start[domain[order]] + within - segments.start[order]

    def sort(self, packed: Array) -> None:
        start = 0
        for width, domains in self._classes:
            alike = packed[..., start : start + width * domains]
            alike.reshape(*alike.shape[:2], domains, width).sort()
            start += width * domains

    def values_of(self, domain: Index, packed: Array) -> Array:
        return packed[..., self.start[domain] : self.start[domain] + self.length[domain]]


class _Binning:
    """Which histograms each segment fills.

    Where levels nest, a household goes into one histogram, and those are added up afterwards.
    """

    def __init__(self, local: LocalDomains, is_binned: Array, rows: int) -> None:
        self.domains = np.flatnonzero(is_binned)
        numbers = np.append(np.where(is_binned, np.cumsum(is_binned) - 1, -1), -1)
        self.slots, self.size = numbers[local.of_segment], self.domains.size
        self._members: Array | None = None
        group, first = combine_codes(list(self.slots.T), len(self.slots))
        if (self.slots >= 0).any(axis=0).sum() > 1 and first.size * BINS <= rows:
            self._members, self.slots, self.size = self.slots[first], group[:, None], first.size
        self.slots = np.ascontiguousarray(self.slots)

    def by_domain(self, histograms: Array) -> Array:
        if self._members is None:
            return histograms
        result = np.zeros((self.domains.size, *histograms.shape[1:]))
        for histogram, domains in zip(histograms, self._members, strict=True):
            for domain in domains[domains >= 0]:
                result[domain] += histogram
        return result
