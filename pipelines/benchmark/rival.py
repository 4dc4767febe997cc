"""svy-sae, from PyPI, on the same workload."""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pipelines.benchmark.bench import Bench
from pipelines.benchmark.process import ProcessError, measure
from pipelines.benchmark.report import Row, Target, figure, table, verdict
from pipelines.benchmark.workload import COVARIATES, DRAWS, INDICATORS, POVERTY_LINE, REPLICATES

_REQUIREMENT = "svy-sae==0.4.1"
_FEW_REPLICATES, _MOST_GIGABYTES = 2, 6
_MORE_DRAWS = 10  # times as many, in the estimates that theirs are set against
_AGREEMENT = Target(1.5, unit="standard errors apart")


def svy_sae(bench: Bench) -> str:
    try:
        python = _environment(bench)
    except ProcessError as error:
        return f"Skipped: {error}."
    rows = []
    for job in INDICATORS:
        try:
            record = _time(bench, python, job)
        except ProcessError as error:
            rows.append({"job": job.title(), "met": f"**failed**: {error}"})
        else:
            rows.append(_row(bench, job, record))
    return table(
        rows,
        f"{_REQUIREMENT.replace('==', ' ')}, warmed up and without start-up, on "
        f"{bench.sample.households:,} households with L = {DRAWS} and B = 0 and {_FEW_REPLICATES}, "
        f"under a cap of {_MOST_GIGABYTES} GB; scaled linearly to {bench.households:,} households "
        f"and B = {REPLICATES}. sae-dist's is the whole process. svy-sae takes no household sizes, "
        "so its estimates are set against sae-dist's without them: the root mean square "
        "difference over areas in Monte Carlo standard errors, for the indicator that differs "
        "most. Noise alone gives about 1. QSR is allowed one household at a quintile's edge.",
    )


def _environment(bench: Bench) -> Path:
    folder = bench.work.absolute() / "svy-sae"
    python, stamp = folder / "bin/python", folder / "installed.txt"
    if not (python.exists() and stamp.exists() and stamp.read_text() == _REQUIREMENT):
        if not shutil.which(bench.python312):
            raise ProcessError(
                f"svy-sae needs Python 3.12, and there is no {bench.python312}. Name one with "
                "--python312"
            )
        measure([bench.python312, "-m", "venv", folder])
        measure([python, "-m", "pip", "install", "--quiet", _REQUIREMENT])
        stamp.write_text(_REQUIREMENT)
    return python


def _time(bench: Bench, python: Path, job: str) -> dict[str, Any]:
    folder = bench.files(bench.sample)
    task, out = folder / "svy-sae-task.json", folder / "svy-sae.json"
    keys = {
        "survey": str(folder / "survey.csv"),
        "census": str(folder / "census.parquet"),
        "out": str(out),
        "covariates": COVARIATES,
        "indicators": INDICATORS[job],
        "line": POVERTY_LINE,
        "draws": DRAWS,
        "replicates": _FEW_REPLICATES,
    }
    task.write_text(json.dumps(keys))
    command = [python, "-I", Path(__file__).with_name("rival_script.py"), task]
    # It keeps its compiled kernels in the home folder.
    cost = measure(command, {"HOME": str(python.parents[1])}, _MOST_GIGABYTES)
    return {**json.loads(out.read_text()), "gigabytes": cost.gigabytes}


def _row(bench: Bench, job: str, record: dict[str, Any]) -> Row:
    households, replicate = bench.sample.households, record["replicate_seconds"]
    theirs = (record["estimate_seconds"] + REPLICATES * replicate) * bench.households / households
    ours = bench.run(bench.standard, job).cost.cpu
    apart = distance(bench, job, record["estimates"])
    return {
        "job": job.title(),
        "ns a household and draw": figure(replicate / (households * DRAWS) * 1e9),
        "GB": figure(record["gigabytes"]),
        "CPU s (extrapolated)": figure(theirs),
        "sae-dist CPU s": figure(ours),
        "times faster": figure(theirs / ours),
        "estimates apart": figure(apart),
    } | verdict((_AGREEMENT, apart))


def distance(bench: Bench, job: str, estimates: list[Any]) -> float:
    """How far rows of (area, indicator, estimate) lie from ours. NaN if any is missing."""
    keys = {"household_size": None, "plain_monte_carlo": True, "bootstrap": 0}
    ours = bench.estimate(bench.sample, job, **keys, draws=_MORE_DRAWS * DRAWS).table
    theirs = pd.DataFrame(estimates, columns=["domain", "indicator", "theirs"])
    both = ours.merge(theirs, how="left")
    variance = (1 + _MORE_DRAWS) * both["mc_se"] ** 2
    # Packages differ in where they put the households at a quintile's edge. That can move a
    # fifth's total by one of its N / 5 households.
    variance += (both["indicator"] == "qsr") * (5 * both["estimate"] / both["n_census"]) ** 2
    squares = ((both["theirs"] - both["estimate"]) ** 2 / variance).astype(float)
    return float(np.sqrt(squares.groupby(both["indicator"]).mean(skipna=False).to_numpy().max()))
