"""The scale on which welfare is modelled: the log of welfare plus a shift."""

import math

import numpy as np

from sae_dist.models.adaptive.bending import weighted_fit
from sae_dist.models.adaptive.mixture import BinnedErrors
from sae_dist.support.arrays import Array

# Shifts over the median. The mixture, the bends and the spread make up for what lies between.
_SHIFTS = (0.0, 0.05, 0.2, 0.8, 3.2, 12.8)
_LOW_SHARE, _RAISED_SHARE, _TOP_SHARE = 0.02, 0.001, 0.01


def lowest_kept(welfare: Array) -> float:
    """Welfare below this is raised to it. A few large debts would otherwise set the shift."""
    return min(0.0, float(np.quantile(welfare, _RAISED_SHARE, method="higher")))


def choose_shift(welfare: Array, lowest: float, columns: Array, weights: Array) -> float:
    """By likelihood, with no effects. The plain log stays unless another is clearly better.

    `welfare` is at least `lowest`, and `columns` are the model's, made orthonormal.
    """
    above = welfare - lowest
    median = float(np.median(above[above > 0]))
    shifts = median * np.array(_SHIFTS[int(above.min() <= 0) :])
    deviances = np.array([_deviance(above + shift, columns, weights) for shift in shifts])
    deviances[0] -= 2 * math.log(welfare.size)
    return float(shifts[deviances.argmin()] - lowest)


def _deviance(shifted: Array, columns: Array, weights: Array) -> float:
    """The poorest count only as being so poor. Zeros would make a small shift endlessly likely."""
    y = np.log(shifted)
    fitted = columns @ weighted_fit(columns, y, weights)
    binned = BinnedErrors(y - fitted, weights)
    mixture = binned.choose(binned.candidates())
    is_low = y <= np.quantile(y, _LOW_SHARE, method="lower")
    edge = y[~is_low].min(initial=y.max())
    logs = mixture.log_density(y - fitted) - y
    logs[is_low] = np.log(np.maximum(mixture.cdf(edge - fitted[is_low]), 1e-300))
    return float(-2 * weights @ logs)


def highest_welfare(welfare: Array) -> float:
    """Where predicted welfare is capped, since the exponential of a wide component swamps a mean.

    It is twice the survey's highest, unless that is more than a Pareto tail of index 1.5 would
    give, as a typing error's may be.
    """
    top = float(np.quantile(welfare, 1 - _TOP_SHARE))
    return 2 * min(float(welfare.max()), top * max(_TOP_SHARE * welfare.size, 1) ** (2 / 3))
