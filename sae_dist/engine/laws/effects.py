"""Effects of regions, areas and subareas: normal, known, or resampled from the survey's."""

from collections.abc import Callable, Iterable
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
        return _terms_at(self, scenarios, keys)


@dataclass(frozen=True)
class RegionEffects:
    """One level of regions, whose effects are conditioned on those above as `SubareaEffects` are.

    All areas of a region get the same draw of it, in whichever partition they lie.
    """

    unsurveyed_sd: Array  # (scenarios,)
    keys: Array  # (surveyed regions,)
    terms: Array  # (3, scenarios, surveyed regions): gamma, residual, sd

    @classmethod
    def unconditional(cls, sd: Array) -> Self:
        return cls(sd, np.zeros(0, np.uint64), np.zeros((3, sd.size, 0)))

    def take(self, regions: Array) -> Self:
        return replace(self, keys=self.keys[regions], terms=self.terms[..., regions])

    def at(self, scenarios: Array | range, keys: Array) -> Array:
        """gamma, residual and sd, shaped (3, scenarios, keys)."""
        return _terms_at(self, scenarios, keys)


@dataclass(frozen=True)
class AreaMeans:
    """What is expected of the census's areas before any survey: a linear function of their own."""

    keys: Array  # (areas,)
    columns: Array  # (areas, terms)
    coefficients: Array  # (scenarios, terms)

    def of(self, keys: Array) -> Self:
        own = np.isin(self.keys, keys)
        return replace(self, keys=self.keys[own], columns=self.columns[own])

    def at(self, scenarios: Array | range, groups: EffectGroups) -> Array:
        """Shaped (scenarios, groups)."""
        (found, place), own = _find(groups.area_keys, self.keys), self.coefficients[scenarios]
        means = np.zeros((len(own), found.size))
        means[:, found] = np.einsum("st,at->sa", own, self.columns[place])
        return means[:, groups.area]

    def reach(self) -> Array:
        return np.array([np.abs(self.columns @ own).max() for own in self.coefficients])


def _terms_at(own: SubareaEffects | RegionEffects, scenarios: Array | range, keys: Array) -> Array:
    result = np.zeros((3, len(scenarios), keys.size), np.float32)
    result[2] = own.unsurveyed_sd[scenarios, None]
    found, place = _find(keys, own.keys)
    result[..., found] = own.terms[:, scenarios][..., place]
    return result


def _find(keys: Array, known: Array) -> tuple[Array, Array]:
    """Which of the keys are known, and the places of those."""
    if not known.size:
        return np.zeros(keys.size, bool), np.zeros(0, int)
    order = np.argsort(known)
    place = order[np.searchsorted(known, keys, sorter=order) % order.size]
    found = known[place] == keys
    return found, place[found]


@dataclass(frozen=True)
class FirstOutcome:
    """How the effects of a second outcome of the same households correlate with the first's."""

    purpose: str  # of the first's streams
    surveyed_areas: Array  # (scenarios, surveyed areas)
    unsurveyed_areas: Array  # (scenarios,), and of unsurveyed regions too
    subareas: Array  # (scenarios,)
    regions: tuple[Array, ...] = ()  # for each `RegionEffects`: (scenarios, its keys)


def correlated(rho: Array, first: str, own: Streams, draw: Callable[[Streams], Array]) -> Array:
    """Standard normals that are rho times those of the purpose `first`, plus some of their own."""
    shared, result = draw(replace(own, purpose=first)), draw(own)
    shared *= rho
    result *= np.sqrt(1 - rho**2)
    return np.add(shared, result, out=result)


@final
@dataclass(frozen=True)
class NormalEffects(Effects):
    """A surveyed area's is N(mean, sd^2), and another's N(0, unsurveyed_sd^2).

    With regions whose effects add up to R, an area has R as well, but a surveyed one only
    (1 - gamma) R, since its own survey has seen the rest.
    """

    mean: Array  # (scenarios, surveyed areas)
    sd: Array
    unsurveyed_sd: Array  # (scenarios,)
    subareas: SubareaEffects | None = None
    first: FirstOutcome | None = None
    regions: tuple[RegionEffects, ...] = ()  # from coarse to fine
    gamma: Array | None = None  # (scenarios, surveyed areas); None is 0
    means: AreaMeans | None = None  # added to all the rest

    @classmethod
    def unconditional(
        cls,
        sd: Array,
        areas: int,
        subarea_sd: Array | None = None,
        region_sds: Iterable[Array] = (),
    ) -> Self:
        """Those that know nothing of the survey's `areas`."""
        mean, own = np.broadcast_arrays(np.zeros(areas, "f4"), sd[:, None].astype("f4"))
        subareas = None if subarea_sd is None else SubareaEffects.unconditional(subarea_sd)
        regions = tuple(map(RegionEffects.unconditional, region_sds))
        return cls(mean, own, sd, subareas, regions=regions)

    def restricted(self, areas: Array, rows: Array) -> Self:
        first = self.first
        return replace(
            self,
            mean=self.mean[:, areas],
            sd=self.sd[:, areas],
            subareas=self.subareas and self.subareas.restricted(areas),
            first=first and replace(first, surveyed_areas=first.surveyed_areas[:, areas]),
            gamma=None if self.gamma is None else self.gamma[:, areas],
        )

    def in_areas(self, keys: Array, region_keys: Array) -> Self:
        own, first = [np.isin(level.keys, region_keys) for level in self.regions], self.first
        if first is not None:
            rho = tuple(each[:, kept] for each, kept in zip(first.regions, own, strict=True))
            first = replace(first, regions=rho)
        regions = tuple(map(RegionEffects.take, self.regions, own))
        return replace(self, regions=regions, first=first, means=self.means and self.means.of(keys))

    def signature(self, scenarios: range) -> Array:
        of_regions = sum(level.unsurveyed_sd[scenarios] for level in self.regions)
        return self.unsurveyed_sd[scenarios] + of_regions

    def draw(self, streams: Streams, draws: range, groups: EffectGroups) -> Array:
        scenarios, keys = streams.scenario_of(draws), groups.subarea_keys
        mean, sd = self._of_areas(scenarios, groups)
        effects = mean + sd * self._area_normals(streams, draws, groups)
        if self.regions:
            effects += self._kept(scenarios, groups) * self._draw_regions(streams, draws, groups)
        effects = effects[:, groups.area]
        if self.subareas is not None and keys is not None:
            gamma, residual, own_sd = self.subareas.at(scenarios, keys)
            effects += gamma * (residual - effects)
            effects += own_sd * self._subarea_normals(streams, draws, keys)
        return effects + self.means.at(scenarios, groups) if self.means else effects

    def moments(self, scenarios: range, groups: EffectGroups) -> tuple[Array, Array]:
        """The mean and variance of each group's whole effect, shaped (scenarios, groups)."""
        mean, sd = self._of_areas(scenarios, groups)
        variance = sd**2
        if self.regions:
            above, kept = (np.zeros(1), np.zeros(1)), self._kept(scenarios, groups)
            for level, keys in zip(self.regions, groups.region_keys, strict=True):
                above = _moments_below(*above, level.at(scenarios, keys))
            mean, variance = mean + kept * above[0], variance + kept**2 * above[1]
        mean, variance = mean[:, groups.area], variance[:, groups.area]
        if self.subareas is not None and groups.subarea_keys is not None:
            terms = self.subareas.at(scenarios, groups.subarea_keys)
            mean, variance = _moments_below(mean, variance, terms)
        return mean + self.means.at(scenarios, groups) if self.means else mean, variance

    def reach(self) -> Array:
        """By scenario, a bound that no area's effect will pass, with those of its regions."""
        bound = np.zeros((self.unsurveyed_sd.size, 1))
        for level in self.regions:
            gamma, residual, sd = level.terms
            surveyed = (1 - gamma) * bound + gamma * abs(residual) + 6 * sd
            others = bound + 6 * level.unsurveyed_sd[:, None]
            bound = np.hstack([surveyed, others]).max(axis=1, keepdims=True)
        kept = bound if self.gamma is None else (1 - self.gamma) * bound
        surveyed = (abs(self.mean) + 6 * self.sd + kept).max(axis=1)
        reach = np.maximum(6 * self.unsurveyed_sd + bound[:, 0], surveyed)
        return reach + self.means.reach() if self.means else reach

    def _of_areas(self, scenarios: Array | range, groups: EffectGroups) -> tuple[Array, Array]:
        mean = by_area(self.mean[scenarios], np.zeros(len(scenarios)), groups)
        return mean, by_area(self.sd[scenarios], self.unsurveyed_sd[scenarios], groups)

    def _kept(self, scenarios: Array | range, groups: EffectGroups) -> Array:
        """The share of its regions' effects that each area takes."""
        surveyed = 1.0 if self.gamma is None else 1 - self.gamma[scenarios]
        return by_area(surveyed, np.ones(len(scenarios)), groups)

    def _draw_regions(self, streams: Streams, draws: range, groups: EffectGroups) -> Array:
        """The sum of each area's regions' effects, from the top down."""
        scenarios, total = streams.scenario_of(draws), np.zeros((len(draws), groups.area_keys.size))
        for place, (level, keys) in enumerate(zip(self.regions, groups.region_keys, strict=True)):
            distinct, first, of_area = np.unique(keys, return_index=True, return_inverse=True)
            (gamma, residual, sd), above = level.at(scenarios, distinct), total[:, first]
            own = sd * self._region_normals(streams, draws, place, distinct)
            total = (above + gamma * (residual - above) + own)[:, of_area]
        return total

    def _region_normals(self, streams: Streams, draws: range, level: int, keys: Array) -> Array:
        """Regions have keys of their own, so they can be spread over the draws as areas are."""
        if (first := self.first) is None:
            return streams.area_normals(draws, keys)
        scenarios, (found, place) = (
            streams.scenario_of(draws),
            _find(keys, self.regions[level].keys),
        )
        rho = np.repeat(first.unsurveyed_areas[scenarios, None], keys.size, axis=1)
        rho[:, found] = first.regions[level][scenarios][:, place]
        return correlated(rho, first.purpose, streams, lambda s: s.area_normals(draws, keys))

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


def _moments_below(mean: Array, variance: Array, terms: Array) -> tuple[Array, Array]:
    """Those of the sum of the effects, after one more level's."""
    gamma, residual, sd = terms
    return mean + gamma * (residual - mean), (1 - gamma) ** 2 * variance + sd**2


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
