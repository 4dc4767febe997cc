"""What tasks hand on: summaries of domains not yet whole, and tallies of those that are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Summary:
    """Part of one domain over a block of draws, which each array's first axis runs over."""

    seen: int
    weight: float
    sums: Array | None = None
    bins: Array | None = None
    values: Array | None = None  # packed with their weights, along the last axis

    def merged(self, other: Self) -> Self:
        return type(self)(
            self.seen + other.seen,
            self.weight + other.weight,
            None if self.sums is None else self.sums + other.sums,
            None if self.bins is None else self.bins + other.bins,
            None if self.values is None else np.concatenate([self.values, other.values], axis=-1),
        )


@dataclass(frozen=True)
class Values:
    """Each array is shaped (domains, scenarios, measures)."""

    mean: Array
    variance: Array  # of `mean`, from the spread of its batches; NaN if there is only one
    defined: Array  # the share of draws in which the measure existed


@dataclass(frozen=True)
class Tally:
    """The measures of whole domains, summed over each batch of draws that a block touches."""

    first_slot: int
    total: Array  # (domains, slots, measures)
    count: Array  # of the draws in which the measure existed

    @classmethod
    def empty(cls, scenarios: Scenarios, draws: range, domains: int, measures: int) -> Self:
        first, last = scenarios.slots(np.array([draws.start, draws.stop - 1]))
        shape = (domains, last - first + 1 if draws else 0, measures)
        return cls(int(first), np.zeros(shape), np.zeros(shape, np.int32))

    @classmethod
    def stacked(cls, tallies: Sequence[Self]) -> Self:
        """Tallies of different domains over the same draws."""
        total = np.concatenate([tally.total for tally in tallies])
        return cls(tallies[0].first_slot, total, np.concatenate([t.count for t in tallies]))

    def add(self, slots: Array, values: Array, domains: slice = slice(None)) -> None:
        """Add values (domains, draws, measures), whose draws fall in the ascending `slots`."""
        defined = np.isfinite(values)
        if not defined.all():
            values = np.where(defined, values, 0)
        starts = np.flatnonzero(np.diff(slots, prepend=-1))
        if starts.size < slots.size:
            values = np.add.reduceat(values, starts, axis=1)
            defined = np.add.reduceat(defined, starts, axis=1, dtype=np.int32)
        touched = slice(slots[0] - self.first_slot, slots[-1] - self.first_slot + 1)
        self.total[domains, touched] += values
        self.count[domains, touched] += defined


def average(blocks: Sequence[Tally], scenarios: Scenarios, every_draw_counts: Array) -> Values:
    """Join the tallies of all blocks of draws, and average within each scenario.

    A measure marked in `every_draw_counts` is undefined if any draw is; others skip such draws.
    """
    total, count = blocks[0].total, blocks[0].count
    domains, _, measures = total.shape
    batches = scenarios.batches
    if len(blocks) > 1:
        total = np.zeros((domains, len(scenarios) * batches, measures))
        count = np.zeros(total.shape, np.int32)
        for block in blocks:
            slots = slice(block.first_slot, block.first_slot + block.total.shape[1])
            total[:, slots] += block.total
            count[:, slots] += block.count
    shape = (domains, len(scenarios), batches, measures)
    total, count = total.reshape(shape), count.reshape(shape)
    defined = count.sum(axis=2)
    with np.errstate(all="ignore"):
        mean = total.sum(axis=2) / defined
        mean[(defined < scenarios.draws) & every_draw_counts] = np.nan
        if batches == 1:
            variance = np.broadcast_to(np.nan, mean.shape)
        else:
            spread = ((total - count * mean[:, :, None]) ** 2).sum(axis=2)
            variance = spread * batches / (batches - 1) / defined.astype(float) ** 2
    return Values(mean, variance, defined / scenarios.draws)
