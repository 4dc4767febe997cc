"""Where the replications run."""

import contextlib
import logging
from collections.abc import Iterator

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from sae_dist.cluster import Cluster

_LOOPBACK = "127.0.0.1"
_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"
# A replication makes thousands of small arrays, and Dask would hand each back to the system.
_KEEP_MEMORY = {
    "MALLOC_TRIM_THRESHOLD_": str(2**28),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "ARROW_DEFAULT_MEMORY_POOL": "system",
}


@contextlib.contextmanager
def start_workers(workers: int | None, scheduler: str | None) -> Iterator[Cluster]:
    """A running cluster; this process, for 0 workers; or else worker processes on loopback."""
    if scheduler or workers == 0:
        with Cluster(scheduler, None if scheduler else 0) as cluster:
            yield cluster
        return
    settings = {
        _ENVIRONMENT: dask.config.get(_ENVIRONMENT) | _KEEP_MEMORY,
        "distributed.worker.profile.enabled": False,
    }
    # Processes, because so small a replication is mostly Python.
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=workers or CPU_COUNT,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            silence_logs=logging.ERROR,
        ) as local,
        Client(local, set_as_default=False) as client,
        Cluster(client) as cluster,
    ):
        yield cluster
