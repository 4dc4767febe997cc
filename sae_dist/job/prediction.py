"""The keys of the methods that predict the census from the nested-error model."""

from typing import Annotated, Any

from pydantic import Field

from sae_dist.errors import InputError
from sae_dist.job.keys import Count, Keys, Method, Switch
from sae_dist.job.model import MODEL_OPTIONS


class PredictionKeys(Keys):
    draws: Annotated[Count, Field(ge=1, le=100_000)] = 200
    bootstrap: Annotated[Count, Field(le=100_000)] = 200
    plain_monte_carlo: Switch = False


def _check_links(job: Any) -> None:
    if not (job.unit_id or job.census_excludes_survey or job.census_count):
        raise InputError(
            "Method 'eb' must know which census rows were surveyed. Give `unit_id`, or set "
            "`census_excludes_survey` if the census holds only the others, or use 'census-eb'."
        )


_EB = (*MODEL_OPTIONS, "draws", "bootstrap", "plain_monte_carlo")
METHODS = {
    "census-eb": Method("eb.EmpiricalBest", _EB),
    "eb": Method("eb.EmpiricalBest", (*_EB, "census_excludes_survey"), check=_check_links),
}
