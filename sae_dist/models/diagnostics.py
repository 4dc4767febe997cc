"""What a reviewer asks of a fitted model."""

from typing import Any

from sae_dist.errors import Notes
from sae_dist.job import Job
from sae_dist.models.fitted import FittedSurvey


def diagnose(fitted: FittedSurvey, job: Job, notes: Notes) -> dict[str, Any]:
    """Further entries of the model's record."""
    fit = fitted.fit
    return {"icc": fit.sigma2_u / (fit.sigma2_u + fit.sigma2_e)}
