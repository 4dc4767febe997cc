"""The route that integrates linear indicators, household by household or cell by cell."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from sae_dist.engine.laws.effects import NormalEffects
from sae_dist.engine.laws.errors import NormalErrors
from sae_dist.engine.laws.law import LinearMean
from sae_dist.engine.laws.scenarios import Scenarios, Wanted
from sae_dist.engine.laws.source import split
from sae_dist.engine.population.cells import Cells
from sae_dist.engine.population.gauge import Gauge
from sae_dist.engine.population.population import Population
from sae_dist.engine.population.units import Units
from sae_dist.engine.routes.expected import ExpectedSums
from sae_dist.engine.routes.planned import Assignment, follows_census
from sae_dist.engine.routes.route import Chunk, LocalDomains
from sae_dist.indicators.measures import Measure
from sae_dist.kernels.integrate import Normals, integrate
from sae_dist.support import codes
from sae_dist.support.arrays import Array

_CALL_VALUES = 1_000_000
# Under ordernorm an integral takes so many nodes that a larger census is put in cells.
_MOST_JAGGED = 250_000
# Gauss-Legendre nodes. Fractional powers need more, and ordernorm's broken line many more. The
# bootstrap can do with fewer than the estimate, as its two sides share most of the error.
_NODES, _NODES_FOR_MEANS, _NODES_IF_ROUGH, _NODES_IF_JAGGED = 20, 28, 64, 512


@dataclass(frozen=True)
class Integration(ExpectedSums):
    name, title = "integrate", "exact integration"

    @classmethod
    def serves_law(cls, scenarios: Scenarios) -> bool:
        """A drawn census brings its effects along, which then need not be normal."""
        has_effects = scenarios.realised or type(scenarios.law.effects) is NormalEffects
        return has_effects and has_normal_rows(scenarios)

    @classmethod
    def serves_measure(cls, measure: Measure, population: Population) -> bool:
        return measure.indicator.linear and not follows_census(measure, population)

    @classmethod
    def planned(cls, task: Assignment) -> Self:
        population = task.estimands.population
        is_large = population.sizes.rows[population.of_areas].sum() > _MOST_JAGGED
        is_slow = bool(population.gauge.transform.is_table and is_large)
        # One scenario is cheap enough to integrate household by household.
        return cls._made(task, on_cells=is_slow or not task.is_single)

    def describe(self) -> str:
        return self.title + " over cells" * self.on_cells

    def chunks(
        self, units: Units, local: LocalDomains, scenarios: Scenarios, draws: range
    ) -> Iterator[Chunk]:
        law, tiling = scenarios.law, units.tiling(local.of_segment)
        terms, rules = self.evaluator.terms(), self._rules(scenarios)
        step = max(_CALL_VALUES // (units.weight.size + 8 * units.segments.length.size), 1)
        for chunk in split(draws, step):
            rows = normal_rows(self.gauge, units, scenarios, chunk)
            if scenarios.realised:
                rows = rows._replace(effect=law.effects_in(scenarios, chunk, units))
            else:
                assert isinstance(law.effects, NormalEffects)
                unit = law.transform.take(chunk).unit[:, None]
                mean, variance = law.effects.moments(chunk, units.groups)
                rows = rows._replace(
                    effect=(mean / unit).astype(np.float32, order="C"),
                    variance=(rows.variance + variance / unit**2).astype(np.float32, order="C"),
                )
            weights = units.weight, units.squared_weight
            sums, variance = integrate(tiling, *weights, rows, terms, rules)
            if scenarios.realised:
                sums += np.sqrt(variance) * self._noise(units, scenarios, chunk)
            yield self.chunk_of(chunk, sums, local)

    def _noise(self, cells: Units, scenarios: Scenarios, chunk: range) -> Array:
        """Standard normals for the sampling noise of each segment's own households.

        An MSE is a second moment, so it needs only this noise's variance to be right.
        """
        assert isinstance(cells, Cells)
        noise = scenarios.normals("segments", cells.segment_keys(), chunk)
        # Households that come out richer are less poor.
        return noise.T[:, :, None] * np.where(self.evaluator.terms().kind == codes.WELFARE, 1, -1)

    def _rules(self, scenarios: Scenarios) -> tuple[Array, Array]:
        """For below a line, and for the mean."""
        transform, single = self.gauge.transform, len(scenarios) == 1
        if transform.is_table:
            return (_rule(_NODES_IF_JAGGED if single else _NODES_IF_ROUGH),) * 2
        rough = {codes.POWERED_GAP, codes.LOG_GAP} & set(self.evaluator.terms().kind)
        below = _NODES_IF_ROUGH if rough or (single and transform.is_power) else _NODES
        return _rule(below), _rule(_NODES_IF_ROUGH if single else _NODES_FOR_MEANS)


@functools.cache
def _rule(count: int) -> Array:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return np.array([(nodes + 1) / 2, weights / 2], np.float32)


def has_normal_rows(scenarios: Scenarios) -> bool:
    """Whether `normal_rows` may stand for drawing the households.

    It asks for the very classes, as a subclass could draw anything.
    """
    law, in_full = scenarios.law, scenarios.subsample is None
    is_normal = type(law.mean) is LinearMean and type(law.errors) is NormalErrors
    return is_normal and in_full and scenarios.wanted is not Wanted.CENSUS


def normal_rows(gauge: Gauge, units: Units, scenarios: Scenarios, chunk: range) -> Normals:
    """The law of each row's y in some scenarios, before the effects."""
    law = scenarios.law
    frames, (mean, k) = law.transform.take(chunk), law.rows_in(chunk, units, gauge.spec)
    error_variance = (law.errors.sigma_in(chunk) / frames.unit)[:, None] ** 2
    variance = np.repeat(error_variance * (not k.size), units.area_keys.size, axis=1)
    if isinstance(units, Cells):
        assert isinstance(law.mean, LinearMean)
        slopes = gauge.spec.conditioning.coefficients(law.mean.beta[chunk])[0]
        variance += units.hidden_variance(slopes / frames.unit[:, None])
    variance = variance[:, units.groups.area].astype(np.float32, order="C")
    return Normals(
        mean=mean,
        effect=np.zeros_like(variance),
        variance=variance,
        own_variance=error_variance.astype(np.float32) * k * k,
        observed=scenarios.observed_in(chunk),
        inverse=frames.inverse,
    )
