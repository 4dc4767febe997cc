"""A survey with its nested-error model."""

from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from sae_dist.errors import Notes, Notice
from sae_dist.inputs.survey import Survey, known_scale
from sae_dist.inputs.values.columns import natural_key
from sae_dist.job import Job, as_list
from sae_dist.models.diagnostics.remedies import remedy_for_shape
from sae_dist.models.nested_error.fit import ErrorScale, Fit
from sae_dist.models.nested_error.moments import Ratios
from sae_dist.models.nested_error.solver import NestedError
from sae_dist.models.nested_error.variance_model import AlphaModel
from sae_dist.models.record import ErrorScaleRecord, FitRecord, RegionRecord
from sae_dist.models.transforms.families import Family, Parametric, skewness
from sae_dist.models.transforms.table import TRANSFORMS
from sae_dist.models.transforms.transform import Transform
from sae_dist.support.arrays import Array, one_blas_thread

_MOST_ROUNDS, _SETTLED = 8, 3e-3


class SolvedSurvey(Protocol):
    """A response on a survey's rows, with its nested-error fit."""

    survey: Survey
    solver: NestedError
    y: Array
    fit: Fit

    def k(self, fit: Fit) -> Array: ...


class FittedSurvey:
    """A survey with its model, and the means to fit other responses on the same design."""

    def __init__(self, survey: Survey, job: Job, notes: Notes, *, for_eb: bool = True) -> None:
        """Without `for_eb`, a variance of 0 is left to the caller to warn of."""
        self.survey, self._highest = survey, float(survey.welfare.max())
        self._job = without_tables(job)
        self.weight = weight = survey.weight if job.pseudo_eb else None  # of the fit
        self._known: ErrorScale | None = None
        self._alpha: AlphaModel | None = None
        with one_blas_thread():
            terms = list(survey.design.columns)
            # Not yet scaled by a variance model, though by known k.
            self._unscaled = NestedError(
                survey.x,
                survey.area,
                terms,
                job.fit,
                subarea=survey.subarea,
                weight=weight,
                regions=survey.region,
            )
            warn_of_idle_regions(self._unscaled.idle_regions, survey, job, notes)
            if survey.scale_x is not None and survey.scale_design is not None:
                if known_scale(job):
                    self._known = ErrorScale(np.ones(1))
                    self._unscaled = self._unscaled.scaled(np.exp(survey.scale_x[:, 0]))
                else:
                    terms = list(survey.scale_design.columns)
                    self._alpha = AlphaModel(survey.scale_x, terms, weight)
            self.transform = self._fit_transform(notes)
            self.y = self.transform.forward(survey.welfare)
            self.fit, self.solver = self._fit(self.y, self.transform, None), self._unscaled
            if self._alpha is not None:
                self.solver = self._unscaled.scaled(self.k(self.fit))
            self._warn_of_skewness(notes)
            if for_eb:
                self._warn_of_zero_variances(notes)
            self.record = describe_fit(survey, self.fit, job)

    def refit(self, y: Array, transform: Transform) -> Fit:
        """The whole estimation again, for a response drawn under `transform`.

        The searches start from the survey's own estimates.
        """
        near: Ratios | None = self.fit.variances.ratios
        if isinstance(transform, Parametric) and isinstance(self._job.transform_lambda, str):
            welfare = transform.inverse(y)
            # A draw below the range of Box-Cox has no log, so it joins the lowest that has one.
            floored = welfare <= transform.lowest_welfare
            welfare[floored] = welfare[~floored].min()
            family = transform.family(type(transform), self._job.shift, welfare, self._highest)
            place, near = self._choose(family, family.place(transform), near)
            transform = family.transform(place)
            y = transform.forward(welfare)
        else:
            transform, y = transform.refitted(y)
        return self._fit(y, transform, near)

    def k(self, fit: Fit) -> Array:
        """Each survey row's error scale: its error has the variance k^2 sigma2_e."""
        if fit.scale is None:
            return np.ones(self.y.size)
        assert self.survey.scale_x is not None
        return fit.scale.k(self.survey.scale_x @ fit.scale.alpha)

    def subarea_effects(self, fit: Fit) -> Array:
        """The best predictor of each surveyed subarea's own effect, in a two-fold model."""
        assert fit.subareas is not None
        area = self.survey.subarea_area
        return fit.subareas.gamma * (fit.subareas.residual - fit.effect[area])

    @cached_property
    def residuals(self) -> Array:
        """Each survey row's y less x'beta and its predicted effects, over k."""
        with one_blas_thread():
            return self.solver.residuals(self.y, self.fit)

    def _fit_transform(self, notes: Notes) -> Transform:
        job, welfare, kind = self._job, self.survey.welfare, TRANSFORMS[self._job.transform]
        if not issubclass(kind, Parametric):
            transform = kind.fitted(welfare, job.shift)
        elif not isinstance(job.transform_lambda, str):
            transform = kind.with_parameter(job.shift, job.transform_lambda, self._highest)
        else:
            family = kind.family(kind, job.shift, welfare, self._highest)
            place, _ = self._choose(family, None, None)
            transform = family.transform(place)
            if place in (family.grid[0], family.grid[-1]):
                _warn_of_bound(transform, job, notes, lower=place == family.grid[0])
        transform.check_domain(welfare)
        return transform

    def _fit(self, y: Array, transform: Transform, near: Ratios | None) -> Fit:
        solver, scale = self._unscaled, self._known
        if self._alpha is not None:
            solver, scale, near = self._fit_scale(y, near)
        return replace(solver.fit(y, near), transform=transform, scale=scale)

    def _fit_scale(
        self, y: Array, near: Ratios | None
    ) -> tuple[NestedError, ErrorScale, Ratios | None]:
        assert self._alpha is not None
        equal = self._unscaled.fit(y, near)
        residual = y - self.survey.x @ equal.beta
        scale = self._alpha.beside_effects(residual, self._unscaled.nesting, equal)
        return self._unscaled.scaled(self._alpha.k(scale)), scale, near and equal.variances.ratios

    def _choose(
        self, family: Family, start: float | None, near: Ratios | None
    ) -> tuple[float, Ratios | None]:
        criterion = str(self._job.transform_lambda)
        if self._alpha is None or start is None:
            start, near = family.choose(self._unscaled, criterion, start, near)
        if self._alpha is None:
            return start, near
        # A transformation also evens out variances, so it and the variance model must each be the
        # best given the other. Secant steps find that point in a few rounds.
        place, last = start, None
        for _ in range(_MOST_ROUNDS):
            y = family.response(place, self._unscaled.has_constant)
            solver, _, near = self._fit_scale(y, near)
            best, near = family.choose(solver, criterion, place, near)
            if abs(best - place) < _SETTLED:
                break
            pull = 0.0 if last is None else (best - last[1]) / (place - last[0])
            last, target = (place, best), place + (best - place) / (1 - min(max(pull, 0), 0.8))
            place = float(np.clip(target, family.grid[0], family.grid[-1]))
        return best, near

    def _warn_of_zero_variances(self, notes: Notes) -> None:
        fit = self.fit
        if fit.sigma2_u == 0:
            rest = Notice("the covariates alone")
            if any(fit.variances.regions):
                rest = Notice("the covariates and the other effects")
            elif fit.sigma2_b:
                rest = Notice("the covariates and the subareas")
            notes.warn(
                "The variance of the area effects (sigma2_u) is estimated as 0. The estimates then "
                "rest on {rest}, and their bootstrap MSE is likely too small.",
                rest=rest,
            )
        for place, name in enumerate(as_list(self._job.region)):
            if fit.regions[place].sigma2 == 0 and place not in self.solver.idle_regions:
                notes.warn(
                    "The variance of the effects of {name!r} is estimated as 0, so the model is "
                    "the same as without it in `region`.",
                    name=name,
                )
        if fit.subareas is not None and fit.sigma2_b == 0:
            notes.warn(
                "The variance of the subarea effects (sigma2_b) is estimated as 0, so the model is "
                "the same as without `subarea`."
            )

    def _warn_of_skewness(self, notes: Notes) -> None:
        is_criterion = self._job.transform_lambda == "skewness"
        if is_criterion and abs(left := skewness(self.residuals)) > 0.02:
            notes.warn(
                "No {name} transformation in the searched range removes the residuals' skewness: "
                "{left:.2f} remains. {remedy}",
                name=self.transform.name,
                left=left,
                remedy=remedy_for_shape(self._job),
            )


def warn_of_idle_regions(idle: list[int], survey: Survey, job: Job, notes: Notes) -> None:
    """`idle` are the places in `region` of the levels that `NestedError` holds at 0."""
    counts = [*map(len, survey.regions), len(survey.areas)]
    for place in idle:
        reason = Notice("the formula's terms leave nothing by which to tell its effects")
        if counts[place] == 1:
            reason = Notice("the survey has only one of its regions")
        elif counts[place] == counts[place + 1]:
            inner = Notice("area") if place + 2 == len(counts) else Notice("finer region")
            reason = Notice("each of its regions has one surveyed {inner}", inner=inner)
        notes.warn(
            "{name!r} gets no effect, as {reason}. The model is the same as without it in "
            "`region`.",
            name=as_list(job.region)[place],
            reason=reason,
        )


def _warn_of_bound(transform: Parametric, job: Job, notes: Notes, *, lower: bool) -> None:
    value = transform.parameter(job.shift)
    outcome = Notice(
        ", so the residuals may be far from normal. {more}", more=remedy_for_shape(job)
    )
    if value == 0:
        outcome = Notice('. That is the plain log, so transform = "log" fits as well.')
    notes.warn(
        "The parameter of the {name} transformation stopped at {value:.6g}, the {end} end of its "
        "range{outcome}",
        name=transform.name,
        value=value,
        end=Notice("lower") if lower else Notice("upper"),
        outcome=outcome,
    )


def without_tables(job: Job) -> Job:
    """For what outlives a run, and must not keep a census's DataFrame in memory."""
    return job.model_copy(update=dict.fromkeys(["survey", "census", "area_data", "shapes"]))


def describe_fit(survey: Survey, fit: Fit, job: Job) -> FitRecord:
    terms = list(survey.design.columns)
    order = _natural_order(survey.areas)
    effect, variance = fit.effect, fit.effect_variance
    if fit.regions:
        effect, variance = fit.own_effects()[len(fit.regions)]
    record: FitRecord = {
        "formula": job.formula,
        "fit": job.fit,
        "transform": fit.transform.describe(job.shift, job.transform_lambda),
        "pseudo_eb": job.pseudo_eb,
        "bottom_code": survey.bottom_code,
        "n_survey": survey.area.size,
        "n_areas": len(survey.areas),
        "beta": dict(zip(terms, fit.beta.tolist(), strict=True)),
        "se": dict(zip(terms, np.sqrt(np.diag(fit.covariance)).tolist(), strict=True)),
        "sigma2_u": fit.sigma2_u,
        "sigma2_e": fit.sigma2_e,
        "loglik": fit.loglik,
        "on_boundary": fit.sigma2_u == 0,
        "area_effects": {
            "area": [":".join(survey.areas[d]) for d in order],
            "n_survey": np.bincount(survey.area)[order].tolist(),
            "effect": effect[order].tolist(),
            "variance": variance[order].tolist(),
        },
    }
    if fit.regions:
        record["regions"] = describe_regions(survey, fit, job)
    if fit.subareas is not None:
        record |= {"subarea": job.subarea, "n_subareas": len(survey.subareas)}
        record["sigma2_b"] = fit.sigma2_b
    if fit.scale is not None:
        record["error_scale"] = _describe_scale(survey, fit.scale, job)
    return record


def describe_regions(survey: Survey, fit: Fit, job: Job) -> list[RegionRecord]:
    records, effects = list[RegionRecord](), fit.own_effects()
    for place, name in enumerate(as_list(job.region)):
        labels, (effect, variance) = survey.regions[place], effects[place]
        order = _natural_order(labels)
        records.append(
            {
                "column": name,
                "sigma2": fit.regions[place].sigma2,
                "region": [":".join(labels[j]) for j in order],
                "n_survey": np.bincount(survey.region[place])[order].tolist(),
                "effect": effect[order].tolist(),
                "variance": variance[order].tolist(),
            }
        )
    return records


def _natural_order(labels: list[tuple[str, ...]]) -> list[int]:
    return sorted(range(len(labels)), key=lambda place: list(map(natural_key, labels[place])))


def _describe_scale(survey: Survey, scale: ErrorScale, job: Job) -> ErrorScaleRecord:
    if scale.ceiling is None:
        return {"column": job.error_scale}
    assert survey.scale_design is not None
    assert survey.scale_x is not None
    k = scale.k(survey.scale_x @ scale.alpha)
    return {
        "formula": job.error_scale,
        "alpha": dict(zip(survey.scale_design.columns, scale.alpha.tolist(), strict=True)),
        "ceiling": scale.ceiling,
        "residual_variance": scale.residual_variance,
        "k_range": [float(k.min()), float(k.max())],
    }
