"""One job against another. To hold a method or an option to a cost, add it to `COMPARISONS`."""

from dataclasses import dataclass, field
from typing import Any

from pipelines.benchmark.bench import Bench
from pipelines.benchmark.process import ProcessError
from pipelines.benchmark.report import (
    MEMORY,
    NATIONAL,
    USUAL,
    Row,
    Target,
    cost_cells,
    figure,
    table,
    verdict,
)
from pipelines.benchmark.workload import COVARIATES, DRAWS, Workload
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


_FUZZY = {"indicators": ["fuzzy_monetary"], "poverty_line": None}
_NO_MSE = {"bootstrap": 0}
_HEAD_COUNT = {"indicators": ["fgt0"]} | _NO_MSE
_AND_GAP = {"indicators": ["fgt0", "fgt1"]}
_PLAIN = {"plain_monte_carlo": True} | _NO_MSE
_WEIGHTED = {"pseudo_eb": True, "survey_weight": "weight"}
_TRADITIONAL = {"method": "ell", "ell_form": "traditional", "subarea": "cluster"}
_OPTIONS: dict[str, dict[str, Any]] = {
    **{name: {"transform": name} for name in ("log-shift", "box-cox", "dual", "ordernorm")},
    "pseudo-EB": _WEIGHTED,
    "weighted Henderson III": _WEIGHTED | {"fit": "h3"},
    "known k": {"error_scale": "k"},
    "variance model": {"error_scale": "~ b0 + b1 + c0"},
    "two folds": {"subarea": "cluster"},
    "wild bootstrap": {"bootstrap_type": "wild"},
    "double bootstrap": {"double_bootstrap": True},
    "benchmarking": {"benchmark": "national", "survey_weight": "weight"},
    "census means": {
        "census_means": {"area": ["c0", "b0"]},
        "formula": f"income ~ {' + '.join(COVARIATES)} + c0_by_area + b0_by_area",
    },
}
COMPARISONS = [
    Comparison("fuzzy: monetary index", _FUZZY | _NO_MSE, 1 / 4, Textbook(), NATIONAL),
    Comparison("fuzzy: with its MSE", _FUZZY, 6 / 4, Textbook(), NATIONAL),
    Comparison("fast EB", _HEAD_COUNT | {"method": "fast-eb"}, 2, _HEAD_COUNT, NATIONAL),
    Comparison("rival: HB", {"method": "hb"}, 3, _PLAIN),
    Comparison("rival: parametric ELL", {"method": "ell"}, 3, _PLAIN),
    Comparison("rival: traditional ELL", _TRADITIONAL, 3, _PLAIN),
    Comparison(
        "rival: ELL, resampled, alpha model",
        _TRADITIONAL | _OPTIONS["variance model"] | {"ell_errors": "empirical"},
        3,
        _PLAIN,
    ),
    Comparison("rival: M-quantile", _AND_GAP | {"method": "m-quantile"}, 3, _AND_GAP),
    *(Comparison(f"option: {name}", keys, 5) for name, keys in _OPTIONS.items()),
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
