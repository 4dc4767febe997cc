"""What an area's make-up says of its effect, beyond what its households' own covariates do.

A household among poor neighbours is often poorer than one like it among rich ones. So the area
effects are regressed on the areas' means of the covariates (Mundlak 1978), with a ridge.
"""

from dataclasses import dataclass, replace

import numpy as np

from sae_dist.models.adaptive.bending import EVIDENCE
from sae_dist.models.adaptive.fitted import EFFECT_PRIOR, AdaptiveFit
from sae_dist.models.adaptive.hierarchy import Hierarchy
from sae_dist.support.arrays import Array

_MOST_DIRECTIONS, _LEAST_AREAS = 20, 10
_OF_INDEX = 2.0  # how much more the mean index is expected to matter than any other direction
# The sd of a coefficient over the errors'. The first stands for none.
_PRIOR_SDS = (1e-4, 0.025, 0.05, 0.1, 0.2)
_LEVER = 1e4


@dataclass(frozen=True)
class Context:
    mean: Hierarchy  # its last coefficients are those of `columns`
    columns: Array  # (census areas, directions)
    explained: float  # the share of the variance between regions and areas


def fit_context(
    fit: AdaptiveFit, means: Array, households: Array, of_survey: Array
) -> Context | None:
    """None if the survey sees nothing in it.

    `means` (census areas, terms) are those of so many `households`. `of_survey` has each surveyed
    area's place among them, or -1.
    """
    survey = fit.survey
    if len(survey.areas) < _LEAST_AREAS:
        return None
    # With the survey's rows too, since the census may lack an area, or hold only a part of it.
    rows, found = np.bincount(survey.area), of_survey >= 0
    others = np.where(found, households[of_survey], 0)[:, None]
    means = np.clip(means, survey.x.min(axis=0), survey.x.max(axis=0))
    sums = np.add.reduceat(survey.x, np.cumsum(rows) - rows) + others * means[of_survey]
    surveyed = sums / (rows[:, None] + others)
    means[of_survey[found]] = surveyed[found]

    # In standard deviations of the households, however the formula is spelt.
    whitener = fit.basis.to_beta * survey.area.size**0.5
    whitener = np.column_stack([whitener, _OF_INDEX * fit.bending.first_index.beta])
    centre = np.average(surveyed, axis=0, weights=rows)
    scores, sizes, turn = np.linalg.svd((surveyed - centre) @ whitener, full_matrices=False)
    count = min(np.count_nonzero(sizes > 1e-4 * len(rows) ** 0.5), _MOST_DIRECTIONS)
    if not count:
        return None
    directions = whitener @ turn[:count].T * np.where((scores[:, :count] ** 3).sum(0) < 0, -1, 1)
    own = (surveyed - centre) @ directions
    if (mean := _refit(fit, own[survey.area])) is None:
        return None
    columns = np.clip((means - centre) @ directions, own.min(axis=0), own.max(axis=0))
    before, after = (
        sum(level.sigma2 for level in each.fit.levels[: fit.groups.regions + 1])
        for each in (fit.mean, mean)
    )
    return Context(mean, columns, max(1 - after / before, 0))


def _refit(fit: AdaptiveFit, columns: Array) -> Hierarchy | None:
    """The last round again with these columns, under the likeliest of some priors.

    A prior is a further row for each coefficient, which says that it is 0. The row is so long and
    its error so wide that the effects of the groups in which it is put are as nothing to it.
    """
    working, count = fit.working, columns.shape[1]
    x = np.block(
        [
            [working.solver.x, columns],
            [np.zeros((count, working.fit.beta.size)), _LEVER * np.eye(count)],
        ]
    )
    codes = [np.append(own, [own[0]] * count) for own in fit.groups.codes]
    weight = (
        None if working.solver.weight is None else np.append(working.solver.weight, [1] * count)
    )
    terms = [f"(term {place})" for place in range(x.shape[1])]
    solver = replace(fit.groups, codes=codes).solver(x, terms, weight)
    y, start, found = np.append(working.y, np.zeros(count)), fit.mean.mode, list[Hierarchy]()
    for prior_sd in _PRIOR_SDS:
        k = np.append(working.solver.k, [_LEVER * prior_sd] * count)
        found.append(Hierarchy(solver.scaled(k), y, EFFECT_PRIOR, start))
        start = found[-1].mode
    best = min(found[1:], key=lambda each: each.cost)
    return best if 2 * (found[0].cost - best.cost) > EVIDENCE * fit.has_textbook_errors else None
