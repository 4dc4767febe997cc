"""Effects of areas and subareas: normal, known, or resampled from the survey's."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, final

import numpy as np
from scipy.special import ndtr

from sae_dist.engine.laws.law import Effects
from sae_dist.engine.laws.streams import Streams
from sae_dist.engine.population.units import EffectGroups
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class SubareaEffects:
    """Given its area's effect u, a surveyed subarea's is N(gamma (residual - u), sd^2)."""

    unsurveyed_sd: Array  # (scenarios,)
    area: Array  # (surveyed subareas,) places among the surveyed areas
    keys: Array  # (surveyed subareas,)
    terms: Array  # (3, scenarios, surveyed subareas): gamma, residual, sd

    @classmethod
    def unconditional(cls, sd: Array) -> Self:
        """Those that know of no survey."""
        return cls(sd, np.zeros(0, int), np.zeros(0, np.uint64), np.zeros((3, sd.size, 0)))

    def restricted(self, areas: Array) -> Self:
        own = np.isin(self.area, areas)
        return replace(self, area=self.area[own], keys=self.keys[own], terms=self.terms[..., own])

    def at(self, scenarios: Array | range, keys: Array) -> Array:
        """gamma, residual and sd, shaped (3, scenarios, keys)."""
        result = np.zeros((3, len(scenarios), keys.size), np.float32)
        result[2] = self.unsurveyed_sd[scenarios, None]
        if self.keys.size:
            order = np.argsort(self.keys)
            place = order[np.searchsorted(self.keys, keys, sorter=order) % order.size]
            found = self.keys[place] == keys
            result[..., found] = self.terms[:, scenarios][..., place[found]]
        return result


@dataclass(frozen=True)
class FirstOutcome:
    """How the effects of a second outcome of the same households correlate with the first's."""

    purpose: str  # of the first's streams
    surveyed_areas: Array  # (scenarios, surveyed areas)
    unsurveyed_areas: Array  # (scenarios,)
    subareas: Array  # (scenarios,)


def correlated(rho: Array, first: str, own: Streams, draw: Callable[[Streams], Array]) -> Array:
    """Standard normals that are rho times those of the purpose `first`, plus some of their own."""
    shared, result = draw(replace(own, purpose=first)), draw(own)
    shared *= rho
    result *= np.sqrt(1 - rho**2)
    return np.add(shared, result, out=result)


@final
@dataclass(frozen=True)
class NormalEffects(Effects):
    """A surveyed area's is N(mean, sd^2), and another's N(0, unsurveyed_sd^2)."""

    mean: Array  # (scenarios, surveyed areas)
    sd: Array
    unsurveyed_sd: Array  # (scenarios,)
    subareas: SubareaEffects | None = None
    first: FirstOutcome | None = None

    @classmethod
    def unconditional(cls, sd: Array, areas: int, subarea_sd: Array | None = None) -> Self:
        """Those that know nothing of the survey's `areas`."""
        mean, own = np.broadcast_arrays(np.zeros(areas, "f4"), sd[:, None].astype("f4"))
        subareas = None if subarea_sd is None else SubareaEffects.unconditional(subarea_sd)
        return cls(mean, own, sd, subareas)

    def restricted(self, areas: Array, rows: Array) -> Self:
        first = self.first
        return replace(
            self,
            mean=self.mean[:, areas],
            sd=self.sd[:, areas],
            subareas=self.subareas and self.subareas.restricted(areas),
            first=first and replace(first, surveyed_areas=first.surveyed_areas[:, areas]),
        )

    def signature(self, scenarios: range) -> Array:
        return self.unsurveyed_sd[scenarios]

    def draw(self, streams: Streams, draws: range, groups: EffectGroups) -> Array:
        scenarios, keys = streams.scenario_of(draws), groups.subarea_keys
        mean, sd = self._of_areas(scenarios, groups)
        effects = (mean + sd * self._area_normals(streams, draws, groups))[:, groups.area]
        if self.subareas is not None and keys is not None:
            gamma, residual, own_sd = self.subareas.at(scenarios, keys)
            effects += gamma * (residual - effects)
            effects += own_sd * self._subarea_normals(streams, draws, keys)
        return effects

    def moments(self, scenarios: range, groups: EffectGroups) -> tuple[Array, Array]:
        """The mean and variance of each group's whole effect, shaped (scenarios, groups)."""
        mean, sd = (each[:, groups.area] for each in self._of_areas(scenarios, groups))
        if self.subareas is None or groups.subarea_keys is None:
            return mean, sd**2
        gamma, residual, own_sd = self.subareas.at(scenarios, groups.subarea_keys)
        return mean + gamma * (residual - mean), (1 - gamma) ** 2 * sd**2 + own_sd**2

    def reach(self) -> Array:
        """By scenario, a bound that no area's effect will pass."""
        return np.maximum(6 * self.unsurveyed_sd, (abs(self.mean) + 6 * self.sd).max(axis=1))

    def _of_areas(self, scenarios: Array | range, groups: EffectGroups) -> tuple[Array, Array]:
        mean = by_area(self.mean[scenarios], np.zeros(len(scenarios)), groups)
        return mean, by_area(self.sd[scenarios], self.unsurveyed_sd[scenarios], groups)

    def _area_normals(self, streams: Streams, draws: range, groups: EffectGroups) -> Array:
        first, keys, own = self.first, groups.area_keys, streams.scenario_of(draws)
        if first is None:
            return streams.area_normals(draws, keys)
        rho = by_area(first.surveyed_areas[own], first.unsurveyed_areas[own], groups)
        return correlated(rho, first.purpose, streams, lambda s: s.area_normals(draws, keys))

    def _subarea_normals(self, streams: Streams, draws: range, keys: Array) -> Array:
        if (first := self.first) is None:
            return streams.subarea_normals(draws, keys)
        rho = first.subareas[streams.scenario_of(draws), None].astype(np.float32)
        return correlated(rho, first.purpose, streams, lambda s: s.subarea_normals(draws, keys))


@dataclass(frozen=True)
class KnownEffects(Effects):
    """An area with no survey has none, and without `values` no area has."""

    values: Array | None = None  # (scenarios, surveyed areas)

    def restricted(self, areas: Array, rows: Array) -> Self:
        return self if self.values is None else replace(self, values=self.values[:, areas])

    def draw(self, streams: Streams, draws: range, groups: EffectGroups) -> Array:
        own = 0.0 if self.values is None else self.values[streams.scenario_of(draws)]
        return by_area(own, np.zeros(len(draws)), groups)[:, groups.area]


@dataclass(frozen=True)
class ResampledEffects(Effects):
    """In each draw, a group of the census takes the effect of one of the survey's clusters."""

    sd: Array  # (scenarios,)
    standardised: Array  # (survey clusters,)

    def signature(self, scenarios: range) -> Array:
        return self.sd[scenarios]

    def draw(self, streams: Streams, draws: range, groups: EffectGroups) -> Array:
        donors = donor_clusters(streams, draws, groups, self.standardised.size)
        return self.standardised[donors] * self.sd[streams.scenario_of(draws), None]


def donor_clusters(streams: Streams, draws: range, groups: EffectGroups, count: int) -> Array:
    """Shaped (draws, groups). Effects and errors that both ask get the same."""
    keys = groups.area_keys if groups.subarea_keys is None else groups.subarea_keys
    uniform = ndtr(streams.area_normals(draws, keys))
    return np.minimum((uniform * count).astype(np.int64), count - 1)


def by_area(surveyed: Array | float, others: Array, groups: EffectGroups) -> Array:
    """(scenarios, areas), from the surveyed areas' own values and one for the others."""
    result = np.repeat(others[:, None], groups.surveyed.size, axis=1)
    result[:, groups.surveyed] = surveyed
    return result
