"""Effects nested in the areas. A subarea is known by a key, made of its area's and its label."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sae_dist.kernels.random import label_keys
from sae_dist.support.arrays import Array


def subarea_keys(area_keys: Array, codes: Array, labels: Sequence[str]) -> Array:
    """Keys that agree between files which write 7, 007 and 7.0."""
    plain = (unicodedata.normalize("NFC", label.strip()) for label in labels)
    own = label_keys(re.sub(r"^0*(\d+?)(\.0+)?$", r"\1", label) for label in plain)
    return area_keys ^ (own[codes] * np.uint64(3))  # so that a label equal to its area's counts


@dataclass(frozen=True)
class SubareaLaw:
    """Given its area's effect u, a surveyed subarea's is N(gamma (residual - u), sd^2)."""

    unsurveyed_sd: Array  # (scenarios,)
    area: Array  # (surveyed subareas,) places among the surveyed areas
    keys: Array  # (surveyed subareas,)
    terms: Array  # (3, scenarios, surveyed subareas): gamma, residual, sd

    @classmethod
    def unconditional(cls, sd: Array) -> Self:
        """The law that knows of no survey."""
        return cls(sd, np.zeros(0, int), np.zeros(0, np.uint64), np.zeros((3, sd.size, 0)))

    def restricted(self, areas: Array) -> Self:
        kept = np.isin(self.area, areas)
        return replace(
            self, area=self.area[kept], keys=self.keys[kept], terms=self.terms[..., kept]
        )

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
