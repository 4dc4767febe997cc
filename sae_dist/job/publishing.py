"""The keys that say how results are shown. None of them changes an estimate."""

from typing import Annotated

from sae_dist.job.keys import SHARED, Count, Keys, Number


class PublishingKeys(Keys):
    cv_thresholds: Annotated[list[Number], SHARED] = [0.166, 0.333]  # noqa: RUF012 - pydantic copies it
    withhold_below: Annotated[Count, SHARED] = 0
