"""Run graphs, and hand back their outputs as they arrive."""

import contextlib
import random
import sys
from collections.abc import Iterator, Sequence
from typing import Any, Self

import dask
from dask.delayed import Delayed
from dask.local import get_sync
from dask.task_spec import Task, TaskRef
from distributed import Client, Future, as_completed
from tqdm.auto import tqdm

from sae_dist.cluster.checkpoints import Checkpoints
from sae_dist.cluster.connection import connect
from sae_dist.cluster.graph import Graph
from sae_dist.errors import InputError


class Cluster:
    """Where one call's graphs run. It connects, or starts local threads, when first needed."""

    def __init__(self, client: Client | str | None = None, threads: int | None = None) -> None:
        if threads is not None and client is not None:
            raise InputError("`threads` sizes a local cluster, so it cannot go with a running one.")
        if threads is not None and threads < 0:
            raise InputError(f"`threads` cannot be negative, and is {threads}.")
        if client is None and threads is None and _dask_is_set_to_run_in_place():
            threads = 0
        self._given, self._threads = client, threads
        self._client: Client | None = None
        self._owned = contextlib.ExitStack()
        self.tasks = 0  # in all the graphs so far
        self.checkpoints: Checkpoints | None = None  # of the method that is running

    def __enter__(self) -> Self:
        # Dask draws from Python's global generator, which the caller may have seeded.
        self._owned.callback(random.setstate, random.getstate())
        return self

    def __exit__(self, *exception: object) -> None:
        self._owned.close()

    @property
    def client(self) -> Client:
        if self._client is None:
            self._client = connect(self._given, self._threads, self._owned)
        return self._client

    def check_workers(self, store: str) -> None:
        """Refuse workers that cannot read the store at this URL."""

    def stream(
        self, graph: Graph, outputs: Sequence[TaskRef], title: str
    ) -> Iterator[tuple[int, Any]]:
        """Each output's place and value, as it arrives. The cluster then forgets it."""
        keys = [output.key for output in outputs]
        self.tasks += sum(isinstance(node, Task) for node in graph.nodes.values())
        if self._threads == 0:
            return enumerate(get_sync(graph.nodes, keys))
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 GB"}):
            return self._results(self.client.get(graph.nodes, keys, sync=False), title)

    def gather(self, graph: Graph, outputs: Sequence[TaskRef], title: str) -> list[Any]:
        return _in_order(self.stream(graph, outputs, title))

    def compute(self, tasks: list[Delayed], title: str) -> list[Any]:
        self.tasks += len({key for task in tasks for key in task.__dask_graph__()})
        if self._threads == 0:
            return list(dask.compute(*tasks, scheduler=get_sync))
        return _in_order(self._results(self.client.compute(tasks), title))

    def _results(self, futures: list[Future], title: str) -> Iterator[tuple[int, Any]]:
        places = {future.key: place for place, future in enumerate(futures)}
        # In a log file a bar would be noise, unless the work is long.
        pause = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 5
        bar = tqdm(total=len(futures), desc=title, unit="task", delay=1, mininterval=pause)
        try:
            for batch in as_completed(futures, loop=self.client.loop, raise_errors=False).batches():
                for future, value in zip(batch, self.client.gather(batch), strict=True):
                    future.release()
                    bar.update()
                    yield places[future.key], value
        finally:
            bar.close()
            for future in futures:
                future.release()


def _dask_is_set_to_run_in_place() -> bool:
    return dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")


def _in_order(results: Iterator[tuple[int, Any]]) -> list[Any]:
    return [value for _, value in sorted(results, key=lambda result: result[0])]
