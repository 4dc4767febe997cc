"""The law of a new household's welfare under a fitted nested-error model."""

import numpy as np
from scipy.special import ndtr

from sae_dist.inputs.new_rows import NewRows
from sae_dist.models.nested_error.fit import Fit
from sae_dist.support.arrays import Array


def normal_cdf(fit: Fit, rows: NewRows, amounts: Array, *, given_survey: bool = True) -> Array:
    """P(welfare < amount), shaped (rows, amounts). The parameters are taken as known."""
    effect, variance = np.zeros(1), np.array([fit.sigma2_u + fit.sigma2_b])
    if given_survey:
        effect, variance = _effects(fit, rows)
    k = np.ones(len(rows.x))
    if fit.scale is not None and rows.scale_x is not None:
        k = fit.scale.k(rows.scale_x @ fit.scale.alpha)
    mean, sd = rows.x @ fit.beta + effect, np.sqrt(variance + k**2 * fit.sigma2_e)
    possible, y = amounts > fit.transform.lowest_welfare, np.full(amounts.size, -np.inf)
    y[possible] = fit.transform.forward(amounts[possible])
    return ndtr((y - mean[:, None]) / sd[:, None])


def _effects(fit: Fit, rows: NewRows) -> tuple[Array, Array]:
    """The mean and variance of each row's summed effects. The place -1 takes what is appended."""
    mean = np.append(fit.effect, 0)[rows.area]
    variance = np.append(fit.effect_variance, fit.sigma2_u)[rows.area]
    if (own := fit.subareas) is None or rows.subarea is None:
        return mean, variance
    gamma, residual = (np.append(each, 0)[rows.subarea] for each in (own.gamma, own.residual))
    of_subarea = np.append(own.variance, own.sigma2_b)[rows.subarea]
    return mean + gamma * (residual - mean), (1 - gamma) ** 2 * variance + of_subarea
