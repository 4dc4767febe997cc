"""Empirical best prediction (Molina and Rao 2010): from fits on a survey to laws of the census."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sae_dist.engine.laws.correlated import Correlated
from sae_dist.engine.laws.scenarios import Sampling, Scenarios, Subsample
from sae_dist.engine.laws.subareas import SubareaLaw
from sae_dist.engine.population import scan
from sae_dist.engine.population.pieces import survey_subarea_keys
from sae_dist.engine.population.population import Population
from sae_dist.inputs.survey import Survey
from sae_dist.job import Job
from sae_dist.models.nested_error.fit import Fit
from sae_dist.models.nested_error.joint import Correlation
from sae_dist.support.arrays import Array

# The estimate's draws come in this many independent batches, whose spread is `mc_se`.
_STRATIFIED_BATCHES, _PLAIN_BATCHES = 10, 50


@dataclass(frozen=True)
class Evidence:
    """What one survey, real or drawn, says. Lists hold welfare's entry, then any for the score."""

    fits: list[Fit]
    observed: list[Array]  # the survey's values; empty where nothing needs them
    correlation: Correlation | None = None


class Laws:
    def __init__(self, job: Job, survey: Survey, population: Population) -> None:
        self.job, self.survey, self.population = job, survey, population

    @cached_property
    def subarea_keys(self) -> Array:
        return survey_subarea_keys(self.survey, self.population.areas)

    def given(self, surveys: Sequence[Evidence], purpose: str) -> Scenarios:
        """The law of the census given a survey: a scenario for each.

        EB keeps the surveyed households' welfare. The others simulate them like the rest.
        """
        job, plain = self.job, self.job.plain_monte_carlo
        shared: dict[str, Any] = {
            "draws": job.draws,
            "batches": min(job.draws, _PLAIN_BATCHES if plain else _STRATIFIED_BATCHES),
            "sampling": Sampling.INDEPENDENT if plain else Sampling.STRATIFIED,
        }
        if job.method == "fast-eb":
            shared["subsample"] = self._subsample()
        laws = []
        for outcome, fits in enumerate(zip(*(each.fits for each in surveys), strict=True)):
            laws.append(
                self._parameters(fits, purpose, outcome)
                | shared
                | {
                    "effect_mean": np.array([fit.effect for fit in fits], np.float32),
                    "effect_sd": np.sqrt([fit.effect_variance for fit in fits], dtype=np.float32),
                    "observed": _observed(surveys, outcome) if job.method == "eb" else None,
                    "subareas": self._subareas_given(fits),
                }
            )
        rho = [each.correlation.given_survey(*each.fits) for each in surveys if each.correlation]
        return _joined(laws, surveys, np.array(rho, np.float32))

    def behind(self, surveys: Sequence[Evidence], purpose: str) -> Scenarios:
        """One country drawn from each survey's fitted model, which knows nothing of its areas."""
        laws, by_area = [], (len(surveys), len(self.survey.areas))
        for outcome, fits in enumerate(zip(*(each.fits for each in surveys), strict=True)):
            law = self._parameters(fits, purpose, outcome)
            sigma_b = np.sqrt([fit.subareas.sigma2_b for fit in fits if fit.subareas])
            laws.append(
                law
                | {
                    "effect_mean": np.broadcast_to(np.float32(0), by_area),
                    "effect_sd": np.broadcast_to(
                        law["unsurveyed_sd"][:, None].astype(np.float32), by_area
                    ),
                    "observed": None,
                    "subareas": SubareaLaw.unconditional(sigma_b) if sigma_b.size else None,
                    "realised": True,
                }
            )
        rho = np.array([[each.correlation.effects] for each in surveys if each.correlation])
        return _joined(laws, surveys, np.broadcast_to(rho, by_area) if rho.size else rho)

    def _subsample(self) -> Subsample:
        population = self.population
        counts = [len(labels) for labels in population.labels.values()]
        is_cut = np.repeat((population.enclosing == -1).any(axis=0), counts)
        households = np.where(is_cut, population.sums[:, scan.HOUSEHOLDS], np.inf)
        return Subsample(self.job.fast_sample, np.bincount(self.survey.area), households)

    def _parameters(self, fits: Sequence[Fit], purpose: str, outcome: int) -> dict[str, Any]:
        own = outcome or any(fit.transform is not self.population.recipe.transform for fit in fits)
        same = all(fit.transform is fits[0].transform for fit in fits)
        return {
            "beta": np.array([fit.beta for fit in fits]),
            "sigma": np.sqrt([fit.sigma2_e for fit in fits]),
            "unsurveyed_sd": np.sqrt([fit.sigma2_u for fit in fits]),
            "transforms": tuple(fit.transform for fit in fits[: 1 if same else None])
            if own
            else (),
            "scales": tuple(fit.scale for fit in fits if fit.scale),
            "seed": self.job.seed,
            "purpose": f"{purpose}/score" if outcome else purpose,
        }

    def _subareas_given(self, fits: Sequence[Fit]) -> SubareaLaw | None:
        own = [fit.subareas for fit in fits if fit.subareas]
        if not own:
            return None
        terms = np.array([[s.gamma, s.residual, np.sqrt(s.variance)] for s in own], np.float32)
        return SubareaLaw(
            unsurveyed_sd=np.sqrt([each.sigma2_b for each in own]),
            area=self.survey.subarea_area,
            keys=self.subarea_keys,
            terms=terms.transpose(1, 0, 2),
        )


def with_observed(scenarios: Scenarios, surveys: Sequence[Evidence]) -> Scenarios:
    """The same countries, whose linked households have these surveys' values."""
    score = scenarios.score
    if score is not None:
        score = replace(score, observed=_observed(surveys, 1))
    return replace(scenarios, observed=_observed(surveys, 0), score=score)


def with_draws(scenarios: Scenarios, **how: Any) -> Scenarios:
    """Another number or kind of draws, for the score too."""
    score = None if scenarios.score is None else replace(scenarios.score, **how)
    return replace(scenarios, score=score, **how)


def _observed(surveys: Sequence[Evidence], outcome: int) -> Array:
    return np.array([each.observed[outcome] for each in surveys], np.float32)


def _joined(laws: list[dict[str, Any]], surveys: Sequence[Evidence], by_area: Array) -> Scenarios:
    if len(laws) == 1:
        return Scenarios(**laws[0])
    correlations = [each.correlation for each in surveys if each.correlation]
    score = Correlated(
        **laws[1],
        first_purpose=laws[0]["purpose"],
        error_correlation=np.array([each.errors for each in correlations]),
        area_correlation=by_area,
        unsurveyed_correlation=np.array([each.effects for each in correlations]),
    )
    return Scenarios(**laws[0], score=score)
