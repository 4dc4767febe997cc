"""The keys that say how results are shown. None of them changes an estimate."""

from typing import Annotated, Any

from pydantic import field_validator

from sae_dist.job.keys import PATH, SHARED, Count, Keys, Number

CV_THRESHOLDS = [0.166, 0.333]


class PublishingKeys(Keys):
    cv_thresholds: Annotated[list[Number], SHARED] = CV_THRESHOLDS
    withhold_below: Annotated[Count, SHARED] = 0
    shapes: Annotated[Any, PATH, SHARED] = None  # the areas' boundaries
    shapes_key: Annotated[str | list[str] | None, SHARED] = None

    @field_validator("cv_thresholds")
    @classmethod
    def _check_thresholds(cls, value: list[float]) -> list[float]:
        if len(value) != 2 or not 0 < value[0] <= value[1]:
            raise ValueError(f"it takes two CVs above 0, the lower first, such as {CV_THRESHOLDS}")
        if value[1] > 1:
            raise ValueError("a CV is a fraction of at most 1, so write 20% as 0.2")
        return value
