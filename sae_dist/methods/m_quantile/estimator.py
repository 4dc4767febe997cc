"""M-quantile estimation (Chambers and Tzavidis 2006; Giusti et al. 2012)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sae_dist.census.store import Census
from sae_dist.cluster import Cluster
from sae_dist.engine.execution.graph import Request
from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.population import scan
from sae_dist.engine.population.pieces import Scales
from sae_dist.engine.population.population import scan_census
from sae_dist.engine.routes.plan import plan_routes
from sae_dist.engine.routes.route import Route
from sae_dist.errors import InputError, Notes, listing
from sae_dist.indicators.measures import Statistics, measures_of
from sae_dist.inputs.survey import Needs, prepare_survey
from sae_dist.inputs.tables import TableFile
from sae_dist.inputs.values.columns import natural_key
from sae_dist.job import Job, indicators_of
from sae_dist.methods.domains import domains_of
from sae_dist.methods.eb.bootstrap import Round
from sae_dist.methods.estimator import Estimator
from sae_dist.methods.m_quantile.mse import mean_mse
from sae_dist.methods.m_quantile.scenarios import point_scenarios, replicate_scenarios
from sae_dist.methods.m_quantile.smearing import Smearing, can_be_smeared
from sae_dist.methods.m_quantile.unobserved import sum_unobserved
from sae_dist.methods.mse import SquaredErrors
from sae_dist.methods.questions import Expectation, Topic, ask
from sae_dist.models.m_quantile import HUBER, AreaLines
from sae_dist.models.transforms.transform import Transform
from sae_dist.results.estimates import Estimates
from sae_dist.support.arrays import Array, one_blas_thread
from sae_dist.support.stopwatch import Stopwatch

_RECORDED_ORDERS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])


class MQuantile(Estimator):
    def __init__(self, job: Job, file: TableFile, notes: Notes) -> None:
        super().__init__(job, file, notes)
        linked = bool(job.unit_id or job.census_excludes_survey or job.census_count)
        needs = Needs(weighted=bool(job.household_size), keeps_surveyed=linked)
        self.survey = survey = prepare_survey(file, job, notes, needs)
        with one_blas_thread():
            self.fit = AreaLines(survey.x, survey.welfare, survey.area, list(survey.design.columns))
            self.model = self._record()
        if np.isnan(self.fit.between_variance):
            raise InputError(
                "Method 'm-quantile' compares areas, so the survey must cover several, and have "
                "more than one row in some. Is `area` the right column?"
            )
        if self.fit.scale <= 1e-6 * survey.welfare.std():
            notes.warn(
                "Over half of the survey's rows lie on the median line, so the M-quantile fit has "
                "no scale and its lines are unreliable. Is most welfare one value, such as 0?"
            )
        elif unsettled := [*self.fit.grid.unsettled, *self.fit.lines.unsettled]:
            notes.warn(
                "The M-quantile fit did not settle at the orders "
                f"{listing(f'{order:.3f}' for order in sorted(unsettled))}, and its last step is "
                "used. Fewer covariates would help."
            )

    def check(self, census: Census | None, cluster: Cluster) -> None:
        assert census is not None
        # Robust scales keep the bootstrap's cells narrow whatever outliers the survey has. They
        # are halved, as a few residuals smooth less than normal errors do.
        sigma = max(self.fit.scale, 0.01 * float(self.survey.welfare.std())) / 2
        scales = Scales(Transform("none"), self.fit.median_beta, sigma)
        self.population = scan_census(self.job, self.survey, scales, census, cluster, self.notes)
        self.domains = domains_of(self.job, self.population)

    def estimate(self, cluster: Cluster, clock: Stopwatch) -> Estimates:
        job, survey, population = self.job, self.survey, self.population
        measures = measures_of(indicators_of(job), len(survey.lines))
        topic = _SmearedTopic(population, measures, plain=False)
        point, rounds = Expectation(topic, point_scenarios(survey, self.fit, job)), []
        if job.bootstrap:
            households = population.sums[population.of_areas, scan.HOUSEHOLDS].sum()
            with one_blas_thread():
                drawn = Round(*replicate_scenarios(survey, self.fit, job, households), surveys=[])
            rounds.append(SquaredErrors(topic, "bootstrap", drawn, job.keep_replicates, None))
            clock.finished("refit")
        paths = ask(population, [point, *rounds], cluster)

        mse, names = np.full(topic.shape, np.nan), [each.indicator.name for each in measures]
        if rounds:
            mse = rounds[0].mse() + np.nan_to_num(point.mc_variance)
        elif "mean" in names:
            mse[:, names.index("mean")] = self._analytic_mse(cluster)
        return Estimates(
            domains=self.domains,
            measures=measures,
            observed=self.survey.welfare,
            lines=survey.lines,
            regional_lines=population.regional_lines,
            estimate=point.value,
            mse=mse,
            mc_se=np.sqrt(point.mc_variance),
            defined=point.defined,
            replicates=rounds[0].replicates if rounds else None,
            error_measure="nonparametric bootstrap MSE" if rounds else "analytic MSE of the mean",
            details={"paths": paths},
        )

    def _analytic_mse(self, cluster: Cluster) -> Array:
        areas, adjusted = self.population.areas, self.job.mq_mean == "adjusted"
        totals = sum_unobserved(self.population, cluster)
        place = np.full(len(areas.labels) + 1, -1)
        place[areas.of_survey] = np.arange(areas.of_survey.size)
        with one_blas_thread():
            return mean_mse(self.survey, self.fit, totals, place[totals.area], adjusted=adjusted)

    def _record(self) -> dict[str, Any]:
        survey, fit = self.survey, self.fit
        terms = survey.design.columns
        lines = fit.regression.fit(survey.welfare, _RECORDED_ORDERS, tolerance=1e-10)
        coefficients = (lines.coordinates @ fit.regression.to_beta).tolist()
        areas = survey.areas
        order = sorted(range(len(areas)), key=lambda d: list(map(natural_key, areas[d])))
        return {
            "title": "M-quantile regression at the order 0.5",
            "formula": self.job.formula,
            "fit": "irls",
            "transform": {"name": "none", "shift": 0, "lambda": None},
            "bottom_code": survey.bottom_code,
            "n_survey": survey.area.size,
            "n_areas": len(areas),
            "beta": dict(zip(terms, fit.median_beta.tolist(), strict=True)),
            "huber_k": HUBER,
            "orders": {
                f"{q:g}": {"beta": dict(zip(terms, beta, strict=True)), "scale": float(scale)}
                for q, beta, scale in zip(lines.orders, coefficients, lines.scale, strict=True)
            },
            "between_area_variance": fit.between_variance,
            "area_orders": {
                "area": [":".join(areas[d]) for d in order],
                "n_survey": np.bincount(survey.area)[order].tolist(),
                "order": fit.orders[order].tolist(),
            },
        }


class _SmearedTopic(Topic):
    """Smears what it can, and simulates the rest."""

    def request(self, stage: str, sets: list[Scenarios], finish: Callable[..., Any]) -> Request:
        population, measures, routes = self.population, self.measures, list[Route]()
        smeared = [i for i, measure in enumerate(measures) if can_be_smeared(measure.indicator)]
        others = [i for i in range(len(measures)) if i not in smeared]
        if smeared:
            statistics = Statistics([measures[i] for i in smeared])
            rows = population.sums[:, scan.ROWS].astype(np.int64)
            routes.append(
                Smearing(population.recipe, statistics, smeared, rows, use_cells=sets[0].realised)
            )
        for route in plan_routes(population, [measures[i] for i in others], sets, plain=True):
            routes.append(replace(route, places=[others[i] for i in route.places]))
        return Request(stage, sets, routes, finish, extendable=True)
