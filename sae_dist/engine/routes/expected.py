"""What the routes share that compute linear indicators' expected sums, with no draws."""

from dataclasses import dataclass, replace

import numpy as np

from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.routes.planned import PlannedRoute
from sae_dist.engine.routes.route import Chunk, LocalDomains
from sae_dist.engine.routes.summaries import Summary
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class ExpectedSums(PlannedRoute):
    is_exact = True

    def adapt(self, scenarios: Scenarios) -> Scenarios:
        return replace(scenarios, draws=1, batches=1)

    def summary_bytes(self, domains: Array) -> Array:
        return np.full(domains.size, 8 * len(self.evaluator))

    def read(self, summary: Summary, scenarios: Scenarios, draws: range) -> Array:
        assert summary.sums is not None
        return self.evaluator.combine(summary.sums / summary.weight)

    def chunk_of(self, draws: range, by_segment: Array, local: LocalDomains) -> Chunk:
        """From sums shaped (segments, scenarios, statistics)."""
        sums = local.sum(by_segment)
        averages = sums[local.whole] / local.weight[local.whole, None, None]
        parts = [{"sums": part} for part in sums[~local.whole]]
        return Chunk(draws, self.evaluator.combine(averages), parts)
