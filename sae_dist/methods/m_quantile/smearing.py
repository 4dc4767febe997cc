"""Welfare as an area's own line plus the survey's residuals, and the route that sums over them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sae_dist.engine.laws.generated import Generated
from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.laws.source import split
from sae_dist.engine.population.cells import Cells
from sae_dist.engine.population.rows import Recipe
from sae_dist.engine.population.units import Units
from sae_dist.engine.routes.expected import ExpectedSums
from sae_dist.engine.routes.route import Chunk, Served
from sae_dist.indicators.definitions import Average, Indicator
from sae_dist.kernels.random import normals
from sae_dist.kernels.smear import Donors, predict_by_area, resample, smear
from sae_dist.models.m_quantile import interpolate
from sae_dist.support import codes
from sae_dist.support.arrays import Array

_FGT = (codes.POOR, codes.GAP, codes.SQUARED_GAP)
_VALUES_AT_ONCE = 1_000_000


@dataclass(frozen=True, kw_only=True)
class Smeared(Generated):
    """Unit i of area d has welfare x_i'beta(order_d) + the area's effect + a donor's residual.

    An area with no survey has the order 0.5. Donors are shaped (scenarios or 1, 2, donors): the
    residuals in ascending order, and their cumulated shares of the weight.
    """

    fitted_orders: Array
    coefficients: Array  # (scenarios, fitted orders, terms)
    orders: Array  # (scenarios, surveyed areas)
    own: Array  # the donors of each surveyed area in turn
    own_count: Array  # (surveyed areas,); an area with none takes the pooled donors
    pooled: Array
    # What the mean adds to the predictions: (scenarios, surveyed areas + 1), the others' last.
    mean_residual: Array

    def restricted(self, areas: Array, rows: Array) -> Self:
        count = self.own_count[areas]
        skipped = np.cumsum(self.own_count)[areas] - np.cumsum(count)
        return replace(
            super().restricted(areas, rows),
            orders=self.orders[:, areas],
            own=self.own[..., np.arange(count.sum()) + np.repeat(skipped, count)],
            own_count=count,
            mean_residual=self.mean_residual[:, np.append(areas, -1)],
        )

    def welfare(self, units: Units, recipe: Recipe, draws: range) -> Array:
        scenario, segments = np.array(draws) // self.draws, units.segments
        scenarios = range(scenario[0], scenario[-1] + 1)
        return resample(
            self.stream("donors"),
            units.area_keys[segments.area],
            np.array(units.position, np.uint32),
            draws.start,
            scenario - scenarios.start,
            self.predictions(units, recipe, scenarios),
            segments.start,
            self.donors(units, scenarios),
        )

    def predictions(self, units: Units, recipe: Recipe, scenarios: range) -> Array:
        """Shaped (scenarios, rows)."""
        orders = np.full((len(scenarios), units.surveyed.size), 0.5)
        orders[:, units.surveyed] = self.orders[scenarios]
        beta = interpolate(self.fitted_orders, self.coefficients[scenarios], orders)
        slopes, offset = recipe.conditioning.coefficients(beta)
        if self.realised:
            offset += self.effects(scenarios, units)
        area = np.array(units.segments.area, np.int64)
        arrays = (units.x, units.segments.start, area, slopes, offset)
        return predict_by_area(*(np.require(array, requirements=["C", "W"]) for array in arrays))

    def donors(self, units: Units, scenarios: range) -> Donors:
        """The areas' groups, then the pooled one, then a residual of 0 for observed households."""
        rows = scenarios if len(self.pooled) > 1 else [0]
        nothing = np.broadcast_to([[0.0], [1.0]], (len(rows), 2, 1))
        both = np.concatenate([self.own[rows], self.pooled[rows], nothing], axis=-1)
        count = np.append(self.own_count, [self.pooled.shape[-1], 1])
        group = self.area_places(units)
        group[count[group] == 0] = count.size - 2
        if self.observed is not None:
            group[units.segments.linked] = count.size - 1
        return Donors(both[:, 0].copy(), both[:, 1].copy(), np.append(0, np.cumsum(count)), group)

    def area_places(self, units: Units) -> Array:
        """Each segment's place among the surveyed areas, or the one after them."""
        places = np.where(units.surveyed, np.cumsum(units.surveyed) - 1, self.own_count.size)
        return places[units.segments.area]


def can_be_smeared(indicator: Indicator) -> bool:
    first = indicator.statistics[0]
    return indicator.linear and isinstance(first, Average) and first.kind in (codes.WELFARE, *_FGT)


@dataclass(frozen=True)
class Smearing(ExpectedSums):
    """The mean and FGT0-2, with no Monte Carlo error.

    A realised census is their expectation plus normal noise of the right variance.
    """

    name = "smear"

    def chunks(
        self, units: Units, served: Served, scenarios: Scenarios, draws: range
    ) -> Iterator[Chunk]:
        assert isinstance(scenarios, Smeared)
        width = units.weight.size + units.surveyed.size * len(units.x) + scenarios.own.shape[-1]
        for chunk in split(draws, max(_VALUES_AT_ONCE // width, 1)):
            yield self.chunk_of(chunk, self._totals(units, scenarios, chunk), served)

    def _totals(self, units: Units, scenarios: Smeared, chunk: range) -> Array:
        """Shaped (segments, scenarios, statistics)."""
        segments, donors = units.segments, scenarios.donors(units, chunk)
        predicted, drawn = scenarios.predictions(units, self.recipe, chunk), ~segments.linked
        if scenarios.observed is None:
            drawn = np.ones_like(drawn)
        else:
            linked = np.flatnonzero(units.link >= 0)
            predicted[:, linked] = scenarios.observed_in(chunk)[:, units.link[linked]]
        weight, squared = (np.array(w, np.float32) for w in (units.weight, units.squared_weight))
        lines = np.array(segments.lines, np.float32, order="C")
        fgt, fgt_variance = smear(predicted, weight, squared, segments.start, lines, donors)

        added = scenarios.mean_residual[chunk][:, scenarios.area_places(units)]
        welfare = np.add.reduceat(predicted * units.weight, segments.start[:-1], axis=1)
        welfare += added * drawn * units.by_segment(units.weight)
        if scenarios.realised:
            assert isinstance(units, Cells)
            keys, nowhere = units.segment_keys(), np.zeros(drawn.size, np.uint32)
            noise = drawn * normals(scenarios.stream("cells"), keys, nowhere, chunk[0], len(chunk))
            variance = scenarios.pooled[0, 0].var() * units.by_segment(units.squared_weight)
            welfare += noise * np.sqrt(variance)
            fgt -= noise.T[..., None, None] * np.sqrt(np.maximum(fgt_variance, 0))
        columns = [
            welfare.T if line < 0 else fgt[:, :, line, _FGT.index(average.kind)]
            for average, line in self.statistics.averages
        ]
        return np.stack(columns, axis=-1)
