"""The random numbers of a set of scenarios. Each is a pure function of what it is for."""

from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy.special import ndtr, ndtri

from sae_dist.kernels.random import normals, stream_key
from sae_dist.support.arrays import Array


class Sampling(Enum):
    """How the standard normals v of the area effects are spread over a scenario's draws."""

    INDEPENDENT = "independent"
    ANTITHETIC = "antithetic"  # in pairs, v and -v
    STRATIFIED = "stratified"  # a Latin hypercube in each batch, shuffled for each area apart


@dataclass(frozen=True, kw_only=True)
class Streams:
    seed: int
    purpose: str  # streams of different purposes are independent
    draws: int = 1  # of each scenario
    batches: int = 1  # independent groups of draws, whose spread gives the Monte Carlo error
    sampling: Sampling = Sampling.INDEPENDENT

    def stream(self, part: str) -> np.uint64:
        return stream_key(self.seed, f"{self.purpose}/{part}")

    def survey_generator(self, scenario: int) -> np.random.Generator:
        return np.random.default_rng([int(self.stream("survey")), scenario])

    def scenario_of(self, draws: range) -> Array:
        """Draws are numbered on through the scenarios."""
        return np.array(draws) // self.draws

    def slots(self, draws: Array) -> Array:
        """The batch of each draw, likewise numbered on."""
        scenario, draw = np.divmod(draws, self.draws)
        return scenario * self.batches + draw * self.batches // self.draws

    def subarea_normals(self, draws: range, keys: Array) -> Array:
        """Shaped (draws, subareas)."""
        if self.sampling is Sampling.ANTITHETIC:
            return self._antithetic("subareas", keys, draws)
        return self.normals("subareas", keys, draws)

    def area_normals(self, draws: range, keys: Array) -> Array:
        """v, shaped (draws, areas)."""
        numbers = np.array(draws)
        if self.sampling is Sampling.INDEPENDENT:
            return self.normals("effects", keys, draws)
        if self.sampling is Sampling.ANTITHETIC:
            return self._antithetic("effects", keys, draws)
        slots = self.slots(numbers)
        batches = [self._batch(slot) for slot in range(slots[0], slots[-1] + 1)]
        cubes = np.concatenate([self._latin_hypercube(batch, keys) for batch in batches])
        return cubes[numbers - batches[0][0]]

    def _antithetic(self, part: str, keys: Array, draws: range) -> Array:
        numbers, pairs = np.array(draws), range(draws[0] // 2, draws[-1] // 2 + 1)
        signs = (1 - 2 * (numbers[:, None] % 2)).astype(np.float32)
        return signs * self.normals(part, keys, pairs)[numbers // 2 - pairs[0]]

    def _batch(self, slot: int) -> range:
        return range(*(-(-edge * self.draws // self.batches) for edge in (slot, slot + 1)))

    def _latin_hypercube(self, batch: range, keys: Array) -> Array:
        stratum = np.argsort(self.normals("strata", keys, batch), axis=0, kind="stable")
        within = ndtr(self.normals("effects", keys, batch).astype(float))
        return ndtri((stratum + within) / len(batch))

    def normals(self, part: str, keys: Array, draws: range) -> Array:
        """Independent ones, shaped (draws, keys)."""
        nowhere = np.zeros(keys.size, np.uint32)
        return normals(self.stream(part), np.array(keys), nowhere, draws.start, len(draws))
