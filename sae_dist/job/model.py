"""The keys of the nested-error model."""

from typing import Literal

from sae_dist.job.keys import Keys, Number


class ModelKeys(Keys):
    transform: Literal["log", "none"] = "log"
    shift: Number = 0
    fit: Literal["reml", "ml"] = "reml"
    pseudo_eb: bool = False
    subarea: str | None = None
    error_scale: str | None = None


# What a method lists among its options to take the whole model, or its transformation alone.
TRANSFORM_OPTIONS = ("transform", "shift")
MODEL_OPTIONS = tuple(ModelKeys.model_fields)
