"""The keys of the M-quantile, percentile-adjusted and frequency-calibrated predictors."""

from typing import Any, Literal

from sae_dist.errors import InputError, suggest
from sae_dist.job.keys import Keys, Table
from sae_dist.job.methods.declaration import LEARNS, Method, ReplicateKind, Traits


class RobustKeys(Keys):
    mq_mean: Literal["adjusted", "naive"] = "adjusted"
    mq_residuals: Literal["area", "pooled"] = "area"
    adjustment: Literal["percentile", "rast", "none"] = "percentile"
    adjustment_level: str | None = None
    domain_totals: Table = None


def _check_m_quantile(job: Any) -> None:
    asked = job.indicators
    if job.mq_mean == "naive" and asked and "mean" not in asked:
        raise InputError("`mq_mean` changes only the mean. Add it to `indicators`, or remove it.")
    if job.mq_residuals == "pooled" and (asked == ["mean"] or not (asked or job.poverty_line)):
        raise InputError(
            "`mq_residuals` changes every indicator but the mean, which is all that this job "
            "asks for. Remove it."
        )


def _check_adjustment(job: Any) -> None:
    if job.adjustment_level is None:
        return
    if job.adjustment != "percentile":
        raise InputError('`adjustment_level` needs adjustment = "percentile". Remove one of them.')
    known = [job.area if isinstance(job.area, str) else ":".join(job.area), *job.levels]
    if job.adjustment_level not in known:
        raise InputError(
            f"`adjustment_level` must be the areas or one of `levels`, and "
            f"{job.adjustment_level!r} is neither. {suggest(job.adjustment_level, known)}"
        )


def _check_totals(job: Any) -> None:
    _check_adjustment(job)
    if job.census is None and job.domain_totals is None:
        raise InputError("Method 'frequency-calibrated' needs `census` or `domain_totals`.")


_ADJUSTED = ("adjustment", "adjustment_level", "bootstrap", "fpc")
_STRETCHED = f"{LEARNS}. Its predictions are stretched to the survey's spread."
_REWEIGHTED = "The survey's households are reweighted to match each area's totals."
METHODS = {
    "m-quantile": Method(
        "sae_dist.methods.m_quantile.estimator:MQuantile",
        ("mq_mean", "mq_residuals", "draws", "bootstrap", "census_excludes_survey"),
        Traits(f"{LEARNS}, giving extreme households less say."),
        check=_check_m_quantile,
    ),
    "percentile-adjusted": Method(
        "sae_dist.methods.adjusted.percentile:PercentileAdjusted",
        (*_ADJUSTED, "census_excludes_survey"),
        Traits(
            _STRETCHED, ReplicateKind.RESAMPLE, needs_survey_in_census=True, fixed_transform="log"
        ),
        check=_check_adjustment,
    ),
    "frequency-calibrated": Method(
        "sae_dist.methods.adjusted.calibrated:FrequencyCalibrated",
        (*_ADJUSTED, "domain_totals", "census_excludes_survey"),
        Traits(
            _REWEIGHTED, ReplicateKind.RESAMPLE, rests_on_survey_rows=True, fixed_transform="log"
        ),
        requires=("survey", "formula", "area"),
        check=_check_totals,
    ),
}
