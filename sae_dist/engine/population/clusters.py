"""How many clusters each area of the census has. Unequal ones count as fewer equal ones."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from sae_dist.engine.population.rows import Piece
from sae_dist.engine.population.units import Units
from sae_dist.inputs.values.columns import combine_codes
from sae_dist.support.arrays import Array


class ClusterSizes(NamedTuple):
    """A piece's clusters. Those of whole areas come as one, with the same sum of squares."""

    area: Array  # among the piece's areas
    code: Array
    people: Array

    @classmethod
    def of(cls, units: Units, piece: Piece) -> Self | None:
        if units.cluster is None:
            return None
        area = np.repeat(units.segments.area, units.segments.length)
        found = cls(area, units.cluster, units.weight)._summed()
        if (piece.area_rows < piece.area_totals).any():
            return found
        squares = found._replace(code=0 * found.code, people=found.people**2)._summed()
        return squares._replace(people=np.sqrt(squares.people))

    def _summed(self) -> Self:
        codes = np.unique(self.code, return_inverse=True)[1]
        cluster, first = combine_codes([self.area, codes], codes.size)
        return type(self)(self.area[first], self.code[first], np.bincount(cluster, self.people))


def count_clusters(
    pieces: Sequence[ClusterSizes], domain_ids: Sequence[Array], people: Array
) -> Array:
    """By area, whose `people` are given."""
    pairs = zip(pieces, domain_ids, strict=True)
    numbered = [each._replace(area=ids[each.area]) for each, ids in pairs]
    whole = ClusterSizes(*map(np.concatenate, zip(*numbered, strict=True)))._summed()
    return np.maximum(people**2 / np.bincount(whole.area, whole.people**2, people.size), 1)
