"""Dask's performance report, as one page that opens offline."""

import os
import re
from pathlib import Path

from distributed import Client

from sae_dist.cluster import compat
from sae_dist.cluster.progress import say
from sae_dist.errors import InputError, Notes
from sae_dist.storage.obstacles import folder_obstacle, is_name_allowed, is_replaceable

_TITLE = b"<title>Dask Performance Report</title>"
_ICON_FROM_THE_WEB = re.compile(r'<link rel="shortcut icon"[^>]*>')


class PerformanceReport:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        if "://" in os.fspath(path):
            raise InputError("The performance report must go to a local file, not to a URL.")
        self._path = Path(path).expanduser().absolute()
        self._start: tuple[float, int] | None = None
        if obstacle := self._obstacle():
            raise InputError(
                f"Cannot write the performance report to {path}: {obstacle}. Choose another name."
            )

    def start(self, client: Client) -> None:
        client.get_task_stream(start=0, stop=0)  # the scheduler keeps none until it is asked
        self._start = client.run_on_scheduler(compat.report_start)

    def save(self, client: Client | None) -> None:
        """The estimates matter more, so a failure is only a warning."""
        if client is None:
            obstacle: str | None = "the run needed no cluster"
        elif not (obstacle := self._obstacle()):
            try:
                page = client.run_on_scheduler(compat.report_page, self._start)
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self._path.write_text(_ICON_FROM_THE_WEB.sub("", page, count=1), encoding="utf-8")
            except Exception as error:
                obstacle = str(error).rstrip(".")
        if obstacle:
            Notes().warn(
                "No performance report was written to {path}: {obstacle}.",
                path=self._path,
                obstacle=obstacle,
            )
        else:
            say(f"Dask performance report: {self._path}")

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
