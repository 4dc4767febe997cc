"""What a reviewer needs beside the estimates, gathered while the survey is at hand."""

from sae_dist.errors import Notes
from sae_dist.job import Job
from sae_dist.methods.estimator import Estimator
from sae_dist.results.estimates import Estimates
from sae_dist.sources import Sources


def review_files(
    job: Job,
    sources: Sources,
    estimators: dict[str, Estimator],
    estimates: dict[str, Estimates],
    notes: Notes,
) -> dict[str, bytes]:
    return {}
