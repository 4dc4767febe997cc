"""A survey of whole clusters, and the census of everyone else."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pipelines.populations.population import CLUSTER, Population
from sae_dist import InputError

HOUSEHOLDS = 4000
WEIGHT = "study_weight"
_FEWEST_CLUSTERS = 2


@dataclass(frozen=True, eq=False)
class Sample:
    population: Population
    number: int
    seed: int = 0
    households: int = HOUSEHOLDS

    def __post_init__(self) -> None:
        if 2 * self.households > (rows := len(self.population.rows)):
            raise InputError(
                f"{self.population.name} has {rows:,} households, too few to survey "
                f"{self.households:,} and map the rest. Give --households {rows // 2} or less."
            )

    @property
    def survey(self) -> pd.DataFrame:
        return self.population.rows.assign(**{WEIGHT: self._weights})[self._weights > 0]

    @property
    def others(self) -> pd.DataFrame:
        """The census, with the welfare that no method may see."""
        return self.population.rows[self._weights == 0]

    @property
    def census(self) -> pd.DataFrame:
        return self.others.drop(columns=self.population.welfare)

    @property
    def job_seed(self) -> int:
        """With one seed for all samples, a method's Monte Carlo error would pass for bias."""
        return int(self._generator(1).integers(2**31))

    @cached_property
    def _weights(self) -> np.ndarray:
        """By row, and 0 outside the survey."""
        rows, region = self.population.rows, self.population.columns.region
        generator, share = self._generator(0), self.households / len(rows)
        weights = np.zeros(rows[CLUSTER].max() + 1)
        for _, own in rows[CLUSTER].groupby(rows[region] if region else np.zeros(len(rows))):
            clusters = np.unique(own)
            count = min(max(round(share * clusters.size), _FEWEST_CLUSTERS), clusters.size)
            weights[generator.choice(clusters, count, replace=False)] = clusters.size / count
        return weights[rows[CLUSTER]]

    def _generator(self, purpose: int) -> np.random.Generator:
        name = zlib.crc32(self.population.name.encode())
        return np.random.default_rng([self.seed, name, self.number, purpose])
