"""Estimates that are equal but for rounding, which must share a rank and a colour."""

import numpy as np

from sae_dist.results.choice import high_is_poor
from sae_dist.support.arrays import Array

# The shares of an estimate that rounding reaches. The census is read in single precision.
_SINGLE, _DOUBLE = 1e-6, 1e-12


def tied(estimates: Array, share: float = _SINGLE) -> Array:
    """Each set of such estimates, replaced by the least of them."""
    result = np.array(estimates, float)
    known = np.flatnonzero(np.isfinite(result))
    order = known[np.argsort(result[known])]
    values = result[order]
    # Near 0, rounding follows the size of the other estimates.
    reach = np.maximum(share * np.abs(values), _DOUBLE * np.abs(values).max(initial=0))
    # Each is held against the first of its set, so that no chain of near neighbours becomes one.
    for place in np.flatnonzero(np.diff(values) <= reach[1:]) + 1:
        if values[place] - values[place - 1] <= reach[place]:
            values[place] = values[place - 1]
    result[order] = values
    return result


def rank_order(estimates: Array, indicator: str) -> Array:
    """The places of those that exist, the poorest first. Equal ones keep their order."""
    values = tied(estimates, _DOUBLE)
    order = np.argsort(-values if high_is_poor(indicator) else values, kind="stable")
    return order[: np.count_nonzero(~np.isnan(values))]
