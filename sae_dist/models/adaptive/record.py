"""What `fit.json` holds of the adaptive model."""

from dataclasses import replace

import numpy as np

from sae_dist.job import Job, as_list
from sae_dist.models.adaptive.fitted import AdaptiveFit
from sae_dist.models.adaptive.parameters import Parameters
from sae_dist.models.nested_error.fit import Fit
from sae_dist.models.nested_error.fitted import describe_fit
from sae_dist.models.record import AdaptiveRecord, FitRecord


def describe_adaptive(fit: AdaptiveFit, own: Parameters, job: Job) -> FitRecord:
    best, terms = own.fit, fit.survey.x.shape[1]
    errors = best.sigma2_e * float(np.average(fit.k**2, weights=fit.weights))
    straight = replace(best, beta=best.beta[:terms], to_beta=best.to_beta[:terms], sigma2_e=errors)
    record = describe_fit(fit.survey, replace(straight, scale=None), job)
    del record["loglik"], record["on_boundary"]
    if np.isfinite(fit.transform.cap):
        record["transform"]["cap"] = float(f"{fit.transform.cap:.2g}")  # or it gives a row away
    if fit.groups.has_clusters:
        record["n_clusters"] = int(fit.groups.codes[-1].max()) + 1
        record["sigma2_cluster"] = own.cluster_sd**2
    explained = float(np.cov(fit.working.solver.x @ best.beta, aweights=fit.weights, ddof=0))
    random = best.variances.effects + own.cluster_sd**2 + errors
    return record | {
        "title": "Adaptive nested-error model",
        "icc": (best.sigma2_u + sum(best.variances.regions)) / random,
        "r2_marginal": explained / (explained + random),
        "r2_conditional": 1 - errors / (explained + random),
        "adaptive": _choices(fit, own, job),
    }


def _choices(fit: AdaptiveFit, best: Parameters, job: Job) -> AdaptiveRecord:
    order = np.argsort(best.mixture.sds)
    names = [*as_list(job.region), ":".join(as_list(job.area)), *as_list(job.subarea)]

    def by_level(effects: Fit | None) -> dict[str, float]:
        levels = effects.levels if effects else []
        return {name: level.sigma2**0.5 for name, level in zip(names, levels, strict=False)}

    spread_sds, bends = (
        by_level(best.spreads),
        best.fit.beta[len(fit.terms) - len(fit.bending.knots) :],
    )
    if best.spreads and fit.groups.has_clusters:
        spread_sds[str(job.cluster)] = best.cluster_spread_sd
    record: AdaptiveRecord = {
        "shares": best.mixture.shares[order].tolist(),
        "means": best.mixture.means[order].tolist(),
        "sds": best.mixture.sds[order].tolist(),
        "interacts": bool(fit.bending.interaction),
        "knots": list(fit.bending.knots[: bends.size]),
        "bends": bends.tolist(),
        "spread_sds": spread_sds,
        "tilt_sds": by_level(best.tilts),
    }
    if fit.spread and best.fit.scale:
        record["alpha"] = dict(zip(fit.terms, best.fit.scale.alpha.tolist(), strict=True))
        record["usual_k"] = np.quantile(fit.spread.k, [0.05, 0.95]).tolist()
    return record
