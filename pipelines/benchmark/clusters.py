"""Worker processes and checkpoints, and what each part of a cluster has to bear."""

import logging
import time
from typing import Any

import psutil
from distributed import Client, LocalCluster, Worker

from pipelines.benchmark import workload as recipe
from pipelines.benchmark.bench import Bench
from pipelines.benchmark.report import NATIONAL, Row, Target, figure, table
from pipelines.benchmark.sections import control, ratio_row
from pipelines.benchmark.workload import INDICATORS, Workload

_SECOND_PROCESS = Target(1.7, at_least=True, households=NATIONAL)
_WITH_CHECKPOINTS = Target(1.05)
_MANY_PARTITIONS, _WORKERS, _LONGER = 1000, 2, 5


def processes(bench: Bench) -> str:
    rows, variants = [], [[f"--processes={n}", "--threads=1"] for n in (1, 2)]
    longer = {"bootstrap": _LONGER * recipe.REPLICATES}
    for job, keys in [*((job, {}) for job in INDICATORS), ("full", longer)]:
        runs = bench.runs_in_turn(bench.standard, job, variants, keys)
        one, two = (run.cost.wall for run in runs)
        rows.append(ratio_row(job, "wall, one process against two", one, two, _SECOND_PROCESS))
    rows[-1]["job"] += f", {longer['bootstrap']:,} replicates"
    return table([*rows, control()], "Whole runs, with the start of the workers.")


def checkpoints(bench: Bench) -> str:
    rows = []
    for job in INDICATORS:
        kept, none = bench.runs_in_turn(bench.standard, job, [[], ["--no-checkpoints"]])
        for time_ in ("cpu", "wall"):
            seconds = getattr(kept.cost, time_), getattr(none.cost, time_)
            what = f"{'CPU' if time_ == 'cpu' else time_}, with checkpoints against without"
            rows.append(ratio_row(job, what, *seconds, _WITH_CHECKPOINTS))
            rows[-1]["MB kept"] = figure(kept.checkpoint_bytes / 1e6)
    return table(rows, "Whole runs into an empty folder. A difference this small needs --repeats.")


def sizing(bench: Bench) -> str:
    tenth = Workload(bench.households // 10)
    cases = [(tenth, None), (bench.standard, None), (tenth, tenth.households // _MANY_PARTITIONS)]
    rows = [_burdens(bench, job, *case) for job in INDICATORS for case in cases]
    return table(
        rows,
        f"A driver, a scheduler and {_WORKERS} workers of one thread, each a process. The rows "
        "with small partitions have about the tasks of a census of 500 million. Traffic is all "
        "that crossed the loopback interface, so it needs an idle machine.",
    )


def _burdens(bench: Bench, job: str, workload: Workload, partition_rows: int | None) -> Row:
    store = bench.store(workload, partition_rows)
    with (
        LocalCluster(
            n_workers=_WORKERS,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        # The scheduler lives in this process, which does nothing else meanwhile.
        bench.prepare(workload, job)
        before, traffic, scheduler = client.run(_usage), _traffic(), _others_cpu()
        flags = [f"--scheduler={cluster.scheduler_address}", f"--set=census={store.path}"]
        run = bench.run(workload, job, flags=flags)
        traffic, scheduler = _traffic() - traffic, _others_cpu() - scheduler
        after = client.run(_usage)

    def total(name: str) -> float:
        return sum(after[worker][name] - before[worker][name] for worker in after) / bench.repeats

    return {
        "job": job.title(),
        "households": f"{workload.households:,}",
        "areas": f"{store.n_areas:,}",
        "partitions": f"{store.n_partitions:,}",
        "tasks": f"{run.tasks:,}",
        "workers, CPU s": figure(total("cpu")),
        "scheduler, CPU s": figure(scheduler / bench.repeats),
        "driver, CPU s": figure(run.cost.cpu),
        "a worker, GB": figure(max(each["peak"] for each in after.values()) / 1e9),
        "driver, GB": figure(run.cost.gigabytes),
        "between workers, MB": figure(total("received") / 1e6),
        "all traffic, MB": figure(traffic / bench.repeats / 1e6),
    }


def _usage(dask_worker: Worker) -> dict[str, Any]:
    return {
        "cpu": time.process_time(),
        "peak": max(dask_worker.monitor.quantities["memory"]),
        "received": sum(each["total"] for each in dask_worker.transfer_incoming_log),
    }


def _others_cpu() -> float:
    """Of this process's other threads: the calling one is busy watching the driver."""
    return time.process_time() - time.thread_time()


def _traffic() -> int:
    interfaces = psutil.net_io_counters(pernic=True)
    return sum(own.bytes_sent for name, own in interfaces.items() if name in ("lo", "lo0"))
