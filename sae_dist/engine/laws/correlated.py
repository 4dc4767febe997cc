"""A second outcome of the same households, whose draws follow the first's."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.population.rows import Recipe
from sae_dist.engine.population.units import Units
from sae_dist.kernels.random import normals
from sae_dist.support.arrays import Array


@dataclass(frozen=True, kw_only=True)
class Correlated(Scenarios):
    """Each standard normal is rho times the first outcome's, plus sqrt(1 - rho^2) times its own."""

    first_purpose: str
    error_correlation: Array  # (scenarios,), of subareas' effects too
    area_correlation: Array  # (scenarios, surveyed areas)
    unsurveyed_correlation: Array  # (scenarios,)

    def restricted(self, areas: Array, rows: Array) -> Self:
        own = self.area_correlation[:, areas]
        return replace(super().restricted(areas, rows), area_correlation=own)

    def area_normals(self, draws: range, keys: Array, surveyed: Array) -> Array:
        scenarios = np.array(draws) // self.draws
        rho = np.repeat(self.unsurveyed_correlation[scenarios, None], keys.size, axis=1)
        rho[:, surveyed] = self.area_correlation[scenarios]
        return _mix(rho, *(each.standard_effects(draws, keys) for each in self._both()))

    def subarea_normals(self, draws: range, keys: Array) -> Array:
        both = (Scenarios.subarea_normals(each, draws, keys) for each in self._both())
        return _mix(self._of_errors(draws), *both)

    def errors(self, draws: range, units: Units, recipe: Recipe) -> Array:
        place = units.row_keys(), np.array(units.position, np.uint32), draws.start, len(draws)
        both = (normals(each.stream("errors"), *place) for each in self._both())
        return _mix(self._of_errors(draws), *both)

    def _both(self) -> tuple[Scenarios, Scenarios]:
        return replace(self, purpose=self.first_purpose), self

    def _of_errors(self, draws: range) -> Array:
        return self.error_correlation[np.array(draws) // self.draws, None].astype(np.float32)


def _mix(rho: Array, first: Array, own: Array) -> Array:
    first *= rho
    own *= np.sqrt(1 - rho**2)
    return np.add(first, own, out=own)
