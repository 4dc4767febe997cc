"""Every use of something that Dask does not document, each with a way on if a release drops it."""

import os
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from typing import Any

from distributed import Client, KilledWorker, LocalCluster, Scheduler, SchedulerPlugin, Worker


def _find(module: str, name: str, otherwise: Any) -> Any:
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):
        return otherwise


def cpu_count() -> int:
    """Dask's count heeds a container's quota."""
    return _find("dask.system", "CPU_COUNT", os.cpu_count() or 1)


def thrifty_order(nodes: Mapping[Any, Any]) -> list[Any]:
    """The keys, so that few results are held at once, or else in the order that they were added."""
    with suppress(Exception):
        return sorted(nodes, key=import_module("dask.order").order(nodes).__getitem__)
    return list(nodes)


def is_lost(client: Client, error: Exception | None = None) -> bool:
    """Or else the loss shows only when Dask cancels the tasks."""
    closed = ConnectionError, _find("distributed.comm", "CommClosedError", ConnectionError)
    return isinstance(error, closed) or getattr(client, "status", "running") != "running"


def blamed(key: Any, dask_scheduler: Scheduler) -> Any:
    """The task whose own error this one has inherited, or else itself."""
    with suppress(Exception):
        return dask_scheduler.tasks[key].exception_blame.key  # type: ignore[union-attr]
    return key


def deaths(error: KilledWorker) -> tuple[int | str, str]:
    """How many workers a task has killed, and the last of them."""
    with suppress(AttributeError):
        return error.allowed_failures + 1, error.last_worker.address
    return "Several", "not named"


def abandon_tasks(cluster: LocalCluster) -> None:
    """Or else closing it waits for a stopped run's tasks, and one may be compiling."""
    with suppress(Exception):
        for worker in list(cluster.workers.values()):
            if worker.active_threads:
                cluster.sync(worker.close, executor_wait=False)


async def turn_away(worker: Worker, topic: str, fault: str) -> None:
    """End a worker that is starting. This travels as text, with probe.py, whose names it has."""
    try:
        await worker.scheduler.log_event(topic=topic, msg=[worker.address, fault])
        # An expected leave does not count against the tasks that were already sent here.
        await worker.scheduler.unregister(address=worker.address, expected=True, stimulus_id=topic)
        worker.batched_stream.abort()
    except Exception:
        await worker.close()


class Sweeper(SchedulerPlugin):
    """Removes the plugins of this name if their driver is killed. Dask only logs an error here."""

    def __init__(self, name: str, client: Client) -> None:
        self.name, self._client = name, getattr(client, "id", None)

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self._client:
            scheduler.remove_plugin(self.name)
            if self.name in scheduler.worker_plugins:
                scheduler.loop.add_callback(scheduler.unregister_worker_plugin, None, self.name)


def report_start(dask_scheduler: Scheduler) -> tuple[float, int] | None:
    """By the scheduler's clock, which the driver's may not match."""
    with suppress(Exception):
        return import_module("distributed.metrics").time(), dask_scheduler.monitor.count
    return None


async def report_page(start: tuple[float, int] | None, dask_scheduler: Scheduler) -> str:
    """Dask's public `performance_report` works only with the default client. This may raise."""
    from bokeh.io.state import curstate

    if start is None:
        raise RuntimeError("this version of Dask does not offer one")
    # Dask points Bokeh's output at a file, and a local scheduler shares Bokeh with the notebook.
    before = dict(vars(curstate()))
    try:
        # Dask would quote the calling code, and with it any password or data that it spells out.
        return await dask_scheduler.performance_report(*start, "Left out by sae-dist.", "inline")
    finally:
        vars(curstate()).update(before)
