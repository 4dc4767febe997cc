"""The route that gets a large domain's Gini, quantiles and QSR from its cells."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sae_dist.arrays import Array
from sae_dist.engine.cells import Cells
from sae_dist.engine.integration import normal_law
from sae_dist.engine.route import Chunk, Route, Served, split
from sae_dist.engine.scenarios import Scenarios
from sae_dist.engine.summaries import Summary
from sae_dist.engine.units import Units
from sae_dist.kernels.ranks import read_masses
from sae_dist.kernels.smooth import Grid, Noise, add_distributions

_CALL_BYTES = 8 * 2**20


@dataclass(frozen=True)
class Smoothing(Route):
    name = "smooth"
    grid: Grid
    size: int

    @property
    def on_cells(self) -> bool:
        return True

    def summary_bytes(self, domains: Array) -> Array:
        return np.full(domains.size, 8 * self.size)

    def chunks(
        self, units: Units, served: Served, scenarios: Scenarios, draws: range
    ) -> Iterator[Chunk]:
        assert isinstance(units, Cells)
        tiling, keys, each = units.tiling(served.of_segment), units.segment_keys(), scenarios.draws
        step = max(_CALL_BYTES // (8 * self.size * served.ids.size * each), 1)
        for chunk in split(range(draws.start // each, -(-draws.stop // each)), step):
            here = range(chunk.start * each, chunk.stop * each)
            masses = np.zeros((served.ids.size, len(here), self.size))
            add_distributions(
                tiling,
                units.segments.start,
                units.weight,
                units.squared_weight,
                normal_law(self, units, scenarios, chunk),
                scenarios.effects(here, units.area_keys, units.surveyed),
                self.grid,
                Noise(scenarios.realised, scenarios.stream("cells"), chunk.start, keys),
                masses,
            )
            wanted = range(max(here.start, draws.start), min(here.stop, draws.stop))
            kept = slice(wanted.start - here.start, wanted.stop - here.start)
            parts = [{"bins": masses[domain, kept]} for domain in np.flatnonzero(~served.whole)]
            yield Chunk(wanted, self._read(masses)[served.whole, kept], parts)

    def read(self, summary: Summary) -> Array:
        assert summary.bins is not None
        return self._read(summary.bins[None])[0]

    def _read(self, masses: Array) -> Array:
        halves = self.grid.origin + self.grid.step * (np.arange(2 * self.size + 1) - 1) / 2
        welfare = self.recipe.transform.inverse(halves)
        ranks = read_masses(masses, welfare[1::2].copy(), np.diff(welfare[::2]), self.ranks())
        return self.statistics.combine(ranks)
