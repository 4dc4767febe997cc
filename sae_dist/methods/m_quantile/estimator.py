"""M-quantile estimation (Chambers and Tzavidis 2006; Giusti et al. 2012)."""

from functools import partial

import numpy as np

from sae_dist.engine import CensusNeeds, Estimands, Request, RoughFit
from sae_dist.errors import InputError, Notes, listing
from sae_dist.inputs.survey import Needs, prepare_survey
from sae_dist.inputs.tables import TableFile
from sae_dist.inputs.values.columns import natural_key
from sae_dist.job import Job
from sae_dist.methods.estimator import Estimator, Evaluate, Evidence, Shown
from sae_dist.methods.expectations import Expectation
from sae_dist.methods.m_quantile.mse import mean_mse
from sae_dist.methods.m_quantile.predictor import point_scenarios, replicate_scenarios
from sae_dist.methods.m_quantile.smearing import Smearing
from sae_dist.methods.mse import SquaredErrors
from sae_dist.models.diagnostics.evidence import m_quantile_evidence
from sae_dist.models.m_quantile import HUBER, AreaLines
from sae_dist.models.record import FitRecord
from sae_dist.models.transforms.transform import IDENTITY
from sae_dist.results.estimates import Estimates
from sae_dist.support.arrays import one_blas_thread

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
        if self.fit.spread <= 1e-6 * survey.welfare.std():
            notes.warn(
                "Over half of the survey's rows lie on the median line, so the M-quantile fit has "
                "no scale and its lines are unreliable. Is most welfare one value, such as 0?"
            )
        elif unsettled := [*self.fit.grid.unsettled, *self.fit.lines.unsettled]:
            notes.warn(
                "The M-quantile fit did not settle at the orders {orders}, and its last step is "
                "used. Fewer covariates would help.",
                orders=listing(f"{order:.3f}" for order in sorted(unsettled)),
            )

    def census_needs(self) -> CensusNeeds:
        # A robust spread keeps the bootstrap's cells narrow whatever outliers the survey has. It
        # is halved, as a few residuals smooth less than normal errors do.
        spread = max(self.fit.spread, 0.01 * float(self.survey.welfare.std())) / 2
        fit = RoughFit(IDENTITY, self.fit.median_beta, spread)
        return CensusNeeds(self.job, self.survey, fit, totals=not self.job.bootstrap)

    def requests(self) -> list[Request]:
        job, survey, population = self.job, self.survey, self.population
        estimands = Estimands(population, self.measures, own_routes=(Smearing,))
        self._point = Expectation(estimands, point_scenarios(survey, self.fit, job, population))
        if not job.bootstrap:
            return [self._point.request]
        with one_blas_thread():
            truth, predicted = replicate_scenarios(survey, self.fit, job, population)
        self._errors = SquaredErrors(estimands, "bootstrap", truth, predicted, job.keep_replicates)
        return [self._point.request, *self._errors.requests]

    def estimate(self, evaluate: Evaluate) -> Estimates:
        job, survey, population, point = self.job, self.survey, self.population, self._point
        mse, names = np.full(point.value.shape, np.nan), [m.indicator.name for m in self.measures]
        if job.bootstrap:
            mse = self._errors.mse() + np.nan_to_num(point.mc_variance)
        elif "mean" in names:
            with one_blas_thread():
                own = mean_mse(survey, self.fit, population, adjusted=job.mq_mean == "adjusted")
            mse[:, names.index("mean")] = own
        how = "nonparametric bootstrap MSE" if job.bootstrap else "analytic MSE of the mean"
        return Estimates(
            domains=population.domains,
            measures=self.measures,
            survey=self.survey,
            regional_lines=population.regional_lines,
            estimate=point.value,
            mse=mse,
            mc_se=np.sqrt(point.mc_variance),
            defined=point.defined,
            replicates=self._errors.replicates if job.bootstrap else None,
            error_measure=how,
        )

    def evidence(self, shown: Shown) -> Evidence:
        rows = shown([":".join(area) for area in self.survey.areas])[self.survey.area]
        return partial(m_quantile_evidence, self.fit, self.survey.welfare, rows)

    def _record(self) -> FitRecord:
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
                f"{q:g}": {"beta": dict(zip(terms, beta, strict=True)), "scale": float(spread)}
                for q, beta, spread in zip(lines.orders, coefficients, lines.spread, strict=True)
            },
            "between_area_variance": fit.between_variance,
            "area_orders": {
                "area": [":".join(areas[d]) for d in order],
                "n_survey": np.bincount(survey.area)[order].tolist(),
                "order": fit.orders[order].tolist(),
            },
        }
