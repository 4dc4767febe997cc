"""A law in each of some scenarios, with what is wanted of it and how it is drawn."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Self

import numpy as np

from sae_dist.engine.laws.law import Law
from sae_dist.engine.laws.streams import Streams
from sae_dist.engine.population.units import Units
from sae_dist.kernels.national import Distribution
from sae_dist.support.arrays import Array

_LEAST_DRAWN = 100


class Wanted(Enum):
    EXPECTATION = auto()  # of each measure
    TRUTH = auto()  # one drawn census's measures, for an MSE: only two moments must be right
    CENSUS = auto()  # likewise, but for an interval: their whole distribution must be right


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
class Scenarios(Streams):
    law: Law
    wanted: Wanted = Wanted.EXPECTATION
    # (scenarios, survey rows): the welfare of census rows linked to the survey. Without it those
    # rows are simulated like the rest.
    observed: Array | None = None
    subsample: Subsample | None = None
    score: "Scenarios | None" = None  # the deprivation score of the same households
    # By outcome and draw, what the first pass of national ranks found.
    distributions: dict[tuple[int, int], Distribution] = field(default_factory=dict)
    most: int | None = None  # only so many of the law's scenarios count

    def __len__(self) -> int:
        return min(len(self.law.mean), self.most or len(self.law.mean))

    @property
    def realised(self) -> bool:
        return self.wanted is not Wanted.EXPECTATION

    def restricted(self, areas: Array, rows: Array) -> Self:
        """The slice for some surveyed areas and survey rows."""
        subsample = self.subsample
        return replace(
            self,
            law=self.law.restricted(areas, rows),
            observed=None if self.observed is None else self.observed[:, rows],
            subsample=subsample and replace(subsample, n_survey=subsample.n_survey[areas]),
            score=None if self.score is None else self.score.restricted(areas, rows),
        )

    def in_areas(self, keys: Array, region_keys: Array) -> Self:
        """The slice for the census areas that have these keys, of their own and of regions."""
        score = None if self.score is None else self.score.in_areas(keys, region_keys)
        return replace(self, law=self.law.in_areas(keys, region_keys), score=score)

    def observed_in(self, scenarios: Array | range) -> Array:
        if self.observed is None:
            return np.empty((len(scenarios), 0), np.float32)
        return np.array(self.observed[scenarios], np.float32, order="C")
