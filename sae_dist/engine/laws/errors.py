"""Households' own errors: normal, or taken from the survey's residuals."""

from dataclasses import dataclass, field, replace
from typing import Self, final

import numpy as np

from sae_dist.engine.laws.effects import correlated, donor_clusters
from sae_dist.engine.laws.law import Errors, Households
from sae_dist.engine.laws.streams import Streams
from sae_dist.kernels.donors import Donors, donate, resample
from sae_dist.models.nested_error.fit import ErrorScale
from sae_dist.support.arrays import Array

_DONOR_STEPS = 8192


class NoErrors(Errors):
    def draw(self, households: Households) -> Array:
        return np.zeros((len(households.draws), households.units.weight.size), np.float32)


@dataclass(frozen=True)
class ScaledErrors(Errors):
    """What a subclass draws is multiplied by sigma and k."""

    sigma: Array  # (scenarios,)
    scales: tuple[ErrorScale, ...] = field(default=(), kw_only=True)

    def sigma_in(self, scenarios: range) -> Array:
        return self.sigma[scenarios]

    def signature(self, scenarios: range) -> Array:
        return self.sigma[scenarios]


@final
class NormalErrors(ScaledErrors):
    def draw(self, households: Households) -> None:
        return None

    def draw_survey(self, streams: Streams, scenario: int, rows: int) -> Array:
        return streams.survey_generator(scenario).standard_normal(rows)


@dataclass(frozen=True)
class CorrelatedErrors(ScaledErrors):
    """The normal errors of a second outcome of the same households."""

    first_purpose: str
    rho: Array  # (scenarios,)

    def draw(self, households: Households) -> Array:
        streams = households.streams
        rho = self.rho[streams.scenario_of(households.draws), None].astype(np.float32)
        return correlated(
            rho, self.first_purpose, streams, lambda own: replace(households, streams=own).normals()
        )

    def draw_survey(self, streams: Streams, scenario: int, rows: int) -> Array:
        generator = replace(streams, purpose=self.first_purpose).survey_generator(scenario)
        (first, own), rho = generator.standard_normal((2, rows)), float(self.rho[scenario])
        return rho * first + (1 - rho**2) ** 0.5 * own


@dataclass(frozen=True)
class WildErrors(ScaledErrors):
    """A like survey household's residual, with a random sign (Rojas-Perilla et al. 2020)."""

    residuals: Array  # (survey rows,)
    donors: Donors

    @classmethod
    def like(cls, errors: ScaledErrors, fitted: Array, residuals: Array) -> Self:
        """`fitted` is in the engine's frame. A step of it with no donor takes the nearest's."""
        order = np.argsort(fitted, kind="stable")
        low, step = float(fitted.min()), float(np.ptp(fitted) / (_DONOR_STEPS - 1)) or 1.0
        steps, first, count = np.unique(
            np.rint((fitted[order] - low) / step), return_index=True, return_counts=True
        )
        nearest = np.searchsorted((steps[1:] + steps[:-1]) / 2, np.arange(_DONOR_STEPS))
        ranges = np.column_stack([first, count])[nearest].astype(np.uint32)
        donors = Donors(low - step / 2, step, ranges, residuals[order].astype(np.float32))
        return cls(errors.sigma, residuals, donors, scales=errors.scales)

    def restricted(self, areas: Array, rows: Array) -> Self:
        return replace(self, residuals=self.residuals[rows])

    def draw(self, households: Households) -> Array:
        units, (low, step, ranges, residuals) = households.units, self.donors
        return donate(
            Donors(low, step, np.array(ranges), np.array(residuals)),
            households.streams.stream("donors"),
            households.draws.start,
            *households.places,
            households.gauge.fitted(units.x),
            np.repeat(units.segment_group.astype(np.int32), units.segments.length),
            households.effects,
        )

    def draw_survey(self, streams: Streams, scenario: int, rows: int) -> Array:
        return np.copysign(self.residuals, streams.survey_generator(scenario).standard_normal(rows))


@dataclass(frozen=True)
class ResampledErrors(ScaledErrors):
    """In each draw, a group of the census takes errors from the pool of one survey cluster."""

    residuals: Array
    pools: Array  # (survey clusters, 2): the first of `residuals`, and how many

    def draw(self, households: Households) -> Array:
        units, streams, draws = households.units, households.streams, households.draws
        donors = donor_clusters(streams, draws, units.groups, len(self.pools))
        return resample(
            units.tiling(units.segments.domains),
            np.array(self.residuals, np.float32),
            np.array(self.pools, np.uint32)[donors],
            streams.stream("errors"),
            draws.start,
            *households.places,
        )
