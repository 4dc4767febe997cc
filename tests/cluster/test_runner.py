"""How graphs run: results as they come, retries, and errors that say where they arose."""

import multiprocessing
import threading
import uuid
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import pytest
from distributed import Client, Future
from threadpoolctl import threadpool_info, threadpool_limits

import sae_dist as sae
from sae_dist.cluster import Cluster
from sae_dist.cluster.graph import Graph
from sae_dist.support.arrays import one_blas_thread
from tests.conftest import start_cluster
from tests.support.waiting import PATIENCE, tasks_of, until

CALLS = Counter()  # the workers are threads of this process


def failing(name, times, error):
    CALLS[name] += 1
    if CALLS[name] <= times:
        raise error
    return 1


def two_partitions(times, error):
    """A graph whose second read fails at first, its one output, and the name of that read."""
    graph, name = Graph(), uuid.uuid4().hex
    good = graph.task("read", int, "5", about="partition 1")
    bad = graph.task("read", failing, name, times, error, about="partition 2")
    return graph, [graph.task("reduce", pow, good, graph.task("simulate", abs, bad))], name


def test_results_come_in_their_places_and_are_then_forgotten(client):
    graph = Graph()
    shared = graph.data("base", 2)
    outputs = [graph.task("simulate", pow, shared, n) for n in range(200)]
    for where in ({"client": client}, {"threads": 0}):
        with Cluster(**where) as cluster:
            assert cluster.gather(graph, outputs, "Powers") == [2**n for n in range(200)]
            assert cluster.progress == ("Powers", 200, 200)
    until(lambda: not tasks_of(client), "the scheduler to forget the tasks")


def test_with_no_cluster_a_result_comes_before_the_next_is_made():
    graph, name = Graph(), uuid.uuid4().hex
    outputs = [graph.task("simulate", failing, name, 0, None) for _ in range(3)]
    with Cluster(threads=0) as cluster:
        assert [CALLS[name] for _ in cluster.stream(graph, outputs, "Counting")] == [1, 2, 3]


def test_a_passing_error_is_retried(client):
    graph, outputs, name = two_partitions(2, OSError("Stale file handle"))
    with Cluster(client) as cluster:
        assert cluster.gather(graph, outputs, "Estimating") == [5]
    assert CALLS[name] == 3


@pytest.mark.parametrize(
    ("error", "kind", "message"),
    [
        (OSError("Stale file handle"), sae.ClusterError, "on partition 2 .*Stale file handle"),
        (MemoryError(), sae.ClusterError, "on partition 2 ran out of memory.*partition_rows"),
        (ZeroDivisionError("by zero"), ZeroDivisionError, "by zero\n.*on partition 2"),
        (sae.InputError("Mend the file."), sae.InputError, "^Mend the file.$"),
    ],
)
def test_a_lasting_error_names_its_partition(client, error, kind, message):
    graph, outputs, _ = two_partitions(99, error)
    with pytest.raises(kind, match=message), Cluster(client) as cluster:
        cluster.gather(graph, outputs, "Estimating")
    until(lambda: not tasks_of(client), "the failed run's tasks to be released")


@pytest.mark.slow
def test_a_task_that_kills_every_worker_names_its_partition():
    def die():
        import os

        os._exit(1)

    graph = Graph()
    output = graph.task("reduce", abs, graph.task("read", die, about="partition 7"))
    options = {"n_workers": 1, "threads_per_worker": 1, "scheduler_kwargs": {"allowed_failures": 1}}
    with (
        start_cluster(**options) as workers,
        Client(workers, set_as_default=False) as client,
        pytest.raises(sae.ClusterError, match=r"2 workers in turn died .* on partition 7\."),
        Cluster(client) as cluster,
    ):
        cluster.gather(graph, [output], "Estimating")


@pytest.mark.parametrize(
    ("mishap", "message"),
    [("close", "connection to the Dask scheduler was lost"), ("cancel", "dropped this run's")],
)
def test_a_run_without_workers_waits_until_the_cluster_fails_it(monkeypatch, mishap, message):
    monkeypatch.setattr("sae_dist.cluster.arrivals._SILENCE_SECONDS", 0)
    graph = Graph()
    outputs = [graph.task("read", int)]
    size = {"n_workers": 1, "threads_per_worker": 1, "processes": False}
    with start_cluster(**size) as workers, Client(workers, set_as_default=False) as client:

        def fail_it():
            until(lambda: "waiting for workers" in cluster.progress.stage, "the run to notice")
            workers.close() if mishap == "close" else client.cancel(Future(outputs[0].key, client))

        with Cluster(client) as cluster:
            assert cluster.client is client
            workers.scale(0)
            until(lambda: not client.nthreads(), "the worker to leave")
            thread = threading.Thread(target=fail_it)
            thread.start()
            with pytest.raises(sae.ClusterError, match=message):
                cluster.gather(graph, outputs, "Estimating")
            thread.join(PATIENCE)


@pytest.mark.slow
def test_blas_stays_on_one_thread_until_the_last_job_leaves():
    # The count belongs to the process, so it takes one in which no other test has run a job.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(enter_twice_and_leave).result()


def enter_twice_and_leave():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(3, "blas"):
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)  # two threads need not leave in the order of a stack
        assert 1 in counts()
        second.__exit__(None, None, None)
        assert counts() == {3}
