"""The flags that say where the work runs. A command gets them as `threads` and `client`."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from sae_dist.errors import InputError

# What the tasks need, for worker processes to import while the driver is busy with the survey.
_TASK_MODULES = ("sae_dist.engine.execution.graph", "sae_dist.census.spills")


def cluster_options(command: Callable[..., None]) -> Callable[..., None]:
    @click.option(
        "--threads",
        type=int,
        metavar="N",
        help="Threads of the local cluster, or of each of its processes. [default: every core]",
    )
    @click.option(
        "--processes",
        type=click.IntRange(min=1),
        metavar="N",
        help="Run the local cluster as N worker processes.",
    )
    @click.option(
        "--scheduler",
        metavar="ADDRESS",
        help="Use a running Dask cluster: its address or its scheduler file.",
    )
    @click.option("--scheduler-file", metavar="FILE", help="Use the cluster that writes this file.")
    @click.option("--tls-ca-file", metavar="FILE", help="The authority of a cluster with TLS.")
    @click.option("--tls-cert", metavar="FILE", help="Our certificate for that cluster.")
    @click.option("--tls-key", metavar="FILE", help="Its private key.")
    @functools.wraps(command)
    def with_cluster(
        threads: int | None, processes: int | None, scheduler: str | None, **options: Any
    ) -> None:
        file = options.pop("scheduler_file")
        tls = [options.pop(name) for name in ("tls_ca_file", "tls_cert", "tls_key")]
        places = {"--processes": processes, "--scheduler": scheduler, "--scheduler-file": file}
        if len(given := [flag for flag, value in places.items() if value is not None]) > 1:
            raise InputError(f"{' and '.join(given)} each say where the work runs. Give only one.")
        where: Any = scheduler if file is None else Path(file)
        if where is None and any(path is not None for path in tls):
            raise InputError("The --tls flags are for a running cluster. Name it with --scheduler.")
        if processes and threads is not None and threads < 1:
            raise InputError(f"With --processes, --threads must be at least 1, not {threads}.")
        if where is not None:
            from sae_dist.cluster.remote import Remote
            from sae_dist.cluster.tls import Certificates

            where = Remote(where, Certificates(*tls))
        elif processes:
            from sae_dist.cluster.processes import Processes

            with Processes(processes, threads, _TASK_MODULES) as workers:
                return command(threads=None, client=workers, **options)
        return command(threads=threads, client=where, **options)

    return with_cluster
