"""The direct variances that are a second equation for the values of a few withheld areas.

That takes a design so simple that an area's part of the variance follows from its estimate: its
rows have one weight and one stratum, and are either not clustered or one cluster.
"""

from collections import defaultdict

import numpy as np

from sae_dist.disclosure.make_up import AllDomains
from sae_dist.inputs.survey import Survey
from sae_dist.inputs.values.columns import combine_codes, factorise, numbers
from sae_dist.job import Job
from sae_dist.support.arrays import Array

# Numbers of poor rows are whole, so two equations can settle more than two of them.
_MOST_AREAS = 8


def is_clustered(run: Job) -> bool:
    """Then the variances of all indicators tell, and otherwise those of head counts."""
    return bool(run.cluster) and run.direct_variance == "design"


def telling_errors(run: Job, survey: Survey, every: AllDomains, hidden: Array) -> Array:
    """The domains, beyond the `hidden` ones, whose direct variances must be left out."""
    telling, kinds = np.zeros(every.count, bool), _simple_areas(run, survey, every)
    if not any(hidden[area] for area in kinds):
        return telling
    parts = every.survey_parts(survey, []).tolist()
    members = defaultdict[int, set[int]](set)
    for place, part in enumerate(parts):
        for domain in part:
            members[domain].add(place)
    members.pop(-1, None)
    for domain in sorted(members, key=lambda own: len(members[own])):
        if hidden[domain]:
            continue
        met = {other for place in members[domain] for other in parts[place]} - {domain, -1}
        inside = [other for other in met if members[other] <= members[domain]]
        secret = {place for other in inside if hidden[other] for place in members[other]}
        for other in inside:
            if not (hidden[other] or telling[other]) and members[other] != members[domain]:
                secret -= members[other]
        areas = {parts[place][0] for place in secret}
        if 1 < len(areas) <= _MOST_AREAS and areas <= kinds.keys():
            # Rows that are all alike have a variance that their joint estimate tells anyway.
            telling[domain] = len({kinds[area] for area in areas}) > 1
    return telling


def _simple_areas(run: Job, survey: Survey, every: AllDomains) -> dict[int, int]:
    """For each such area, a number for its weight, stratum and cluster."""
    table, weight = survey.table, np.ones(survey.area.size)
    for name in filter(None, (run.survey_weight, run.household_size)):
        if name in table.column_names:
            weight *= np.nan_to_num(numbers(table[name])[0])
    codes = [np.unique(weight, return_inverse=True)[1]]
    if is_clustered(run) and codes[0].any():
        return {}  # nothing that is published tells the weights of clusters
    if run.direct_variance == "srs":
        codes.append(survey.area)
    elif run.direct_variance == "design":
        design = (name for name in (run.strata, run.cluster) if name in table.column_names)
        codes += [factorise(table[name])[0] + 1 for name in design]
    kind = combine_codes(codes, weight.size)[0]
    first = combine_codes([survey.area, kind], weight.size)[1]
    simple = first[np.bincount(survey.area[first])[survey.area[first]] == 1]
    ids = every.find_areas(survey.areas)[survey.area[simple]]
    return dict(zip(ids[ids >= 0].tolist(), kind[simple][ids >= 0].tolist(), strict=True))
