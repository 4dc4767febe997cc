"""Ingest from the formats that censuses arrive in, against a bare read of the same file."""

import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow.csv as arrow_csv
import pyarrow.parquet as parquet

from pipelines.benchmark.bench import Bench
from pipelines.benchmark.process import Cost, measure
from pipelines.benchmark.report import USUAL, Target, cost_cells, figure, table, verdict
from pipelines.benchmark.workload import Workload

_BARE_READS = {
    "csv": "import sys, pyarrow.csv; pyarrow.csv.read_csv(sys.argv[1])",
    "dta": "import sys, pandas; pandas.read_stata(sys.argv[1])",
}
_TIME = Target(4, households=USUAL)
_TENFOLD_MEMORY = Target(1.5, households=USUAL)


def ingest(bench: Bench) -> str:
    rows, tenth = [], Workload(bench.households // 10)
    for suffix, code in _BARE_READS.items():
        whole, part = (_census(bench, each, suffix) for each in (bench.standard, tenth))
        read = _least(bench, ["-c", code, whole])
        cost, small = (_least(bench, _command(path)) for path in (whole, part))
        time, memory = cost.cpu / read.cpu, cost.gigabytes / small.gigabytes
        rows.append(
            {
                "file": whole.name,
                **cost_cells(cost),
                "bare read, CPU s": figure(read.cpu),
                "bare reads": figure(time),
                "GB for a tenth": figure(small.gigabytes),
                "times the memory": figure(memory),
            }
            | verdict((_TIME, time), (_TENFOLD_MEMORY, memory))
        )
    return table(
        rows,
        "Whole processes, start-up included. A bare read is `pyarrow.csv.read_csv` or "
        "`pandas.read_stata` with their defaults.",
    )


def _census(bench: Bench, workload: Workload, suffix: str) -> Path:
    source = bench.files(workload) / "census.parquet"
    path = source.with_suffix(f".{suffix}")
    if not path.exists() or path.stat().st_mtime < source.stat().st_mtime:
        draft = path.with_suffix(".draft")
        if suffix == "dta":
            pd.read_parquet(source).to_stata(draft, write_index=False, version=118)
        else:
            file = parquet.ParquetFile(source)
            with arrow_csv.CSVWriter(draft, file.schema_arrow) as writer:
                for batch in file.iter_batches():
                    writer.write(batch)
        draft.replace(path)
    return path


def _command(path: Path) -> list[object]:
    return [
        "-m",
        "sae_dist",
        "ingest",
        path,
        "--out",
        f"{path}.store",
        "--area=area",
        "--overwrite",
    ]


def _least(bench: Bench, arguments: list[object]) -> Cost:
    costs = [measure([sys.executable, *arguments]) for _ in range(bench.repeats)]
    most_memory = max(cost.gigabytes for cost in costs)
    return replace(min(costs, key=lambda cost: cost.cpu), gigabytes=most_memory)
