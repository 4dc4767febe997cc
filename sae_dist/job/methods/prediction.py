"""The keys of the methods that predict the census from the nested-error model."""

from typing import Annotated, Any, Literal

from pydantic import Field

from sae_dist.errors import InputError
from sae_dist.indicators.lines import share_of_median
from sae_dist.job.fuzzy import FUZZY_OPTIONS
from sae_dist.job.keys import Count, Keys, Switch, Table, as_list
from sae_dist.job.methods.declaration import LEARNS, Method, ReplicateKind, Traits
from sae_dist.job.model import MODEL_OPTIONS


class PredictionKeys(Keys):
    draws: Annotated[Count, Field(ge=1, le=100_000)] = 200
    bootstrap: Annotated[Count, Field(le=100_000)] = 200
    bootstrap_type: Literal["parametric", "wild"] = "parametric"
    double_bootstrap: Switch = False
    plain_monte_carlo: Switch = False
    relative_line: Literal["survey", "census"] = "survey"
    fast_sample: Annotated[Count, Field(ge=1, le=10**9)] = 500
    benchmark: str | None = None
    benchmark_method: Literal["ratio", "additive"] = "ratio"
    benchmark_targets: Table = None


def check_prediction(job: Any) -> None:
    if not job.bootstrap and (job.double_bootstrap or job.bootstrap_type != "parametric"):
        raise InputError(
            "`bootstrap_type` and `double_bootstrap` say how to bootstrap, and `bootstrap` is 0. "
            "Remove them, or ask for replicates."
        )
    if job.bootstrap and job.draws == 1 and not job.plain_monte_carlo:
        raise InputError(
            "The Monte Carlo error of a single draw cannot be measured, so the MSE would be too "
            "small. Raise `draws`, or set `bootstrap` to 0."
        )
    if job.bootstrap_type == "wild" and job.deprivation:
        raise InputError(
            "The wild bootstrap resamples welfare's residuals alone, so it cannot go with "
            "`deprivation`. Run the indices that need it as a method of their own."
        )
    is_specified = job.benchmark_targets is not None or job.benchmark_method != "ratio"
    if job.benchmark is None and is_specified:
        raise InputError(
            "`benchmark_targets` and `benchmark_method` need `benchmark`, their level."
        )
    if job.benchmark is not None and job.relative_line == "census":
        raise InputError(
            'A target has one poverty line, so `benchmark` cannot go with relative_line = "census".'
        )
    if job.relative_line == "census" and not any(map(share_of_median, as_list(job.poverty_line))):
        raise InputError(
            'relative_line = "census" is for a `poverty_line` like "60% median", and there is none.'
        )


def _check_eb(job: Any) -> None:
    check_prediction(job)
    if not (job.unit_id or job.census_excludes_survey or job.census_count):
        raise InputError(
            "Method 'eb' must know which census rows were surveyed. Give `unit_id`, or set "
            "`census_excludes_survey` if the census holds only the others, or use 'census-eb'."
        )


_OWN = [key for key in PredictionKeys.model_fields if key != "fast_sample"]
_EB = (*MODEL_OPTIONS, "region", *FUZZY_OPTIONS, *_OWN)
_REFITTING = ("bootstrap_type", "double_bootstrap")
_ADAPTIVE = (
    "region",
    "subarea",
    "pseudo_eb",
    *FUZZY_OPTIONS,
    *(k for k in _OWN if k not in _REFITTING),
)
_ESTIMATOR = "sae_dist.methods.eb.estimator:"
METHODS = {
    "adaptive-eb": Method(
        "sae_dist.methods.adaptive.estimator:AdaptiveEb",
        _ADAPTIVE,
        Traits(
            f"{LEARNS}, whatever its shape, and predicts it for the census's households.",
            ReplicateKind.TRUTH,
            learns_shape=True,
            fixed_transform="log",
        ),
        check=check_prediction,
    ),
    "census-eb": Method(
        f"{_ESTIMATOR}CensusEb",
        _EB,
        Traits(f"{LEARNS}, and predicts it for the census's households."),
        check=check_prediction,
    ),
    "eb": Method(
        f"{_ESTIMATOR}Eb",
        (*_EB, "census_excludes_survey"),
        Traits(f"{LEARNS}, and predicts it for every household that was not surveyed."),
        check=_check_eb,
    ),
    "fast-eb": Method(
        f"{_ESTIMATOR}FastEb",
        (*_EB, "fast_sample"),
        Traits(f"{LEARNS}, and predicts it for samples of the census."),
        check=check_prediction,
    ),
}
