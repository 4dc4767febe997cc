"""Predict every household of the census, and stretch the predictions to the survey's spread."""

from collections.abc import Iterator

import numpy as np

from sae_dist.census.store import Census
from sae_dist.cluster import Cluster
from sae_dist.engine.execution.graph import Request, evaluate
from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.population import scan
from sae_dist.engine.population.pieces import Scales
from sae_dist.engine.population.population import Population, scan_census
from sae_dist.engine.routes.summaries import Values
from sae_dist.errors import Notes
from sae_dist.indicators.definitions import parse_indicator
from sae_dist.indicators.measures import Measure, Statistics
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job
from sae_dist.methods.adjusted.estimator import Adjusted, Samples
from sae_dist.methods.adjusted.points import Reading
from sae_dist.methods.adjusted.predictions import BINS, Adjustment, Prediction
from sae_dist.methods.domains import domains_of
from sae_dist.support.arrays import Array

MOST_SORTED = 1_000_000
_SMALL_CENSUS = 100_000  # up to these rows, replicates are not condensed into cells
# No error smooths these predictions, so the replicates' cells must be narrow: the engine is told
# that the errors have this share of the predictions' standard deviation.
_NARROWING, _CELLS_PER_AREA = 1 / 8, 256


class PercentileAdjusted(Adjusted):
    def __init__(self, job: Job, file: TableFile, notes: Notes) -> None:
        super().__init__(job, file, notes, as_census=False)

    def check(self, census: Census | None, cluster: Cluster) -> None:
        assert census is not None
        self.population = scan_for(self, census, cluster)
        self.domains = domains_of(self.job, self.population)
        self.regional_lines = self.population.regional_lines

    def read(
        self,
        samples: Samples,
        reading: Reading,
        adjustment: Adjustment | None,
        wanted: Array,
        cluster: Cluster,
    ) -> Iterator[tuple[Array, Array]]:
        if not wanted.any():
            return
        population, count = self.population, len(samples)
        scenarios = Scenarios(
            beta=samples.beta,
            sigma=np.zeros(count),
            effect_mean=samples.effect,
            effect_sd=np.zeros(samples.effect.shape, np.float32),
            unsurveyed_sd=np.zeros(count),
            observed=None,
            seed=self.job.seed,
            purpose="prediction",
        )
        rows, areas = population.sums[:, [scan.ROWS, scan.AREAS]].T.astype(np.int64)
        on_cells = samples.are_replicates and rows[population.of_areas].sum() > _SMALL_CENSUS
        route = Prediction(
            population.recipe,
            # The reading says what the numbers are; the engine needs only how many there are.
            Statistics([Measure(parse_indicator("mean"))] * reading.width),
            list(range(reading.width)),
            rows * wanted,
            reading=reading,
            adjustment=adjustment,
            use_cells=bool(on_cells),
            points=np.minimum(rows, areas * _CELLS_PER_AREA) if on_cells else rows,
            most_sorted=min(2 * BINS, MOST_SORTED) if on_cells else MOST_SORTED,
        )
        stage = "bootstrap" if samples.are_replicates else "estimate"
        request = Request(stage, [scenarios], [route], _means)
        title = "Estimating" if adjustment else "Ranking predictions"
        for answer in evaluate(population, [request], cluster, title):
            yield answer.domains, answer.value


def scan_for(estimator: Adjusted, census: Census, cluster: Cluster) -> Population:
    survey, fit = estimator.survey, estimator.predictor.fit
    spread = max(float(np.einsum("rt,t->r", survey.x, fit.beta).std()), 1e-3 * fit.sigma2_e**0.5)
    scales = Scales(estimator.predictor.transform, fit.beta, _NARROWING * spread)
    return scan_census(estimator.job, survey, scales, census, cluster, estimator.notes)


def _means(values: Values) -> Array:
    return values.mean
