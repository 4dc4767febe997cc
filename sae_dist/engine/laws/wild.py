"""Scenarios whose errors are the survey's own residuals (Rojas-Perilla et al. 2020)."""

from dataclasses import dataclass

import numpy as np

from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.population.rows import Recipe
from sae_dist.engine.population.units import Units
from sae_dist.kernels.donors import Donors, donate
from sae_dist.support.arrays import Array

_CELLS = 8192


@dataclass(frozen=True, kw_only=True)
class Wild(Scenarios):
    donors: Donors

    def errors(self, draws: range, units: Units, recipe: Recipe) -> Array:
        group = np.arange(units.group_area.size) if units.has_subareas else units.segments.area
        low, step, ranges, residuals = self.donors
        return donate(
            Donors(low, step, np.array(ranges), np.array(residuals)),
            self.stream("donors"),
            draws.start,
            units.row_keys(),
            np.array(units.position, np.uint32),
            np.array(units.fitted),
            np.repeat(group.astype(np.int32), units.segments.length),
            self.engine_effects(draws, units),
        )


def arrange_donors(fitted: Array, residuals: Array) -> Donors:
    """`fitted` is on the engine's scale. A cell with no donor takes the nearest cell's."""
    order = np.argsort(fitted, kind="stable")
    low, step = float(fitted.min()), float(np.ptp(fitted) / (_CELLS - 1)) or 1.0
    cells, first, count = np.unique(
        np.rint((fitted[order] - low) / step), return_index=True, return_counts=True
    )
    nearest = np.searchsorted((cells[1:] + cells[:-1]) / 2, np.arange(_CELLS))
    ranges = np.column_stack([first, count])[nearest].astype(np.uint32)
    return Donors(low - step / 2, step, ranges, residuals[order].astype(np.float32))
