"""What the charts of a model's diagnostics are drawn from, as plain JSON."""

import numpy as np

from sae_dist.errors import InputError
from sae_dist.job import Job
from sae_dist.models.area_model import area_transform
from sae_dist.models.diagnostics.digests import FEWEST, counts, normal_quantiles, rounded, trend
from sae_dist.models.diagnostics.influence import leverage_and_distance
from sae_dist.models.diagnostics.profile import likelihood_profile
from sae_dist.models.m_quantile import AreaLines
from sae_dist.models.nested_error.fitted import FittedSurvey
from sae_dist.models.nested_error.precision import Precision
from sae_dist.models.record import Digest, FitRecord, ModelEvidence
from sae_dist.support.arrays import Array


def nested_error_evidence(fitted: FittedSurvey, job: Job, withheld: Array) -> ModelEvidence:
    """`withheld` marks the survey's areas of which nothing may be shown."""
    survey, values = fitted.survey, Precision(fitted).standardised()
    residuals, effects = values["residuals"], values["area_effects"]
    assert residuals is not None
    shown = ~withheld & (np.bincount(survey.area) >= FEWEST)
    evidence: ModelEvidence = {
        "unit": "household",
        "qq_residuals": qq_digest(residuals, FEWEST),
        "qq_area_effects": "The variance of the area effects is estimated as 0, so all are 0."
        if effects is None
        else qq_digest(effects[~withheld], 1 if shown[~withheld].all() else FEWEST),
        "residuals": scatter_digest(survey.x @ fitted.fit.beta, residuals, ~withheld[survey.area]),
    }
    if (subareas := values.get("subarea_effects")) is not None:
        evidence["qq_subarea_effects"] = qq_digest(subareas, FEWEST)
    rows, (leverage, distance) = leverage_and_distance(fitted)
    names = np.array([":".join(area) for area in survey.areas], object)
    evidence["influence_areas"] = _area_influence(names, leverage, distance, shown)
    evidence["influence_households"] = _household_influence(*rows)
    try:
        evidence["profile"] = likelihood_profile(fitted, job)
    except (InputError, np.linalg.LinAlgError) as error:
        evidence["profile"] = str(error)
    return evidence


def fay_herriot_evidence(
    records: list[FitRecord], shown: list[Array], names: list[str], x: Array, direct: Array
) -> ModelEvidence:
    """A model for each column of `direct`. The areas are the rows of `x`, and the first `names`."""
    place, evidence = {name: row for row, name in enumerate(names[: len(x)])}, []
    for record, own, values in zip(records, shown, direct.T, strict=True):
        rows = [place[name] for name in record["area_effects"]["area"]]
        y = area_transform(record["transform"]["name"]).forward(values[rows], np.ones(len(rows)))[0]
        large = ~(np.array(record["area_effects"]["n_survey"], float) < FEWEST)
        evidence.append(_area_level_evidence(record, x[rows], y, own, large))
    return evidence[0] | {"other_indicators": evidence[1:]}


def _area_level_evidence(
    record: FitRecord, x: Array, y: Array, allowed: Array, large: Array
) -> ModelEvidence:
    effects, fitted = record["area_effects"], x @ np.array([*record["beta"].values()])
    sd = np.sqrt(np.array(effects["sampling_variance"]) + record["sigma2_u"])
    if not sd.all():
        return {"otherwise": "Some areas have no variance at all, so they have no residuals."}
    residuals = (y - fitted) / sd
    leverage = np.sum(np.linalg.qr(x / sd[:, None]).Q ** 2, axis=1)
    distance = np.where(leverage > 1 - 1e-8, np.inf, residuals**2 * leverage / (1 - leverage) ** 2)
    names, terms = np.array(effects["area"], object), x.shape[1]
    if not allowed.any():
        return {"otherwise": "Every surveyed area is withheld."}
    shown = allowed & large
    return {
        "unit": "area",
        "qq_residuals": qq_digest(residuals[allowed], 1 if shown[allowed].all() else FEWEST),
        "qq_area_effects": "Fay-Herriot's area effects have the same QQ plot as its residuals.",
        "residuals": scatter_digest(fitted, residuals, allowed),
        "influence_areas": _area_influence(names, leverage / terms, distance / terms, shown),
        "otherwise": "Fay-Herriot models areas on a fixed scale, so it has no influence of "
        "households, no subareas and no likelihood profile.",
    }


def m_quantile_evidence(fit: AreaLines, welfare: Array, shown: Array) -> ModelEvidence:
    evidence: ModelEvidence = {
        "unit": "household",
        "otherwise": "M-quantile regression has no QQ plots, influence or likelihood profile: it "
        "assumes no normal errors, bounds the pull of outliers, and transforms nothing.",
    }
    if fit.spread > 0:
        evidence["residuals"] = scatter_digest(
            welfare - fit.residual, fit.residual / fit.spread, shown
        )
    return evidence


def qq_digest(values: Array, fewest: int) -> Digest | str:
    return normal_quantiles(values, fewest) or "There are too few values for a QQ plot."


def scatter_digest(fitted: Array, residuals: Array, shown: Array) -> Digest | str:
    """A fitted value can be a withheld area's own mean."""
    if not shown.any():
        return "Every surveyed area is withheld."
    fitted, residuals = fitted[shown], residuals[shown]
    beyond = int(np.count_nonzero(np.abs(residuals) > 3))
    figures = {"n": residuals.size, "beyond_3": beyond, "trend": trend(fitted, residuals)}
    return figures | counts(fitted, residuals)


def _area_influence(names: Array, leverage: Array, distance: Array, shown: Array) -> Digest | str:
    """An infinite distance is kept as None."""
    if not shown.any():
        return f"Every area is withheld, or has fewer than {FEWEST} surveyed households."
    return {
        "n": names.size,
        "area": names[shown].tolist(),
        "leverage": rounded(leverage[shown]),
        "cooks_distance": rounded(distance[shown]),
    }


def _household_influence(leverage: Array, distance: Array) -> Digest:
    finite, n = np.isfinite(distance), distance.size
    figures = {"n": n, "above": int(np.sum(distance > 4 / n)), "infinite": int(np.sum(~finite))}
    return figures | counts(leverage[finite], distance[finite])
