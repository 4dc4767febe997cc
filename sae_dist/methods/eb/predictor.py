"""What the EB methods share: expectations given the survey, benchmarked, and with an MSE."""

from abc import abstractmethod
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from sae_dist.engine import Estimands, Population, Request, Scenarios
from sae_dist.errors import Notes
from sae_dist.inputs.survey import Needs, prepare_survey
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job, levels_of
from sae_dist.methods.eb.benchmark import Benchmark, with_benchmark_levels
from sae_dist.methods.eb.targets import with_target_needs
from sae_dist.methods.estimator import Estimator, Evaluate
from sae_dist.methods.expectations import ClippedShare, Expectation
from sae_dist.methods.ranked import ranked_outcomes
from sae_dist.models.fuzzy import FuzzySurvey, with_fuzzy_needs
from sae_dist.models.nested_error.fit import Fit
from sae_dist.models.nested_error.fitted import FittedSurvey, SolvedSurvey
from sae_dist.models.nested_error.joint import Correlation, fit_score
from sae_dist.results.estimates import Estimates
from sae_dist.results.stored.record import MethodDetails
from sae_dist.results.stored.replicates import Replicates
from sae_dist.support.arrays import Array, one_blas_thread


class MeasuredError(NamedTuple):
    mse: Array  # (domains, measures)
    replicates: Replicates | None
    measure: str  # what `mse` is, in words


class BestPredictor(Estimator):
    fuzzy: FuzzySurvey
    _score: FittedSurvey | None = None  # the model of the deprivation score
    _correlation: Correlation | None = None  # of that with welfare

    def __init__(self, job: Job, file: TableFile, notes: Notes, needs: Needs) -> None:
        super().__init__(job, file, notes)
        needs = with_fuzzy_needs(with_target_needs(needs, job), job)
        self.survey = prepare_survey(file, with_benchmark_levels(job), notes, needs)
        self.fuzzy = FuzzySurvey(self.survey, job, notes)

    @abstractmethod
    def _given_survey(self) -> Scenarios:
        """The one law whose expectations are the estimates."""

    @abstractmethod
    def _replicate(self) -> list[Request]:
        """Those for the MSE, if the job has replicates."""

    @abstractmethod
    def _measure_error(self, estimate: Array, settled: Array | None) -> MeasuredError:
        """From their answers. Benchmarking alone gives the values that are `settled`."""

    def _fit_score(self, welfare: SolvedSurvey, fit: Fit, y: Array, carried: float = 1) -> None:
        """Once welfare's model has its record, if the job's fuzzy indices need a score.

        The score is drawn with welfare's normal numbers, which have the correlation `carried` with
        what is drawn of y within an area. Theirs must be that much stronger than the survey's.
        """
        if self.fuzzy.score is None:
            return
        self._score = score = fit_score(self.survey, self.fuzzy.score, self.job, self.notes)
        with one_blas_thread():
            found = Correlation.of([welfare, score], [fit, score.fit], [y, score.y])
        found = found.with_errors(found.errors / carried)
        assert self.model is not None
        self._correlation, self.model["score"] = (
            found,
            score.record | {"correlation": asdict(found)},
        )

    def check(self, population: Population | None) -> None:
        super().check(population)
        job, survey, population, notes = self.job, self.survey, self.population, self.notes
        ranked = ranked_outcomes(population.gauge, survey, self.fuzzy, self._score, notes)
        self._estimands = Estimands(population, self.measures, job.plain_monte_carlo, ranked)
        self._benchmark = None
        if job.benchmark is not None:
            self._benchmark = Benchmark(job, survey, population, self.measures, notes)

    def requests(self) -> list[Request]:
        given = self._given_survey()
        self._point = Expectation(self._estimands, given)
        self._clipped = ClippedShare.if_any(self.population, given)
        requests = [each.request for each in (self._point, self._clipped) if each]
        return requests + (self._replicate() if self.job.bootstrap else [])

    def estimate(self, evaluate: Evaluate) -> Estimates:
        job, population, point = self.job, self.population, self._point
        details: MethodDetails = {}
        if self._clipped:
            details["outside_domain"] = self._clipped.report(self.notes)
        domains = population.domains.first_levels(len(levels_of(job)))
        estimate, settled, own = point.value, None, slice(len(domains))
        if self._benchmark:
            estimate = self._benchmark.estimates(estimate)
            settled = self._benchmark.settled(self._estimands.shape)
            point.mc_variance[settled] = 0
            details["benchmark_targets"] = self._benchmark.describe()
        error = MeasuredError(np.full(self._estimands.shape, np.nan), None, "none")
        if job.bootstrap:
            error = self._measure_error(estimate, settled)
        if error.replicates is not None:
            error.replicates.keep_first(own.stop)
        return Estimates(
            domains=domains,
            measures=self.measures,
            survey=self.survey,
            regional_lines=population.regional_lines[own],
            lowest_welfare=population.gauge.transform.lowest_welfare,
            estimate=estimate[own],
            mse=error.mse[own],
            mc_se=np.sqrt(point.mc_variance[own]),
            defined=point.defined[own],
            replicates=error.replicates,
            error_measure=error.measure,
            details=details,
        )
