"""Scenarios whose cluster effects and errors are resampled from the survey's."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.population.rows import Recipe
from sae_dist.engine.population.units import Units
from sae_dist.kernels.resample import resample
from sae_dist.support.arrays import Array


@dataclass(frozen=True, kw_only=True)
class Resampled(Scenarios):
    """In each draw, a census cluster takes a survey cluster's effect and errors from its pool.

    The census's clusters are its subareas if it has any, and otherwise its areas.
    """

    cluster_effects: Array  # (survey clusters,)
    residuals: Array  # of variance 1
    pools: Array  # (survey clusters, 2): the first of `residuals`, and how many

    def effects(self, draws: range, units: Units) -> Array:
        return self.cluster_effects[self._donors(draws, units)]

    def errors(self, draws: range, units: Units, recipe: Recipe) -> Array:
        return resample(
            units.tiling(units.segments.domains),
            np.array(self.residuals, np.float32),
            np.array(self.pools, np.uint32)[self._donors(draws, units)],
            self.stream("errors"),
            draws.start,
            units.row_keys(),
            np.array(units.position, np.uint32),
        )

    def _donors(self, draws: range, units: Units) -> Array:
        """Shaped (draws, groups)."""
        keys = units.segments.subarea if units.has_subareas else units.area_keys
        count, uniform = self.cluster_effects.size, ndtr(self.standard_effects(draws, keys))
        return np.minimum((uniform * count).astype(np.int64), count - 1)
