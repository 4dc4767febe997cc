"""The route for predictors that give each household one value, with no error added."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sae_dist.engine import Chunk, LocalDomains, Route, Scenarios, Summary, Units, split
from sae_dist.kernels.points import pack_points
from sae_dist.kernels.ranks import PADDING, unpack
from sae_dist.methods.adjusted.points import Points, Readout
from sae_dist.support.arrays import Array

_VALUES_AT_ONCE = 1_000_000
# A domain too large to sort is ranked in bins, each a point at its mean, which keeps ties whole.
# They are at most 0.1% wide, from 1/256 to 256 times a typical value.
_OCTAVES, _BITS = 16, 10
BINS = (_OCTAVES << _BITS) + 2


def bins_of(values: Array, typical: float) -> Array:
    """Read off the floating-point bits. Zeros have the first bin to themselves."""
    bits = (values.astype(np.float32) * np.float32(1 / typical)).view(np.int32)
    lowest = (127 - _OCTAVES // 2) << _BITS
    return np.clip((bits >> (23 - _BITS)) - lowest + 1, 1, BINS - 1) * (values > 0)


def predicted_welfare(y: Array, shift: float) -> Array:
    """From ln(welfare + shift). A negative prediction becomes 0."""
    return np.maximum(np.exp(y, dtype=float) - shift, 0).astype(np.float32)


@dataclass(frozen=True)
class Adjustment:
    """Welfare becomes factor x welfare^power, or 0 below a cut. Arrays are (scenarios, domains)."""

    level: int  # the column of a segment's domains that decides
    first: int  # the number of that level's first domain
    factor: Array
    power: Array  # (scenarios,)
    cut: Array | None = None
    tied_share: Array | None = None  # of the weight at the cut that becomes 0

    def apply(
        self, points: Points, domains: Array, draws: range, binned: Array, typical: float
    ) -> Points:
        """`domains` are the segments', by their numbers in the whole census, as is `binned`."""
        own = domains[:, self.level] - self.first
        welfare, power = points.welfare, self.power[draws, None]
        adjusted = points.by_row(self.factor[draws][:, own]) * welfare**power
        result = replace(points, welfare=adjusted.astype(np.float32))
        if self.cut is None or self.tied_share is None:
            return result
        cut = points.by_row(self.cut[draws][:, own].astype(np.float32))
        coarse = points.by_row(binned[own + self.first])
        if coarse.any():
            welfare, cut = (np.where(coarse, bins_of(v, typical), v) for v in (welfare, cut))
        tied = points.by_row(self.tied_share[draws][:, own])
        return result.with_zeros(np.where(welfare == cut, tied, welfare < cut).astype(np.float32))


@dataclass(frozen=True)
class Prediction(Route):
    """A law's mean and effects predict ln(welfare + shift)."""

    name = "predict"
    is_exact = True
    readout: Readout
    adjustment: Adjustment | None
    points: Array  # for each domain, about how many rows or cells it has
    most_sorted: int

    @property
    def runs_user_code(self) -> bool:
        return self.readout.runs_user_code

    @property
    def _binned(self) -> Array:
        return self.points > self.most_sorted

    def summary_bytes(self, domains: Array) -> Array:
        ranked = np.where(self._binned[domains], 16 * BINS, 8 * self.points[domains])
        return 8 + len(self.readout.channels) * ranked

    def chunks(
        self, units: Units, local: LocalDomains, scenarios: Scenarios, draws: range
    ) -> Iterator[Chunk]:
        readout, binned, whole = self.readout, self._binned[local.ids], local.whole
        binned = binned & bool(readout.channels)
        width = units.weight.size + readout.width * local.ids.size + BINS * binned.sum()
        for chunk in split(draws, max(int(_VALUES_AT_ONCE // width), 1)):
            points = self._points(units, local, scenarios, chunk)
            sums = local.sum(readout.sums(points, chunk))
            packed, edges = points.packed(readout.channels, local.ids.size)
            values = np.empty((local.ids.size, len(chunk), readout.width))
            plain = np.flatnonzero(whole & ~binned)
            values[plain] = readout.read(sums[plain], packed, edges[plain], np.diff(edges)[plain])
            parts = []
            for domain in np.flatnonzero(binned | ~whole):
                own = packed[..., edges[domain] : edges[domain + 1]]
                part = {"bins": self._histograms(own)} if binned[domain] else {"values": own}
                part["sums"] = sums[domain]
                if whole[domain]:
                    values[domain] = self._read(Summary(0, 0.0, **part))
                else:
                    parts.append(part)
            yield Chunk(chunk, values[whole], parts)

    def read(self, summary: Summary, scenarios: Scenarios, draws: range) -> Array:
        return self._read(summary)

    def _read(self, summary: Summary) -> Array:
        assert summary.sums is not None
        if summary.bins is None:
            packed = np.array(summary.values, order="C")
        else:
            weight, total = np.moveaxis(summary.bins, -1, 0)
            means = total / np.where(weight > 0, weight, 1)
            flat = (array.astype(np.float32).ravel() for array in (means, weight))
            packed = pack_points(*flat).reshape(weight.shape)
        whole = np.array([0]), np.array([packed.shape[-1]])
        return self.readout.read(summary.sums[None], packed, *whole)[0]

    def _points(
        self, units: Units, local: LocalDomains, scenarios: Scenarios, draws: range
    ) -> Points:
        segments, law = units.segments, scenarios.law
        effects = law.effects.draw(scenarios, draws, units.groups)[:, units.segment_group]
        y = law.rows_in(draws, units, self.gauge.spec)[0]
        y = y + np.repeat(effects, segments.length, axis=1)
        welfare = predicted_welfare(y, self.gauge.transform.shift)
        weight = np.tile(units.weight, (len(draws), 1))
        points = Points(welfare, weight, segments.start, segments.lines, local.of_segment)
        if self.adjustment is None:
            return points
        typical = self.gauge.typical_welfare
        return self.adjustment.apply(points, segments.domains, draws, self._binned, typical)

    def _histograms(self, packed: Array) -> Array:
        """Weights and weighted values, shaped (draws, channels, bins, 2)."""
        result = np.empty((*packed.shape[:2], BINS, 2))
        for draw, channel in np.ndindex(packed.shape[:2]):
            own = packed[draw, channel]
            values, weights = unpack(own[own != PADDING])
            is_welfare = self.readout.channels[channel] < 0
            bins = bins_of(values, self.gauge.typical_welfare if is_welfare else 1)
            for place, amount in enumerate((weights, weights * values)):
                result[draw, channel, :, place] = np.bincount(bins, amount, BINS)
        return result
