"""The keys of the nested-error model."""

import math
from typing import Any, Literal, NamedTuple, Self

from pydantic import field_validator, model_validator

from sae_dist.errors import InputError, listing, suggest
from sae_dist.job.keys import Keys, Number, as_list


class TransformTraits(NamedTuple):
    """What a job must know of a transformation, without importing it."""

    lambda_range: tuple[float, float] | None = None  # of its parameter, if it has one
    takes_shift: bool = True
    takes_logs: bool = True
    is_for_welfare: bool = True  # and not also for a share or a score
    parameter: str = "power"  # what a figure calls it
    landmarks: str = ""  # what a caption says of its special values


TransformName = Literal["log", "none", "log-shift", "box-cox", "dual", "ordernorm", "cloglog"]
TRANSFORMS = {
    "log": TransformTraits(),
    "none": TransformTraits(takes_logs=False, is_for_welfare=False),
    "log-shift": TransformTraits((-math.inf, math.inf), parameter="shift"),
    "box-cox": TransformTraits((-1, 2), landmarks=" 0 is the log, and 1 is no transformation."),
    "dual": TransformTraits((0, 2), landmarks=" 0 is the log."),
    "ordernorm": TransformTraits(takes_shift=False, takes_logs=False),
    "cloglog": TransformTraits(takes_shift=False, takes_logs=False, is_for_welfare=False),
}
WITH_PARAMETER = tuple(name for name, traits in TRANSFORMS.items() if traits.lambda_range)
_CRITERIA = ("likelihood", "skewness")


class ModelKeys(Keys):
    transform: TransformName = "log"
    transform_lambda: Number | Literal["likelihood", "skewness"] = "likelihood"
    shift: Number = 0
    fit: Literal["reml", "ml", "h3"] = "reml"
    pseudo_eb: bool = False
    region: str | list[str] | None = None
    subarea: str | None = None
    error_scale: str | None = None

    @field_validator("transform_lambda", mode="before")
    @classmethod
    def _check_criterion(cls, value: Any) -> Any:
        if isinstance(value, str) and value not in _CRITERIA:
            raise InputError(
                f"`transform_lambda` is a number or a way to choose one, not {value!r}. "
                + suggest(value, _CRITERIA)
            )
        return value

    @field_validator("region")
    @classmethod
    def _check_region(cls, value: str | list[str] | None) -> str | list[str] | None:
        names = as_list(value)
        if not all(names) or len(set(names)) < len(names):
            raise ValueError("it is a column, or a list of different columns from coarse to fine")
        return value or None

    @model_validator(mode="after")
    def _check_model_keys_agree(self) -> Self:
        if not isinstance(getattr(self, "method", ""), str):
            return self  # each method's own job is checked, as its table may change these keys
        name, value = self.transform, self.transform_lambda
        if value != "likelihood" and name not in WITH_PARAMETER:
            raise InputError(
                f"`transform_lambda` is the parameter of {listing(WITH_PARAMETER)}, and transform "
                f"{name!r} has none. Remove it, or choose one of those."
            )
        if (bounds := TRANSFORMS[name].lambda_range) and not isinstance(value, str):
            low, high = bounds
            if not low <= value <= high:
                raise InputError(
                    f"`transform_lambda` of {name!r} lies from {low} to {high}, not at {value:g}."
                )
        if self.shift and not TRANSFORMS[name].takes_shift:
            raise InputError(f"Transform {name!r} takes no `shift`. Remove it.")
        if self.pseudo_eb and not getattr(self, "survey_weight", None):
            raise InputError("`pseudo_eb` weights the fit, so the job must give `survey_weight`.")
        return self


# What a method lists among its options to take the model but for `region`, or its transformation.
TRANSFORM_OPTIONS = ("transform", "transform_lambda", "shift")
MODEL_OPTIONS = tuple(key for key in ModelKeys.model_fields if key != "region")
