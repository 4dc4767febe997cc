"""Hierarchical Bayes: each census is drawn with its own parameters from their posterior."""

from dataclasses import replace
from typing import Any

import numpy as np

from sae_dist.engine import Law, LinearMean, NormalEffects, NormalErrors, Scenarios
from sae_dist.errors import Notes
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job
from sae_dist.job.methods.hb_and_ell import check_known_scale
from sae_dist.methods.drawn.censuses import DrawnCensuses
from sae_dist.methods.fitted_laws import FittedLaws, SurveyFits
from sae_dist.models.diagnostics.influence import ROW
from sae_dist.models.nested_error.fitted import FittedSurvey, describe_fit
from sae_dist.models.nested_error.posterior import Posterior
from sae_dist.support.arrays import one_blas_thread


class HierarchicalBayes(DrawnCensuses):
    error_measure = "posterior variance"

    def __init__(self, job: Job, file: TableFile, notes: Notes) -> None:
        check_known_scale(job)
        super().__init__(job, file, notes, linked=bool(job.unit_id or job.census_excludes_survey))
        self.interval = job.credible_interval
        fitted = FittedSurvey(self.survey, job, notes, for_eb=False)
        with one_blas_thread():
            self._posterior = Posterior(fitted.solver, fitted.y)
            summary = self._posterior.summary()
            self.fit = replace(summary, transform=fitted.transform, scale=fitted.fit.scale)
            self.model = describe_fit(self.survey, self.fit, job) | {
                "title": "Nested-error model by hierarchical Bayes (posterior means)",
                "fit": "hb",
                "rho": self._posterior.correlation(),
                "cross_validation": self._cross_validation(),
            }
        self.model["icc"] = self.model["rho"]["mean"]
        del self.model["loglik"], self.model["on_boundary"]

    def censuses(self, laws: FittedLaws, generator: np.random.Generator) -> Scenarios:
        count, welfare = self.job.draws, self.survey.welfare.astype(np.float32)
        drawn, linked = self._posterior.draw(generator, count), self.survey.kept_in_census
        scales = (self.fit.scale,) * count if self.fit.scale else ()
        law = Law(
            LinearMean(drawn.beta),
            NormalEffects(drawn.effect, drawn.effect_sd, np.sqrt(drawn.sigma2_u)),
            NormalErrors(np.sqrt(drawn.sigma2_e), scales=scales),
            self.population.gauge.frames,
        )
        observed = np.broadcast_to(welfare, (count, welfare.size)) if linked else None
        return Scenarios(law, observed=observed, seed=self.job.seed, purpose="hb")

    def typical(self, laws: FittedLaws) -> Scenarios:
        return laws.given([SurveyFits([self.fit], [])], "hb")

    def _cross_validation(self) -> dict[str, Any]:
        residual, log_cpo = self._posterior.cross_validate()
        known = np.isfinite(residual)
        record: dict[str, Any] = {
            "rows": int(known.sum()),
            "residual_mean": float(residual[known].mean()),
            "residual_sd": float(residual[known].std()),
            "share_beyond_2": float(np.mean(np.abs(residual[known]) > 2)),
            "share_beyond_3": float(np.mean(np.abs(residual[known]) > 3)),
            "mean_log_cpo": float(log_cpo[known].mean()),
        }
        if ROW in self.survey.table.column_names:  # never in a run, whose record is saved
            row = self.survey.table[ROW].to_numpy()
            order = np.argsort(row)
            columns = {"row": row, "residual": residual, "cpo": np.exp(log_cpo)}
            record["households"] = {name: own[order].tolist() for name, own in columns.items()}
        return record
