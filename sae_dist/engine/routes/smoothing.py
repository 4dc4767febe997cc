"""The route that gets a large domain's Gini, quantiles and QSR from its cells."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sae_dist.engine.laws.effects import NormalEffects
from sae_dist.engine.laws.errors import NormalErrors
from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.laws.source import split
from sae_dist.engine.population.cells import Cells
from sae_dist.engine.population.population import Population
from sae_dist.engine.population.units import Units
from sae_dist.engine.routes.normal_rows import has_linear_rows, normal_rows
from sae_dist.engine.routes.planned import Assignment, PlannedRoute
from sae_dist.engine.routes.route import Chunk, LocalDomains
from sae_dist.engine.routes.summaries import Summary
from sae_dist.indicators.definitions import Rank
from sae_dist.indicators.measures import Measure
from sae_dist.kernels.inverse import back_transform
from sae_dist.kernels.random import QUAD
from sae_dist.kernels.ranks import read_masses
from sae_dist.kernels.smooth import POINTS_PER_SD, SPAN, Grid, Noise, add_distributions
from sae_dist.support import codes
from sae_dist.support.arrays import Array

_CALL_BYTES = 8 * 2**20
# Cells serve a domain whose welfare rests on at least this many equal households, so that the
# noise of its distribution is normal.
_LEAST_EFFECTIVE = 300
# With fewer of a domain's households than this in an area, drawing them is quicker than cells.
_LEAST_PER_AREA = 128
# Limits in standard deviations of the errors, which keep the cells' grid short and their curves
# inside their windows.
_WIDEST_REACH, _LARGEST_EFFECT, _LARGEST_SIGMA = 40, 30, 1.4


@dataclass(frozen=True)
class Smoothing(PlannedRoute):
    name, title = "smooth", "distributions from cells"
    grid: Grid
    size: int
    # A lone expectation includes the small bias of a finite census, by opposite pairs of its noise.
    is_single: bool

    @classmethod
    def serves_law(cls, scenarios: Scenarios) -> bool:
        """All of an area's cells need one curve, with no tail heavier than the log-normal."""
        law, effects = scenarios.law, scenarios.law.effects
        is_even = type(effects) is NormalEffects and not (effects.subareas or law.errors.scales)
        return is_even and law.transform.has_light_tail and has_linear_rows(scenarios, NormalErrors)

    @classmethod
    def serves_measure(cls, measure: Measure, population: Population) -> bool:
        """It must rest on the body of the distribution, and not on a few households in a tail."""
        ranks = [s for s in measure.indicator.statistics if isinstance(s, Rank) and not s.uses_line]
        central = [s for s in ranks if s.kind == codes.GINI or 0.05 <= s.share <= 0.95]
        return len(central) == len(measure.indicator.statistics)

    @classmethod
    def serves_domains(cls, population: Population, sets: Sequence[Scenarios]) -> Array:
        gauge, fitted, sizes = population.gauge, population.fitted, population.sizes
        sigma, effect = _largest(sets)
        reach = np.maximum(fitted.highest - gauge.middle, gauge.middle - fitted.lowest)
        return (
            (sigma <= _LARGEST_SIGMA * gauge.sigma and effect <= _LARGEST_EFFECT * gauge.sigma)
            & fitted.rests_on(_LEAST_EFFECTIVE)
            & (sizes.households >= _LEAST_PER_AREA * sizes.areas)
            & (reach <= _WIDEST_REACH * gauge.sigma)
            & ~sizes.mostly_linked
            & (population.spec.subarea is None)
        )

    @classmethod
    def planned(cls, task: Assignment) -> Self:
        gauge, fitted = task.estimands.population.gauge, task.estimands.population.fitted
        step, middle = gauge.sigma / POINTS_PER_SD, gauge.middle
        low = fitted.lowest[task.domains].min() - middle
        high = fitted.highest[task.domains].max() - middle
        # The effects go in whole standard deviations, so that more replicates seldom move the grid.
        effects = math.ceil(_largest(task.sets)[1] / gauge.sigma) * gauge.sigma
        # A quarter more on either side allows for the scenarios' other coefficients.
        margin = SPAN // 2 + 8 + (effects + (high - low) / 4) / step
        first, last = math.floor(low / step - margin), math.ceil(high / step + margin)
        grid, size = Grid(middle + first * step, step), last - first + 1
        return cls._made(task, on_cells=True, grid=grid, size=size, is_single=task.is_single)

    @property
    def identity(self) -> tuple[object, ...]:
        return *super().identity, self.size

    def summary_bytes(self, domains: Array) -> Array:
        return np.full(domains.size, 8 * self.size)

    def chunks(
        self, units: Units, local: LocalDomains, scenarios: Scenarios, draws: range
    ) -> Iterator[Chunk]:
        assert isinstance(units, Cells)
        tiling, keys = units.tiling(local.of_segment), units.segment_keys()
        sharing = 1 if scenarios.realised else 2 * self.is_single
        step = QUAD * max(_CALL_BYTES // (8 * self.size * local.ids.size * QUAD), 1)
        buffer = np.zeros(local.ids.size * step * self.size)
        for chunk in split(draws, step):
            scenario = scenarios.scenario_of(chunk)
            rows = normal_rows(self.gauge, units, scenarios, range(scenario[0], scenario[-1] + 1))
            shape = (local.ids.size, len(chunk), self.size)
            masses = buffer[: math.prod(shape)].reshape(shape)
            extents = add_distributions(
                tiling,
                units.segments.start,
                units.weight,
                units.squared_weight,
                rows._replace(effect=scenarios.law.effects_in(scenarios, chunk, units)),
                scenario - scenario[0],
                self.grid,
                Noise(sharing, scenarios.stream("cells"), chunk.start, keys),
                masses,
            )
            parts = [{"bins": part} for part in masses[~local.whole]]
            yield Chunk(chunk, self._read(masses, extents, scenarios, chunk)[local.whole], parts)

    def read(self, summary: Summary, scenarios: Scenarios, draws: range) -> Array:
        assert summary.bins is not None
        extents = np.tile([0, self.size], (1, len(summary.bins), 1))
        return self._read(np.array(summary.bins[None]), extents, scenarios, draws)[0]

    def _read(self, masses: Array, extents: Array, scenarios: Scenarios, draws: range) -> Array:
        halves = self.grid.origin + self.grid.step * (np.arange(2 * self.size + 1) - 1) / 2
        numbers = scenarios.scenario_of(draws)
        inverse = scenarios.law.transform.take(range(numbers[0], numbers[-1] + 1)).inverse
        welfare = back_transform(inverse, halves.astype(np.float32)).astype(float)
        edges, middles = welfare[:, ::2], welfare[:, 1::2]
        means = (edges[:, :-1] + 4 * middles + edges[:, 1:]) / 6
        widths = np.maximum(np.diff(edges), 1e-30)
        rows = numbers - numbers[0]
        ranks = read_masses(masses, extents, means[rows], widths[rows], self.evaluator.rank_table())
        return self.evaluator.combine(ranks)


def _largest(sets: Sequence[Scenarios]) -> Array:
    """Over all scenarios, in the engine's frame: the errors' sd, and the reach of the effects."""
    found = []
    for each in sets:
        law, every = each.law, range(len(each))
        assert isinstance(law.effects, NormalEffects)
        both = np.array([law.errors.sigma_in(every), law.effects.reach()])
        found.append((both / law.transform.take(every).unit).max(axis=1))
    return np.max(found, axis=0)
