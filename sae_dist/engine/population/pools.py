"""Further domains that are made of whole areas, each counted with a weight of its own.

They are added after the scan, so they change neither the job's own domains nor its checkpoints.
"""

from dataclasses import dataclass, replace

import numpy as np

from sae_dist.engine.population.population import Population, Sizes
from sae_dist.engine.population.totals import by_domain
from sae_dist.engine.population.units import Units
from sae_dist.support.arrays import Array

_LEVEL = "(pools)"


@dataclass(frozen=True)
class Pools:
    of_area: Array  # (areas, levels): each area's pool, numbered from 0, or -1
    factor: Array  # by area: what its households' weights are multiplied by
    first: int  # the number of pool 0 among the domains

    @property
    def count(self) -> int:
        return int(self.of_area.max()) + 1

    def regrouped(self, units: Units) -> Units:
        """The same rows in their pools. One that has none stays in its area."""
        area = units.segments.domains[:, :1]
        pool = self.of_area[area[:, 0]]
        factor = np.repeat(self.factor[area[:, 0]].astype(np.float32), units.segments.length)
        return replace(
            units,
            segments=replace(units.segments, domains=np.where(pool < 0, area, self.first + pool)),
            weight=units.weight * factor,
            squared_weight=units.squared_weight * factor**2,
        )

    def added_to(self, population: Population) -> Population:
        """The population with the pools after its own domains, for the planner."""
        domains, areas, fitted = population.domains, population.of_areas, population.fitted

        def extended(values: Array, combine: np.ufunc = np.add) -> Array:
            pooled = by_domain(values[areas], self.of_area, self.count, combine)
            return np.concatenate([values, pooled.astype(values.dtype)])

        ids, households = [], []
        pieces = population.pieces, population.domain_ids, population.piece_households
        for piece, own, sizes in zip(*pieces, strict=True):
            present = np.flatnonzero(own[: piece.area_rows.size] >= 0)
            pools = self.of_area[own[present]]
            met = np.unique(pools[pools >= 0])
            ids.append(np.append(own, self.first + met))
            households.append(np.append(sizes, by_domain(sizes[present], pools, self.count)[met]))
        whole = replace(
            fitted,
            sums=extended(fitted.sums),
            lowest=extended(fitted.lowest, np.minimum),
            highest=extended(fitted.highest, np.maximum),
        )
        labels = dict(domains.labels)
        labels[_LEVEL] = [(str(pool),) for pool in range(self.count)]
        return replace(
            population,
            domain_ids=ids,
            piece_households=households,
            domains=replace(domains, labels=labels),
            sizes=Sizes(*map(extended, population.sizes)),
            gauged=(population.gauge, whole),
        )
