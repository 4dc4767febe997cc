"""Markdown tables, their targets, and the machine that they were measured on."""

import platform
import re
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import psutil
from dask.system import CPU_COUNT

import sae_dist
from pipelines.benchmark.process import Cost

USUAL, NATIONAL = 4_000_000, 40_000_000
_LIBRARIES = ("dask", "distributed", "numba", "numpy", "pandas", "pyarrow")

Row = dict[str, str]


@dataclass(frozen=True)
class Target:
    limit: float
    at_least: bool = False
    unit: str = "times"
    households: int | None = None  # the size that it was set for

    def is_met(self, value: float) -> bool:
        return value >= self.limit if self.at_least else value <= self.limit

    def __str__(self) -> str:
        size = f" at {self.households / 1e6:g} million" if self.households else ""
        return f"{'≥' if self.at_least else '≤'} {self.limit:,g} {self.unit}{size}"


MEMORY = Target(3, unit="GB")


def verdict(*checks: tuple[Target, float]) -> Row:
    """A row's last two cells, from each of its targets and the value measured."""
    return {
        "target": "; ".join(str(target) for target, _ in checks),
        "met": "; ".join("yes" if target.is_met(value) else "**no**" for target, value in checks),
    }


def cost_cells(cost: Cost) -> Row:
    return {"CPU s": figure(cost.cpu), "wall s": figure(cost.wall), "GB": figure(cost.gigabytes)}


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def table(rows: list[Row], note: str) -> str:
    """The fullest row sets the order of the columns."""
    columns = list(dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row))
    lines = [columns, ["---"] * len(columns), *([row.get(c, "") for c in columns] for row in rows)]
    return "\n".join([*(f"| {' | '.join(line)} |" for line in lines), "", note])


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES)
    return (
        f"{model[1] if model else platform.processor()}, {CPU_COUNT} cores, "
        f"{psutil.virtual_memory().total / 1e9:.0f} GB, {platform.system()} {platform.machine()}; "
        f"load {psutil.getloadavg()[0]:.1f} at the start.\n"
        f"sae-dist {sae_dist.__version__}, Python {platform.python_version()}, {versions}."
    )
