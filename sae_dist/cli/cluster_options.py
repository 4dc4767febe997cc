"""The flags that say where the work runs. A command gets them as `threads` and `scheduler`."""

from collections.abc import Callable

import click


def cluster_options(command: Callable[..., None]) -> Callable[..., None]:
    threads = click.option(
        "--threads", type=int, metavar="N", help="Size of the local cluster. [default: every core]"
    )
    scheduler = click.option(
        "--scheduler", metavar="ADDRESS", help="Use the Dask cluster that runs there."
    )
    return threads(scheduler(command))
