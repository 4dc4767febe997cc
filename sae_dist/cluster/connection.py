"""Find the user's cluster, or start a local one."""

import logging
import os
import threading
from contextlib import ExitStack, suppress
from typing import TypeAlias

import dask
from distributed import Client, LocalCluster

from sae_dist.cluster import compat
from sae_dist.cluster.preflight import Waiting, admit_workers
from sae_dist.cluster.processes import Processes
from sae_dist.cluster.progress import say
from sae_dist.cluster.remote import Remote
from sae_dist.errors import InputError

Given: TypeAlias = Client | str | os.PathLike[str] | Remote | Processes | None

LOOPBACK = "127.0.0.1"
# In one process, Dask's sampling profiler and its watch on the GIL take turns from the workers.
QUIET_WORKER = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}
# Dask's settings are the process's, and two runs that overlapped would restore each other's.
_CONFIGURING = threading.Lock()


def connect(given: Given, threads: int | None, owned: ExitStack, waiting: Waiting) -> Client:
    """A client whose workers run our code. Whatever this starts or opens is closed with `owned`."""
    if given is None and threads is None:
        given = current_client()
    if given is None:
        client = _local_client(threads or compat.cpu_count(), owned)
    elif isinstance(given, Processes):
        client = _local_client(0, owned)
        owned.enter_context(given).join(client, waiting)
    else:
        client = given if isinstance(given, Client) else _remote_client(given, owned, waiting)
        admit_workers(client, owned, waiting)
    return client


def current_client() -> Client | None:
    with suppress(ValueError):
        return Client.current()
    return None


def _local_client(threads: int, owned: ExitStack) -> Client:
    """Of a scheduler in this process, and unless `threads` is 0, a worker."""
    # Threads, because the kernels release the GIL and processes start slowly. Each address is
    # spelt out, as Dask's defaults listen on every interface.
    with _CONFIGURING, dask.config.set(QUIET_WORKER):
        cluster = LocalCluster(
            n_workers=1 if threads else 0,
            threads_per_worker=threads or 1,
            processes=False,
            protocol="tcp",
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            worker_dashboard_address=None,
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
    owned.enter_context(cluster)
    owned.callback(compat.abandon_tasks, cluster)
    return _announced(Client(cluster, set_as_default=False), owned)


def _remote_client(given: object, owned: ExitStack, waiting: Waiting) -> Client:
    if isinstance(given, str | os.PathLike):
        given = Remote(given)
    elif hasattr(given, "scheduler_address"):  # a cluster object, such as dask-jobqueue's
        return _announced(Client(given, set_as_default=False), owned)
    if not isinstance(given, Remote):
        raise InputError(
            "`client` must be a Dask client or cluster, a scheduler's address or a scheduler "
            f"file, not a {type(given).__name__}."
        )
    return _announced(given.connect(waiting), owned)


def _announced(client: Client, owned: ExitStack) -> Client:
    owned.enter_context(client)
    say(f"Dask dashboard: {client.dashboard_link}")
    return client
