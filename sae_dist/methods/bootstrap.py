"""The parametric bootstrap (Gonzalez-Manteiga et al. 2008; Molina and Rao 2010).

Each replicate draws a country from the fitted model, refits on that country's survey, and
compares the refit's prediction with the country's true indicators.
"""

from dataclasses import dataclass, replace

import numpy as np

from sae_dist.arrays import Array, one_blas_thread
from sae_dist.engine import scan
from sae_dist.engine.population import Population
from sae_dist.engine.scenarios import Sampling, Scenarios
from sae_dist.engine.summaries import Values
from sae_dist.job import Job
from sae_dist.methods.predictor import predictor
from sae_dist.models.fitted import FittedSurvey

# Antithetic pairs of draws in a replicate's inner loop. A small census can afford more of them,
# which makes its MSE a little less noisy.
_PAIRS, _PAIRS_IF_SMALL, _SMALL_CENSUS = 2, 8, 100_000


@dataclass(frozen=True)
class Errors:
    mse: Array  # (domains, measures)
    replicates: Array | None  # (domains, measures, replicates)


def replicate_scenarios(
    fitted: FittedSurvey, population: Population, job: Job
) -> tuple[Scenarios, Scenarios]:
    """The replicates' true countries, and their predictors."""
    fit, survey, count = fitted.fit, fitted.survey, job.bootstrap
    sigma_u, sigma_e, by_area = fit.sigma2_u**0.5, fit.sigma2_e**0.5, (count, len(survey.areas))
    truth = Scenarios(
        beta=np.tile(fit.beta, (count, 1)),
        sigma=np.full(count, sigma_e),
        effect_mean=np.broadcast_to(np.float32(0), by_area),
        effect_sd=np.broadcast_to(np.float32(sigma_u), by_area),
        unsurveyed_sd=np.full(count, sigma_u),
        observed=None,
        seed=job.seed,
        purpose="truth",
        realised=True,
    )
    # The workers draw the same effects from the same keys.
    effects = sigma_u * truth.standard_effects(range(count), population.areas.survey_keys)
    welfare = np.empty((count, survey.area.size if population.has_links else 0), np.float32)
    refits = []
    with one_blas_thread():
        mean = survey.x @ fit.beta
        for replicate in range(count):
            generator = np.random.default_rng([int(truth.stream("survey")), replicate])
            y = mean + effects[replicate, survey.area] + generator.normal(0, sigma_e, mean.size)
            refits.append(fitted.refit(y, fit.transform))
            if population.has_links:
                welfare[replicate] = fitted.transform.inverse(y)
    if population.has_links:
        truth = replace(truth, observed=welfare)

    predicted = predictor(refits, welfare, job, "replicate")
    if job.plain_monte_carlo:
        return truth, replace(predicted, batches=1)
    households = population.sums[population.of_areas, scan.HOUSEHOLDS]
    pairs = _PAIRS_IF_SMALL if households.sum() <= _SMALL_CENSUS else _PAIRS
    return truth, replace(predicted, draws=2 * pairs, batches=pairs, sampling=Sampling.ANTITHETIC)


def squared_errors(debias: bool, keep: bool, truth: Values, predicted: Values) -> Errors:
    """On a worker: the MSE of some domains, over the replicates in which a measure exists.

    With `debias`, the inner loop's own variance is taken out: what remains is the squared error
    of the exact predictor. The replicates are scaled to match.
    """
    error = predicted.mean - truth.mean
    exists = np.isfinite(error)
    with np.errstate(all="ignore"):
        raw = mse = np.where(exists, error**2, 0).sum(axis=1) / exists.sum(axis=1)
        if debias:
            noise = np.where(exists, predicted.variance, 0).sum(axis=1) / exists.sum(axis=1)
            # A pair of draws varies no more than the truth does, so on average the noise is at
            # most a third of `raw`. This floor binds only by chance, with very few replicates.
            mse = np.maximum(raw - noise, raw / 3)
            error *= np.where(raw > 0, np.sqrt(mse / raw), 1)[:, None]
    return Errors(mse, error.transpose(0, 2, 1).astype(np.float32, order="C") if keep else None)
