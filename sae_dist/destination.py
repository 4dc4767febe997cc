"""A run that has an output folder: check it first, keep checkpoints in it, and save to it."""

import os

from sae_dist.census.automatic import store_url
from sae_dist.cluster import Cluster
from sae_dist.job import Job, check_runnable
from sae_dist.results.folder import check_destination, check_store_is_outside, open_folder
from sae_dist.results.result import Result
from sae_dist.resuming import Resumption
from sae_dist.run import run_job


def run_to_folder(
    job: Job,
    cluster: Cluster,
    out: str | os.PathLike[str] | None,
    report: bool,
    checkpoints: bool,
) -> Result:
    if out is None:
        return run_job(job, cluster)
    check_runnable(job)
    folder = open_folder(out)
    check_destination(folder)
    check_store_is_outside(folder, store_url(job))
    resumption = Resumption(folder, job)
    result = run_job(job, cluster, resumption if checkpoints else None)
    cluster.begin("Saving the results")
    result.save(out, report=report)
    resumption.tidy()
    return result
