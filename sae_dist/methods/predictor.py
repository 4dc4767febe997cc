"""Empirical best prediction (Molina and Rao 2010), and its census form."""

from collections.abc import Sequence

import numpy as np

from sae_dist.arrays import Array
from sae_dist.engine.scenarios import Sampling, Scenarios
from sae_dist.job import Job
from sae_dist.models.fit import Fit
from sae_dist.models.fitted import FittedSurvey

# The estimate's draws come in this many independent batches, whose spread is `mc_se`.
_STRATIFIED_BATCHES, _PLAIN_BATCHES = 10, 50


def predictor(fits: Sequence[Fit], welfare: Array, job: Job, purpose: str) -> Scenarios:
    """The law of the census given a survey: a scenario for each fit and its row of `welfare`.

    EB keeps the surveyed households' welfare. Census EB simulates them like the rest.
    """
    plain = job.plain_monte_carlo
    return Scenarios(
        beta=np.array([fit.beta for fit in fits]),
        sigma=np.sqrt([fit.sigma2_e for fit in fits]),
        effect_mean=np.array([fit.effect for fit in fits], np.float32),
        effect_sd=np.sqrt([fit.effect_variance for fit in fits], dtype=np.float32),
        unsurveyed_sd=np.sqrt([fit.sigma2_u for fit in fits]),
        observed=welfare if job.method == "eb" else None,
        seed=job.seed,
        purpose=purpose,
        draws=job.draws,
        batches=min(job.draws, _PLAIN_BATCHES if plain else _STRATIFIED_BATCHES),
        sampling=Sampling.INDEPENDENT if plain else Sampling.STRATIFIED,
    )


def point_scenarios(fitted: FittedSurvey, job: Job) -> Scenarios:
    return predictor([fitted.fit], fitted.survey.welfare[None], job, "estimate")
