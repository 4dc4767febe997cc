"""Errors from a mixture of normals, with whatever else sets an area's households apart."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, final

import numpy as np

from sae_dist.engine.laws.effects import NormalEffects
from sae_dist.engine.laws.errors import ScaledErrors
from sae_dist.engine.laws.law import Households
from sae_dist.engine.laws.streams import Streams
from sae_dist.engine.population.units import EffectGroups
from sae_dist.kernels.mixture import TABLE_END, MixtureDraws, mixture_errors
from sae_dist.models.adaptive.mixture import Mixture
from sae_dist.support.arrays import Array

_TABLE = np.linspace(-TABLE_END, TABLE_END, 2048)


@dataclass(frozen=True)
class ClusterEffects:
    """Those of the census's clusters, none of which is matched with the survey's."""

    sds: Array  # (scenarios, 2): of the effect, and of the log spread
    # If the census names no clusters, every so many households of an area in turn make one.
    assumed_size: int


@final
@dataclass(frozen=True)
class MixtureErrors(ScaledErrors):
    """b + tilt (index - centre) + sigma k exp(a) e, with b the cluster's effect.

    a adds the cluster's log spread to `spreads`. The index is that of the spec's `bending`.
    """

    mixtures: Mixture  # of e, one for each scenario
    clusters: ClusterEffects | None = None
    spreads: NormalEffects | None = None
    tilts: NormalEffects | None = None
    centres: NormalEffects | None = None  # one scenario, of which only the means count

    def restricted(self, areas: Array, rows: Array) -> Self:
        return self._with_each(lambda effects: effects.restricted(areas, rows))

    def in_areas(self, keys: Array, region_keys: Array) -> Self:
        return self._with_each(lambda effects: effects.in_areas(keys, region_keys))

    def _with_each(self, change: Callable[[NormalEffects], NormalEffects]) -> Self:
        own = self.spreads, self.tilts, self.centres
        spreads, tilts, centres = (each and change(each) for each in own)
        return replace(self, spreads=spreads, tilts=tilts, centres=centres)

    def signature(self, scenarios: range) -> Array:
        return self.sigma[scenarios] + self.mixtures.sds[scenarios].sum(axis=1)

    def cluster_sds(self, scenarios: range) -> Array:
        return self.clusters.sds[scenarios] if self.clusters else np.zeros((len(scenarios), 2))

    def centres_of(self, groups: EffectGroups) -> Array:
        return moments_of(self.centres, range(1), groups)[0][0]

    def drawn_by_group(self, streams: Streams, draws: range, groups: EffectGroups) -> list[Array]:
        """The log spreads and the tilts, each shaped (draws, groups)."""
        return [
            own.draw(replace(streams, purpose=f"{streams.purpose}/{name}"), draws, groups)
            if own
            else np.zeros((len(draws), groups.area.size))
            for name, own in (("spreads", self.spreads), ("tilts", self.tilts))
        ]

    def draw(self, households: Households) -> Array:
        units, streams, draws = households.units, households.streams, households.draws
        numbers, (keys, positions) = streams.scenario_of(draws), households.places
        scenarios, groups = range(numbers[0], numbers[-1] + 1), units.groups
        arrays = (
            [self.mixtures.take(r).quantiles(_TABLE) for r in scenarios],
            self.sigma[scenarios],
            households.k,
            self.cluster_sds(scenarios),
            *self.drawn_by_group(streams, draws, groups),
            self.centres_of(groups),
        )
        law = MixtureDraws(
            np.array([streams.stream(part) for part in ("errors", "clusters", "cluster spreads")]),
            draws.start,
            numbers - numbers[0],
            *(np.require(each, np.float32, ["C", "W"]) for each in arrays),
        )
        clusters = units.cluster
        if clusters is None:
            clusters = positions // self.clusters.assumed_size if self.clusters else positions[:0]
        tiling, index = units.tiling(units.segments.domains), np.array(units.x[-1])
        return mixture_errors(tiling, law, keys, positions, np.array(clusters, np.uint32), index)


def moments_of(
    effects: NormalEffects | None, scenarios: range, groups: EffectGroups
) -> tuple[Array, Array]:
    """As `NormalEffects.moments`, and 0 where there are none."""
    none = np.zeros((len(scenarios), groups.area.size))
    return effects.moments(scenarios, groups) if effects else (none, none)
