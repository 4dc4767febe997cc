"""The fitted model, as users see it."""

import html
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from sae_dist.errors import Notes
from sae_dist.inputs.columns import natural_key
from sae_dist.inputs.survey import Survey
from sae_dist.job import Job
from sae_dist.models.nested_error import Fit, NestedError
from sae_dist.models.transforms import Transform


class Model:
    """A nested-error model fitted on a survey. It holds no survey rows."""

    def __init__(self, record: dict[str, Any]) -> None:
        self._record = record

    @property
    def beta(self) -> pd.Series:
        """The coefficients, by term."""
        return pd.Series(self._record["beta"], name="beta")

    @property
    def se(self) -> pd.Series:
        """The coefficients' standard errors, by term."""
        return pd.Series(self._record["se"], name="se")

    @property
    def sigma2_u(self) -> float:
        """The variance of the area effects."""
        return float(self._record["sigma2_u"])

    @property
    def sigma2_e(self) -> float:
        """The variance of the household errors."""
        return float(self._record["sigma2_e"])

    @property
    def loglik(self) -> float:
        """The (restricted) log-likelihood of transformed welfare, constants included."""
        return float(self._record["loglik"])

    @property
    def area_effects(self) -> pd.DataFrame:
        """For each surveyed area: `n_survey`, the predicted `effect` and its `variance`."""
        return pd.DataFrame(self._record["area_effects"]).set_index("area")

    def to_dict(self) -> dict[str, Any]:
        """What `fit.json` holds."""
        return dict(self._record)

    def __repr__(self) -> str:
        record, transform = self._record, self._record["transform"]
        shift = f", shift {transform['shift']:g}" if transform["shift"] else ""
        table = pd.DataFrame({"coefficient": self.beta, "std. error": self.se})
        table["t"] = (self.beta / self.se).map("{:.2f}".format)
        correlation = self.sigma2_u / (self.sigma2_u + self.sigma2_e)
        return "\n".join(
            [
                f"Nested-error model by {record['fit'].upper()}: {record['formula']}",
                f"{record['n_survey']:,} survey rows in {record['n_areas']:,} areas; "
                f"transform {transform['name']}{shift}",
                "",
                table.to_string(float_format="{:.5g}".format),
                "",
                f"area variance (sigma2_u)       {self.sigma2_u:.6g}",
                f"household variance (sigma2_e)  {self.sigma2_e:.6g}",
                f"intraclass correlation         {correlation:.4f}",
                f"log-likelihood                 {self.loglik:.3f}",
            ]
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


class FittedSurvey:
    """A survey with its model, and the means to fit other responses on the same design."""

    def __init__(self, survey: Survey, job: Job, notes: Notes) -> None:
        self.survey, self.transform = survey, Transform(job.transform, float(job.shift))
        self.transform.check_domain(survey.welfare)
        self.y = self.transform.forward(survey.welfare)
        with one_blas_thread():
            self.solver = NestedError(survey.x, survey.area, list(survey.design.columns), job.fit)
            self.fit = self.solver.fit(self.y)
        if self.fit.sigma2_u == 0:
            notes.warn(
                "The variance of the area effects (sigma2_u) is estimated as 0. The estimates then "
                "rest on the covariates alone, and their bootstrap MSE is likely too small."
            )
        self.model = Model(_record(survey, self.fit, job))


def one_blas_thread() -> Any:
    """BLAS results change with its thread count, and ours must not."""
    return threadpool_limits(1, "blas")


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
