"""The standard jobs: their kernel, their whole runs, their scaling and extreme shapes."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from pipelines.benchmark.bench import Bench, Run
from pipelines.benchmark.process import cpu_seconds
from pipelines.benchmark.report import (
    MEMORY,
    NATIONAL,
    Row,
    Target,
    cost_cells,
    figure,
    table,
    verdict,
)
from pipelines.benchmark.workload import DRAWS, INDICATORS, REPLICATES, Workload

_KERNEL_GAIN = Target(10, at_least=True)
_RUN_GAIN = {
    "poverty": Target(1000, at_least=True, households=NATIONAL),
    "full": Target(300, at_least=True, households=NATIONAL),
}
_TENFOLD_COST = Target(11, households=NATIONAL)
_SECOND_THREAD = Target(1.7, at_least=True, households=NATIONAL)
_FEW_DRAWS, _MANY_DRAWS = 40, {"poverty": 1040, "full": 440}


def kernel(bench: Bench) -> str:
    rows = []
    for job in INDICATORS:
        run = partial(bench.estimate, bench.sample, job, plain_monte_carlo=True, bootstrap=0)
        run(draws=_FEW_DRAWS)  # compiles
        few, many = (cpu_seconds(partial(run, draws=n)) for n in (_FEW_DRAWS, _MANY_DRAWS[job]))
        ours = (many - few) / (bench.sample.households * (_MANY_DRAWS[job] - _FEW_DRAWS))
        theirs = bench.textbook_seconds(job)
        rows.append(
            {
                "job": job.title(),
                "kernel, ns": figure(ours * 1e9),
                "textbook loop, ns": figure(theirs * 1e9),
                "times faster": figure(theirs / ours),
            }
            # Full is mostly sorting, in both.
            | (verdict((_KERNEL_GAIN, theirs / ours)) if job == "poverty" else {})
        )
    return table(
        rows,
        f"CPU time for each household and draw, on {bench.sample.households:,} households and one "
        "thread. The kernel's is the difference between plain Monte Carlo runs with few and many "
        "draws. The textbook loop is NumPy, an area at a time.",
    )


def runs(bench: Bench) -> str:
    ingest, read = bench.ingest(bench.standard), bench.bare_read(bench.standard)
    rows = [
        {"process": "ingest", **cost_cells(ingest), "bare reads": figure(ingest.cpu / read)}
        | verdict((MEMORY, ingest.gigabytes))
    ]
    for job, target in _RUN_GAIN.items():
        cost = bench.run(bench.standard, job).cost
        textbook = bench.textbook_seconds(job) * bench.households * DRAWS * REPLICATES
        rows.append(
            {
                "process": job.title(),
                **cost_cells(cost),
                "bare reads": figure(cost.cpu / read),
                "textbook CPU s (extrapolated)": figure(textbook),
                "times faster": figure(textbook / cost.cpu),
            }
            | verdict((target, textbook / cost.cpu), (MEMORY, cost.gigabytes))
        )
    return table(
        rows,
        f"Whole processes, start-up included, with L = {DRAWS} draws and B = {REPLICATES} "
        "replicates. GB is the peak of all processes together. A bare read is PyArrow reading the "
        f"same columns of the store, with no start-up: {figure(read)} CPU seconds. The textbook "
        f"loop is timed on {bench.sample.households:,} households, and scaled to N x L x B.",
    )


def scaling(bench: Bench) -> str:
    rows, tenth = [], Workload(bench.households // 10)
    for job in INDICATORS:
        whole, part = (bench.run(each, job).cost.cpu for each in (bench.standard, tenth))
        variants = [["--threads=1"], ["--threads=2"]]
        one, two = (run.cost.wall for run in bench.runs_in_turn(bench.standard, job, variants))
        sizes = f"CPU, {bench.households:,} against {tenth.households:,}"
        rows.append(ratio_row(job, sizes, whole, part, _TENFOLD_COST))
        rows.append(ratio_row(job, "wall, one thread against two", one, two, _SECOND_THREAD))
    return table(
        [*rows, control()],
        "Whole processes, start-up included. The control is what this machine's second processor "
        "adds to work that shares nothing: 2 for a core of its own, less for a hyperthread.",
    )


def ratio_row(job: str, what: str, first: float, second: float, target: Target | None) -> Row:
    return {
        "job": job.title(),
        "time": what,
        "seconds": f"{figure(first)} against {figure(second)}",
        "ratio": figure(first / second),
    } | (verdict((target, first / second)) if target else {})


def control() -> Row:
    alone, paired = _alone_and_paired()
    what = "wall, two NumPy loops in turn against at once"
    return ratio_row("control", what, 2 * alone, paired, None)


def _alone_and_paired() -> tuple[float, float]:
    def loop(_: int) -> None:
        values = np.linspace(0, 1, 2**16, dtype=np.float32)
        out = np.empty_like(values)
        for _ in range(50_000):
            np.exp(values, out=out)

    def wall(threads: int) -> float:
        start = time.perf_counter()
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(loop, range(threads)))
        return time.perf_counter() - start

    return wall(1), wall(2)


def shapes(bench: Bench) -> str:
    rows = []
    for areas in (None, 50, bench.households // 400):
        workload = Workload(bench.households, areas)
        count = f"{workload.area_shares().size:,}"
        shape = f"{count} of {bench.households // areas:,}" if areas else f"{count}, standard"
        measured = {"ingest": Run(bench.ingest(workload), tasks=None)}
        measured |= {job.title(): bench.run(workload, job) for job in INDICATORS}
        rows += [
            {"areas": shape, "process": name, **cost_cells(run.cost)}
            | {"Dask tasks": f"{run.tasks:,}" if run.tasks else ""}
            | verdict((MEMORY, run.cost.gigabytes))
            for name, run in measured.items()
        ]
    return table(rows, "The same number of households, in few large areas and in many small ones.")
