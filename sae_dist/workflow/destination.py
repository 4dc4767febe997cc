"""A run that has an output folder: check it first, keep checkpoints in it, and save to it."""

import os
import time
import uuid

from sae_dist.census.automatic import store_url
from sae_dist.cluster import Cluster
from sae_dist.errors import InputError
from sae_dist.job import Job, check_runnable, describe, runs_of
from sae_dist.results.result import Result
from sae_dist.results.stored.folder import check_destination, check_store_is_outside, open_folder
from sae_dist.results.stored.swap import ObstructedError
from sae_dist.storage.location import Folder
from sae_dist.storage.obstacles import is_name_allowed
from sae_dist.workflow.resuming import Resumption
from sae_dist.workflow.run import run_job


def run_to_folder(
    job: Job, cluster: Cluster, out: str | os.PathLike[str] | None, report: bool, checkpoints: bool
) -> Result:
    if out is None:
        return run_job(job, cluster)
    check_runnable(job)
    folder = open_folder(out)
    check_destination(folder, describe(job))
    check_store_is_outside(folder, store_url(job))
    _check_labels(job)
    with Resumption(folder, job, resumes=checkpoints) as resumption:
        result = run_job(job, cluster, resumption if checkpoints else None)
        cluster.begin("Saving the results")
        _save(result, folder, report)
        resumption.tidy()
    return result


def _check_labels(job: Job) -> None:
    for label in runs_of(job):
        if not is_name_allowed(label):
            raise InputError(
                f"The method label {label!r} also names a folder, and Windows does not allow that "
                "name. Choose another `label`."
            )


def _save(result: Result, folder: Folder, report: bool) -> None:
    """A file that was opened or put there during the run must not cost the run its work."""
    try:
        result.save(folder.url, report=report)
    except ObstructedError as error:
        spare = folder.child(f"new-results-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}")
        result.save(spare.url, report=report)
        raise ObstructedError(f"{error} This run's results are saved in {spare} instead.") from None
