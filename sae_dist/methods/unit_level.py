"""Run a unit-level estimator: its estimate and its bootstrap, as one graph."""

from functools import partial

import numpy as np

from sae_dist.arrays import Array
from sae_dist.cluster import Cluster
from sae_dist.engine import scan
from sae_dist.engine.graph import Request, evaluate
from sae_dist.engine.plan import describe_route, plan_routes
from sae_dist.engine.population import Population
from sae_dist.engine.summaries import Values
from sae_dist.indicators.measures import measures_of
from sae_dist.job import Job, indicators_of, levels_of
from sae_dist.methods.bootstrap import replicate_scenarios, squared_errors
from sae_dist.methods.eb import point_scenarios
from sae_dist.models.model import FittedSurvey
from sae_dist.results.estimates import Domains, Estimates
from sae_dist.results.replicates import Replicates
from sae_dist.stopwatch import Stopwatch


def estimate_unit_level(
    job: Job, fitted: FittedSurvey, population: Population, cluster: Cluster, clock: Stopwatch
) -> Estimates:
    measures = measures_of(indicators_of(job), len(population.recipe.lines))
    plain = job.plain_monte_carlo
    point = [point_scenarios(fitted, job)]
    routes = plan_routes(population, measures, point, plain=plain)
    requests = [Request("estimate", point, routes, _only_scenario)]
    shape = (population.n_domains, len(measures))
    replicates = None
    if job.bootstrap:
        sets = list(replicate_scenarios(fitted, population, job))
        routes = plan_routes(population, measures, sets, plain=plain)
        finish = partial(squared_errors, not plain, job.keep_replicates)
        requests.append(Request("bootstrap", sets, routes, finish))
        replicates = Replicates(*shape, job.bootstrap) if job.keep_replicates else None
        clock.finished("refit")

    estimate, mc_variance, defined, mse = np.full((4, *shape), np.nan)
    for answer in evaluate(population, requests, cluster, "Estimating"):
        here = answer.domains[:, None], answer.places
        if answer.request.stage == "estimate":
            estimate[here], mc_variance[here], defined[here] = answer.value
        else:
            mse[here] = answer.value.mse
            if replicates is not None:
                replicates.put(answer.domains, answer.places, answer.value.replicates)
    if not plain:  # the textbook's replicates carry the estimate's Monte Carlo error already
        mse += np.nan_to_num(mc_variance)
    clock.finished("simulate")

    lowest, highest = population.lowest[:, 1:], population.highest[:, 1:]
    return Estimates(
        domains=Domains(
            columns=levels_of(job),
            labels=population.labels,
            n_survey=population.n_survey,
            n_census=population.sums[:, scan.HOUSEHOLDS],
        ),
        measures=measures,
        lines=population.recipe.lines,
        regional_lines=np.where(lowest == highest, lowest, np.nan),
        lowest_welfare=fitted.transform.lowest_welfare,
        estimate=estimate,
        mse=mse,
        mc_se=np.sqrt(mc_variance),
        defined=defined,
        replicates=replicates,
        paths={request.stage: list(map(describe_route, request.routes)) for request in requests},
    )


def _only_scenario(values: Values) -> tuple[Array, Array, Array]:
    return values.mean[:, 0], np.array(values.variance[:, 0]), values.defined[:, 0]
