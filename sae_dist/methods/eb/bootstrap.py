"""The bootstrap's replicates (Gonzalez-Manteiga et al. 2008; Molina and Rao 2010).

Each draws a country from the fitted model, refits on that country's survey, and will compare the
refit's prediction with the country's true indicators.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sae_dist.engine import Frames, Law, NormalErrors, Sampling, Scenarios, WildErrors
from sae_dist.job import indicators_of
from sae_dist.methods.fitted_laws import FittedLaws, SurveyFits, for_both_outcomes, with_observed
from sae_dist.models.nested_error.fitted import FittedSurvey
from sae_dist.models.nested_error.joint import Correlation
from sae_dist.support.arrays import Array, one_blas_thread

# Antithetic pairs of draws in a replicate's inner loop. A small census can afford more of them,
# which makes its MSE a little less noisy.
_PAIRS, _PAIRS_IF_SMALL, _SMALL_CENSUS = 2, 8, 100_000
_RANKING = 10  # how much dearer a draw of a small census is if it is ranked nationally


def draw_round(
    laws: FittedLaws, models: list[FittedSurvey], parents: Sequence[SurveyFits], prefix: str = ""
) -> tuple[Scenarios, Scenarios, list[SurveyFits]]:
    """A replicate from each parent's fit: its truth, its predictor, and its survey.

    `prefix` gives a second round its own random streams.
    """
    job, population = laws.job, laws.population
    truth, has_links = laws.behind(parents, f"{prefix}truth"), population.sizes.linked.any()
    with one_blas_thread():
        if job.bootstrap_type == "wild":
            truth = replace(truth, law=_wild(truth.law, models[0], population.gauge.frames))
        outcomes = [truth] if truth.score is None else [truth, truth.score]
        drawn = (each.law.draw_surveys(each, laws.survey, laws.groups) for each in outcomes)
        keep = bool(has_links) or job.benchmark is not None
        surveys = [_refit(models, own, y, keep) for own, *y in zip(parents, *drawn, strict=True)]
    if has_links:
        truth = with_observed(truth, surveys)

    predicted = laws.given(surveys, f"{prefix}replicate")
    if job.plain_monte_carlo:
        return truth, for_both_outcomes(predicted, batches=1), surveys
    ranked = job.relative_line == "census" or any(each.is_fuzzy for each in indicators_of(job))
    is_small = population.households * (_RANKING if ranked else 1) <= _SMALL_CENSUS
    pairs = _PAIRS_IF_SMALL if is_small else _PAIRS
    short = {"draws": 2 * pairs, "batches": pairs, "sampling": Sampling.ANTITHETIC}
    return truth, for_both_outcomes(predicted, **short), surveys


def _refit(
    models: list[FittedSurvey], parent: SurveyFits, responses: list[Array], keep: bool
) -> SurveyFits:
    drawn = [(y, fit.transform) for y, fit in zip(responses, parent.fits, strict=True)]
    fits = [model.refit(*own) for model, own in zip(models, drawn, strict=True)]
    observed = [transform.inverse(y).astype(np.float32) for y, transform in drawn if keep]
    if not parent.correlation:
        return SurveyFits(fits, observed)
    (y, transform), refitted = drawn[0], fits[0].transform
    if refitted is not transform:
        welfare = transform.inverse(y)
        least = welfare[welfare > refitted.lowest_welfare].min()
        responses[0] = refitted.forward(np.maximum(welfare, least))
    return SurveyFits(fits, observed, Correlation.of(models, fits, responses))


def _wild(law: Law, model: FittedSurvey, frames: Frames) -> Law:
    fit, survey, residuals = model.fit, model.survey, model.residuals
    fitted = survey.x @ fit.beta + fit.effect[survey.area]
    if fit.subareas:
        fitted += model.subarea_effects(fit)[survey.subarea]
    assert isinstance(law.errors, NormalErrors)
    standardised = (residuals - residuals.mean()) / residuals.std()
    errors = WildErrors.like(law.errors, (fitted - frames.origin) / frames.unit, standardised)
    return replace(law, errors=errors)
