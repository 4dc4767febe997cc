"""What a scheduler or worker has installed, and the gate that turns away workers that differ.

This file travels as text, so that it runs where sae_dist is missing, and under another Python.
It may import something of ours only once it has found that to be the same.
"""

import hashlib
import platform
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

from distributed import Worker, WorkerPlugin

# How many parts of each version must agree. Dask promises nothing between its releases.
_PARTS = {"Python": 2, "sae-dist": None, "dask": None, "distributed": None} | dict.fromkeys(
    ("formulaic", "numba", "numpy", "pandas", "pyarrow", "scipy", "zarr"), 2
)


def installed() -> dict[str, str]:
    try:
        import sae_dist
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}
    # Kept with the loaded package: a process goes on running that code after an upgrade on disk.
    kept = vars(sae_dist)
    if "_installed" not in kept:
        own = {"Python": platform.python_version(), "sae-dist": kept.get("__version__", "missing")}
        libraries = {name: _version(name) for name in _PARTS if name not in own}
        kept["_installed"] = own | libraries | {"source": _digest(Path(sae_dist.__path__[0]))}
    return kept["_installed"]


def difference(found: dict[str, str], wanted: dict[str, str]) -> str:
    """What is wrong with an installation, or nothing."""
    if "error" in found:
        return f"sae_dist cannot be imported ({found['error']})"
    faults = [
        f"{name} is {found.get(name)}, not {wanted[name]}"
        for name, parts in _PARTS.items()
        if found.get(name, "").split(".")[:parts] != wanted[name].split(".")[:parts]
    ]
    if found["sae-dist"] == wanted["sae-dist"] and found["source"] != wanted["source"]:
        faults.append(f"sae-dist is also {wanted['sae-dist']}, but its source code differs")
    return "; ".join(faults)


class Gate(WorkerPlugin):
    """A worker sets its plugins up before it takes its first task."""

    def __init__(self, topic: str, wanted: dict[str, str], manifest: str | None, end: Any) -> None:
        self._topic, self._wanted, self._manifest, self._end = topic, wanted, manifest, end

    async def setup(self, worker: Worker) -> None:
        fault = difference(installed(), self._wanted)
        if self._manifest:
            if fault:
                return  # the run's first gate, which knows no store, refuses it
            from sae_dist.cluster import sharing

            found = await sharing.off_loop(sharing.readable_sizes, [self._manifest])
            fault = f"it cannot read the census store ({found})" if isinstance(found, str) else ""
        if fault:
            await self._end(worker, self._topic, fault)  # Dask would only log the error below
            raise RuntimeError(f"A run of sae-dist refused this worker: {fault}")


def _version(name: str) -> str:
    loaded: Any = getattr(sys.modules.get(name), "__version__", None)
    try:
        return loaded or metadata.version(name)
    except metadata.PackageNotFoundError:
        return "missing"


def _digest(package: Path) -> str:
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        if "/." not in f"/{name}":  # editors keep hidden copies
            text = (package / name).read_bytes().replace(b"\r\n", b"\n")
            digest.update(b"\0".join([name.encode(), text, b""]))
    return digest.hexdigest()
