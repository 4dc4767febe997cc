"""The route that integrates linear indicators, household by household or cell by cell."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sae_dist import codes
from sae_dist.arrays import Array
from sae_dist.engine.cells import Cells
from sae_dist.engine.route import Chunk, Route, Served, split
from sae_dist.engine.scenarios import Scenarios
from sae_dist.engine.summaries import Summary
from sae_dist.engine.units import Units
from sae_dist.kernels.integrate import Normals, integrate
from sae_dist.kernels.random import normals

_CALL_VALUES = 1_000_000
# Gauss-Legendre nodes. A fractional power of the gap is not smooth at the line, and needs more.
_NODES, _NODES_IF_ROUGH = 20, 64


@dataclass(frozen=True)
class Integration(Route):
    name = "integrate"
    use_cells: bool

    @property
    def on_cells(self) -> bool:
        return self.use_cells

    @property
    def is_exact(self) -> bool:
        return True

    def adapt(self, scenarios: Scenarios) -> Scenarios:
        return replace(scenarios, draws=1, batches=1)

    def summary_bytes(self, domains: Array) -> Array:
        return np.full(domains.size, 8 * len(self.statistics))

    def chunks(
        self, units: Units, served: Served, scenarios: Scenarios, draws: range
    ) -> Iterator[Chunk]:
        tiling, terms, rule = units.tiling(served.of_segment), self.terms(), self._rule()
        step = max(_CALL_VALUES // (units.weight.size + 8 * units.segments.length.size), 1)
        for chunk in split(draws, step):
            law = normal_law(self, units, scenarios, chunk)
            if scenarios.realised:
                law = law._replace(effect=scenarios.effects(chunk, units.area_keys, units.surveyed))
            else:
                mean, sd = scenarios.effect_law(chunk, units.surveyed)
                variance = (law.variance + sd**2).astype(np.float32)
                law = law._replace(effect=mean.astype(np.float32), variance=variance)
            sums, variance = integrate(tiling, units.weight, units.squared_weight, law, terms, rule)
            if scenarios.realised:
                sums += np.sqrt(variance) * self._noise(units, scenarios, chunk)
            sums = served.sum(sums)
            averages = sums[served.whole] / served.weight[served.whole, None, None]
            parts = [{"sums": part} for part in sums[~served.whole]]
            yield Chunk(chunk, self.statistics.combine(averages), parts)

    def read(self, summary: Summary) -> Array:
        assert summary.sums is not None
        return self.statistics.combine(summary.sums / summary.weight)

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

    def _rule(self) -> Array:
        rough = {codes.POWERED_GAP, codes.LOG_GAP} & set(self.terms().kind)
        nodes, weights = np.polynomial.legendre.leggauss(_NODES_IF_ROUGH if rough else _NODES)
        return np.array([(nodes + 1) / 2, weights / 2], np.float32)


def normal_law(route: Route, units: Units, scenarios: Scenarios, chunk: range) -> Normals:
    """The law of each row's y in some scenarios, before the area effects."""
    variance = np.repeat(scenarios.sigma[chunk, None] ** 2, units.area_keys.size, axis=1)
    if isinstance(units, Cells):
        variance += units.hidden_variance(scenarios.beta[chunk])
    return Normals(
        mean=route.recipe.predict(units.x, scenarios.beta[chunk]),
        effect=np.zeros(variance.shape, np.float32),
        variance=variance.astype(np.float32),
        observed=scenarios.observed_in(chunk),
        transform=route.recipe.transform.code,
        shift=route.recipe.transform.shift,
    )
