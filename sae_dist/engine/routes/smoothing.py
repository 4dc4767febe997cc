"""The route that gets a large domain's Gini, quantiles and QSR from its cells."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.laws.source import split
from sae_dist.engine.population.cells import Cells
from sae_dist.engine.population.units import Units
from sae_dist.engine.routes.integration import normal_law
from sae_dist.engine.routes.route import Chunk, Route, Served
from sae_dist.engine.routes.summaries import Summary
from sae_dist.kernels.inverse import back_transform
from sae_dist.kernels.random import QUAD
from sae_dist.kernels.ranks import read_masses
from sae_dist.kernels.smooth import Grid, Noise, add_distributions
from sae_dist.support.arrays import Array

_CALL_BYTES = 8 * 2**20


@dataclass(frozen=True)
class Smoothing(Route):
    name = "smooth"
    grid: Grid
    size: int
    # An expectation includes the small bias of a finite census, by opposite pairs of its noise.
    finite_expectation: bool

    @property
    def on_cells(self) -> bool:
        return True

    @property
    def identity(self) -> tuple[object, ...]:
        return *super().identity, self.size

    def summary_bytes(self, domains: Array) -> Array:
        return np.full(domains.size, 8 * self.size)

    def chunks(
        self, units: Units, served: Served, scenarios: Scenarios, draws: range
    ) -> Iterator[Chunk]:
        assert isinstance(units, Cells)
        tiling, keys = units.tiling(served.of_segment), units.segment_keys()
        sharing = 1 if scenarios.realised else 2 * self.finite_expectation
        step = QUAD * max(_CALL_BYTES // (8 * self.size * served.ids.size * QUAD), 1)
        buffer = np.zeros(served.ids.size * step * self.size)
        for chunk in split(draws, step):
            scenario = np.array(chunk) // scenarios.draws
            law = normal_law(self, units, scenarios, range(scenario[0], scenario[-1] + 1))
            shape = (served.ids.size, len(chunk), self.size)
            masses = buffer[: math.prod(shape)].reshape(shape)
            extents = add_distributions(
                tiling,
                units.segments.start,
                units.weight,
                units.squared_weight,
                law._replace(effect=scenarios.engine_effects(chunk, units)),
                scenario - scenario[0],
                self.grid,
                Noise(sharing, scenarios.stream("cells"), chunk.start, keys),
                masses,
            )
            parts = [{"bins": part} for part in masses[~served.whole]]
            yield Chunk(chunk, self._read(masses, extents, scenarios, chunk)[served.whole], parts)

    def read(self, summary: Summary, scenarios: Scenarios, draws: range) -> Array:
        assert summary.bins is not None
        extents = np.tile([0, self.size], (1, len(summary.bins), 1))
        return self._read(np.array(summary.bins[None]), extents, scenarios, draws)[0]

    def _read(self, masses: Array, extents: Array, scenarios: Scenarios, draws: range) -> Array:
        halves = self.grid.origin + self.grid.step * (np.arange(2 * self.size + 1) - 1) / 2
        numbers = np.array(draws) // scenarios.draws
        inverse = scenarios.frames_in(range(numbers[0], numbers[-1] + 1)).inverse
        welfare = back_transform(inverse, halves.astype(np.float32)).astype(float)
        edges, middles = welfare[:, ::2], welfare[:, 1::2]
        means = (edges[:, :-1] + 4 * middles + edges[:, 1:]) / 6
        widths = np.maximum(np.diff(edges), 1e-30)
        rows = numbers - numbers[0]
        ranks = read_masses(masses, extents, means[rows], widths[rows], self.ranks())
        return self.statistics.combine(ranks)
