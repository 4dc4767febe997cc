"""A survey with its nested-error model."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sae_dist.arrays import Array, one_blas_thread
from sae_dist.errors import Notes
from sae_dist.inputs.columns import natural_key
from sae_dist.inputs.survey import Survey
from sae_dist.job import Job
from sae_dist.models.fit import Fit
from sae_dist.models.nested_error import NestedError
from sae_dist.models.transforms import Transform


class FittedSurvey:
    """A survey with its model, and the means to fit other responses on the same design."""

    def __init__(self, survey: Survey, job: Job, notes: Notes) -> None:
        self.survey, self.transform = survey, Transform(job.transform, float(job.shift))
        self.transform.check_domain(survey.welfare)
        self.y = self.transform.forward(survey.welfare)
        with one_blas_thread():
            self.solver = NestedError(survey.x, survey.area, list(survey.design.columns), job.fit)
            self.fit = self.refit(self.y, self.transform)
        if self.fit.sigma2_u == 0:
            notes.warn(
                "The variance of the area effects (sigma2_u) is estimated as 0. The estimates then "
                "rest on the covariates alone, and their bootstrap MSE is likely too small."
            )
        self.record = _record(survey, self.fit, job)

    def refit(self, y: Array, transform: Transform) -> Fit:
        """The whole estimation again, for a response drawn on the scale of `transform`."""
        return replace(self.solver.fit(y), transform=transform)

    def k(self, fit: Fit) -> Array:
        """Each survey row's error scale: its error has the variance k^2 sigma2_e."""
        if fit.scale is None:
            return np.ones(self.y.size)
        assert self.survey.scale_x is not None
        return fit.scale.k(self.survey.scale_x @ fit.scale.alpha)

    def subarea_effects(self, fit: Fit) -> Array:
        """The best predictor of each surveyed subarea's own effect, in a two-fold model."""
        assert fit.subareas is not None
        assert self.survey.subarea is not None
        area = self.survey.area[np.unique(self.survey.subarea, return_index=True)[1]]
        return fit.subareas.gamma * (fit.subareas.residual - fit.effect[area])

    @cached_property
    def residuals(self) -> Array:
        """Each survey row's y less x'beta and its predicted effects, over k."""
        fit, survey = self.fit, self.survey
        with one_blas_thread():
            left = self.y - survey.x @ fit.beta - fit.effect[survey.area]
            if fit.subareas is not None:
                left -= self.subarea_effects(fit)[survey.subarea]
            return left / self.k(fit)


def _record(survey: Survey, fit: Fit, job: Job) -> dict[str, Any]:
    terms = list(survey.design.columns)
    order = sorted(range(len(survey.areas)), key=lambda d: list(map(natural_key, survey.areas[d])))
    return {
        "formula": job.formula,
        "fit": job.fit,
        "transform": {"name": job.transform, "shift": job.shift, "lambda": None},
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
            "effect": fit.effect[order].tolist(),
            "variance": fit.effect_variance[order].tolist(),
        },
    }
