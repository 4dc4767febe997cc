"""The route that integrates linear indicators, household by household or cell by cell."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sae_dist.engine.laws.effects import NormalEffects
from sae_dist.engine.laws.errors import NormalErrors
from sae_dist.engine.laws.mixture import MixtureErrors
from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.laws.source import split
from sae_dist.engine.population.cells import Cells
from sae_dist.engine.population.population import Population
from sae_dist.engine.population.units import Units
from sae_dist.engine.routes.expected import ExpectedSums
from sae_dist.engine.routes.normal_rows import has_linear_rows, mixed, normal_rows, unmixed
from sae_dist.engine.routes.planned import Assignment, follows_census
from sae_dist.engine.routes.route import Chunk, LocalDomains
from sae_dist.indicators.measures import Measure
from sae_dist.kernels.integrate import integrate
from sae_dist.support import codes
from sae_dist.support.arrays import Array

_CALL_VALUES = 1_000_000
# Under ordernorm or a mixture an integral takes so many nodes that a larger census is put in cells.
_MOST_JAGGED = 250_000
# A mixture's truths are quicker drawn in a domain with fewer households than this in an area. And
# with fewer clusters than this, their luck is more than that of their mean effect.
_LEAST_PER_AREA, _LEAST_CLUSTERS = 500, 30
# Gauss-Legendre nodes. Fractional powers need more, and ordernorm's broken line many more. The
# bootstrap can do with fewer than the estimate, as its two sides share most of the error.
_NODES, _NODES_FOR_MEANS, _NODES_IF_ROUGH, _NODES_IF_JAGGED = 20, 28, 64, 512


@dataclass(frozen=True)
class Integration(ExpectedSums):
    name, title = "integrate", "exact integration"
    area_clusters: Array  # how many each area has, if the law draws them

    @classmethod
    def serves_law(cls, scenarios: Scenarios) -> bool:
        """A drawn census brings its effects along, which then need not be normal."""
        has_effects = scenarios.realised or type(scenarios.law.effects) is NormalEffects
        return has_effects and has_linear_rows(scenarios, NormalErrors, MixtureErrors)

    @classmethod
    def serves_measure(cls, measure: Measure, population: Population) -> bool:
        return measure.indicator.linear and not follows_census(measure, population)

    @classmethod
    def serves_domains(cls, population: Population, sets: Sequence[Scenarios]) -> Array:
        served, sizes = super().serves_domains(population, sets), population.sizes
        for each in sets:
            if each.realised and isinstance(errors := each.law.errors, MixtureErrors):
                served &= sizes.households >= _LEAST_PER_AREA * sizes.areas
                if errors.clusters:
                    served &= population.clusters(errors.clusters.assumed_size) >= _LEAST_CLUSTERS
        return served

    @classmethod
    def planned(cls, task: Assignment) -> Self:
        population = task.estimands.population
        is_large = population.sizes.rows[population.of_areas].sum() > _MOST_JAGGED
        errors, clusters = task.sets[0].law.errors, np.zeros(0)
        is_slow = population.gauge.transform.is_table or isinstance(errors, MixtureErrors)
        if isinstance(errors, MixtureErrors) and errors.clusters and task.sets[0].realised:
            clusters = population.clusters(errors.clusters.assumed_size)[population.of_areas]
        # One scenario is cheap enough to integrate household by household. A truth's noise is not.
        on_cells = bool(is_slow and is_large) or not task.is_single
        return cls._made(task, on_cells=on_cells, area_clusters=clusters)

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
            if isinstance(law.errors, MixtureErrors):
                parts = mixed(rows, units, scenarios, chunk, self.area_clusters)
            else:
                parts = rows, unmixed(rows)
            weights = units.weight, units.squared_weight
            sums, variance = integrate(tiling, *weights, *parts, terms, rules)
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
