"""Run graphs, and hand back their outputs as they arrive."""

import contextlib
import os
import random
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, Self

import dask
from dask.delayed import Delayed
from dask.task_spec import Task, TaskRef
from distributed import Client, Future, span

from sae_dist.cluster import preflight
from sae_dist.cluster.arrivals import arrivals
from sae_dist.cluster.connection import Given, connect, current_client
from sae_dist.cluster.failures import explained
from sae_dist.cluster.graph import Graph, Nodes
from sae_dist.cluster.in_place import run_in_place
from sae_dist.cluster.performance import PerformanceReport
from sae_dist.cluster.processes import Processes
from sae_dist.cluster.progress import Progress, TaskCount, count_tasks, new_bar, say
from sae_dist.errors import InputError, Notice
from sae_dist.support.stopping import Cancelled, repeat_lost_signal, unwinding_on_signals

_RETRIES = 2  # of a task that raises; Dask itself repeats the work of a lost worker
_LARGE_GRAPHS = {"distributed.admin.large-graph-warning-threshold": "1 GB"}
# Dask's settings are the process's, and two runs that overlapped would restore each other's.
_SENDING = threading.Lock()


class Cluster:
    """Where one call's graphs run. It connects, or starts local threads, when first needed.

    In the `background` it draws no bar, and another thread reads `progress` or sets `cancelled`.
    """

    def __init__(
        self,
        client: Given = None,
        threads: int | None = None,
        *,
        performance_report: str | os.PathLike[str] | None = None,
        background: bool = False,
    ) -> None:
        if threads is not None and client is not None:
            raise InputError("`threads` sizes a local cluster, so it cannot go with a running one.")
        if threads is not None and threads < 0:
            raise InputError(f"`threads` cannot be negative, and is {threads}.")
        if client is None and threads is None and _dask_is_set_to_run_in_place():
            threads = 0
        if threads == 0 and performance_report is not None:
            raise InputError(
                "A performance report describes a cluster, and this run is set to use none. Give "
                "it at least one thread."
            )
        self._given, self._threads, self._background = client, threads, background
        self._report = None if performance_report is None else PerformanceReport(performance_report)
        self._client: Client | None = None
        self._owned = contextlib.ExitStack()
        self._lacks_workers = False
        self._progress = Progress("Starting")
        self.cancelled = False
        self.tasks = 0  # in all the graphs so far
        self.warnings: list[Notice] = []  # of the run so far

    def __enter__(self) -> Self:
        self._owned.enter_context(unwinding_on_signals())
        # Dask draws from Python's global generator, which the caller may have seeded. A caller
        # that goes on meanwhile must not be rewound, or it would draw the same numbers twice.
        if not self._background:
            self._owned.callback(random.setstate, random.getstate())
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with self._owned:
            if error is None:
                repeat_lost_signal()
                if self._report:
                    self._progress = Progress("Saving the performance report")
                    self._report.save(self._client)

    @property
    def client(self) -> Client:
        if self._client is None:
            self._client = connect(self._given, self._threads, self._owned, self._stop_if_asked)
            if self._report:
                self._report.start(self._client)
        return self._client

    @property
    def progress(self) -> Progress:
        now = self._progress
        return (
            now._replace(stage=f"{now.stage}, waiting for workers") if self._lacks_workers else now
        )

    def begin(self, stage: str) -> None:
        """Name what the driver does next, for whoever watches."""
        self._stop_if_asked()
        self._progress = Progress(stage)

    def check_workers(self, store: str) -> None:
        """Refuse workers that cannot read the store at this URL."""
        if self._may_be_elsewhere():
            preflight.check_store(self.client, store, self._owned, self._stop_if_asked)

    def check_ingest(self, files: Sequence[str], folder: str) -> None:
        """Refuse workers that cannot read these raw files, or write to the store's folder."""
        if self._may_be_elsewhere():
            preflight.check_ingest(self.client, files, folder, self._stop_if_asked)

    def _may_be_elsewhere(self) -> bool:
        is_ours = self._threads is not None or isinstance(self._given, Processes)
        return not is_ours and (self._given or current_client()) is not None

    def stream(
        self, graph: Graph, outputs: Sequence[TaskRef], title: str
    ) -> Iterator[tuple[int, Any]]:
        """Each output's place and value, as it arrives. The cluster then forgets it."""
        self.tasks += count_tasks(graph.nodes)
        places = {output.key: place for place, output in enumerate(outputs)}
        if self._threads == 0:
            values = run_in_place(graph.nodes, places, self._stop_if_asked)
        else:
            values = self._run(
                lambda client: client.get(graph.nodes, list(places), sync=False, retries=_RETRIES),
                graph,
                title,
            )
        results = self._counted(values, places, graph.nodes, title)
        self._owned.callback(results.close)  # a traceback can keep it, and its tasks, alive
        return results

    def gather(self, graph: Graph, outputs: Sequence[TaskRef], title: str) -> list[Any]:
        return _in_order(self.stream(graph, outputs, title))

    def compute(self, tasks: list[Delayed], title: str) -> list[Any]:
        self.tasks += len({key for task in tasks for key in task.__dask_graph__()})
        places = {task.key: place for place, task in enumerate(tasks)}
        if self._threads == 0:
            self.begin(title)
            checked = dask.delayed(lambda _: self._stop_if_asked())  # after each
            return dask.compute(tasks, list(map(checked, tasks)), scheduler=dask.get)[0]
        # No retries: such a task reads a whole file, and a fault in that would take thrice as long.
        values = self._run(lambda client: client.compute(tasks), Graph(), title)
        nodes = {key: Task(key, object) for key in places}
        return _in_order(self._counted(values, places, nodes, title))

    def _run(
        self, send: Callable[[Client], list[Future]], graph: Graph, title: str
    ) -> Generator[tuple[Any, Any]]:
        client = self.client
        try:
            with _SENDING, dask.config.set(_LARGE_GRAPHS), span("sae-dist", title):
                futures = send(client)
            yield from arrivals(client, futures, self._stop_if_asked, self._note_workers)
        except Exception as error:
            raise explained(error, graph, title, client) from None

    def _counted(
        self, values: Generator[tuple[Any, Any]], places: dict[Any, int], nodes: Nodes, title: str
    ) -> Generator[tuple[int, Any]]:
        self._stop_if_asked()
        count = TaskCount(nodes, places)
        self._progress = Progress(title, 0, count.total)
        with contextlib.ExitStack() as stack:
            stack.callback(values.close)
            bar = None
            if self._threads != 0 and not self._background:
                _ = self.client  # it prints as it connects, which would cut into the bar
                bar = stack.enter_context(new_bar(title, count.total))
            for key, value in values:
                count.arrived(key)
                self._progress = Progress(title, count.done, count.total)
                self._lacks_workers = False
                if bar is not None:
                    bar.update(count.done - bar.n)
                yield places[key], value

    def _stop_if_asked(self) -> None:
        repeat_lost_signal()
        if self.cancelled:
            raise Cancelled

    def _note_workers(self, any_left: bool) -> None:
        if not any_left and not self._lacks_workers:
            say("\nThe cluster has no workers left. The run waits, and goes on when one joins.")
        self._lacks_workers = not any_left


def _dask_is_set_to_run_in_place() -> bool:
    return dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")


def _in_order(results: Iterator[tuple[int, Any]]) -> list[Any]:
    return [value for _, value in sorted(results, key=lambda result: result[0])]
