"""An adjusted predictor's degrees of freedom, from the clusters that each estimate rests on."""

import numpy as np

from sae_dist.errors import Notes, domain_list
from sae_dist.indicators.sample import Members
from sae_dist.inputs.domains import Domains
from sae_dist.inputs.survey import Survey
from sae_dist.inputs.values.columns import match_labels
from sae_dist.job import Job, method_of
from sae_dist.models.sampling.design import Clusters
from sae_dist.support.arrays import Array


def adjusted_freedom(
    job: Job, survey: Survey, clusters: Clusters, domains: Domains, notes: Notes
) -> Array:
    """A domain's own clusters set its area effects, and so most of its variance, however adjusted.

    With none, it rests on those of the domain that it is adjusted with, or on the whole survey.
    """
    at_random = (survey.weight > 0) & ~clusters.certain
    if not at_random.any():
        return np.full(domains.n_survey.size, np.inf)
    placement, on_census = domains.place(survey), not method_of(job).traits.rests_on_survey_rows
    of_row = placement.of_row
    of_row[np.isin(list(domains.labels), placement.unknown_levels)] = -1
    members = Members(np.where(survey.weight > 0, of_row, -1), domains.n_survey.size)
    freedom = np.where(members.sum(at_random[members.row]) > 0, clusters.freedom(members), np.nan)
    (areas, area_columns), *others = domains.columns.items()
    if job.adjustment_level and job.adjustment == "percentile":
        above = domains.enclosing[:, list(domains.columns).index(job.adjustment_level)]
        unsurveyed = np.flatnonzero(np.isnan(freedom[: above.size]) & (above >= 0))
        freedom[unsurveyed] = freedom[above[unsurveyed]]
    for level, columns in others:
        # A part of an area is predicted from all of the area's survey.
        if on_census and set(area_columns) <= set(columns):
            picked = [columns.index(name) for name in area_columns]
            labels = [tuple(label[i] for i in picked) for label in domains.labels[level]]
            freedom[domains.of_level(level)] = freedom[match_labels(labels, domains.labels[areas])]
    whole = clusters.freedom(Members(np.where(at_random, 0, -1)[None], 1)).item()
    freedom = np.nan_to_num(freedom, nan=whole)
    if on_census:
        # Replicates also change how much a single cluster counts, which gives a rough variance.
        return np.maximum(freedom, 1)
    if single := np.array(domains.names)[(freedom == 0) & (members.count > 0)].tolist():
        notes.warn(
            "The variance of {method!r} cannot be estimated in {where}, where the survey has one "
            "row or one cluster. `mse` is left empty there.",
            method=job.method,
            where=domain_list(single),
        )
    return np.where(members.count > 0, freedom, 0)
