"""The census's domains, in the form that results take."""

from sae_dist.engine import scan
from sae_dist.engine.population import Population
from sae_dist.job import Job, levels_of
from sae_dist.results.estimates import Domains


def domains_of(job: Job, population: Population) -> Domains:
    return Domains(
        columns=levels_of(job),
        labels=population.labels,
        integer=population.integer,
        n_survey=population.n_survey,
        n_census=population.sums[:, scan.HOUSEHOLDS],
        dropped=population.dropped,
    )
