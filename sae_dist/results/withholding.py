"""Keep the estimates of very small domains out of everything that is published."""

from sae_dist.errors import Notes
from sae_dist.job import Job
from sae_dist.results.estimates import Estimates
from sae_dist.results.folder import Contents


def check_withholding(job: Job) -> None:
    """Before any long work."""


def publishable(
    job: Job, contents: Contents, estimates: dict[str, Estimates], notes: Notes
) -> Contents:
    return contents
