"""Dask's performance report, as one page that opens offline."""

import os
import re
import sys
import warnings
from pathlib import Path

from distributed import Client, Scheduler
from distributed.metrics import time

from sae_dist.errors import InputError, InputWarning
from sae_dist.storage.obstacles import folder_obstacle, is_name_allowed, is_replaceable

_TITLE = b"<title>Dask Performance Report</title>"
_ICON_FROM_THE_WEB = re.compile(r'<link rel="shortcut icon"[^>]*>')
# Dask would quote the calling code here, and with it any password or data that it spells out.
_NO_CODE = "Left out by sae-dist."


class PerformanceReport:
    """Dask's own `performance_report` works only with the default client."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if "://" in os.fspath(path):
            raise InputError("The performance report must go to a local file, not to a URL.")
        self._path = Path(path).expanduser().absolute()
        self._since: dict[str, float] | None = None
        if obstacle := self._obstacle():
            raise InputError(
                f"Cannot write the performance report to {path}: {obstacle}. Choose another name."
            )

    def start(self, client: Client) -> None:
        client.get_task_stream(start=0, stop=0)  # the scheduler keeps none until it is asked
        self._since = client.run_on_scheduler(_now)

    def save(self, client: Client | None) -> None:
        """The estimates matter more, so a failure is only a warning."""
        if client is None or self._since is None:
            obstacle: str | None = "the run needed no cluster"
        elif not (obstacle := self._obstacle()):
            try:
                page = client.run_on_scheduler(_page, **self._since)
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self._path.write_text(_ICON_FROM_THE_WEB.sub("", page, count=1), encoding="utf-8")
            except Exception as error:
                obstacle = str(error).rstrip(".")
        if obstacle:
            message = f"No performance report was written to {self._path}: {obstacle}."
            warnings.warn(message, InputWarning, stacklevel=2)
        else:
            print(f"Dask performance report: {self._path}", file=sys.stderr, flush=True)

    def _obstacle(self) -> str | None:
        if not is_name_allowed(self._path.name):
            return "Windows does not allow that name"
        if not os.path.exists(self._path):
            return folder_obstacle(self._path.parent)
        if not self._path.is_file():
            return "it is a folder"
        if not (os.access(self._path, os.R_OK | os.W_OK) and is_replaceable(self._path)):
            return "it is open in another program, or you may not write to it"
        with self._path.open("rb") as file:
            start = file.read(1000)
        return None if _TITLE in start or not start else "another kind of file has that name"


def _now(dask_scheduler: Scheduler) -> dict[str, float]:
    """By the scheduler's clock, which the driver's may not match."""
    return {"start": time(), "last_count": dask_scheduler.monitor.count}


async def _page(dask_scheduler: Scheduler, start: float, last_count: int) -> str:
    from bokeh.io.state import curstate

    # Dask points Bokeh's output at a file, and a local scheduler shares Bokeh with the notebook.
    before = dict(vars(curstate()))
    try:
        return await dask_scheduler.performance_report(start, last_count, _NO_CODE, "inline")
    finally:
        vars(curstate()).update(before)
