"""The route that integrates linear indicators, household by household or cell by cell."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.laws.source import split
from sae_dist.engine.population.cells import Cells
from sae_dist.engine.population.units import Units
from sae_dist.engine.routes.expected import ExpectedSums
from sae_dist.engine.routes.route import Chunk, Route, Served
from sae_dist.kernels.integrate import Normals, integrate
from sae_dist.kernels.random import normals
from sae_dist.support import codes
from sae_dist.support.arrays import Array

_CALL_VALUES = 1_000_000
# Gauss-Legendre nodes. Fractional powers need more, and ordernorm's broken line many more. The
# bootstrap can do with fewer than the estimate, as its two sides share most of the error.
_NODES, _NODES_FOR_MEANS, _NODES_IF_ROUGH, _NODES_IF_JAGGED = 20, 28, 64, 512


@dataclass(frozen=True)
class Integration(ExpectedSums):
    name = "integrate"

    def chunks(
        self, units: Units, served: Served, scenarios: Scenarios, draws: range
    ) -> Iterator[Chunk]:
        tiling, terms, rules = units.tiling(served.of_segment), self.terms(), self._rules(scenarios)
        step = max(_CALL_VALUES // (units.weight.size + 8 * units.segments.length.size), 1)
        for chunk in split(draws, step):
            law = normal_law(self, units, scenarios, chunk)
            if scenarios.realised:
                law = law._replace(effect=scenarios.engine_effects(chunk, units))
            else:
                unit = scenarios.frames_in(chunk).unit[:, None]
                mean, variance = scenarios.group_law(chunk, units)
                law = law._replace(
                    effect=(mean / unit).astype(np.float32, order="C"),
                    variance=(law.variance + variance / unit**2).astype(np.float32, order="C"),
                )
            sums, variance = integrate(
                tiling, units.weight, units.squared_weight, law, terms, rules
            )
            if scenarios.realised:
                sums += np.sqrt(variance) * self._noise(units, scenarios, chunk)
            yield self.chunk_of(chunk, sums, served)

    def _noise(self, cells: Units, scenarios: Scenarios, chunk: range) -> Array:
        """Standard normals for the sampling noise of each segment's own households.

        An MSE is a second moment, so it needs only this noise's variance to be right.
        """
        assert isinstance(cells, Cells)
        keys = cells.segment_keys()
        nowhere = np.zeros(keys.size, np.uint32)
        noise = normals(scenarios.stream("segments"), keys, nowhere, chunk.start, len(chunk))
        # Households that come out richer are less poor.
        return noise.T[:, :, None] * np.where(self.terms().kind == codes.WELFARE, 1, -1)

    def _rules(self, scenarios: Scenarios) -> tuple[Array, Array]:
        """For below a line, and for the mean."""
        transform, single = self.recipe.transform, len(scenarios) == 1
        if transform.knots is not None:
            return (_rule(_NODES_IF_JAGGED if single else _NODES_IF_ROUGH),) * 2
        rough = {codes.POWERED_GAP, codes.LOG_GAP} & set(self.terms().kind)
        below = _NODES_IF_ROUGH if rough or (single and transform.power) else _NODES
        return _rule(below), _rule(_NODES_IF_ROUGH if single else _NODES_FOR_MEANS)


@functools.cache
def _rule(count: int) -> Array:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return np.array([(nodes + 1) / 2, weights / 2], np.float32)


def normal_law(route: Route, units: Units, scenarios: Scenarios, chunk: range) -> Normals:
    """The law of each row's y in some scenarios, before the effects."""
    frames, (mean, k) = scenarios.frames_in(chunk), scenarios.rows_in(chunk, units, route.recipe)
    error_variance = (scenarios.sigma[chunk] / frames.unit)[:, None] ** 2
    variance = np.repeat(error_variance * (not k.size), units.area_keys.size, axis=1)
    if isinstance(units, Cells):
        slopes = route.recipe.conditioning.coefficients(scenarios.beta[chunk])[0]
        variance += units.hidden_variance(slopes / frames.unit[:, None])
    variance = variance[:, units.group_area].astype(np.float32, order="C")
    return Normals(
        mean=mean,
        effect=np.zeros_like(variance),
        variance=variance,
        own_variance=error_variance.astype(np.float32) * k * k,
        observed=scenarios.observed_in(chunk),
        inverse=frames.inverse,
    )
