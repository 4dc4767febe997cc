"""The question that a method puts to the engine."""

from dataclasses import KW_ONLY, dataclass, field, replace
from enum import Enum
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from sae_dist.engine.laws.subareas import SubareaLaw
from sae_dist.engine.population.frames import Frames
from sae_dist.engine.population.rows import Recipe
from sae_dist.engine.population.units import Units
from sae_dist.kernels.national import Distribution
from sae_dist.kernels.random import normals, stream_key
from sae_dist.models.nested_error.fit import ErrorScale
from sae_dist.models.transforms.transform import Transform
from sae_dist.support.arrays import Array

_LEAST_DRAWN = 100


class Sampling(Enum):
    """How the standard normals v of the area effects are spread over a scenario's draws."""

    INDEPENDENT = "independent"
    ANTITHETIC = "antithetic"  # in pairs, v and -v
    STRATIFIED = "stratified"  # a Latin hypercube in each batch, shuffled for each area apart


@dataclass(frozen=True)
class Subsample:
    """In each draw, an area is stood for by as many households as its survey has, or `least`."""

    least: int
    n_survey: Array  # (surveyed areas,)
    # By domain, its households if its level cuts across areas, and otherwise infinity.
    cut_households: Array

    def sizes(self, units: Units) -> tuple[Array, Array]:
        """For each segment, the sample of its area, and whether it is drawn in full instead.

        It is, where a domain would otherwise rest on so few households that it would be biased.
        """
        sizes = np.full(units.surveyed.size, self.least)
        sizes[units.surveyed] = np.maximum(self.n_survey, self.least)
        total = units.area_totals[units.segments.area]
        sizes = np.minimum(sizes[units.segments.area], total)
        smallest = self.cut_households[units.segments.domains].min(axis=1)
        in_full = smallest * sizes < _LEAST_DRAWN * total
        return np.where(in_full, total, sizes), in_full


@dataclass(frozen=True)
class Scenarios:
    """In scenario r, unit i of area d has y = x_i'beta_r + a_rd + s_rd v_d + b + sigma_r k_i e_i.

    v and e are standard normal, and b is the subarea's effect. An area with no survey has a = 0
    and s = `unsurveyed_sd`. For other laws, a subclass overrides `effects` or `errors`.
    """

    beta: Array  # (scenarios, terms)
    sigma: Array  # (scenarios,)
    effect_mean: Array  # a: (scenarios, surveyed areas)
    effect_sd: Array  # s: (scenarios, surveyed areas)
    unsurveyed_sd: Array  # (scenarios,)
    # (scenarios, survey rows): the welfare of census rows linked to the survey. Without it those
    # rows are simulated like the rest.
    observed: Array | None
    seed: int
    purpose: str  # names the random streams: scenarios of different purposes are independent
    # The indicators of one census drawn from each scenario, and not their expectation.
    realised: bool = False
    draws: int = 1
    batches: int = 1  # independent groups of draws, whose spread gives the Monte Carlo error
    sampling: Sampling = Sampling.INDEPENDENT
    _: KW_ONLY
    transforms: tuple[Transform, ...] = ()  # one, or one a scenario, where they are not the fit's
    scales: tuple[ErrorScale, ...] = ()  # one for each scenario; without them k = 1
    subareas: SubareaLaw | None = None
    subsample: Subsample | None = None
    score: "Scenarios | None" = None  # the deprivation score of the same households
    # The engine's own.
    frames: Frames | None = None
    distributions: dict[tuple[int, int], Distribution] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.sigma.size

    def restricted(self, areas: Array, rows: Array) -> Self:
        """The slice for some surveyed areas and survey rows."""
        subsample = self.subsample
        return replace(
            self,
            effect_mean=self.effect_mean[:, areas],
            effect_sd=self.effect_sd[:, areas],
            observed=None if self.observed is None else self.observed[:, rows],
            subareas=self.subareas and self.subareas.restricted(areas),
            subsample=subsample and replace(subsample, n_survey=subsample.n_survey[areas]),
            score=None if self.score is None else self.score.restricted(areas, rows),
        )

    def framed(self, recipe: Recipe) -> Self:
        """With `frames` in place of `transforms`."""
        frames, score = recipe.frames, self.score
        if self.transforms:
            frames = Frames.of(self.transforms, recipe.transform, recipe.median)
        if score is not None:
            own = Frames.of(score.transforms[:1], score.transforms[0], 0.5)
            score = replace(score, frames=own, transforms=())
        return replace(self, frames=frames, transforms=(), score=score)

    def frames_in(self, scenarios: Array | range) -> Frames:
        assert self.frames is not None
        return self.frames.take(scenarios)

    def rows_in(self, scenarios: range, units: Units, recipe: Recipe) -> tuple[Array, Array]:
        """x'beta on the engine's scale, and k (with no columns if it is 1): (scenarios, rows)."""
        mean = recipe.predict(units.x, self.beta[scenarios], self.frames_in(scenarios))
        if not self.scales:
            return mean, np.empty((len(scenarios), 0), np.float32)
        return mean, recipe.error_scales(units.x, [self.scales[r] for r in scenarios])

    def stream(self, part: str) -> np.uint64:
        return stream_key(self.seed, f"{self.purpose}/{part}")

    def slots(self, draws: Array) -> Array:
        """The batch of each draw. Both are numbered on through the scenarios."""
        scenario, draw = np.divmod(draws, self.draws)
        return scenario * self.batches + draw * self.batches // self.draws

    def observed_in(self, scenarios: Array | range) -> Array:
        if self.observed is None:
            return np.empty((len(scenarios), 0), np.float32)
        return np.array(self.observed[scenarios], np.float32, order="C")

    def effect_law(self, scenarios: Array | range, surveyed: Array) -> tuple[Array, Array]:
        """a and s, shaped (scenarios, areas), where `surveyed` marks the areas that have them."""
        mean = np.zeros((len(scenarios), surveyed.size))
        sd = np.repeat(self.unsurveyed_sd[scenarios, None], surveyed.size, axis=1)
        mean[:, surveyed], sd[:, surveyed] = self.effect_mean[scenarios], self.effect_sd[scenarios]
        return mean, sd

    def group_law(self, scenarios: range, units: Units) -> tuple[Array, Array]:
        """The mean and variance of each group's whole effect, shaped (scenarios, groups)."""
        mean, sd = self.effect_law(scenarios, units.surveyed)
        mean, variance = mean[:, units.group_area], sd[:, units.group_area] ** 2
        if self.subareas is None:
            return mean, variance
        gamma, residual, own_sd = self.subareas.at(scenarios, units.segments.subarea)
        return mean + gamma * (residual - mean), (1 - gamma) ** 2 * variance + own_sd**2

    def effects(self, draws: range, units: Units) -> Array:
        """a + s v + b, shaped (draws, groups). The groups are those of `Units.group_area`."""
        scenarios = np.array(draws) // self.draws
        mean, sd = self.effect_law(scenarios, units.surveyed)
        effects = mean + sd * self.area_normals(draws, units.area_keys, units.surveyed)
        effects = effects[:, units.group_area]
        if self.subareas is not None:
            gamma, residual, own_sd = self.subareas.at(scenarios, units.segments.subarea)
            effects += gamma * (residual - effects)
            effects += own_sd * self.subarea_normals(draws, units.segments.subarea)
        return effects

    def errors(self, draws: range, units: Units, recipe: Recipe) -> Array | None:
        """e, shaped (draws, rows); None leaves the kernel to draw standard normals."""
        return None

    def engine_effects(self, draws: range, units: Units) -> Array:
        unit = self.frames_in(np.array(draws) // self.draws).unit
        return (self.effects(draws, units) / unit[:, None]).astype(np.float32, order="C")

    def area_normals(self, draws: range, keys: Array, surveyed: Array) -> Array:
        return self.standard_effects(draws, keys)

    def subarea_normals(self, draws: range, keys: Array) -> Array:
        """Shaped (draws, subareas)."""
        if self.sampling is Sampling.ANTITHETIC:
            return self._antithetic("subareas", keys, draws)
        return self._normals("subareas", keys, draws)

    def standard_effects(self, draws: range, keys: Array) -> Array:
        """v, shaped (draws, areas)."""
        numbers = np.array(draws)
        if self.sampling is Sampling.INDEPENDENT:
            return self._normals("effects", keys, draws)
        if self.sampling is Sampling.ANTITHETIC:
            return self._antithetic("effects", keys, draws)
        slots = self.slots(numbers)
        batches = [self._batch(slot) for slot in range(slots[0], slots[-1] + 1)]
        cubes = np.concatenate([self._latin_hypercube(batch, keys) for batch in batches])
        return cubes[numbers - batches[0][0]]

    def _antithetic(self, part: str, keys: Array, draws: range) -> Array:
        numbers, pairs = np.array(draws), range(draws[0] // 2, draws[-1] // 2 + 1)
        signs = (1 - 2 * (numbers[:, None] % 2)).astype(np.float32)
        return signs * self._normals(part, keys, pairs)[numbers // 2 - pairs[0]]

    def _batch(self, slot: int) -> range:
        return range(*(-(-edge * self.draws // self.batches) for edge in (slot, slot + 1)))

    def _latin_hypercube(self, batch: range, keys: Array) -> Array:
        stratum = np.argsort(self._normals("strata", keys, batch), axis=0, kind="stable")
        within = ndtr(self._normals("effects", keys, batch).astype(float))
        return ndtri((stratum + within) / len(batch))

    def _normals(self, part: str, keys: Array, draws: range) -> Array:
        nowhere = np.zeros(keys.size, np.uint32)
        return normals(self.stream(part), np.array(keys), nowhere, draws.start, len(draws))
