"""Dask's internals: each use works on this Dask, goes on without it, and is in one module."""

import ast
import os
import sys
import threading
from concurrent.futures import CancelledError
from types import SimpleNamespace

import dask.system
import distributed.comm
import pytest
from distributed import Client, KilledWorker, Scheduler, Worker
from distributed.batched import BatchedSend
from distributed.comm import CommClosedError

import sae_dist as sae
from sae_dist.cluster import Cluster, Graph, compat, preflight, probe
from sae_dist.cluster.failures import TaskError, explained
from tests.conftest import start_cluster
from tests.support.paths import ROOT
from tests.support.waiting import PATIENCE, until

THREADS = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "memory_limit": 0}
BEGUN, RELEASED, ENDED = threading.Event(), threading.Event(), threading.Event()
either_way = pytest.mark.parametrize("gone", [False, True], ids=["there", "gone"])


def test_the_count_of_cores(monkeypatch):
    monkeypatch.setattr(dask.system, "CPU_COUNT", 123)
    assert compat.cpu_count() == 123
    monkeypatch.setitem(sys.modules, "dask.system", None)
    assert compat.cpu_count() == os.cpu_count()


@either_way
def test_the_order_of_a_run_in_place(gone, monkeypatch):
    if gone:
        monkeypatch.setitem(sys.modules, "dask.order", None)
    graph, log = Graph(), []

    def step(name, value):
        log.append(name)
        return value

    reads = [graph.task("read", step, "read", number) for number in range(3)]
    outputs = [graph.task("use", step, "use", read) for read in reads]
    assert Cluster(threads=0).gather(graph, outputs, "") == [0, 1, 2]
    assert log == (["read"] * 3 + ["use"] * 3 if gone else ["read", "use"] * 3)


def test_a_lost_connection(client, monkeypatch):
    with Client(client.scheduler.address, set_as_default=False) as other:
        assert not compat.is_lost(other)
        assert compat.is_lost(other, CommClosedError())
    assert compat.is_lost(other)

    monkeypatch.delattr(distributed.comm, "CommClosedError")
    error = explained(CancelledError(), Graph(), "", SimpleNamespace())
    assert isinstance(error, sae.ClusterError)


@either_way
def test_the_task_that_is_to_blame(gone, client, monkeypatch):
    if gone:
        blamed = compat.blamed
        monkeypatch.setattr(compat, "blamed", lambda key: blamed(key, SimpleNamespace()))
    graph = Graph()
    reads = [graph.task("read", int, text, about=f"partition {text}") for text in "1x"]
    with pytest.raises(ValueError, match="invalid literal") as caught, Cluster(client) as cluster:
        cluster.gather(graph, [graph.task("reduce", max, *reads)], "Estimating")
    task = "a task" if gone else "a task on partition x"
    assert caught.value.__notes__ == [f"Estimating: this came from {task}."]


@either_way
def test_the_workers_that_a_task_killed(gone, client, monkeypatch):
    if gone:
        monkeypatch.delattr(KilledWorker, "allowed_failures")
    (worker,) = client.cluster.scheduler.workers.values()
    error = TaskError("key")
    error.__cause__ = KilledWorker("key", worker, 3)
    message = str(explained(error, Graph(), "Estimating", client))
    assert f"{'Several' if gone else 4} workers in turn died" in message
    assert (worker.address in message) != gone


def hold():
    BEGUN.set()
    RELEASED.wait(PATIENCE)
    ENDED.set()


@either_way
def test_closing_does_not_wait_for_a_task(gone, monkeypatch):
    close = Worker.close

    async def plain_close(worker, **options):
        if "executor_wait" in options:
            raise TypeError("executor_wait")
        RELEASED.set()
        await close(worker, **options)

    if gone:
        monkeypatch.setattr(Worker, "close", plain_close)
    for event in (BEGUN, RELEASED, ENDED):
        event.clear()
    with Cluster(threads=1) as cluster:
        (worker,) = cluster.client.cluster.workers.values()
        waits, shutdown = [], worker.executor.shutdown
        worker.executor.shutdown = lambda wait, **rest: waits.append(wait) or shutdown(wait, **rest)
        task = cluster.client.submit(hold)
        assert BEGUN.wait(PATIENCE), task
    assert (waits, ENDED.is_set()) == ([gone], gone)
    RELEASED.set()
    assert ENDED.wait(PATIENCE)


@pytest.mark.parametrize("gone", [None, "log_event", "unregister", "abort"])
def test_a_refused_worker_ends_and_takes_no_task(gone, monkeypatch):
    with start_cluster(**THREADS) as cluster, Client(cluster, set_as_default=False) as client:
        (first,) = client.nthreads()
        gate = f"Gate('gate', {probe.installed() | {'numpy': '0.0'}!r}, None, turn_away)"
        # Straight onto the scheduler, so that only a later worker meets it.
        cluster.scheduler.worker_plugins["gate"] = distributed.protocol.pickle.dumps(
            preflight._Probe(gate)
        )
        if gone == "abort":
            monkeypatch.delattr(BatchedSend, gone)
        elif gone:
            monkeypatch.delitem(cluster.scheduler.handlers, gone)
        # Not by `workers`, where Dask takes a name that it has not met for all of a host's.
        late = client.submit(lambda: distributed.get_worker().address, resources={"late": 1})

        async def join():
            own = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "nthreads": 1}
            worker = await Worker(cluster.scheduler_address, resources={"late": 1}, **own)
            await worker.finished()
            return worker.state.executed_count

        assert client.sync(join, callback_timeout=PATIENCE) == 0
        monkeypatch.undo()
        until(lambda: list(client.nthreads()) == [first], "the scheduler to drop it")
        assert not late.done()
        if not gone:
            assert cluster.scheduler.tasks[late.key].suspicious == 0
            assert "numpy is" in client.get_events("gate")[0][1][1]


@either_way
def test_the_gate_of_a_driver_that_vanishes(gone, monkeypatch):
    with start_cluster(**THREADS) as workers:
        scheduler = workers.scheduler
        if gone:
            monkeypatch.delattr(Scheduler, "unregister_worker_plugin")
        with Cluster(workers.scheduler_address) as cluster:
            ours = cluster.client
            (gate,) = (name for name in scheduler.worker_plugins if name.startswith("sae-dist"))
            ours.close()
            until(lambda: gate not in scheduler.plugins, "the sweeper to go")
            until(lambda: gone or gate not in scheduler.worker_plugins, "the gate to go")
        with Cluster(workers.scheduler_address) as cluster:
            assert cluster.client.submit(abs, -1).result(PATIENCE) == 1


@pytest.mark.parametrize("gone", [None, "clock", "page"])
def test_the_performance_report(gone, client, tmp_path, monkeypatch, recwarn):
    if gone == "clock":
        monkeypatch.delattr("distributed.metrics.time")
    elif gone:
        monkeypatch.delattr(Scheduler, "performance_report")
    graph = Graph()
    with Cluster(client, performance_report=tmp_path / "dask.html") as cluster:
        assert cluster.gather(graph, [graph.task("read", int, "5")], "Reading") == [5]
    said = [str(each.message) for each in recwarn if each.category is sae.InputWarning]
    if gone:
        assert said[0].startswith("No performance report was written")
    else:
        assert not said
        assert "Left out by sae-dist." in (tmp_path / "dask.html").read_text("utf-8")


# What Dask's reference lists. Add a name only once you have found it there.
PUBLIC = {
    "dask": "compute config delayed get is_dask_collection",
    "dask.config": "get set",
    "dask.delayed": "Delayed",
    "dask.task_spec": "DataNode Task TaskRef",
    "dask.tokenize": "tokenize",
    "distributed": "Client Future KilledWorker LocalCluster Security Worker WorkerPlugin "
    "as_completed span",
}
# Likewise the attributes of Dask's objects, which are known by the names of their variables.
PUBLIC_ATTRIBUTES = {
    "client": "close compute dashboard_link gather get get_task_stream loop nthreads "
    "register_plugin run run_on_scheduler scheduler_info submit subscribe_topic "
    "unregister_scheduler_plugin unregister_worker_plugin unsubscribe_topic",
    "future": "exception key release status",
    "worker": "finished exitcode join kill start",  # the last four are a process's
    "scheduler": "endswith",  # an address
    "dask_scheduler": "",
    "dask_worker": "",
}


def undocumented(source, public):
    def is_dask(module):
        return module.partition(".")[0] in ("dask", "distributed")

    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names = (each.name for each in node.names)
            yield from (name for name in names if is_dask(name) and name != "dask")
        elif isinstance(node, ast.ImportFrom) and is_dask(node.module or ""):
            known = public.get(node.module, "").split()
            yield from (f"{node.module}.{a.name}" for a in node.names if a.name not in known)
        elif isinstance(node, ast.Attribute):
            owner = ast.unparse(node.value)
            known = public.get(owner, public.get(owner.rpartition(".")[2].lstrip("_")))
            if known is not None and node.attr not in known.split():
                yield f"{owner}.{node.attr}"


def test_no_other_module_uses_what_dask_does_not_document():
    found = {}
    for path in (ROOT / "sae_dist").rglob("*.py"):
        source = path.read_text("utf-8")
        # Elsewhere only a client can be had, and the other names mean other things.
        names = PUBLIC_ATTRIBUTES if "from distributed import" in source else {}
        public = PUBLIC | names | {"client": PUBLIC_ATTRIBUTES["client"]}
        if path != ROOT / "sae_dist/cluster/compat.py":
            found |= dict.fromkeys(undocumented(source, public), path.name)
    assert found == {}


@pytest.mark.parametrize(
    "source",
    [
        "import distributed.comm",
        "from dask.order import order",
        "dask.config.defaults",
        "self._client.scheduler",
        "dask_scheduler.tasks",
    ],
)
def test_that_check_finds_each_kind_of_use(source):
    assert list(undocumented(source, PUBLIC | PUBLIC_ATTRIBUTES))
