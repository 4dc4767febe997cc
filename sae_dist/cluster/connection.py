"""Find the user's cluster, or start a local one."""

import contextlib
import logging
import sys

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, default_client

from sae_dist.errors import InputError

_LOOPBACK = "127.0.0.1"
# In one process, Dask's sampling profiler and its watch on the GIL take turns from the workers.
_QUIET_WORKER = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}


def connect(given: Client | str | None, threads: int | None, owned: contextlib.ExitStack) -> Client:
    """Whatever this starts or opens is closed with `owned`."""
    if isinstance(given, Client):
        return given
    if given is not None:
        client = owned.enter_context(_client_at(given))
    else:
        if threads is None:
            with contextlib.suppress(ValueError):
                return default_client()
        owned.enter_context(dask.config.set(_QUIET_WORKER))
        cluster = owned.enter_context(_local_cluster(threads or CPU_COUNT))
        client = owned.enter_context(Client(cluster, set_as_default=False))
    print(f"Dask dashboard: {client.dashboard_link}", file=sys.stderr, flush=True)
    return client


def _local_cluster(threads: int) -> LocalCluster:
    # Threads, because the kernels release the GIL and processes start slowly. Each address is
    # spelt out, as Dask's defaults listen on every interface.
    return LocalCluster(
        n_workers=1,
        threads_per_worker=threads,
        processes=False,
        protocol="tcp",
        host=_LOOPBACK,
        dashboard_address=f"{_LOOPBACK}:0",
        worker_dashboard_address=None,
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )


def _client_at(address: str) -> Client:
    try:
        return Client(address, set_as_default=False, timeout=10)
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"Cannot reach a Dask scheduler at {address}. Is it running, and is that its address?"
        ) from None
