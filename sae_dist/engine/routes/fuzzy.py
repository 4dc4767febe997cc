"""The route of the fuzzy indices: the second pass, which averages each household's degree."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.laws.source import Source
from sae_dist.engine.population.population import Population
from sae_dist.engine.population.units import Units
from sae_dist.engine.routes.nation import SCORE, WELFARE, distribution, weights_in
from sae_dist.engine.routes.planned import Assignment, PlannedRoute
from sae_dist.engine.routes.route import Chunk, LocalDomains
from sae_dist.engine.routes.summaries import Summary, Values
from sae_dist.indicators.definitions import FUZZY_RATIO, parse_indicator
from sae_dist.indicators.measures import Measure
from sae_dist.kernels import national
from sae_dist.kernels.draws import Draws
from sae_dist.kernels.tiles import add_by_domain
from sae_dist.support import codes
from sae_dist.support.arrays import Array

_RATIO_PARTS = [Measure(parse_indicator(name)) for name in ("fuzzy_manifest", "fuzzy_latent")]


@dataclass(frozen=True)
class Fuzzy(PlannedRoute):
    name, title = "fuzzy", "Monte Carlo"
    draws_households = True
    alphas: dict[int, float]  # by outcome

    @classmethod
    def serves_law(cls, scenarios: Scenarios) -> bool:
        return True

    @classmethod
    def serves_measure(cls, measure: Measure, population: Population) -> bool:
        return measure.indicator.is_fuzzy

    @classmethod
    def planned(cls, task: Assignment) -> Self:
        indicators = [measure.indicator for measure in task.measures]
        ranked = [WELFARE] * any(indicator.ranks_welfare for indicator in indicators)
        ranked += [SCORE] * any(indicator.ranks_score for indicator in indicators)
        parts = _RATIO_PARTS * any(indicator.name == FUZZY_RATIO for indicator in indicators)
        alphas = {which: outcome.alpha for which, outcome in task.estimands.ranked.items()}
        return cls._made(task, *parts, nation=task.nation(*ranked), alphas=alphas)

    def summary_bytes(self, domains: Array) -> Array:
        return np.full(domains.size, 8 * len(self.evaluator) + 8)

    def degrees(
        self, source: Source, scenarios: Scenarios, draws: range
    ) -> Iterator[tuple[Draws, dict[int, Array]]]:
        """For a few draws at a time: their input, and by outcome the degrees (draws, rows)."""
        assert self.nation is not None
        oneself = 1 if scenarios.subsample is None else 0
        for outcomes in self.nation.values(source, scenarios, draws):
            for which, (chunk, y) in outcomes.items():
                for i, scenario in enumerate(chunk.scenario):
                    whole = distribution(scenarios, which, chunk.first + i)
                    others = whole.people - oneself if whole.people > 2 else whole.people
                    axis, alpha = self.nation.axes[which], self.alphas[which]
                    national.degrees(axis, chunk.inverse, scenario, whole, alpha, others, y[i])
            yield chunk, {which: y for which, (_, y) in outcomes.items()}

    def chunks(
        self, units: Units, local: LocalDomains, scenarios: Scenarios, draws: range
    ) -> Iterator[Chunk]:
        source = Source(self.gauge, units, scenarios)
        tiling = source.units.tiling(local.of_segment)
        kinds = [degree.kind for degree, _ in self.evaluator.degrees]
        ones = np.ones(source.units.weight.size, np.float32)
        for chunk, degrees in self.degrees(source, scenarios, draws):
            # The last column counts the people, who in a subsample change with the draw.
            sums = np.zeros((chunk.scenario.size, len(kinds) + 1, local.ids.size))
            for draw, own in enumerate(sums):
                weights = weights_in(chunk, draw)
                for kind, total in zip(kinds, own, strict=False):
                    add_by_domain(tiling, weights, _degree(kind, degrees, draw), total)
                if scenarios.subsample is None:
                    own[-1] = local.weight
                else:
                    add_by_domain(tiling, weights, ones, own[-1])
            sums = sums.transpose(2, 0, 1)
            parts = [{"sums": part} for part in sums[~local.whole]]
            here = range(chunk.first, chunk.first + chunk.scenario.size)
            yield Chunk(here, self._combine(sums[local.whole]), parts)

    def read(self, summary: Summary, scenarios: Scenarios, draws: range) -> Array:
        assert summary.sums is not None
        return self._combine(summary.sums)

    def conclude(self, values: Values) -> Values:
        """The ratio is that of the two averages, which follow the job's measures if it is one."""
        own = len(self.places)
        mean = np.array(values.mean[..., :own])
        for place, measure in enumerate(self.evaluator.measures[:own]):
            if measure.indicator.name == FUZZY_RATIO:
                with np.errstate(all="ignore"):
                    mean[..., place] = values.mean[..., own] / values.mean[..., own + 1]
        return Values(mean, values.variance[..., :own], values.defined[..., :own])

    def _combine(self, sums: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.evaluator.combine(sums[..., :-1] / sums[..., -1:])


def _degree(kind: int, degrees: dict[int, Array], draw: int) -> Array:
    if kind in (codes.MONETARY, codes.SUPPLEMENTARY):
        return degrees[WELFARE if kind == codes.MONETARY else SCORE][draw]
    choose = np.minimum if kind == codes.MANIFEST else np.maximum
    return choose(degrees[WELFARE][draw], degrees[SCORE][draw])
