"""Predict every household of the census, and stretch the predictions to the survey's spread."""

from collections.abc import Callable

import numpy as np

from sae_dist import engine
from sae_dist.errors import Notes
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job
from sae_dist.methods.adjusted.estimator import Adjusted, Samples
from sae_dist.methods.adjusted.points import Readout
from sae_dist.methods.adjusted.predictions import BINS, Adjustment, Prediction
from sae_dist.support.arrays import Array

MOST_SORTED = 1_000_000
_SMALL_CENSUS = 100_000  # up to these rows, replicates are not condensed into cells
# No error smooths these predictions, so the replicates' cells must be narrow: their resolution is
# this share of the predictions' standard deviation.
_NARROWING, _CELLS_PER_AREA = 1 / 8, 256


class PercentileAdjusted(Adjusted):
    def __init__(self, job: Job, file: TableFile, notes: Notes) -> None:
        super().__init__(job, file, notes, as_census=False)

    def census_needs(self) -> engine.CensusNeeds:
        fit = self.predictor.fit
        spread = float(np.einsum("rt,t->r", self.survey.x, fit.beta).std())
        resolution = _NARROWING * max(spread, 1e-3 * fit.sigma2_e**0.5)
        rough = engine.RoughFit(self.predictor.transform, fit.beta, resolution)
        return engine.CensusNeeds(self.job, self.survey, rough)

    def check(self, population: engine.Population | None) -> None:
        super().check(population)
        self.domains, self.regional_lines = self.population.domains, self.population.regional_lines

    def read(
        self,
        samples: Samples,
        readout: Readout,
        adjustment: Adjustment | None,
        wanted: Array,
        take: Callable[[Array, Array], None],
    ) -> None:
        if not wanted.any():
            return
        population, gauge = self.population, self.population.gauge
        mean, effects = engine.LinearMean(samples.beta), engine.KnownEffects(samples.effect)
        law = engine.Law(mean, effects, engine.NoErrors(), gauge.frames)
        rows, areas = population.sizes.rows, population.sizes.areas
        on_cells = bool(samples.are_replicates and rows[population.of_areas].sum() > _SMALL_CENSUS)
        route = Prediction(
            gauge,
            list(range(readout.width)),
            rows * wanted,
            readout=readout,
            adjustment=adjustment,
            on_cells=on_cells,
            points=np.minimum(rows, areas * _CELLS_PER_AREA) if on_cells else rows,
            most_sorted=min(2 * BINS, MOST_SORTED) if on_cells else MOST_SORTED,
        )
        request = engine.Request(
            population,
            "bootstrap" if samples.are_replicates else "estimate",
            [engine.Scenarios(law, seed=self.job.seed, purpose="prediction")],
            [route],
            _means,
            lambda domains, _, values: take(domains, values),
            extendable=False,
        )
        self._evaluate([request], "Estimating" if adjustment else "Ranking predictions")


def _means(values: engine.Values) -> Array:
    return values.mean
