"""Make workloads, keep their files, and take each measurement once."""

import hashlib
import json
import shutil
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow.parquet as parquet

import sae_dist as sae
from pipelines.benchmark import process, textbook
from pipelines.benchmark import workload as recipe
from pipelines.benchmark.process import Cost, cpu_seconds
from pipelines.benchmark.workload import COVARIATES, Workload
from sae_dist.results.report.recipe import toml_value

_SAE_DIST = [sys.executable, "-m", "sae_dist"]
_SAMPLE_HOUSEHOLDS, _TEXTBOOK_DRAWS = 200_000, 30
# Small and large areas, some spanning partitions, so that a job compiles all its kernels.
_WARM_UP_HOUSEHOLDS, _WARM_UP_PARTITION_ROWS = 40_000, 4000


@dataclass(frozen=True)
class Run:
    cost: Cost
    tasks: int | None
    checkpoint_bytes: int = 0


@dataclass
class Bench:
    households: int
    work: Path
    repeats: int = 1
    python312: str = "python3.12"
    matching: str = ""  # only the comparisons whose names hold this
    _known: dict[str, Any] = field(default_factory=dict)

    @property
    def standard(self) -> Workload:
        return Workload(self.households)

    @property
    def sample(self) -> Workload:
        """What the loops that are too slow for the whole workload run on."""
        return Workload(min(self.households, _SAMPLE_HOUSEHOLDS))

    def files(self, workload: Workload) -> Path:
        """The workload's folder, made again only if the code that makes it has changed."""
        folder = self.work / workload.name
        stamp = folder / "made-by.txt"
        digest = hashlib.sha256(Path(recipe.__file__).read_bytes()).hexdigest()
        if not (stamp.exists() and stamp.read_text() == digest):
            _say(f"Writing {folder}")
            for store in folder.glob("*.store"):
                shutil.rmtree(store)
            workload.write(folder)
            stamp.write_text(digest)
        return folder

    def ingest(self, workload: Workload) -> Cost:
        folder = self.files(workload)
        command = ["ingest", folder / "census.parquet", "--out", folder / "census.store"]
        return self._once(
            f"ingest {workload.name}", lambda: self._time([*command, "--area=area", "--overwrite"])
        )

    def ingested(self, workload: Workload) -> Path:
        folder = self.files(workload)
        if not (folder / "census.store/manifest.json").exists():
            self.ingest(workload)
        return folder

    def store(self, workload: Workload, partition_rows: int | None) -> sae.Census:
        folder = self.ingested(workload)
        path = folder / f"census{f'-by-{partition_rows}' if partition_rows else ''}.store"
        if (path / "manifest.json").exists():
            return sae.open_census(path)
        _say(f"Writing {path}")
        raw = folder / "census.parquet"
        return sae.ingest(raw, path, area="area", partition_rows=partition_rows, overwrite=True)

    def prepare(self, workload: Workload, job: str, keys: Mapping[str, Any] | None = None) -> None:
        self._warm_up(workload.extended, job, keys or {})
        self.bare_read(workload)  # also brings the store into the system's file cache

    def run(
        self,
        workload: Workload,
        job: str,
        keys: Mapping[str, Any] | None = None,
        flags: Sequence[str] = (),
    ) -> Run:
        """The whole `sae-dist run` process for "poverty" or "full", with some keys replaced."""
        return self.runs_in_turn(workload, job, [flags], keys)[0]

    def runs_in_turn(
        self,
        workload: Workload,
        job: str,
        variants: Sequence[Sequence[str]],
        keys: Mapping[str, Any] | None = None,
    ) -> list[Run]:
        """A run for each list of flags. Repeats alternate, as a machine's speed drifts."""
        settings = [f"--set={key}={_toml(value)}" for key, value in (keys or {}).items()]

        def once(flags: Sequence[str]) -> Run:
            folder = self.ingested(workload)
            out = folder / "out"
            shutil.rmtree(out, ignore_errors=True)  # or the run would resume from its checkpoints
            command = ["run", folder / f"{job}.toml", "--out", out, "--no-report"]
            cost = process.measure([*_SAE_DIST, *command, *settings, *flags])
            saved = sum(file.stat().st_size for file in out.glob("checkpoints/*/*"))
            return Run(cost, json.loads((out / "run.json").read_text())["tasks"], saved)

        def take() -> list[Run]:
            self.prepare(workload, job, keys)
            rounds = [list(map(once, variants)) for _ in range(self.repeats)]
            return [
                replace(own[0], cost=_best([run.cost for run in own]))
                for own in zip(*rounds, strict=True)
            ]

        listed = " / ".join(map(" ".join, variants))
        return self._once(" ".join([job, workload.name, *settings, listed]), take)

    def estimate(self, workload: Workload, job: str, **keys: Any) -> sae.Result:
        """A run in this process and thread."""
        return sae.estimate(
            sae.Job.from_toml(self.ingested(workload) / f"{job}.toml", **keys), threads=0
        )

    def bare_read(self, workload: Workload) -> float:
        """CPU seconds for PyArrow to read the job's columns from the store, on one thread."""
        parts = sorted(self.ingested(workload).glob("census.store/*/*.parquet"))

        def read() -> None:
            for part in parts:
                with parquet.ParquetFile(part) as file:
                    file.read(["area", "size", *COVARIATES], use_threads=False)

        return self._once(f"read {workload.name}", lambda: cpu_seconds(read))

    def textbook_areas(self) -> dict[str, textbook.Area]:
        folder = self.files(self.sample)
        model = sae.fit(sae.Job.from_toml(folder / "poverty.toml"))
        return textbook.prepare_areas(pd.read_parquet(folder / "census.parquet"), model)

    def textbook_seconds(self, job: str) -> float:
        """The textbook loop's CPU seconds for one household in one draw."""

        def take() -> float:
            areas = self.textbook_areas()
            seconds = cpu_seconds(lambda: textbook.simulate(areas, job, _TEXTBOOK_DRAWS))
            return seconds / (self.sample.households * _TEXTBOOK_DRAWS)

        return self._once(f"textbook {job}", take)

    def _warm_up(self, extended: bool, job: str, keys: Mapping[str, Any]) -> None:
        """Fill Numba's cache on disk, so that no timed process compiles."""

        def take() -> None:
            folder = self.files(Workload(_WARM_UP_HOUSEHOLDS, extended=extended))
            store = sae.ingest(
                folder / "census.parquet",
                folder / "warm-up.store",
                area="area",
                partition_rows=_WARM_UP_PARTITION_ROWS,
                overwrite=True,
                threads=0,
            )
            whole = sae.Job.from_toml(folder / f"{job}.toml", **{**keys, "census": store})
            with warnings.catch_warnings(action="ignore", category=sae.InputWarning):
                sae.estimate(whole, threads=0)

        self._once(f"warm up {job}{' extended' * extended} {keys or ''}", take)

    def _time(self, arguments: list[Any]) -> Cost:
        return _best([process.measure([*_SAE_DIST, *arguments]) for _ in range(self.repeats)])

    def _once(self, name: str, take: Callable[[], Any]) -> Any:
        if name not in self._known:
            _say(name)
            self._known[name] = take()
        return self._known[name]


def _best(costs: Sequence[Cost]) -> Cost:
    return replace(
        min(costs, key=lambda cost: cost.cpu),
        wall=min(cost.wall for cost in costs),
        gigabytes=max(cost.gigabytes for cost in costs),
    )


def _toml(value: Any) -> str:
    return "" if value is None else toml_value(value)  # nothing clears a key


def _say(step: str) -> None:
    print(f"... {step}", file=sys.stderr, flush=True)
