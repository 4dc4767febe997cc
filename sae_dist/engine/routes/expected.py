"""What the routes share that compute linear indicators' expected sums, with no draws."""

from dataclasses import dataclass, replace

import numpy as np

from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.routes.route import Chunk, Route, Served
from sae_dist.engine.routes.summaries import Summary
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class ExpectedSums(Route):
    is_exact = True
    use_cells: bool

    @property
    def on_cells(self) -> bool:
        return self.use_cells

    def adapt(self, scenarios: Scenarios) -> Scenarios:
        return replace(scenarios, draws=1, batches=1)

    def summary_bytes(self, domains: Array) -> Array:
        return np.full(domains.size, 8 * len(self.statistics))

    def read(self, summary: Summary, scenarios: Scenarios, draws: range) -> Array:
        assert summary.sums is not None
        return self.statistics.combine(summary.sums / summary.weight)

    def chunk_of(self, draws: range, by_segment: Array, served: Served) -> Chunk:
        """From sums shaped (segments, scenarios, statistics)."""
        sums = served.sum(by_segment)
        averages = sums[served.whole] / served.weight[served.whole, None, None]
        parts = [{"sums": part} for part in sums[~served.whole]]
        return Chunk(draws, self.statistics.combine(averages), parts)
