"""The bootstrap's replicates (Gonzalez-Manteiga et al. 2008; Molina and Rao 2010).

Each draws a country from the fitted model, refits on that country's survey, and will compare the
refit's prediction with the country's true indicators.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sae_dist.engine.laws.scenarios import Sampling, Scenarios
from sae_dist.engine.laws.wild import Wild, arrange_donors
from sae_dist.engine.population import scan
from sae_dist.job import indicators_of
from sae_dist.methods.eb.predictor import Evidence, Laws, with_draws, with_observed
from sae_dist.models.nested_error.fitted import FittedSurvey
from sae_dist.models.nested_error.joint import Correlation
from sae_dist.support.arrays import Array, one_blas_thread

# Antithetic pairs of draws in a replicate's inner loop. A small census can afford more of them,
# which makes its MSE a little less noisy.
_PAIRS, _PAIRS_IF_SMALL, _SMALL_CENSUS = 2, 8, 100_000
_RANKING = 10  # how much dearer a draw of a small census is if it is ranked nationally


@dataclass(frozen=True)
class Round:
    """A scenario, or a survey, for each replicate."""

    truth: Scenarios
    predicted: Scenarios
    surveys: list[Evidence]


def draw_round(
    laws: Laws, models: list[FittedSurvey], parents: Sequence[Evidence], prefix: str = ""
) -> Round:
    """A replicate from each parent's fit. `prefix` gives a second round its own random streams."""
    job, population = laws.job, laws.population
    truth = laws.behind(parents, f"{prefix}truth")
    with one_blas_thread():
        residuals = _standard_residuals(models[0]) if job.bootstrap_type == "wild" else None
        surveys = _draw_surveys(laws, models, parents, truth, residuals)
        if residuals is not None:
            fitted, frames = _fitted_values(models[0]), population.recipe.frames
            donors = arrange_donors((fitted - frames.origin) / frames.unit, residuals)
            truth = Wild(**vars(truth), donors=donors)
    if population.has_links:
        truth = with_observed(truth, surveys)

    predicted = laws.given(surveys, f"{prefix}replicate")
    if job.plain_monte_carlo:
        return Round(truth, with_draws(predicted, batches=1), surveys)
    households = population.sums[population.of_areas, scan.HOUSEHOLDS].sum()
    ranked = job.relative_line == "census" or any(each.is_fuzzy for each in indicators_of(job))
    pairs = _PAIRS_IF_SMALL if households * (_RANKING if ranked else 1) <= _SMALL_CENSUS else _PAIRS
    short = with_draws(predicted, draws=2 * pairs, batches=pairs, sampling=Sampling.ANTITHETIC)
    return Round(truth, short, surveys)


def _draw_surveys(
    laws: Laws,
    models: list[FittedSurvey],
    parents: Sequence[Evidence],
    truth: Scenarios,
    residuals: Array | None,
) -> list[Evidence]:
    survey, replicates = laws.survey, range(len(parents))
    keep = laws.population.has_links or laws.job.benchmark is not None
    countries = [truth] if truth.score is None else [truth, truth.score]
    effects = [_survey_effects(laws, country, replicates) for country in countries]
    group = survey.area if survey.subarea is None else survey.subarea
    surveys, source, moments = [], None, []
    for replicate, parent in zip(replicates, parents, strict=True):
        if parent is not source:
            source, pairs = parent, zip(models, parent.fits, strict=True)
            moments = [(survey.x @ f.beta, f.sigma2_e**0.5 * model.k(f)) for model, f in pairs]
        generator = np.random.default_rng([int(truth.stream("survey")), replicate])
        errors = generator.standard_normal((len(models), group.size))
        if residuals is not None:
            errors[0] = np.copysign(residuals, errors[0])
        if parent.correlation:
            rho = parent.correlation.errors
            errors[1] = rho * errors[0] + (1 - rho**2) ** 0.5 * errors[1]
        responses = [
            mean + own[replicate, group] + sd * error
            for (mean, sd), own, error in zip(moments, effects, errors, strict=True)
        ]
        scales = [fit.transform for fit in parent.fits]
        fits = [m.refit(y, scale) for m, y, scale in zip(models, responses, scales, strict=True)]
        observed, correlation = [], None
        if keep:
            drawn = zip(scales, responses, strict=True)
            observed = [scale.inverse(y).astype(np.float32) for scale, y in drawn]
        if parent.correlation:
            if fits[0].transform is not scales[0]:
                welfare = scales[0].inverse(responses[0])
                least = welfare[welfare > fits[0].transform.lowest_welfare].min()
                responses[0] = fits[0].transform.forward(np.maximum(welfare, least))
            correlation = Correlation.of(models, fits, responses)
        surveys.append(Evidence(fits, observed, correlation))
    return surveys


def _survey_effects(laws: Laws, country: Scenarios, replicates: range) -> Array:
    """By surveyed area, or subarea if there are any. The workers draw the same from their keys."""
    keys = laws.population.areas.survey_keys
    effects = country.effect_sd * country.area_normals(replicates, keys, np.ones(keys.size, bool))
    if country.subareas is None:
        return effects
    own = country.subarea_normals(replicates, laws.subarea_keys)
    return effects[:, laws.survey.subarea_area] + country.subareas.unsurveyed_sd[:, None] * own


def _standard_residuals(model: FittedSurvey) -> Array:
    return (model.residuals - model.residuals.mean()) / model.residuals.std()


def _fitted_values(model: FittedSurvey) -> Array:
    fit, survey = model.fit, model.survey
    fitted = survey.x @ fit.beta + fit.effect[survey.area]
    return fitted + model.subarea_effects(fit)[survey.subarea] if fit.subareas else fitted
