"""Build Dask graphs, and run them on the user's cluster or on a local one."""

import contextlib
import logging
import random
import sys
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import dask
from dask.delayed import Delayed
from dask.local import get_sync
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef
from distributed import Client, Future, LocalCluster, as_completed, default_client
from tqdm.auto import tqdm

from sae_dist.errors import InputError

_LOOPBACK = "127.0.0.1"
# In one process, Dask's sampling profiler and its watch on the GIL take turns from the workers.
_QUIET_WORKER = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}


class _Call:
    """A function with its plain arguments, which Dask would otherwise search and hash."""

    def __init__(self, key: Any, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
        self._key, self._function = key, function
        self._open = [place for place, each in enumerate(arguments) if isinstance(each, TaskRef)]
        self._arguments = [None if isinstance(each, TaskRef) else each for each in arguments]

    def __call__(self, *inputs: Any) -> Any:
        arguments = list(self._arguments)
        for place, value in zip(self._open, inputs, strict=True):
            arguments[place] = value
        return self._function(*arguments)

    def __dask_tokenize__(self) -> Any:
        return self._key


class Graph:
    """Tasks with names that the dashboard can show, and keys that no other run shares."""

    def __init__(self) -> None:
        self.nodes: dict[Any, Any] = {}
        self._token = uuid.uuid4().hex
        self._counts: Counter[str] = Counter()

    def task(self, name: str, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        key = self._key(name)
        inputs = [argument for argument in arguments if isinstance(argument, TaskRef)]
        self.nodes[key] = Task(key, _Call(key, function, arguments), *inputs)
        return TaskRef(key)

    def data(self, name: str, value: Any) -> TaskRef:
        """A value that many tasks share. Unlike scattered data, it survives a worker's death."""
        key = self._key(name)
        self.nodes[key] = DataNode(key, value)
        return TaskRef(key)

    def _key(self, name: str) -> tuple[str, int]:
        self._counts[name] += 1
        return f"{name}-{self._token}", self._counts[name] - 1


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

    def __enter__(self) -> Self:
        # Dask draws from Python's global generator, which the caller may have seeded.
        self._owned.callback(random.setstate, random.getstate())
        return self

    def __exit__(self, *exception: object) -> None:
        self._owned.close()

    @property
    def client(self) -> Client:
        if self._client is None:
            self._client = self._connect()
        return self._client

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

    def _connect(self) -> Client:
        if isinstance(self._given, Client):
            return self._given
        if self._given is not None:
            client = self._owned.enter_context(_client_at(self._given))
        else:
            if self._threads is None:
                with contextlib.suppress(ValueError):
                    return default_client()
            self._owned.enter_context(dask.config.set(_QUIET_WORKER))
            cluster = self._owned.enter_context(_local_cluster(self._threads or CPU_COUNT))
            client = self._owned.enter_context(Client(cluster, set_as_default=False))
        print(f"Dask dashboard: {client.dashboard_link}", file=sys.stderr, flush=True)
        return client


def _dask_is_set_to_run_in_place() -> bool:
    return dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")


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


def _in_order(results: Iterator[tuple[int, Any]]) -> list[Any]:
    return [value for _, value in sorted(results, key=lambda result: result[0])]
