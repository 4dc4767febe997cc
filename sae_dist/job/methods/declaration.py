"""What a method declares of itself. The rest of the package asks this, and never its name."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

LEARNS = "A model learns from the survey how welfare goes with what the census records"
UNCORRECTED = f"{LEARNS}, and predicts it, with no correction from an area's own survey."


class ReplicateKind(Enum):
    ERROR = auto()  # an estimate less its truth, in a made-up country
    TRUTH = auto()  # a draw of the truth itself, less the estimate
    RESAMPLE = auto()  # the estimate from a resampled survey, less the estimate


@dataclass(frozen=True)
class Traits:
    summary: str  # how it estimates, in a sentence for the report
    replicates: ReplicateKind = ReplicateKind.ERROR
    is_direct: bool = False  # it reports the survey's own estimates, and reads no covariate
    is_area_level: bool = False  # it is fitted to areas' direct estimates and census means
    rests_on_survey_rows: bool = False  # a domain is made of those, and not of census households
    adds_area_effects: bool = True  # an estimate is moved by the area's own predicted effect
    needs_survey_in_census: bool = False  # it takes the census to hold the surveyed households
    learns_shape: bool = False  # of welfare's law, so warnings advise no other method for that
    fixed_transform: str = "none"  # of welfare, unless `transform` is among its options

    @property
    def is_design_based(self) -> bool:
        return self.is_direct or self.is_area_level


@dataclass(frozen=True)
class Method:
    estimator: str  # "module:Class", imported only when a job runs it
    # The options that it uses. Setting one that no method of the job lists is an error.
    options: tuple[str, ...]
    traits: Traits
    requires: tuple[str, ...] = ("survey", "census", "formula", "area")
    # Given this method's own job, refuses what it cannot do. It opens no file.
    check: Callable[[Any], None] = lambda job: None
