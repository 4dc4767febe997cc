"""What the charts of the adaptive model are drawn from, as plain JSON."""

import numpy as np
from scipy.special import ndtri

from sae_dist.models.adaptive.fitted import AdaptiveFit
from sae_dist.models.diagnostics.digests import FEWEST, rounded, trend
from sae_dist.models.diagnostics.evidence import qq_digest, scatter_digest
from sae_dist.models.nested_error.fit import Fit
from sae_dist.models.record import Digest, ModelEvidence
from sae_dist.support.arrays import Array

_BINS, _POINTS = 40, 121


def adaptive_evidence(fit: AdaptiveFit, best: Fit, withheld: Array) -> ModelEvidence:
    """`withheld` marks the survey's areas of which nothing may be shown."""
    area, regions = fit.survey.area, fit.groups.regions
    scores = ndtri(np.clip(fit.mixture.cdf(fit.errors), 1e-12, 1 - 1e-12))
    fitted, shown = fit.working.solver.x @ best.beta, ~withheld[area]
    of_areas, *of_subareas = (
        effect / np.sqrt(np.maximum(level.sigma2 - variance, 1e-12 * level.sigma2))
        for level, (effect, variance) in [*zip(best.levels, best.own_effects(), strict=True)][
            regions:
        ]
    )
    are_large = (np.bincount(area)[~withheld] >= FEWEST).all()
    evidence: ModelEvidence = {
        "unit": "household",
        "qq_residuals": qq_digest(scores, FEWEST),
        "qq_area_effects": qq_digest(of_areas[~withheld], 1 if are_large else FEWEST),
        "qq_subarea_effects": "The model has no `subarea`, and so no such effects.",
        "residuals": scatter_digest(fitted, scores, shown),
        "otherwise": "Adaptive EB has no figures of influence and no likelihood profile: it bounds "
        "the pull of outliers, and chooses its own scale.",
    }
    if of_subareas:
        evidence["qq_subarea_effects"] = qq_digest(of_subareas[0], FEWEST)
    if not fit.is_normal:
        evidence["residual_note"] = (
            "Each residual is shown as the normal value of the same rank in the fitted mixture, so "
            "this is a test of that mixture."
        )
    if not shown.any():
        return evidence | {"shape": "Every surveyed area is withheld."}
    index, residuals = fit.index[shown], fit.residuals[shown]
    along = fit.spread.k[shown] if fit.spread else index
    evidence["shape"] = {
        "errors": _errors(fit, shown),
        "fitted": trend(index, fitted[shown]),
        "observed": trend(index, fitted[shown] + residuals),
        "sizes_by_k": bool(fit.spread),
        "fitted_size": trend(along, fit.k[shown] * np.abs(fit.errors).mean()),
        "observed_size": trend(along, np.abs(residuals)),
    }
    return evidence


def _errors(fit: AdaptiveFit, shown: Array) -> Digest:
    """Densities: of the residuals in bins, of the mixture, and of a normal as wide."""
    errors, weights, mixture = fit.errors[shown], fit.weights[shown], fit.mixture
    sd, mean = mixture.variance**0.5, mixture.shares @ mixture.means
    low, high = mixture.quantiles(np.array([-3.3, 3.3]))
    edges = np.linspace(low, high, _BINS + 1)
    rows, (totals, _) = np.histogram(errors, edges)[0], np.histogram(errors, edges, weights=weights)
    density = np.where(rows >= FEWEST, totals / weights.sum() / np.diff(edges), np.nan)
    at = np.linspace(edges[0], edges[-1], _POINTS)
    curves = {
        "middles": (edges[1:] + edges[:-1]) / 2,
        "observed": density,
        "at": at,
        "mixture": np.exp(mixture.log_density(at)),
        "normal": np.exp(-(((at - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi)),
    }
    return {"components": len(mixture)} | {name: rounded(own) for name, own in curves.items()}
