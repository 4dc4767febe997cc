"""Fay-Herriot: direct estimates, shrunk towards a regression on the areas' covariates."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sae_dist.engine import CensusNeeds, Population, RoughFit
from sae_dist.errors import InputError, Notes, Notice, domain_list, listing
from sae_dist.inputs.survey import Survey
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job, indicators_of
from sae_dist.job.methods.area_level import check_fay_herriot, is_area_table
from sae_dist.methods.direct.estimator import direct_survey, mean_square, replicates_matching
from sae_dist.methods.estimator import Estimator, Evaluate, Evidence, FittedRows, Shown
from sae_dist.methods.fay_herriot.area_inputs import (
    AreaInputs,
    area_table,
    area_table_record,
    census_areas,
)
from sae_dist.methods.placement import needs_for_placing
from sae_dist.models.area_model import AreaModel, area_transform
from sae_dist.models.diagnostics.evidence import fay_herriot_evidence
from sae_dist.models.record import FitRecord
from sae_dist.results.estimates import Estimates
from sae_dist.results.stored.record import DirectRecord
from sae_dist.support.arrays import Array, one_blas_thread

_STREAM = 5802  # keeps these replicates apart from other methods' under the same seed
_VALUES_AT_ONCE = 4_000_000


class FayHerriot(Estimator):
    def __init__(self, job: Job, file: TableFile, notes: Notes) -> None:
        super().__init__(job, file, notes)
        if is_area_table(job):
            check_fay_herriot(job)  # `fit` comes here without a run's checks
            _check_indicators(job)
            self.survey, data = area_table(file, job, notes)
            self._fit(data)
        else:
            _check_indicators(job)
            self.survey = direct_survey(file, job, notes, covariates=True)

    def census_needs(self) -> CensusNeeds | None:
        if is_area_table(self.job):
            return None
        return needs_for_placing(self.job, self.survey, RoughFit.least_squares(self.survey), True)

    def check(self, population: Population | None) -> None:
        super().check(population)
        if population is not None:
            self._fit(census_areas(self.job, self.survey, population, self.notes))

    def _fit(self, data: AreaInputs) -> None:
        self.data = data
        with one_blas_thread():
            self.fits = [
                _FittedMeasure(self.job, self.survey, data, place, self.notes)
                for place in range(len(data.measures))
            ]
            first, *others = (fit.record() for fit in self.fits)
        self.model = first | {"other_indicators": others} if others else first

    def estimate(self, evaluate: Evaluate) -> Estimates:
        job, measures, errors = self.job, self.data.measures, None
        transform = area_transform(job.fh_scale)
        by_bootstrap = job.bootstrap > 0 and not transform.is_identity
        with one_blas_thread():
            mse = np.column_stack([fit.analytic_mse() for fit in self.fits])
            if by_bootstrap or (job.bootstrap and job.keep_replicates):
                errors = np.stack([fit.bootstrap_errors() for fit in self.fits], axis=1)
                mse = mean_square(errors) if by_bootstrap else mse
        if transform.is_for_shares:
            measures = [replace(m, indicator=replace(m.indicator, bounds=(0, 1))) for m in measures]
        analytic = "second-order MSE" + ", by the delta method" * (not transform.is_identity)
        return Estimates(
            domains=self.data.domains,
            measures=measures,
            survey=self.survey,
            regional_lines=self.data.regional_lines,
            lowest_welfare=transform.lowest,
            estimate=np.column_stack([fit.in_domains(fit.estimate[:, None]) for fit in self.fits]),
            mse=mse,
            replicates=replicates_matching(errors, mse) if job.keep_replicates else None,
            error_measure="parametric bootstrap MSE" if by_bootstrap else analytic,
        )

    def evidence(self, shown: Shown) -> Evidence:
        assert self.model is not None
        records, data = [self.model, *self.model.get("other_indicators", [])], self.data
        masks = [shown(each["area_effects"]["area"]) for each in records]
        areas = data.domains.names, data.x, data.direct
        return partial(fay_herriot_evidence, records, masks, *areas)

    def given_estimates(self, withheld: dict[str, set[str]]) -> Callable[[], DirectRecord] | None:
        record = partial(area_table_record, self.data, self.survey, withheld)
        return record if is_area_table(self.job) else None

    def regressions(self) -> list[FittedRows]:
        terms, areas = list(self.survey.design.columns), self.data.domains.areas
        sampled = {tuple(np.flatnonzero(fit.sampled).tolist()) for fit in self.fits}
        return [
            FittedRows(terms, self.data.x[rows], np.arange(len(rows)), [areas[r] for r in rows])
            for rows in map(list, sampled)
        ]

    def area_means(self) -> Array:
        return self.data.x


def _check_indicators(job: Job) -> None:
    indicators = indicators_of(job)
    curved = [indicator.name for indicator in indicators if not indicator.linear]
    if curved and job.levels:
        raise InputError(
            f"Fay-Herriot gets `levels` by averaging areas, which does not give {listing(curved)}. "
            "Remove `levels`, or use 'census-eb' or 'direct' for those indicators."
        )
    if is_area_table(job):
        return
    if curved and job.bootstrap < 2:
        raise InputError(
            f"The direct variances of {listing(curved)} come from replicates, and Fay-Herriot "
            "needs them. Set `bootstrap` to 200 or so."
        )
    unbounded = [indicator.name for indicator in indicators if indicator.bounds != (0, 1)]
    if unbounded and area_transform(job.fh_scale).is_for_shares:
        raise InputError(
            f"The arcsine scale is for shares between 0 and 1, which {listing(unbounded)} is not. "
            'Set `indicators`, for example to ["fgt0"].'
        )


class _FittedMeasure:
    """One indicator at one line, with a model of its own."""

    def __init__(
        self, job: Job, survey: Survey, data: AreaInputs, place: int, notes: Notes
    ) -> None:
        self._job, self._data, self._notes = job, data, notes
        self._transform, self._terms = area_transform(job.fh_scale), list(survey.design.columns)
        measure = data.measures[place]
        self._indicator = measure.indicator.name
        self._line = survey.lines[measure.line].text if measure.line >= 0 else None
        self._name = repr(self._indicator) + (f" at {self._line}" if len(survey.lines) > 1 else "")
        self._areas = np.array(data.domains.names[: data.people.size])
        people = data.people[data.members.row]
        self._shares = people / data.members.sum(people)[data.members.domain]

        self._y, psi = self._transformed(place)
        self._model = AreaModel(data.x, self._smoothed(psi), self._terms, job.fit, survey.x)
        self._fit, self.sampled = self._model.fit(self._y[None]), self._model.sampled
        self._sigma2_u = float(self._fit.sigma2_u[0])
        self.estimate = self._transform.expectation(self._fit.mean, self._fit.variance)[0]
        if self._fit.on_boundary[0]:
            notes.warn(
                "Fay-Herriot estimates the variance of the area effects (sigma2_u) of {name} as 0. "
                "The estimates then rest on the covariates alone, and their MSE is likely too "
                "small.",
                name=self._name,
            )
        low, high = measure.indicator.bounds or (-math.inf, math.inf)
        self._warn(
            (self.estimate < low) | (self.estimate > high),
            "the estimate is outside the indicator's range",
            "It is reported as it is. `fh_scale` can keep it inside.",
        )

    def in_domains(self, values: Array, power: int = 1) -> Array:
        """Averages (domains, columns) of the areas' values, by population."""
        members = self._data.members
        return members.sum(self._shares[:, None] ** power * values[members.row])

    def analytic_mse(self) -> Array:
        own, shared = self._model.error_parts(self._sigma2_u)
        slope = self._transform.slope(self.estimate)[:, None]
        independent = self.in_domains(slope**2 * own[:, None], power=2)[:, 0]
        return independent + np.sum(self.in_domains(slope * shared) ** 2, axis=1)

    def bootstrap_errors(self) -> Array:
        """(domains, replicates): draw the areas and their direct estimates, and fit again."""
        model, count, errors = self._model, self._job.bootstrap, []
        generator = np.random.default_rng([self._job.seed, _STREAM])
        step = max(_VALUES_AT_ONCE // self._data.x.size, 1)
        for start in range(0, count, step):
            noise = generator.normal(size=(min(step, count - start), 2, model.psi.size))
            truth = self._fit.synthetic + math.sqrt(self._sigma2_u) * noise[:, 0]
            refit = model.fit(truth + np.sqrt(np.where(model.sampled, model.psi, 0)) * noise[:, 1])
            estimate = self._transform.expectation(refit.mean, refit.variance)
            errors.append(self.in_domains((estimate - self._transform.expectation(truth)).T))
        return np.concatenate(errors, axis=1, dtype=np.float32)

    def record(self) -> FitRecord:
        job, fit, model, sampled = self._job, self._fit, self._model, self._model.sampled
        sizes = self._data.domains.n_survey[: sampled.size][sampled]
        n_survey = [None if math.isnan(size) else int(size) for size in sizes]
        se = model.standard_errors(self._sigma2_u)
        return {
            "title": f"Fay-Herriot model of {self._name} by {job.fit.upper()}",
            "indicator": self._indicator,
            "line": self._line,
            "formula": job.formula,
            "fit": job.fit,
            "transform": {"name": job.fh_scale, "shift": 0, "lambda": None},
            "n_survey": None if None in n_survey else int(sizes.sum()),
            "n_areas": len(n_survey),
            "beta": dict(zip(self._terms, fit.beta[0].tolist(), strict=True)),
            "se": dict(zip(self._terms, se.tolist(), strict=True)),
            "sigma2_u": 0.0 if fit.on_boundary[0] else self._sigma2_u,
            "sigma2_e": None,
            "loglik": model.loglik(self._sigma2_u, self._y),
            "on_boundary": bool(fit.on_boundary[0]),
            "area_effects": {
                "area": self._areas[sampled].tolist(),
                "n_survey": n_survey,
                "effect": (fit.mean - fit.synthetic)[0, sampled].tolist(),
                "variance": fit.variance[0, sampled].tolist(),
                "sampling_variance": model.psi[sampled].tolist(),
            },
        }

    def _transformed(self, place: int) -> tuple[Array, Array]:
        """Direct estimates and their variances: 0 if unknown, and infinite with no estimate."""
        data, direct = self._data, self._data.direct[:, place]
        given = np.nan * direct if data.variance is None else data.variance[:, place]
        y, psi = self._transform.forward(direct, given)
        if data.variance is None:
            assert data.sample_size is not None
            psi = 1 / (4 * np.where(np.isnan(direct), np.nan, data.sample_size))
        is_outside = ~np.isfinite(y) & ~np.isnan(direct)
        if is_outside.any() and self._transform.is_for_shares:
            raise InputError(
                f"The arcsine scale is for shares between 0 and 1, and the direct estimate of "
                f"{self._name} is not one in {domain_list(self._areas[is_outside], 'area')}. "
                "Divide percentages by 100, or use another `fh_scale`."
            )
        self._warn(
            is_outside,
            "the direct estimate is not positive, and has no log,",
            "They are treated as having no survey, which biases them upwards. For shares, use "
            'fh_scale = "arcsine".',
        )
        return y, np.where(np.isfinite(y), np.where(np.isfinite(psi), psi, 0), np.inf)

    def _smoothed(self, psi: Array) -> Array:
        """Variances replaced by s2 / n, s2 being the pooled variance of one row."""
        data, policy = self._data, self._job.fh_smoothing
        size, zeros = data.sample_size, (psi == 0) & ~data.is_complete
        problem = "the direct variance is 0 or unknown"
        if policy == "none":
            self._warn(zeros, problem, "They keep their direct estimates, with an MSE of 0.")
            return psi
        replaced = np.isfinite(psi) & ~data.is_complete if policy == "all" else zeros
        if not replaced.any():
            return psi
        if size is None:
            remedy = "They are treated as having no survey. Give `sample_size` to use them."
            self._warn(zeros, problem, remedy)
            return np.where(zeros, np.inf, psi)
        known = np.isfinite(psi) & (psi > 0) & (size > 1)
        if not known.any():
            raise InputError(
                f"Fay-Herriot needs sampling variances, but that of {self._name} is 0 or unknown "
                "in every area. Does each area hold a single row or cluster, or is nobody poor?"
            )
        if policy == "zeros":
            self._warn(zeros, problem, "It is replaced by one pooled from the other areas.")
        pooled = np.average(size[known] * psi[known], weights=size[known] - 1)
        return np.divide(pooled, size, out=psi.copy(), where=replaced)

    def _warn(self, areas: Array, problem: str, outcome: str) -> None:
        if areas.any():
            self._notes.warn(
                "Fay-Herriot, {name}: {problem} in {where}. {outcome}",
                name=self._name,
                problem=Notice(problem),
                where=domain_list(self._areas[areas], "area"),
                outcome=Notice(outcome),
            )
