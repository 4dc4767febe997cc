"""The route that draws every household: valid for any indicator and any domain."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sae_dist import codes
from sae_dist.arrays import Array, Index
from sae_dist.engine.generated import Generated
from sae_dist.engine.route import Chunk, Route, Served, split
from sae_dist.engine.scenarios import Scenarios
from sae_dist.engine.summaries import Summary
from sae_dist.engine.units import Units
from sae_dist.errors import InputError
from sae_dist.inputs.columns import combine_codes
from sae_dist.kernels.random import QUAD
from sae_dist.kernels.ranks import BINS, PADDING, bin_edges, read_histograms, read_sorted, unpack
from sae_dist.kernels.simulate import POOR_SCALE, Draws, Ranking, simulate

# A kernel call makes about this many values, and fills about this many bytes of summaries.
_CALL_VALUES = 4_000_000
_CALL_BYTES = 8 * 2**20
_EFFECTS_AT_ONCE = 2_000_000
_HISTOGRAM_BYTES = BINS * 16


@dataclass(frozen=True)
class Simulation(Route):
    name = "simulate"
    exact: Array  # for each domain: rank its values themselves, and not a histogram of them

    def summary_bytes(self, domains: Array) -> Array:
        ranked = np.where(self.exact[domains], 8 * self.needed[domains], _HISTOGRAM_BYTES)
        return 8 * len(self.statistics.averages) + len(self.statistics.channels) * ranked

    def chunks(
        self, units: Units, served: Served, scenarios: Scenarios, draws: range
    ) -> Iterator[Chunk]:
        channels = len(self.statistics.channels)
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
        tiling, terms, widths = units.tiling(served.of_segment), self.terms(), self._bin_widths()
        keys = np.repeat(units.area_keys[units.segments.area], units.segments.length)
        draw_bytes = channels * (8 * sorting.width + _HISTOGRAM_BYTES * binning.size) + 1
        quads = min(_CALL_VALUES // keys.size, _CALL_BYTES // draw_bytes) // QUAD
        step = QUAD * int(np.clip(quads, 1, -(-len(draws) // QUAD) + 1))
        buffer = np.full((step, channels, sorting.width), PADDING)

        for chunk in self._draws(units, scenarios, draws, step):
            count = chunk.scenario.size
            sums = np.zeros((served.ids.size, count, terms.kind.size))
            histograms = np.zeros((binning.size, count, channels, BINS, 2))
            packed = buffer[:count]
            simulate(
                tiling, keys, units.position, units.weight, chunk, terms, ranking,
                sums, histograms, packed,
            )  # fmt: skip
            histograms = binning.by_domain(histograms)
            sorting.sort(packed)

            values = np.empty((served.ids.size, count, len(self.statistics)))
            values[..., : terms.kind.size] = sums / served.weight[:, None, None]
            if binning.domains.size:
                ranks = read_histograms(histograms, widths, self.ranks())
                values[binning.domains, :, terms.kind.size :] = ranks
            whole = np.flatnonzero(is_exact & served.whole)
            if whole.size:
                starts, lengths = sorting.start[whole], sorting.length[whole]
                values[whole, :, terms.kind.size :] = self._read_sorted(packed, starts, lengths)

            parts = []
            for domain in np.flatnonzero(~served.whole):
                parts.append({"sums": sums[domain]})
                if is_exact[domain]:
                    parts[-1]["values"] = sorting.values_of(domain, packed)
                elif channels:
                    parts[-1]["bins"] = histograms[np.searchsorted(binning.domains, domain)]
            here = range(chunk.first, chunk.first + count)
            yield Chunk(here, self.statistics.combine(values[served.whole]), parts)

    def read(self, summary: Summary) -> Array:
        assert summary.sums is not None
        values = [summary.sums / summary.weight]
        if summary.bins is not None:
            values += list(read_histograms(summary.bins[None], self._bin_widths(), self.ranks()))
        if summary.values is not None:
            packed = np.sort(summary.values, axis=-1)
            values += list(self._read_sorted(packed, np.array([0]), np.array([summary.seen])))
        return self.statistics.combine(np.concatenate(values, axis=-1))

    def _draws(
        self, units: Units, scenarios: Scenarios, draws: range, step: int
    ) -> Iterator[Draws]:
        """The kernel's input for each `step` draws."""
        if isinstance(scenarios, Generated):
            yield from (self._generated(units, scenarios, chunk) for chunk in split(draws, step))
            return
        transform = self.recipe.transform
        at_once = step * max(_EFFECTS_AT_ONCE // (step * units.area_keys.size), 1)
        current, mean = range(0), units.fitted
        for stretch in split(draws, at_once):
            effects = scenarios.effects(stretch, units.area_keys, units.surveyed)
            for chunk in split(stretch, step):
                scenario = np.array(chunk) // scenarios.draws
                if current != range(scenario[0], scenario[-1] + 1):
                    current = range(scenario[0], scenario[-1] + 1)
                    mean = self.recipe.predict(units.x, scenarios.beta[current])
                yield Draws(
                    scenarios.stream("errors"),
                    chunk.start,
                    scenario - current.start,
                    mean,
                    scenarios.sigma[current].astype(np.float32),
                    scenarios.observed_in(current),
                    effects[chunk.start - stretch.start : chunk.stop - stretch.start],
                    transform.code,
                    transform.shift,
                )

    def _generated(self, units: Units, scenarios: Generated, chunk: range) -> Draws:
        assert self.recipe.transform.name == "none"
        welfare = np.asarray(scenarios.welfare(units, self.recipe, chunk), np.float32, order="C")
        observed = scenarios.observed_in(np.array(chunk) // scenarios.draws)
        effects = np.zeros((len(chunk), units.area_keys.size), np.float32)
        return Draws(
            np.uint64(0), chunk.start, np.arange(len(chunk)), welfare, effects[:, 0].copy(),
            observed, effects, codes.IDENTITY, 0.0,
        )  # fmt: skip

    def _grid(self) -> tuple[float, float]:
        """The centre and scale of welfare's histogram, on the model's scale."""
        return float(self.recipe.centre @ self.recipe.beta), 2 * self.recipe.spread

    def _bin_widths(self) -> Array:
        centre, scale = self._grid()
        welfare = np.diff(self.recipe.transform.inverse(centre + scale * bin_edges()))
        poor = np.diff(POOR_SCALE * bin_edges())
        widths = [welfare if line < 0 else poor for line in self.statistics.channels]
        return np.array(widths).reshape(-1, BINS)

    def _read_sorted(self, packed: Array, starts: Array, lengths: Array) -> Array:
        ranks = read_sorted(packed, starts, lengths, self.ranks())
        customs = np.empty((*ranks.shape[:2], len(self.statistics.customs)))
        for domain, draw, place in np.ndindex(customs.shape):
            function = self.statistics.customs[place][0].function
            values = packed[draw, 0, starts[domain] : starts[domain] + lengths[domain]]
            try:
                customs[domain, draw, place] = function(*unpack(values))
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
        self.length = np.where(is_exact, served.seen, 0).astype(np.int64)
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
