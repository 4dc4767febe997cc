"""Run a unit-level estimator: its estimate and its bootstrap, as one graph."""

from functools import partial

import numpy as np

from sae_dist.arrays import Array
from sae_dist.census.store import Census
from sae_dist.cluster import Cluster
from sae_dist.engine.graph import Request, evaluate
from sae_dist.engine.pieces import Scales
from sae_dist.engine.plan import describe_route, plan_routes
from sae_dist.engine.population import Population, scan_census
from sae_dist.engine.summaries import Values
from sae_dist.errors import Notes
from sae_dist.indicators.measures import measures_of
from sae_dist.inputs.survey import Needs, prepare_survey
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job, indicators_of
from sae_dist.methods.bootstrap import replicate_scenarios, squared_errors
from sae_dist.methods.domains import domains_of
from sae_dist.methods.estimator import Estimator
from sae_dist.methods.predictor import point_scenarios
from sae_dist.models.diagnostics import diagnose
from sae_dist.models.fitted import FittedSurvey
from sae_dist.results.estimates import Estimates
from sae_dist.results.replicates import Replicates
from sae_dist.stopwatch import Stopwatch


class EmpiricalBest(Estimator):
    def __init__(self, job: Job, file: TableFile, notes: Notes) -> None:
        super().__init__(job, file, notes)
        self.survey = prepare_survey(file, job, notes, Needs(keeps_surveyed=job.method == "eb"))
        self.fitted = FittedSurvey(self.survey, job, notes)
        self.model = self.fitted.record | diagnose(self.fitted, job, notes)

    def check(self, census: Census | None, cluster: Cluster) -> None:
        assert census is not None
        fit = self.fitted.fit
        scales = Scales(fit.transform, fit.beta, fit.sigma2_e**0.5)
        self.population = scan_census(self.job, self.survey, scales, census, cluster, self.notes)
        self.domains = domains_of(self.job, self.population)

    def estimate(self, cluster: Cluster, clock: Stopwatch) -> Estimates:
        return estimate_unit_level(self.job, self.fitted, self.population, cluster, clock)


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

    return Estimates(
        domains=domains_of(job, population),
        measures=measures,
        lines=population.recipe.lines,
        regional_lines=population.regional_lines,
        lowest_welfare=fitted.transform.lowest_welfare,
        estimate=estimate,
        mse=mse,
        mc_se=np.sqrt(mc_variance),
        defined=defined,
        replicates=replicates,
        error_measure="parametric bootstrap MSE",
        details={"paths": {r.stage: list(map(describe_route, r.routes)) for r in requests}},
    )


def _only_scenario(values: Values) -> tuple[Array, Array, Array]:
    return values.mean[:, 0], np.array(values.variance[:, 0]), values.defined[:, 0]
