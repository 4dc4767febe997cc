"""Measures in the form that the kernels evaluate, whichever route made the welfare."""

import math
from collections.abc import Sequence

import numpy as np

from sae_dist.indicators.definitions import Average
from sae_dist.indicators.measures import Measure, Statistics
from sae_dist.kernels.ranks import PADDING, Ranks, read_sorted, unpack
from sae_dist.kernels.terms import Terms
from sae_dist.support.arrays import Array


class Evaluator(Statistics):
    def __init__(
        self,
        measures: Sequence[Measure],
        typical_welfare: float,
        floor: float,
        ends: tuple[float, float] = (0.0, math.inf),
    ) -> None:
        """`ends` are the lowest and the highest welfare that the transformation gives."""
        super().__init__(measures)
        self._welfare = typical_welfare, floor, *map(float, ends)

    def terms(self, *further: Average) -> Terms:
        averages = [*self.averages, *((average, -1) for average in further)]
        return Terms(
            np.array([average.kind for average, _ in averages], np.int64),
            np.array([average.parameter for average, _ in averages], float),
            np.array([line for _, line in averages], np.int64),
            *self._welfare,
        )

    def rank_table(self) -> Ranks:
        return Ranks(
            np.array([rank.kind for rank, _ in self.ranks], np.int64),
            np.array([rank.share for rank, _ in self.ranks], float),
            np.array([self.channels.index(line) for _, line in self.ranks], np.int64),
        )

    def read_sorted(self, packed: Array, starts: Array, lengths: Array) -> Array:
        """Ranks, then customs, (domains, draws, any), from each domain's sorted stretch."""
        ranks = read_sorted(packed, starts, lengths, self.rank_table())
        customs = np.empty((*ranks.shape[:2], len(self.customs)))
        for domain, draw, place in np.ndindex(customs.shape):
            own = packed[draw, 0, starts[domain] : starts[domain] + lengths[domain]]
            own = own[: np.searchsorted(own, PADDING)]
            customs[domain, draw, place] = self.customs[place][0].of(*unpack(own))
        return np.concatenate([ranks, customs], axis=-1)
