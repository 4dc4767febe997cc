"""The sampling design that a job's `direct_variance` names."""

from dataclasses import replace

import numpy as np

from sae_dist.errors import InputError, Notes, listing, plural
from sae_dist.inputs.domains import Domains
from sae_dist.inputs.survey import Survey, label_rows
from sae_dist.inputs.values.columns import numbers
from sae_dist.job import Job, as_list
from sae_dist.models.sampling.design import Clusters, PoissonSample, rows_drawn
from sae_dist.support.arrays import Array


def design_of(
    job: Job, survey: Survey, domains: Domains, area: Array, notes: Notes
) -> Clusters | PoissonSample:
    """`area` is each row's among the `domains`."""
    if job.direct_variance == "poisson":
        return PoissonSample.of(survey, job)
    if job.direct_variance == "srs":
        return _sampled_by_area(job, survey, np.append(domains.n_census, np.inf)[area])
    clusters = Clusters.of(survey, job)
    if job.strata and clusters.lone.any():
        names = np.array(label_rows(survey.table, [job.strata])[1])[clusters.lone, 0]
        notes.warn(
            "The survey has a single cluster in {count:,} of its strata: {names}. "
            "Each is compared with the whole survey's mean, which overstates direct variances. "
            "Merge such strata with their neighbours.",
            count=names.size,
            names=listing(names),
        )
    return clusters


def _sampled_by_area(job: Job, survey: Survey, in_census: Array) -> Clusters:
    """Simple random samples of the areas: of the census's households, or of the weights' sum."""
    table, rows, area = rows_drawn(survey, as_list(job.area), [])
    clusters = Clusters(np.arange(survey.area.size), area)
    if job.census is None and not job.survey_weight:
        return clusters
    sampled = np.bincount(survey.area)
    households = in_census[np.cumsum(sampled) - 1]
    if job.census is None:
        households = _weighted(area, numbers(table[job.survey_weight])[0][rows].astype(float))
    if (overfull := np.flatnonzero(sampled > households * (1 + 1e-9))).size:
        source = "the census has" if job.census is not None else "`survey_weight` adds up to"
        raise InputError(
            f"The survey has more rows than {source} in {plural(overfull.size, 'area')}: "
            f"{listing(':'.join(survey.areas[area]) for area in overfull)}. Correct that, or use "
            'direct_variance = "design".'
        )
    return replace(clusters, sampled_share=np.minimum(np.bincount(area) / households, 1))


def _weighted(area: Array, weight: Array) -> Array:
    """Each area's sum of weights, in which a dropped row that has none counts as an average one."""
    known = np.isfinite(weight) & (weight >= 0)
    return np.bincount(area[known], weight[known]) * (np.bincount(area) / np.bincount(area[known]))
