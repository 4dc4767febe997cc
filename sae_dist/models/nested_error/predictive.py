"""The law of a new household's welfare under a fitted nested-error model."""

import numpy as np
from scipy.special import ndtr

from sae_dist.inputs.new_rows import NewRows
from sae_dist.models.nested_error.fit import Fit, Level
from sae_dist.models.transforms.transform import Transform
from sae_dist.support.arrays import Array


def normal_cdf(fit: Fit, rows: NewRows, amounts: Array, *, given_survey: bool = True) -> Array:
    """P(welfare < amount), shaped (rows, amounts). The parameters are taken as known."""
    effect, variance = np.zeros(1), np.array([fit.sigma2_u + fit.sigma2_b])
    if given_survey:
        effect, variance = summed_effects(fit, rows)
    k = np.ones(len(rows.x))
    if fit.scale is not None and rows.scale_x is not None:
        k = fit.scale.k(rows.scale_x @ fit.scale.alpha)
    mean, sd = rows.x @ fit.beta + effect, np.sqrt(variance + k**2 * fit.sigma2_e)
    return ndtr((thresholds(fit.transform, amounts) - mean[:, None]) / sd[:, None])


def thresholds(transform: Transform, amounts: Array) -> Array:
    """The y of each amount, and -inf for those that no welfare lies below."""
    possible, y = amounts > transform.lowest_welfare, np.full(amounts.size, -np.inf)
    y[possible] = transform.forward(amounts[possible])
    return y


def summed_effects(fit: Fit, rows: NewRows) -> tuple[Array, Array]:
    """The mean and variance of the sum of each row's effects, given the survey."""
    mean = variance = np.zeros(rows.area.size)
    for level, place in zip(fit.regions, rows.region, strict=True):
        mean, variance = _with_level(mean, variance, level, place)
    is_surveyed = rows.area >= 0
    mean = np.where(is_surveyed, fit.effect[rows.area], mean)
    variance = np.where(is_surveyed, fit.effect_variance[rows.area], variance + fit.sigma2_u)
    if fit.subareas is None or rows.subarea is None:
        return mean, variance
    return _with_level(mean, variance, fit.subareas, rows.subarea)


def _with_level(mean: Array, variance: Array, level: Level, place: Array) -> tuple[Array, Array]:
    gamma = np.where(place >= 0, level.gamma[place], 0)
    own = np.where(place >= 0, level.variance[place], level.sigma2)
    return mean + gamma * (level.residual[place] - mean), (1 - gamma) ** 2 * variance + own
