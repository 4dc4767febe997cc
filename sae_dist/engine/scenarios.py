"""The question that a method puts to the engine."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from sae_dist.arrays import Array
from sae_dist.kernels.random import normals, stream_key


class Sampling(Enum):
    """How the standard normals v of the area effects are spread over a scenario's draws."""

    INDEPENDENT = "independent"
    ANTITHETIC = "antithetic"  # in pairs, v and -v
    STRATIFIED = "stratified"  # a Latin hypercube in each batch, shuffled for each area apart


@dataclass(frozen=True)
class Scenarios:
    """In scenario r, unit i of area d has y = x_i'beta_r + a_rd + s_rd v_d + sigma_r e_i.

    v and e are standard normal. An area with no survey has a = 0 and s = `unsurveyed_sd`.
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

    def __len__(self) -> int:
        return self.sigma.size

    def restricted(self, areas: Array, rows: Array) -> Self:
        """The slice for some surveyed areas and survey rows."""
        return replace(
            self,
            effect_mean=self.effect_mean[:, areas],
            effect_sd=self.effect_sd[:, areas],
            observed=None if self.observed is None else self.observed[:, rows],
        )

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

    def effects(self, draws: range, keys: Array, surveyed: Array) -> Array:
        """a + s v, shaped (draws, areas)."""
        mean, sd = self.effect_law(np.array(draws) // self.draws, surveyed)
        return (mean + sd * self.standard_effects(draws, keys)).astype(np.float32, order="C")

    def standard_effects(self, draws: range, keys: Array) -> Array:
        """v, shaped (draws, areas)."""
        numbers = np.array(draws)
        if self.sampling is Sampling.INDEPENDENT:
            return self._normals("effects", keys, draws)
        if self.sampling is Sampling.ANTITHETIC:
            pairs = range(draws[0] // 2, draws[-1] // 2 + 1)
            signs = 1 - 2 * (numbers[:, None] % 2)
            return signs * self._normals("effects", keys, pairs)[numbers // 2 - pairs[0]]
        slots = self.slots(numbers)
        batches = [self._batch(slot) for slot in range(slots[0], slots[-1] + 1)]
        cubes = np.concatenate([self._latin_hypercube(batch, keys) for batch in batches])
        return cubes[numbers - batches[0][0]]

    def _batch(self, slot: int) -> range:
        return range(*(-(-edge * self.draws // self.batches) for edge in (slot, slot + 1)))

    def _latin_hypercube(self, batch: range, keys: Array) -> Array:
        stratum = np.argsort(self._normals("strata", keys, batch), axis=0, kind="stable")
        within = ndtr(self._normals("effects", keys, batch).astype(float))
        return ndtri((stratum + within) / len(batch))

    def _normals(self, part: str, keys: Array, draws: range) -> Array:
        nowhere = np.zeros(keys.size, np.uint32)
        return normals(self.stream(part), np.array(keys), nowhere, draws.start, len(draws))
