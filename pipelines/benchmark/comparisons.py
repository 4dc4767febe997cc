"""One job against another. To hold a method or an option to a cost, add it to `COMPARISONS`."""

from dataclasses import dataclass, field
from typing import Any

from pipelines.benchmark.bench import Bench
from pipelines.benchmark.process import ProcessError
from pipelines.benchmark.report import (
    MEMORY,
    USUAL,
    Row,
    Target,
    cost_cells,
    figure,
    table,
    verdict,
)
from pipelines.benchmark.workload import DRAWS, Workload
from sae_dist import InputError


@dataclass(frozen=True)
class Textbook:
    """The textbook loop's time for so many draws of the whole census."""

    job: str = "full"
    draws: int = DRAWS


@dataclass(frozen=True)
class Comparison:
    """`keys` and `against` replace keys of the Poverty job, and None clears a key."""

    name: str
    keys: dict[str, Any]
    most: float  # times the CPU time of `against`
    against: dict[str, Any] | Textbook = field(default_factory=dict)
    households: int = USUAL  # the size that the target was set for


COMPARISONS = [
    Comparison("no transformation", {"transform": "none"}, most=5),
    Comparison("maximum likelihood", {"fit": "ml"}, most=5),
]


def comparisons(bench: Bench) -> str:
    rows = [
        {"job": comparison.name} | _cells(bench, comparison)
        for comparison in COMPARISONS
        if bench.matching.casefold() in comparison.name.casefold()
    ]
    if not rows:
        return f"No comparison has {bench.matching!r} in its name."
    return table(
        rows,
        "Whole processes, on the workload with clusters, error scales, survey weights and "
        "deprivation items. Each job is Poverty but for the keys that make it differ.",
    )


def _cells(bench: Bench, comparison: Comparison) -> Row:
    workload, against = Workload(bench.households, extended=True), comparison.against
    try:
        cost = bench.run(workload, "poverty", comparison.keys).cost
        if isinstance(against, Textbook):
            name = f"textbook {against.job.title()}, {against.draws:,} draws (extrapolated)"
            seconds = bench.textbook_seconds(against.job) * bench.households * against.draws
        else:
            name = ", ".join(f"{key} = {value}" for key, value in against.items()) or "Poverty"
            seconds = bench.run(workload, "poverty", against).cost.cpu
    except (InputError, ProcessError) as error:  # the other rows may have taken long
        return {"met": f"**failed**: {error}"}
    target, ratio = Target(comparison.most, households=comparison.households), cost.cpu / seconds
    return (
        cost_cells(cost)
        | {"against": name, "its CPU s": figure(seconds), "ratio": figure(ratio)}
        | verdict((target, ratio), (MEMORY, cost.gigabytes))
    )
