"""Tilts: how much more, or less, the index counts within an area than the coefficients say."""

import numpy as np

from sae_dist.models.adaptive.groups import NestedGroups
from sae_dist.models.adaptive.hierarchy import Hierarchy
from sae_dist.models.nested_error.fitted import SolvedSurvey
from sae_dist.models.nested_error.moments import ratio
from sae_dist.support.arrays import Array

_PRIOR = 0.15  # its scale, over the errors' sd


def fit_tilts(
    working: SolvedSurvey, groups: NestedGroups, within: Array, turning: Array, weights: Array
) -> Hierarchy | None:
    """From each area's score and information for a slope, net of what the effects absorb.

    `within` is the index less all its own effects, and `turning` less those of the known groups.
    """
    fit, solver, areas = working.fit, working.solver, groups.down_to_areas()
    left = working.y - solver.x @ fit.beta - groups.by_row(fit.levels)[0]
    scores, information, sums, squares, rows = (
        np.bincount(areas.codes[-1], weights * own / (fit.sigma2_e * solver.k**2))
        for own in (turning * left, turning * within, within**2, weights * within**2, 1)
    )
    informs = information > 1e-3 * rows
    if np.count_nonzero(informs) < 2:
        return None
    values = informs * ratio(scores, information)
    precisions = informs * information * ratio(sums, squares)
    return Hierarchy.of_estimates(areas, values, precisions, _PRIOR * fit.sigma2_e**0.5)
