"""The route that sums over all of the survey's residuals, where simulation would pick one."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from sae_dist import engine
from sae_dist.indicators.definitions import Average
from sae_dist.indicators.measures import Measure
from sae_dist.kernels.smear import smear
from sae_dist.methods.m_quantile.law import DonorErrors
from sae_dist.support import codes
from sae_dist.support.arrays import Array

_FGT = (codes.POOR, codes.GAP, codes.SQUARED_GAP)
_VALUES_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Smearing(engine.ExpectedSums):
    """The mean and FGT0-2, with no Monte Carlo error.

    A realised census is their expectation plus normal noise of the right variance.
    """

    name = title = "smear"

    @classmethod
    def serves_law(cls, scenarios: engine.Scenarios) -> bool:
        law = scenarios.law
        is_known = (
            scenarios.wanted is engine.Wanted.EXPECTATION
            and type(law.effects) is engine.KnownEffects
        )
        return type(law.errors) is DonorErrors and (
            is_known or scenarios.wanted is engine.Wanted.TRUTH
        )

    @classmethod
    def serves_measure(cls, measure: Measure, population: engine.Population) -> bool:
        first = measure.indicator.statistics[0]
        is_known = isinstance(first, Average) and first.kind in (codes.WELFARE, *_FGT)
        return measure.indicator.linear and is_known

    @classmethod
    def planned(cls, task: engine.Assignment) -> Self:
        return cls._made(task, on_cells=task.sets[0].realised)

    def chunks(
        self,
        units: engine.Units,
        local: engine.LocalDomains,
        scenarios: engine.Scenarios,
        draws: range,
    ) -> Iterator[engine.Chunk]:
        errors = scenarios.law.errors
        assert isinstance(errors, DonorErrors)
        width = units.weight.size + units.surveyed.size * len(units.x) + errors.own.shape[-1]
        for chunk in engine.split(draws, max(_VALUES_AT_ONCE // width, 1)):
            yield self.chunk_of(chunk, self._totals(units, scenarios, errors, chunk), local)

    def _totals(
        self, units: engine.Units, scenarios: engine.Scenarios, errors: DonorErrors, chunk: range
    ) -> Array:
        """Shaped (segments, scenarios, statistics)."""
        law, segments, donors = scenarios.law, units.segments, errors.donors(units, chunk)
        predicted, drawn = law.rows_in(chunk, units, self.gauge.spec)[0], ~segments.linked
        if (effects := law.effects.draw(scenarios, chunk, units.groups)).any():
            predicted += np.repeat(effects[:, units.segment_group], segments.length, axis=1)
        if scenarios.observed is None:
            drawn = np.ones_like(drawn)
        else:
            linked = np.flatnonzero(units.link >= 0)
            predicted[:, linked] = scenarios.observed_in(chunk)[:, units.link[linked]]
            donors.group[segments.linked] = donors.start.size - 2
        weight, squared = (np.array(w, np.float32) for w in (units.weight, units.squared_weight))
        lines = np.array(segments.lines, np.float32, order="C")
        fgt, fgt_variance = smear(predicted, weight, squared, segments.start, lines, donors)

        added = errors.mean_residual[chunk][:, errors.area_places(units)]
        welfare = np.add.reduceat(predicted * units.weight, segments.start[:-1], axis=1)
        welfare += added * drawn * units.by_segment(units.weight)
        if scenarios.realised:
            assert isinstance(units, engine.Cells)
            noise = drawn * scenarios.normals("cells", units.segment_keys(), chunk)
            variance = errors.pooled[0, 0].var() * units.by_segment(units.squared_weight)
            welfare += noise * np.sqrt(variance)
            fgt -= noise.T[..., None, None] * np.sqrt(np.maximum(fgt_variance, 0))
        columns = [
            welfare.T if line < 0 else fgt[:, :, line, _FGT.index(average.kind)]
            for average, line in self.evaluator.averages
        ]
        return np.stack(columns, axis=-1)
