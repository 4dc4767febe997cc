"""The census's domains, in the form that results take."""

from sae_dist.engine.population import scan
from sae_dist.engine.population.population import Population
from sae_dist.job import Job, levels_of
from sae_dist.results.estimates import Domains


def domains_of(job: Job, population: Population) -> Domains:
    enclosing = population.enclosing[population.enclosing[:, 0] >= 0, : len(population.labels)]
    return Domains(
        columns=levels_of(job),
        labels=population.labels,
        integer=population.integer,
        n_survey=population.n_survey,
        n_census=population.sums[:, scan.HOUSEHOLDS],
        dropped=population.dropped,
        people=population.sums[:, scan.PEOPLE],
        enclosing=enclosing[enclosing[:, 0].argsort()],
    )
