"""ELL (Elbers, Lanjouw and Lanjouw 2003): censuses whose effects ignore the areas' own survey."""

from dataclasses import replace

import numpy as np

from sae_dist import engine
from sae_dist.errors import InputError, Notes
from sae_dist.inputs.new_rows import NewRows
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job
from sae_dist.methods.drawn.censuses import DrawnCensuses
from sae_dist.methods.fitted_laws import FittedLaws, SurveyFits
from sae_dist.models.nested_error.cluster_model import ClusterModel
from sae_dist.models.nested_error.fitted import FittedSurvey, describe_fit
from sae_dist.support.arrays import Array, one_blas_thread

# Areas that differ by this many standard errors more than their clusters explain have effects.
_LEAST_Z = 4


class Ell(DrawnCensuses):
    error_measure = "variance over simulated censuses"

    def __init__(self, job: Job, file: TableFile, notes: Notes) -> None:
        super().__init__(job, file, notes)
        self._clustered: ClusterModel | None = None
        survey, title = self.survey, f"Parametric ELL by {job.fit.upper()}"
        if job.ell_form == "parametric":
            self.fit = FittedSurvey(survey, job, notes, for_eb=False).fit
            self.model = describe_fit(survey, self.fit, job) | {"title": title}
        else:
            self._fit_traditional()
        assert self.model is not None
        del self.model["area_effects"]  # ELL predicts none
        if self.fit.sigma2_u == 0:
            notes.warn(
                "ELL's sigma2_u is estimated as 0, so its variance has no part for effects of "
                "areas, and is likely far too small."
            )

    def _fit_traditional(self) -> None:
        job, survey = self.job, self.survey
        if survey.subarea is not None:
            if len(survey.subareas) == survey.area.size:
                raise InputError(
                    "Every subarea has one survey row, so ELL cannot tell the variances of its "
                    "clusters and of households apart. Use larger subareas."
                )
            survey = replace(survey, area=survey.subarea, areas=survey.subareas, subarea=None)
        fitted = FittedSurvey(survey, job, self.notes, for_eb=False)
        with one_blas_thread():
            self._clustered = ClusterModel(fitted)
        self.fit = self._clustered.fit
        self.model = describe_fit(survey, self.fit, job) | {
            "title": "Traditional ELL" + f", with effects by {job.subarea!r}" * bool(job.subarea),
            "fit": "ell",
            "n_areas": len(self.survey.areas),
            "n_clusters": len(survey.areas),
            "sigma2_u_se": self._clustered.variance_of_sigma2_u**0.5,
        }
        del self.model["loglik"]
        if job.subarea:
            self._warn_of_area_effects()

    def _warn_of_area_effects(self) -> None:
        """The score test: without area effects, an area's clusters are uncorrelated."""
        if not self.fit.sigma2_u:
            return
        effect, area = self.fit.effect, self.survey.subarea_area
        squares = np.bincount(area, effect**2)
        products = np.sum(np.bincount(area, effect) ** 2 - squares)
        variance = 2 * np.sum(squares**2 - np.bincount(area, effect**4))
        if products > _LEAST_Z * np.sqrt(abs(variance)) > 0 and area.size > squares.size:
            self.notes.warn(
                "Clusters of the same area have like residuals, but traditional ELL puts effects "
                "on the clusters alone, where they average out. Its variance is then far too "
                "small. Remove `subarea`, or use the two-fold model of 'census-eb'."
            )

    def predictive_cdf(self, rows: NewRows, amounts: Array) -> Array | None:
        return super().predictive_cdf(rows, amounts) if self.job.ell_errors == "normal" else None

    def typical(self, laws: FittedLaws) -> engine.Scenarios:
        return replace(
            self._at_the_fit(laws, 1), wanted=engine.Wanted.EXPECTATION, draws=self.job.draws
        )

    def censuses(self, laws: FittedLaws, generator: np.random.Generator) -> engine.Scenarios:
        job, model, count = self.job, self._clustered, self.job.draws
        fixed = self._at_the_fit(laws, count)
        if model is None:
            return fixed
        beta, scales = model.draw_beta(generator, count), model.draw_scales(generator, count)
        sigma, sd = (np.sqrt(np.full(count, v)) for v in (self.fit.sigma2_e, self.fit.sigma2_u))
        effects: engine.Effects
        if job.ell_errors == "normal":
            errors: engine.Errors = engine.NormalErrors(sigma, scales=scales)
            sd, areas = np.sqrt(model.draw_sigma2_u(generator, count)), len(self.survey.areas)
            of_areas, of_subareas = (0 * sd, sd) if job.subarea else (sd, None)
            effects = engine.NormalEffects.unconditional(of_areas, areas, of_subareas)
        else:
            pooled = model.standard_errors(by_cluster=job.ell_errors != "empirical")
            errors = engine.ResampledErrors(sigma, *pooled, scales=scales)
            effects = engine.ResampledEffects(sd, model.standard_effects())
        return replace(
            fixed, law=engine.Law(engine.LinearMean(beta), effects, errors, fixed.law.transform)
        )

    def _at_the_fit(self, laws: FittedLaws, count: int) -> engine.Scenarios:
        return laws.behind([SurveyFits([self.fit], [])] * count, "ell")
