"""Welfare as an area's own line, plus one of the survey's residuals."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sae_dist.engine import Errors, Frames, Households, Mean, ReadSpec, Units, by_area
from sae_dist.kernels.smear import DonorGroups, pick_residuals, predict_by_area
from sae_dist.models.m_quantile import interpolate
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class AreaLineMean(Mean):
    """x'beta(order), in welfare's own units. An area with no survey has the order 0.5."""

    fitted_orders: Array
    coefficients: Array  # (scenarios, fitted orders, terms)
    orders: Array  # (scenarios, surveyed areas)

    def __len__(self) -> int:
        return len(self.orders)

    def restricted(self, areas: Array, rows: Array) -> Self:
        return replace(self, orders=self.orders[:, areas])

    def of_census(self, scenarios: range, units: Units, spec: ReadSpec, frames: Frames) -> Array:
        orders = by_area(self.orders[scenarios], np.full(len(scenarios), 0.5), units.groups)
        beta = interpolate(self.fitted_orders, self.coefficients[scenarios], orders)
        area = np.array(units.segments.area, np.int64)
        arrays = (units.x, units.segments.start, area, *spec.conditioning.coefficients(beta))
        return predict_by_area(*(np.require(array, requirements=["C", "W"]) for array in arrays))


@dataclass(frozen=True)
class DonorErrors(Errors):
    """Donors are shaped (scenarios or 1, 2, donors): the residuals in ascending order, and their
    cumulated shares of the weight."""

    own: Array  # the donors of each surveyed area in turn
    own_count: Array  # (surveyed areas,); an area with none takes the pooled donors
    pooled: Array
    # What the mean adds to the predictions: (scenarios, surveyed areas + 1), the others' last.
    mean_residual: Array

    def restricted(self, areas: Array, rows: Array) -> Self:
        count = self.own_count[areas]
        skipped = np.cumsum(self.own_count)[areas] - np.cumsum(count)
        own = self.own[..., np.arange(count.sum()) + np.repeat(skipped, count)]
        return type(self)(own, count, self.pooled, self.mean_residual[:, np.append(areas, -1)])

    def draw(self, households: Households) -> Array:
        units, scenario = households.units, households.streams.scenario_of(households.draws)
        return pick_residuals(
            households.streams.stream("donors"),
            units.area_keys[units.segments.area],
            np.array(units.position, np.uint32),
            households.draws.start,
            scenario - scenario[0],
            units.segments.start,
            self.donors(units, range(scenario[0], scenario[-1] + 1)),
        )

    def donors(self, units: Units, scenarios: range) -> DonorGroups:
        """The areas' groups, then the pooled one, then a residual of 0 for observed households."""
        rows = scenarios if len(self.pooled) > 1 else [0]
        nothing = np.broadcast_to([[0.0], [1.0]], (len(rows), 2, 1))
        both = np.concatenate([self.own[rows], self.pooled[rows], nothing], axis=-1)
        count = np.append(self.own_count, [self.pooled.shape[-1], 1])
        group = self.area_places(units)
        group[count[group] == 0] = count.size - 2
        starts = np.append(0, np.cumsum(count))
        return DonorGroups(both[:, 0].copy(), both[:, 1].copy(), starts, group)

    def area_places(self, units: Units) -> Array:
        """Each segment's place among the surveyed areas, or the one after them."""
        places = np.where(units.surveyed, np.cumsum(units.surveyed) - 1, self.own_count.size)
        return places[units.segments.area]
