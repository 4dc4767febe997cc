"""The functions that users call. Each imports only what it needs, as the engine is slow to load."""

import os
from typing import TYPE_CHECKING, Any

from sae_dist.errors import InputError
from sae_dist.job import Job, as_list, with_keys

if TYPE_CHECKING:
    from distributed import Client

    from sae_dist.census.store import Census
    from sae_dist.models.model import Model
    from sae_dist.results.result import Result


def ingest(
    source: Any,
    out: str | os.PathLike[str],
    *,
    area: str | list[str],
    format: str = "parquet",
    partition_rows: int | None = None,
    overwrite: bool = False,
    client: "Client | str | None" = None,
    threads: int | None = None,
) -> "Census":
    """Sort a census by area into a store at `out`, in bounded memory.

    `source` is a CSV or Parquet file, a glob, a folder, a list of those, or a pandas or Dask
    DataFrame. `format` is "parquet" or "zarr". A partition holds at most `partition_rows` rows,
    500,000 by default. `client` and `threads` are as in `estimate`.
    """
    from sae_dist.census.ingest import PARTITION_ROWS, StoreOptions, build_store, find_sources
    from sae_dist.cluster import Cluster
    from sae_dist.inputs.files import absolute_url

    rows = PARTITION_ROWS if partition_rows is None else partition_rows
    options = StoreOptions(as_list(area), format, rows, overwrite)
    with Cluster(client, threads) as cluster:
        return build_store(find_sources(source), absolute_url(out), options, cluster)


def fit(job: Job | None = None, /, **keys: Any) -> "Model":
    """Fit the model on the survey alone. Give a `Job`, its keys, or a job and keys to change.

    With several methods, this is the first model among them.
    """
    whole = _job_from(job, keys)

    from sae_dist.cluster import Cluster
    from sae_dist.models.model import Model
    from sae_dist.run import fit_job

    with Cluster() as cluster:
        return Model(fit_job(whole, cluster))


def estimate(
    job: Job | None = None,
    /,
    *,
    client: "Client | str | None" = None,
    threads: int | None = None,
    **keys: Any,
) -> "Result":
    """Estimate indicators and their MSE. Give a `Job`, its keys, or a job and keys to change.

    The work runs on `client`, a Dask client or a scheduler's address; else on the current Dask
    client; else on a local cluster with a thread for each core. `threads` asks for a local
    cluster of that size, and `threads=0` for none: the tasks then run in the calling thread.
    """
    whole = _job_from(job, keys)

    from sae_dist.cluster import Cluster
    from sae_dist.run import run_job

    with Cluster(client, threads) as cluster:
        return run_job(whole, cluster)


def _job_from(job: Job | None, keys: dict[str, Any]) -> Job:
    if job is None:
        return Job(**keys)
    if not isinstance(job, Job):
        raise InputError(
            f"The first argument must be a Job, not a {type(job).__name__}. Read a job file with "
            "Job.from_toml(path), or pass keys by name: survey=..., formula=..."
        )
    return with_keys(job, **keys)
