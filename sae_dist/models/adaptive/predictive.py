"""The law of a new household's welfare under the adaptive model."""

import numpy as np
from scipy.special import ndtr

from sae_dist.inputs.new_rows import NewRows
from sae_dist.models.adaptive.fitted import AdaptiveFit
from sae_dist.models.adaptive.mixture import THREE_NODES
from sae_dist.models.adaptive.parameters import Parameters
from sae_dist.models.nested_error.predictive import summed_effects, thresholds
from sae_dist.support.arrays import Array


def adaptive_cdf(
    fit: AdaptiveFit, best: Parameters, rows: NewRows, amounts: Array, of_areas: Array
) -> Array:
    """P(welfare < amount), shaped (rows, amounts). `of_areas` is added to each row's mean."""
    x = fit.bending.extended(np.clip(rows.x, fit.survey.x.min(axis=0), fit.survey.x.max(axis=0)))
    mean, variance = summed_effects(best.fit, rows)
    mean = mean + of_areas + x[:, : best.fit.beta.size] @ best.fit.beta
    variance = variance + best.cluster_sd**2
    if best.tilts:
        tilt, unknown = summed_effects(best.tilts, rows)
        away = x[:, -1] - summed_effects(fit.centres, rows)[0]
        mean, variance = mean + tilt * away, variance + unknown * away**2
    scale, k, spread_sd = best.fit.scale, np.ones(len(x)), np.zeros(len(x))
    if scale:
        k = scale.k(x[:, :-1] @ scale.alpha + scale.offset)
    if best.spreads:
        spread, unknown = summed_effects(best.spreads, rows)
        k *= np.exp(spread + best.spreads.beta[0])
        spread_sd = np.sqrt(unknown + best.cluster_spread_sd**2)
    y = thresholds(fit.transform, amounts)
    below, own = np.zeros((len(x), amounts.size)), best.mixture
    for node, chance in THREE_NODES.T:
        size = k * np.exp(node * spread_sd)
        for share, middle, sd in zip(own.shares, own.means, own.sds, strict=True):
            width = np.sqrt(variance + (size * sd) ** 2)[:, None]
            below += chance * share * ndtr((y - (mean + size * middle)[:, None]) / width)
    return np.where(amounts > fit.transform.cap, 1, below)
