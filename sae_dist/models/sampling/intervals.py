"""What a direct estimate's variance is worth: whether it is only rounding, and its interval."""

import numpy as np

from sae_dist.support.arrays import Array

TAIL = 0.025
# Rounding reaches this share of an estimate, which may have been kept in single precision.
_OF_ESTIMATE = 1e-7
# It does not vanish with an estimate of 0, but follows the size of what was added up.
_OF_TYPICAL = 1e-12


def without_rounding(estimate: Array, variance: Array, typical: Array) -> tuple[Array, Array]:
    """Estimates and variances, 0 where they are so but for rounding. `typical` is their size."""
    least = _OF_TYPICAL * typical
    is_noise = np.abs(variance) <= np.maximum(_OF_ESTIMATE * np.abs(estimate), least) ** 2
    return np.where(np.abs(estimate) <= least, 0, estimate), np.where(is_noise, 0, variance)


def is_yes_no(welfare: Array) -> bool:
    """Whether the outcome is coded 0/1, so that its mean is a share."""
    return bool(((welfare == 0) | (welfare == 1)).all())


def student(freedom: Array | float, level: Array | float = 1 - TAIL) -> Array:
    """Quantiles of Student's t, and NaN with no degrees of freedom."""
    from scipy.special import stdtrit

    return stdtrit(freedom, level)


def share_interval(share: Array, size: Array, rows: Array, freedom: Array) -> tuple[Array, Array]:
    """Korn and Graubard (1998): Clopper-Pearson's, for an effective `size` cut for few clusters."""
    from scipy.special import betaincinv

    size = size * (student(rows - 1) / student(freedom)) ** 2
    inside, outside = size * share, size * (1 - share)
    return (
        np.where(inside == 0, 0, betaincinv(inside, outside + 1, TAIL)),
        np.where(outside == 0, 1, betaincinv(inside + 1, outside, 1 - TAIL)),
    )
