"""The keys of the direct estimator, and of the methods that need only areas' totals."""

from typing import Annotated, Any, Literal, Self

from pydantic import model_validator

from sae_dist.errors import InputError, listing
from sae_dist.job.fuzzy import FUZZY_OPTIONS
from sae_dist.job.keys import SHARED, Keys, Switch
from sae_dist.job.methods.declaration import LEARNS, UNCORRECTED, Method, ReplicateKind, Traits


class AreaLevelKeys(Keys):
    direct_estimator: Literal["hajek", "horvitz-thompson"] = "hajek"
    direct_variance: Literal["design", "poisson", "srs"] = "design"
    fpc: str | None = None
    sampling_variance: str | None = None
    sample_size: str | None = None
    fh_scale: Literal["none", "log", "arcsine"] = "none"
    fh_smoothing: Literal["zeros", "all", "none"] = "zeros"
    census_is_sample: Annotated[Switch, SHARED] = False

    @model_validator(mode="after")
    def _check_sample_has_weights(self) -> Self:
        if self.census_is_sample and not getattr(self, "census_count", None):
            raise InputError("`census_is_sample` needs `census_count`: that sample's weight.")
        return self


_DIRECT = ("direct_estimator", "direct_variance", "fpc")


def is_area_table(job: Any) -> bool:
    """Whether `survey` has a row for each area, and not for each household."""
    return bool(job.sampling_variance or job.sample_size)


def _check_direct(job: Any) -> None:
    if job.direct_estimator == "horvitz-thompson" and (job.census is None or not job.survey_weight):
        raise InputError(
            "Horvitz-Thompson divides weighted sums by known populations, so it needs "
            "`survey_weight` and a `census`. A table of each area's population will do, with "
            "`census_count` naming that column."
        )
    if job.direct_variance == "poisson" and not job.survey_weight:
        raise InputError("The Poisson variance needs `survey_weight`: 1 over each row's chance.")
    if job.fpc and job.direct_variance != "design":
        raise InputError(
            f"direct_variance = {job.direct_variance!r} has its own finite-population correction. "
            "Remove `fpc`."
        )


def check_fay_herriot(job: Any) -> None:
    if job.fit not in ("reml", "ml"):
        raise InputError(f"Method 'fay-herriot' is fitted by 'reml' or 'ml', not {job.fit!r}.")
    if is_area_table(job):
        _check_area_table(job)
    elif job.census is None:
        raise InputError(
            "Method 'fay-herriot' needs a `census`, for the areas' means of the covariates. If "
            "`survey` is a table of one row an area, give `sampling_variance` instead."
        )
    else:
        _check_direct(job)


def _check_area_table(job: Any) -> None:
    of_households = (*_DIRECT, "household_size", "bottom_code", "census_excludes_survey")
    fields = type(job).model_fields
    if idle := [key for key in of_households if getattr(job, key) != fields[key].default]:
        raise InputError(
            f"`survey` is a table of areas, whose direct estimates are already made, so "
            f"{listing(idle)} would be ignored. Remove that, or give the households as `survey`."
        )
    if not job.sampling_variance and job.fh_scale != "arcsine":
        raise InputError(
            'A table of areas needs `sampling_variance`. Only with fh_scale = "arcsine" is '
            "`sample_size` enough."
        )
    if job.fh_smoothing == "all" and not (job.sampling_variance and job.sample_size):
        raise InputError(
            'On a table of areas, fh_smoothing = "all" needs `sampling_variance` and `sample_size`.'
        )


_FAY_HERRIOT = ("sampling_variance", "sample_size", "fh_scale", "fh_smoothing")
_WITHOUT_CENSUS = ("survey", "formula", "area")
_BLENDED = "Each area's survey estimate is blended with that of a model of the areas."
METHODS = {
    "direct": Method(
        "sae_dist.methods.direct.estimator:Direct",
        (*_DIRECT, *FUZZY_OPTIONS, "bootstrap"),
        Traits(
            "Each estimate uses only the area's own surveyed households, and no model.",
            ReplicateKind.RESAMPLE,
            is_direct=True,
            rests_on_survey_rows=True,
        ),
        _WITHOUT_CENSUS,
        _check_direct,
    ),
    "fay-herriot": Method(
        "sae_dist.methods.fay_herriot.estimator:FayHerriot",
        (*_DIRECT, *_FAY_HERRIOT, "fit", "bootstrap", "census_excludes_survey"),
        Traits(_BLENDED, is_area_level=True),
        _WITHOUT_CENSUS,
        check_fay_herriot,
    ),
    "eblup": Method(
        "sae_dist.methods.eblup:Eblup",
        ("fit", "bootstrap", "census_excludes_survey"),
        Traits(f"{LEARNS}, and predicts each area's mean.", needs_survey_in_census=True),
    ),
    "synthetic": Method(
        "sae_dist.methods.eblup:Synthetic",
        ("fit", "census_excludes_survey"),
        Traits(UNCORRECTED, adds_area_effects=False, needs_survey_in_census=True),
    ),
}
