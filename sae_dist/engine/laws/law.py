"""What welfare is drawn from, as four parts that combine freely:

    welfare = T^-1( mean + effects + sigma k errors )

A part holds its parameters in each of some scenarios. Routes ask the parts what they are, so a new
part is simulated until a route says that it can do better.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sae_dist.engine.laws.streams import Streams
from sae_dist.engine.population.frames import Frames
from sae_dist.engine.population.gauge import Gauge
from sae_dist.engine.population.spec import ReadSpec
from sae_dist.engine.population.units import EffectGroups, Units
from sae_dist.inputs.survey import Survey
from sae_dist.kernels.random import normals
from sae_dist.models.nested_error.fit import ErrorScale
from sae_dist.support.arrays import Array


class Part:
    def restricted(self, areas: Array, rows: Array) -> Self:
        """What a task needs that sees only these surveyed areas and survey rows."""
        return self

    def in_areas(self, keys: Array, region_keys: Array) -> Self:
        """What a task needs whose census areas have these keys, of their own and of regions."""
        return self

    def signature(self, scenarios: range) -> Array:
        """A number for each scenario, by which a checkpoint of other parameters is told apart."""
        return np.zeros(len(scenarios))


class Mean(Part, ABC):
    @abstractmethod
    def __len__(self) -> int:
        """The number of scenarios."""

    @abstractmethod
    def of_census(self, scenarios: range, units: Units, spec: ReadSpec, frames: Frames) -> Array:
        """In the engine's frame, shaped (scenarios, rows)."""

    def of_survey(self, scenario: int, survey: Survey) -> Array:
        raise NotImplementedError(f"{type(self).__name__} draws no survey")


@dataclass(frozen=True)
class LinearMean(Mean):
    beta: Array  # (scenarios, terms)

    def __len__(self) -> int:
        return len(self.beta)

    def of_census(self, scenarios: range, units: Units, spec: ReadSpec, frames: Frames) -> Array:
        return spec.predict(units.x, self.beta[scenarios], frames)

    def of_survey(self, scenario: int, survey: Survey) -> Array:
        return survey.x @ self.beta[scenario]

    def signature(self, scenarios: range) -> Array:
        return self.beta[scenarios].sum(axis=1)


class Effects(Part, ABC):
    @abstractmethod
    def draw(self, streams: Streams, draws: range, groups: EffectGroups) -> Array:
        """Shaped (draws, groups). Drawn from the groups' keys, they are the survey's too."""


@dataclass(frozen=True)
class Households:
    """Those whose errors are wanted in some draws."""

    units: Units
    draws: range
    streams: Streams
    gauge: Gauge
    effects: Array  # (draws, groups), in the engine's frame
    k: Array  # (the draws' scenarios, rows), with no columns if it is 1

    @property
    def places(self) -> tuple[Array, Array]:
        """Each row's area key and position, of which its random numbers are a function."""
        return self.units.row_keys(), np.array(self.units.position, np.uint32)

    def normals(self) -> Array:
        """Standard ones, shaped (draws, rows)."""
        stream = self.streams.stream("errors")
        return normals(stream, *self.places, self.draws.start, len(self.draws))


class Errors(Part, ABC):
    """As drawn, they are in the model's own units. See `ScaledErrors` for standardised ones."""

    scales: tuple[ErrorScale, ...] = ()  # one for each scenario; without them k = 1

    @abstractmethod
    def draw(self, households: Households) -> Array | None:
        """Shaped (draws, rows). None leaves the kernel to draw standard normals."""

    def draw_survey(self, streams: Streams, scenario: int, rows: int) -> Array:
        raise NotImplementedError(f"{type(self).__name__} draws no survey")

    def sigma_in(self, scenarios: range) -> Array:
        return np.ones(len(scenarios))


@dataclass(frozen=True)
class Law:
    mean: Mean
    effects: Effects
    errors: Errors
    transform: Frames  # from `Gauge.frames_of`

    def restricted(self, areas: Array, rows: Array) -> Self:
        return replace(
            self,
            mean=self.mean.restricted(areas, rows),
            effects=self.effects.restricted(areas, rows),
            errors=self.errors.restricted(areas, rows),
        )

    def in_areas(self, keys: Array, region_keys: Array) -> Self:
        effects, errors = (
            self.effects.in_areas(keys, region_keys),
            self.errors.in_areas(keys, region_keys),
        )
        return replace(self, effects=effects, errors=errors)

    def rows_in(self, scenarios: range, units: Units, spec: ReadSpec) -> tuple[Array, Array]:
        """The mean, and k (with no columns if it is 1), each shaped (scenarios, rows)."""
        mean = self.mean.of_census(scenarios, units, spec, self.transform.take(scenarios))
        if not self.errors.scales:
            return mean, np.empty((len(scenarios), 0), np.float32)
        return mean, spec.error_scales(units.x, [self.errors.scales[r] for r in scenarios])

    def effects_in(self, streams: Streams, draws: range, units: Units) -> Array:
        """In the engine's frame, shaped (draws, groups)."""
        unit = self.transform.take(streams.scenario_of(draws)).unit[:, None]
        return (self.effects.draw(streams, draws, units.groups) / unit).astype("f4", order="C")

    def draw_surveys(
        self, streams: Streams, survey: Survey, groups: EffectGroups
    ) -> Iterator[Array]:
        """T(welfare) of the survey's rows in each scenario, whose census has the same effects."""
        scenarios, errors = range(len(self.mean)), self.errors
        effects = self.effects.draw(streams, scenarios, groups).astype(np.float32)
        group = survey.area if survey.subarea is None else survey.subarea
        for r, sd in zip(scenarios, errors.sigma_in(scenarios), strict=True):
            if errors.scales and survey.scale_x is not None:
                sd = sd * errors.scales[r].k(survey.scale_x @ errors.scales[r].alpha)
            own = sd * errors.draw_survey(streams, r, group.size)
            yield self.mean.of_survey(r, survey) + effects[r, group] + own
