"""The first of two passes: the whole country's distribution in each draw.

Pieces hand on histograms that add up, so nothing is shuffled or sorted across the census. The
second pass makes the same draws again, and looks each household up.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.laws.source import Source
from sae_dist.engine.population.gauge import Gauge
from sae_dist.engine.population.units import Units
from sae_dist.kernels import national
from sae_dist.kernels.draws import Draws, draw_values
from sae_dist.kernels.inverse import Inverse
from sae_dist.kernels.national import Axis, Distribution
from sae_dist.support.arrays import Array

WELFARE, SCORE = range(2)
# Up to this many households, all are listed. Beyond, those with this share of a national total.
_ALL_LISTED, _NOTICEABLE = 150_000, 4e-6
# Interpolation in a bin errs by about 5 / sqrt(households * bins) at alpha = 2. This product of
# the two keeps that under 5e-5.
_HOUSEHOLD_BINS = 1.2e10
_FEWEST_BITS, _MOST_BITS, _BINS_PER_BIT = 9, 14, 8


@dataclass(frozen=True)
class RankedOutcome:
    """Welfare or the deprivation score, as the survey shows it."""

    centre: float  # in the engine's frame
    spread: float
    mean: float  # on its own
    floor: float = 0.0
    alpha: float = 2.0


@dataclass(frozen=True)
class Partial:
    """What some pieces hold of one outcome in a block of draws."""

    histograms: Array  # (draws, bins, 2)
    listed: list[list[Array]]  # for each draw

    def __sizeof__(self) -> int:
        return self.histograms.nbytes + sum(own.nbytes for draw in self.listed for own in draw)


Partials = list[dict[int, Partial]]  # for each set of scenarios, by outcome
Distributions = dict[tuple[int, int], Distribution]  # by outcome and draw


@dataclass(frozen=True)
class Nation:
    axes: dict[int, Axis]  # by outcome
    draw_bytes: int

    @classmethod
    def of(
        cls, outcomes: dict[int, RankedOutcome], households: int, people: float, linked: int
    ) -> Self:
        """`households` is how many get a value in a draw."""
        axes, few = {}, households <= _ALL_LISTED
        for which, outcome in outcomes.items():
            steepness = max(0.3 + outcome.alpha / 2.5, 1) / 1.1
            bins = households / 2 if few else _HOUSEHOLD_BINS * steepness**2 / households
            bits = math.ceil(math.log2(bins / _BINS_PER_BIT))
            share = 0.0 if few else _NOTICEABLE * people
            axes[which] = Axis(
                outcome.centre,
                outcome.spread,
                min(max(bits, 1 if few else _FEWEST_BITS), _MOST_BITS),
                outcome.floor,
                share,
                share * outcome.mean,
            )
        listed = households * min(2 / (households * _NOTICEABLE), 1) ** 3 + linked
        sizes = [16 * national.count_bins(axis) + 12 * listed for axis in axes.values()]
        return cls(axes, int(sum(sizes)))

    def values(
        self, source: Source, scenarios: Scenarios, draws: range
    ) -> Iterator[dict[int, tuple[Draws, Array]]]:
        """For a few draws at a time: by outcome, the kernels' input and y (draws, rows)."""
        step, units = source.step(draws), source.units
        tiling = units.tiling(units.segments.domains)
        buffers = np.empty((len(self.axes), step, units.weight.size), np.float32)
        streams = [source.draws(draws, step, _outcome(scenarios, which)) for which in self.axes]
        for chunks in zip(*streams, strict=True):
            for chunk, y in zip(chunks, buffers, strict=True):
                draw_values(tiling, chunk, y)
            yield dict(zip(self.axes, zip(chunks, buffers, strict=True), strict=True))

    def tally(
        self, gauge: Gauge, units: Units, scenarios: Scenarios, draws: range
    ) -> dict[int, Partial]:
        shapes = {which: (len(draws), national.count_bins(a), 2) for which, a in self.axes.items()}
        partials = {k: Partial(np.zeros(shape), [[] for _ in draws]) for k, shape in shapes.items()}
        if not units.weight.size:
            return partials
        source = Source(gauge, units, scenarios)
        surveyed = (source.units.link >= 0) & (scenarios.observed is not None)
        listed = np.empty(surveyed.size, np.uint64)
        for outcomes in self.values(source, scenarios, draws):
            for which, (chunk, y) in outcomes.items():
                for i, scenario in enumerate(chunk.scenario):
                    partial, place = partials[which], chunk.first + i - draws.start
                    count = national.tally(
                        self.axes[which], chunk.inverse, scenario, y[i], weights_in(chunk, i),
                        surveyed, partial.histograms[place], listed,
                    )  # fmt: skip
                    partial.listed[place].append(listed[:count].copy())
        return partials

    def cumulate(
        self, scenarios: Scenarios, draws: range, partials: dict[int, Partial]
    ) -> Distributions:
        result = {}
        for which, partial in partials.items():
            for draw, histogram, listed in zip(
                draws, partial.histograms, partial.listed, strict=True
            ):
                result[which, draw] = national.cumulate(
                    self.axes[which],
                    _inverse_in(_outcome(scenarios, which), draw),
                    0,
                    np.require(histogram, None, "W"),
                    np.sort(np.concatenate([np.zeros(0, np.uint64), *listed])),
                )
        return result

    def medians(self, scenarios: Scenarios, draws: range) -> Array:
        axis = self.axes[WELFARE]
        found = ((_inverse_in(scenarios, d), distribution(scenarios, WELFARE, d)) for d in draws)
        return np.array([national.median(axis, inverse, 0, whole) for inverse, whole in found])


def merge_partials(*parts: Partials) -> Partials:
    def merged(own: list[Partial]) -> Partial:
        total = np.array(own[0].histograms)
        for part in own[1:]:
            total += part.histograms
        lists = zip(*(part.listed for part in own), strict=True)
        return Partial(total, [[array for each in draw for array in each] for draw in lists])

    return [
        {which: merged([part[which] for part in of_set]) for which in of_set[0]}
        for of_set in zip(*parts, strict=True)
    ]


def distribution(scenarios: Scenarios, outcome: int, draw: int) -> Distribution:
    # Arrays that crossed the network are read-only, for which Numba would compile again.
    *arrays, people = scenarios.distributions[outcome, draw]
    return Distribution._make([*(np.require(array, None, "W") for array in arrays), people])


def weights_in(chunk: Draws, draw: int) -> Array:
    return chunk.weights[min(draw, len(chunk.weights) - 1)]


def _outcome(scenarios: Scenarios, which: int) -> Scenarios:
    outcome = scenarios.score if which == SCORE else scenarios
    assert outcome is not None
    return outcome


def _inverse_in(scenarios: Scenarios, draw: int) -> Inverse:
    return scenarios.law.transform.take(np.array([draw // scenarios.draws])).inverse
