"""Welfare that is known rather than drawn, as weighted points, and what is read from them.

Unlike a simulation's households, points can weigh a fraction, and another one in each draw.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sae_dist.engine import Evaluator, by_domain
from sae_dist.kernels.points import cut_lowest, pack_points, sum_terms
from sae_dist.kernels.ranks import Ranks, read_sorted
from sae_dist.support import codes
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Points:
    """Rows in segments, each of which shares its lines and its domains."""

    welfare: Array  # (draws, rows), in single precision
    weight: Array  # likewise
    start: Array  # (segments + 1,)
    lines: Array  # (segments, lines)
    domains: Array  # (segments, levels), or -1

    def by_row(self, of_segment: Array) -> Array:
        return np.repeat(of_segment, np.diff(self.start), axis=-1)

    def segment_weights(self) -> Array:
        """Shaped (segments, draws)."""
        return np.add.reduceat(self.weight, self.start[:-1], axis=1, dtype=float).T

    def with_zeros(self, share: Array) -> Self:
        """Move a share of each row's weight to welfare 0, in a row that ends its segment."""
        moved = np.add.reduceat(self.weight * share, self.start[:-1], axis=1, dtype=float)
        return replace(
            self,
            welfare=np.insert(self.welfare, self.start[1:], 0, axis=1),
            weight=np.insert(self.weight * (1 - share), self.start[1:], moved, axis=1),
            start=self.start + np.arange(self.start.size),
        )

    def packed(self, channels: list[int], count: int) -> tuple[Array, Array]:
        """Packed points (draws, channels, any), unsorted, and where each domain's begin.

        A channel is welfare (-1), or the welfare of the poor over one of the lines.
        """
        draws, rows = self.welfare.shape
        packed = np.empty((draws, len(channels), rows), np.uint64)
        for place, line in enumerate(channels):
            values, weight = self.welfare, self.weight
            if line >= 0:
                limit = self.by_row(self.lines[:, line])
                values, weight = values / limit, weight * (values < limit)
            packed[:, place] = pack_points(values.ravel(), weight.ravel()).reshape(draws, rows)
        segment, level = np.nonzero(self.domains >= 0)
        domain = self.domains[segment, level]
        segment = segment[np.argsort(domain, kind="stable")]
        length = np.diff(self.start)[segment]
        skipped = self.start[segment] - (np.cumsum(length) - length)
        taken = np.take(packed, np.arange(length.sum()) + np.repeat(skipped, length), axis=-1)
        sizes = np.bincount(np.sort(domain), length, count).astype(np.int64)
        return taken, np.append(0, np.cumsum(sizes))


class Readout(ABC):
    """What is wanted of each domain: something of its sums and of its sorted points."""

    channels: list[int]
    width: int  # how many numbers it gives
    runs_user_code = False

    @abstractmethod
    def sums(self, points: Points, draws: range) -> Array:
        """Shaped (segments, draws, any)."""

    @abstractmethod
    def _read(self, sums: Array, packed: Array, start: Array, length: Array) -> Array: ...

    def read(self, sums: Array, packed: Array, start: Array, length: Array) -> Array:
        """Values (domains, draws, width). It sorts each domain's stretch of `packed` in place."""
        for first, stop in zip(start, start + length, strict=True) if self.channels else ():
            packed[..., first:stop].sort()
        with np.errstate(all="ignore"):
            return self._read(sums, packed, start, length)

    def of(self, points: Points, draws: range, count: int) -> Array:
        """For `count` domains, all of whose points are here."""
        packed, edges = points.packed(self.channels, count)
        sums = by_domain(self.sums(points, draws), points.domains, count)
        return self.read(sums, packed, edges[:-1], np.diff(edges))


class Indicators(Readout):
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self.channels = evaluator, evaluator.channels
        self.width, self.runs_user_code = len(evaluator.measures), bool(evaluator.customs)

    def sums(self, points: Points, draws: range) -> Array:
        arrays = (points.welfare, points.weight, points.start, points.lines)
        welfare, weight, start, lines = (np.require(each, None, ["C", "W"]) for each in arrays)
        terms = sum_terms(welfare, weight, start, lines, self._evaluator.terms())
        return np.dstack([points.segment_weights(), terms])

    def _read(self, sums: Array, packed: Array, start: Array, length: Array) -> Array:
        ranked = self._evaluator.read_sorted(packed, start, length)
        values = self._evaluator.combine(np.dstack([sums[..., 1:] / sums[..., :1], ranked]))
        return np.where(sums[..., :1] > 0, values, np.nan)


class Percentiles(Readout):
    """Where the lowest share of a domain is cut off, then the first percentiles of the rest.

    The cut is a value and the share of its ties that fall below. Zeros always do.
    """

    def __init__(self, percentiles: int, lowest_share: Array) -> None:
        """`lowest_share` has an entry for each draw."""
        self.channels, self.width, self._lowest_share = [-1], 2 + percentiles, lowest_share
        first = np.zeros(percentiles, np.int64)
        self._ranks = Ranks(first + codes.QUANTILE, np.arange(1, percentiles + 1) / 100, first)

    def sums(self, points: Points, draws: range) -> Array:
        # The share travels as a sum, because a merged summary does not know its draws.
        weights = points.segment_weights()
        return np.dstack([weights, weights * self._lowest_share[draws]])

    def _read(self, sums: Array, packed: Array, start: Array, length: Array) -> Array:
        cuts = cut_lowest(packed[:, 0], start, length, sums[..., 1] / sums[..., 0])
        return np.dstack([cuts, read_sorted(packed, start, length, self._ranks)])
