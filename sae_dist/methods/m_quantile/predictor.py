"""The M-quantile predictor and its nonparametric bootstrap, as scenarios."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from sae_dist.engine import KnownEffects, Law, NormalEffects, Population, Scenarios, Wanted
from sae_dist.inputs.survey import Survey
from sae_dist.job import Job
from sae_dist.kernels.random import stream_key
from sae_dist.methods.m_quantile.law import AreaLineMean, DonorErrors
from sae_dist.models.m_quantile import GRID, AreaLines, area_orders, neighbours
from sae_dist.support.arrays import Array

_BATCHES = 20
# In a replicate the pooled residuals are condensed into this many groups of equal weight.
_POOLED_GROUPS = 1024
# Draws of each replicate's predictor, for simulated indicators. Their noise is taken out again.
_DRAWS, _DRAWS_IF_SMALL, _SMALL_CENSUS = 2, 8, 100_000
_EXTRA_REPLICATE = 2**31  # the same however many there are, so that a bootstrap can be continued


def point_scenarios(survey: Survey, fit: AreaLines, job: Job, population: Population) -> Scenarios:
    own = _predictor(survey, job, fit.coefficients, fit.orders, fit.residual, survey.area.size)
    return Scenarios(
        _law([own], 1, fit.lines.orders, survey, job, population),
        observed=survey.welfare[None] if survey.kept_in_census else None,
        seed=job.seed,
        purpose="m-quantile",
        draws=job.draws,
        batches=min(job.draws, _BATCHES),
    )


def replicate_scenarios(
    survey: Survey, fit: AreaLines, job: Job, population: Population
) -> tuple[Scenarios, Scenarios]:
    """The replicates' true countries, and their predictors (Marchetti, Tzavidis and Pratesi 2012).

    Every replicate has a census of its own, and a survey with the real one's covariates. Unlike
    theirs, the residuals are not centred: where welfare is skewed that would make the whole
    country poorer than it is, and the poverty gap's error a third too large.
    """
    count, rows, regression = job.bootstrap, np.arange(survey.area.size), fit.regression
    pool, predicted = np.sort(fit.residual), survey.welfare - fit.residual
    observed = np.empty((count, rows.size), np.float32) if survey.kept_in_census else None

    def draw(replicate: int) -> Array:
        generator = np.random.default_rng([int(stream_key(job.seed, "m-quantile")), replicate])
        return (predicted + pool[generator.integers(rows.size, size=rows.size)]).astype("f4")

    # All replicates start from the fit of one more, which is nearer to them than the survey's.
    near = regression.start_for(draw(_EXTRA_REPLICATE), fit.grid)

    def refit(replicate: int) -> dict[str, Array]:
        y = draw(replicate)
        if observed is not None:
            observed[replicate] = y
        lines = regression.refit(y, near)
        residuals = regression.residuals(y, lines)
        orders = area_orders(residuals, survey.area)
        below, share = (each[survey.area] for each in neighbours(GRID, orders))
        residual = (1 - share) * residuals[below, rows] + share * residuals[below + 1, rows]
        coefficients = lines.coordinates @ regression.to_beta
        own = _predictor(survey, job, coefficients, orders, residual, _POOLED_GROUPS)
        return own | {name: own[name].astype(np.float32) for name in ("own", "pooled")}

    refits = _law(map(refit, range(count)), count, GRID, survey, job, population)
    # A surveyed area's line is its effect already.
    areas, spread = len(survey.areas), np.full(count, fit.between_variance**0.5)
    lines = (np.broadcast_to(each, (count, *each.shape)) for each in (fit.coefficients, fit.orders))
    pooled = np.array([[pool, (rows + 1) / rows.size]])
    added = np.full((count, areas + 1), pool.mean())
    law = Law(
        AreaLineMean(fit.lines.orders, *lines),
        replace(NormalEffects.unconditional(0 * spread, areas), unsurveyed_sd=spread),
        DonorErrors(np.zeros((1, 2, 0)), np.zeros(areas, int), pooled, added),
        refits.transform,
    )
    truth = Scenarios(law, Wanted.TRUTH, observed, seed=job.seed, purpose="m-quantile truth")
    draws = _DRAWS_IF_SMALL if population.households <= _SMALL_CENSUS else _DRAWS
    how: dict[str, Any] = {"purpose": "m-quantile replicate", "draws": draws, "batches": draws}
    return truth, Scenarios(refits, observed=observed, seed=job.seed, **how)


def _predictor(
    survey: Survey, job: Job, coefficients: Array, orders: Array, residual: Array, most_pooled: int
) -> dict[str, Array]:
    """One scenario's rows of the arrays of its law's parts."""
    area, size, ascending = survey.area, survey.size, np.argsort(residual)
    people, sums = np.bincount(area, size), np.bincount(area, size * residual)
    mean_residual = np.append(sums / people, sums.sum() / people.sum())

    cumulated = np.cumsum(size[ascending])
    pooled = np.array([residual[ascending], cumulated / cumulated[-1]])
    if area.size > most_pooled:
        edges = np.linspace(0, 1, most_pooled + 1)
        below = np.append(0, np.cumsum((size * residual)[ascending])) / cumulated[-1]
        means = np.diff(np.interp(edges, np.append(0, pooled[1]), below)) * most_pooled
        pooled = np.array([np.sort(means), edges[1:]])

    own = np.zeros((2, 0))
    if job.mq_residuals == "area":
        small_codes = area.astype(np.min_scalar_type(people.size))
        grouped = ascending[np.argsort(small_codes[ascending], kind="stable")]
        cumulated = np.cumsum(size[grouped])
        ends = cumulated[np.cumsum(np.bincount(area)) - 1]
        starts = np.append(0, ends[:-1])
        own = np.array([residual[grouped], (cumulated - starts[area]) / (ends - starts)[area]])
    mean_residual *= job.mq_mean == "adjusted"
    donors = {"own": own, "pooled": pooled, "mean_residual": mean_residual}
    return donors | {"coefficients": coefficients, "orders": orders}


def _law(
    predictors: Iterable[dict[str, Array]],
    count: int,
    fitted_orders: Array,
    survey: Survey,
    job: Job,
    population: Population,
) -> Law:
    arrays: dict[str, Any] = {}
    for place, predictor in enumerate(predictors):
        for name, row in predictor.items():
            if not place:
                arrays[name] = np.empty((count, *row.shape), row.dtype)
            arrays[name][place] = row
    mean = AreaLineMean(fitted_orders, arrays.pop("coefficients"), arrays.pop("orders"))
    own_count = np.bincount(survey.area) * (job.mq_residuals == "area")
    errors = DonorErrors(own_count=own_count, **arrays)
    return Law(mean, KnownEffects(), errors, population.gauge.frames)
