"""The route that draws every household: valid for any indicator and any domain."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.laws.source import Source
from sae_dist.engine.population.units import Units
from sae_dist.engine.routes.route import Chunk, Route, Served
from sae_dist.engine.routes.summaries import Summary
from sae_dist.errors import InputError
from sae_dist.indicators.definitions import Average
from sae_dist.inputs.values.columns import combine_codes
from sae_dist.kernels.ranks import BINS, PADDING, bin_edges, read_histograms, read_sorted, unpack
from sae_dist.kernels.simulate import POOR_SCALE, Ranking, simulate
from sae_dist.support import codes
from sae_dist.support.arrays import Array, Index

# A kernel call fills about this many bytes of summaries.
_CALL_BYTES = 8 * 2**20
_HISTOGRAM_BYTES = BINS * 16


@dataclass(frozen=True)
class Simulation(Route):
    name = "simulate"
    draws_households = True
    exact: Array  # for each domain: rank its values themselves, and not a histogram of them
    drawn: Array | None = None  # how many values each domain has, where that is not `needed`

    def summary_bytes(self, domains: Array) -> Array:
        values = self.needed if self.drawn is None else self.drawn
        ranked = np.where(self.exact[domains], 8 * values[domains], _HISTOGRAM_BYTES)
        return 8 * len(self.statistics.averages) + len(self.statistics.channels) * ranked

    def lists_values(self, domains: Array) -> Array:
        return self.exact[domains] & bool(self.statistics.channels)

    def chunks(
        self, units: Units, served: Served, scenarios: Scenarios, draws: range
    ) -> Iterator[Chunk]:
        source, channels = Source(self.recipe, units, scenarios), len(self.statistics.channels)
        units = source.units
        is_exact = self.exact[served.ids] & (channels > 0)
        sorting = _Sorting(units, served, is_exact)
        binning = _Binning(served, ~is_exact & (channels > 0), units.weight.size)
        ranking = Ranking(
            np.array(self.statistics.channels, np.int64),
            *self._grid(),
            binning.slots,
            sorting.offset,
            sorting.wanted,
        )
        terms = self.terms(*[Average(codes.PEOPLE)] * (scenarios.subsample is not None))
        tiling, widths = units.tiling(served.of_segment), self._bin_widths()
        draw_bytes = channels * (8 * sorting.width + _HISTOGRAM_BYTES * binning.size) + 1
        step, averages = (
            source.step(draws, _CALL_BYTES // draw_bytes),
            len(self.statistics.averages),
        )
        buffer = np.full((step, channels, sorting.width), PADDING)

        for chunk in source.draws(draws, step):
            count = chunk.scenario.size
            sums = np.zeros((served.ids.size, count, terms.kind.size))
            histograms = np.zeros((binning.size, count, channels, BINS, 2))
            packed = buffer[:count]
            here = range(chunk.first, chunk.first + count)
            lines = self._drawn_lines(scenarios, here)
            simulate(tiling, chunk, lines, terms, ranking, sums, histograms, packed)
            histograms = binning.by_domain(histograms)
            sorting.sort(packed)

            values = np.empty((served.ids.size, count, len(self.statistics)))
            values[..., :averages] = self._averages(sums, served.weight[:, None, None])
            if binning.domains.size:
                ranks = read_histograms(histograms, widths, self.ranks())
                values[binning.domains, :, averages:] = ranks
            whole = np.flatnonzero(is_exact & served.whole)
            if whole.size:
                starts, lengths = sorting.start[whole], sorting.length[whole]
                values[whole, :, averages:] = self._read_sorted(packed, starts, lengths)

            parts = []
            for domain in np.flatnonzero(~served.whole):
                parts.append({"sums": sums[domain]})
                if is_exact[domain]:
                    parts[-1]["values"] = sorting.values_of(domain, packed)
                elif channels:
                    parts[-1]["bins"] = histograms[np.searchsorted(binning.domains, domain)]
            yield Chunk(here, self.statistics.combine(values[served.whole]), parts)

    def read(self, summary: Summary, scenarios: Scenarios, draws: range) -> Array:
        assert summary.sums is not None
        values = [self._averages(summary.sums, summary.weight)]
        if summary.bins is not None:
            values += list(read_histograms(summary.bins[None], self._bin_widths(), self.ranks()))
        if summary.values is not None:
            packed = np.sort(summary.values, axis=-1)
            values += list(self._read_sorted(packed, np.array([0]), np.array(packed.shape[-1:])))
        return self.statistics.combine(np.concatenate(values, axis=-1))

    def _averages(self, sums: Array, people: Array | float) -> Array:
        """In a subsample the people change with the draw, and are the last of the sums."""
        count = len(self.statistics.averages)
        with np.errstate(all="ignore"):
            return sums[..., :count] / (sums[..., count:] if sums.shape[-1] > count else people)

    def _drawn_lines(self, scenarios: Scenarios, draws: range) -> Array:
        if self.nation is None:
            return np.empty((len(draws), 0), np.float32)
        shares = [line.share or np.nan for line in self.recipe.lines]
        return np.outer(self.nation.medians(scenarios, draws), shares).astype(np.float32)

    def _grid(self) -> tuple[float, float]:
        """The centre and scale of welfare's histogram, on the engine's scale."""
        return self.recipe.middle, 2 * self.recipe.spread

    def _bin_widths(self) -> Array:
        (centre, scale), frames = self._grid(), self.recipe.frames
        edges = frames.origin + frames.unit * (centre + scale * bin_edges())
        with np.errstate(over="ignore"):
            welfare = np.diff(np.minimum(self.recipe.transform.inverse(edges), 1e38))
        poor = np.diff(POOR_SCALE * bin_edges())
        widths = [welfare if line < 0 else poor for line in self.statistics.channels]
        return np.array(widths).reshape(-1, BINS)

    def _read_sorted(self, packed: Array, starts: Array, lengths: Array) -> Array:
        ranks = read_sorted(packed, starts, lengths, self.ranks())
        customs = np.empty((*ranks.shape[:2], len(self.statistics.customs)))
        for domain, draw, place in np.ndindex(customs.shape):
            function = self.statistics.customs[place][0].function
            values = packed[draw, 0, starts[domain] : starts[domain] + lengths[domain]]
            values = values[: np.searchsorted(values, PADDING)]
            try:
                customs[domain, draw, place] = function(*unpack(values)) if values.size else np.nan
            except Exception as error:
                name = getattr(function, "__name__", "?")
                raise InputError(
                    f"The indicator function {name!r} failed with {error!r}. It is called with "
                    "two arrays, welfare and weights, and must return one number."
                ) from error
        return np.concatenate([ranks, customs], axis=-1)


class _Sorting:
    """Where each small domain's values lie in one buffer.

    Domains are padded to a few widths, so that NumPy sorts all those of a width in one call.
    """

    def __init__(self, units: Units, served: Served, is_exact: Array) -> None:
        self.length = np.where(is_exact, served.sum(units.segments.length), 0).astype(np.int64)
        grain = 2 ** np.maximum(np.frexp(self.length)[1] - 3, 2).astype(np.int64)
        widths = -(-self.length // grain) * grain
        order = np.argsort(widths, kind="stable")
        self.start = np.empty_like(widths)
        self.start[order] = np.cumsum(widths[order]) - widths[order]
        self.width = int(widths.sum())
        self._classes = list(zip(*np.unique(widths[widths > 0], return_counts=True), strict=True))

        segments = units.segments
        self.wanted = np.append(is_exact, False)[served.of_segment]
        self.offset = np.zeros(served.of_segment.shape, np.int64)
        for level, domain in enumerate(served.of_segment.T):
            order = np.argsort(domain, kind="stable")
            before = np.cumsum(segments.length[order]) - segments.length[order]
            within = before - before[np.searchsorted(domain[order], domain[order])]
            self.offset[order, level] = self.start[domain[order]] + within - segments.start[order]

    def sort(self, packed: Array) -> None:
        start = 0
        for width, domains in self._classes:
            block = packed[..., start : start + width * domains]
            block.reshape(*block.shape[:2], domains, width).sort()
            start += width * domains

    def values_of(self, domain: Index, packed: Array) -> Array:
        return packed[..., self.start[domain] : self.start[domain] + self.length[domain]]


class _Binning:
    """Which histograms each segment fills.

    Where levels nest, a household goes into one histogram, and those are added up afterwards.
    """

    def __init__(self, served: Served, is_binned: Array, rows: int) -> None:
        self.domains = np.flatnonzero(is_binned)
        numbers = np.append(np.where(is_binned, np.cumsum(is_binned) - 1, -1), -1)
        self.slots, self.size = numbers[served.of_segment], self.domains.size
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
