"""A run that goes on in a thread of its own, while a notebook does other things."""

import atexit
import contextvars
import ctypes
import html
import os
import sys
import threading
import time
import traceback
from collections.abc import Mapping
from concurrent.futures import CancelledError
from typing import Any

import pandas as pd

from sae_dist.cluster import Cluster
from sae_dist.cluster.progress import Progress, new_bar
from sae_dist.errors import plural
from sae_dist.inputs.files.finding import absolute_url
from sae_dist.job import Job, check_runnable
from sae_dist.job.keys import PATH
from sae_dist.results.result import Result
from sae_dist.support.console import printable
from sae_dist.support.stopping import Cancelled
from sae_dist.workflow.destination import run_to_folder

_REDRAW_SECONDS, _RETRY_SECONDS = 0.5, 0.02


# These only compute. Elsewhere a thread may hold a lock, or be halfway through writing a folder.
_OUR_ARITHMETIC = tuple(
    f"sae_dist.{name}."
    for name in (
        *("census.spills", "derived", "disclosure", "engine", "figures", "inputs", "methods"),
        *("models", "results.maps", "results.report", "workflow.review"),
    )
)
_LIBRARIES = ("formulaic.", "matplotlib.", "numpy.", "pandas.", "pyarrow.", "scipy.", "shapely.")


def _interrupt_if_computing(thread: threading.Thread) -> bool:
    """Ctrl-C for another thread, unless it is doing anything but arithmetic just now."""
    frame = sys._current_frames().get(thread.ident or 0)
    stack = traceback.walk_stack(frame) if frame else ()
    modules = [f"{each.f_globals.get('__name__')}." for each, _ in stack]
    caller = next((name for name in modules if not name.startswith(_LIBRARIES)), "")
    if not caller.startswith(_OUR_ARITHMETIC) or any("importlib" in name for name in modules):
        return False
    raise_in = ctypes.pythonapi.PyThreadState_SetAsyncExc
    return raise_in(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(Cancelled)) == 1


class Run:
    """A job that `submit` started. Printing it shows how far it has come."""

    def __init__(
        self,
        job: Job,
        cluster: Cluster,
        out: str | os.PathLike[str] | None,
        report: bool,
        checkpoints: bool,
    ) -> None:
        check_runnable(job)
        job = Job(**_pinned({key: getattr(job, key) for key in job.model_fields_set}))
        self._cluster, self._ended = cluster, threading.Event()
        self._outcome: Result | BaseException | None = None
        self._interrupted = False
        self._start, self._seconds = time.monotonic(), 0.0
        self._thread = threading.Thread(
            target=contextvars.copy_context().run,
            args=(self._work, job, None if out is None else absolute_url(out), report, checkpoints),
            name="sae-dist-run",
            daemon=True,
        )
        atexit.register(self._cancel_at_exit)
        self._thread.start()

    @property
    def status(self) -> str:
        """One of "running", "finished", "failed" and "cancelled"."""
        if not self.done():
            return "running"
        if isinstance(self._outcome, Result):
            return "finished"
        return "cancelled" if self._outcome is None else "failed"

    @property
    def progress(self) -> Progress:
        """The `stage`, and how many of its tasks are `done` out of the `total`."""
        return self._cluster.progress

    @property
    def warnings(self) -> list[str]:
        """What the run has warned of so far."""
        if isinstance(self._outcome, Result):
            return self._outcome.warnings
        return list(map(str, self._cluster.warnings))

    def done(self) -> bool:
        """Whether the run has ended, in any way."""
        return self._ended.is_set()

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the result, or raise what stopped the run.

        After `timeout` seconds this raises `TimeoutError`, and the run goes on.
        """
        if not self._ended.wait(timeout):
            raise TimeoutError(f"The run is not done after {timeout:g} s. {self._position()}.")
        if self._outcome is None:
            raise CancelledError("The run was cancelled. Submit it again to go on.")
        if isinstance(self._outcome, BaseException):
            raise self._outcome
        return self._outcome

    def cancel(self) -> bool:
        """Stop the run, and wait until it has stopped. False if it finished or failed first.

        Its checkpoints stay, so the same job with the same `out` resumes from them.
        """
        self._cluster.cancelled = True
        while not self._ended.wait(_RETRY_SECONDS):
            # A graph notices by itself, but the driver may be in a long fit.
            self._interrupted = self._interrupted or _interrupt_if_computing(self._thread)
        return self.status == "cancelled"

    def watch(self) -> None:
        """Show a live bar until the run ends. Interrupting this leaves the run going."""
        shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
        try:
            if hasattr(shell, "kernel"):
                self._watch_in_notebook()
            else:
                self._watch_in_terminal()
        except KeyboardInterrupt:
            print("The run goes on. Its cancel() stops it.", file=sys.stderr)

    def __repr__(self) -> str:
        return printable("\n".join([self._headline(), *self._remarks()]))

    def _repr_html_(self) -> str:
        _, done, total = self.progress
        done, total = (1, 1) if self.status == "finished" else (done, total)
        # With no value, a bar moves to and fro.
        filled = f' value="{done}" max="{total or 1}"' if total or self.done() else ""
        remarks = "".join(f"<p>{html.escape(text)}</p>" for text in self._remarks())
        return f"<p><progress{filled}></progress> {html.escape(self._headline())}</p>{remarks}"

    def _work(self, job: Job, out: str | None, report: bool, checkpoints: bool) -> None:
        try:
            with self._cluster as cluster:
                self._outcome = run_to_folder(job, cluster, out, report, checkpoints)
        except BaseException as error:
            if not self._cluster.cancelled:
                self._outcome = error
        finally:
            self._seconds = time.monotonic() - self._start
            atexit.unregister(self._cancel_at_exit)
            self._ended.set()

    def _cancel_at_exit(self) -> None:
        if self.cancel():
            print("A submitted run was cancelled, because Python is exiting.", file=sys.stderr)

    def _watch_in_notebook(self) -> None:
        from IPython.display import display

        shown = display(self, display_id=True)
        while not self._ended.wait(_REDRAW_SECONDS):
            shown.update(self)
        shown.update(self)

    def _watch_in_terminal(self) -> None:
        while not self.done():
            stage, _, total = self.progress
            with new_bar(stage, total, delay=0) as bar:
                while not self._ended.wait(_REDRAW_SECONDS):
                    now = self.progress
                    if (now.stage, now.total) != (stage, total):
                        break
                    bar.update(now.done - bar.n)
        print(self, file=sys.stderr)

    def _headline(self) -> str:
        status = self.status
        seconds = time.monotonic() - self._start if status == "running" else self._seconds
        clock = "{}:{:02}".format(*divmod(round(seconds), 60))
        if isinstance(self._outcome, Result) and status == "finished":
            return f"Finished in {clock}, with {plural(len(self._outcome.table), 'estimate')}"
        lead = "Running for" if status == "running" else f"{status.capitalize()} after"
        return f"{lead} {clock}. {self._position()}"

    def _position(self) -> str:
        stage, done, total = self.progress
        return f"{stage}: {done:,} of {plural(total, 'task')}" if total else stage

    def _remarks(self) -> list[str]:
        remarks = [f"Warning: {text}" for text in self.warnings]
        if isinstance(self._outcome, BaseException):
            remarks.insert(0, f"{type(self._outcome).__name__}: {self._outcome}")
        return remarks


def _pinned(keys: Mapping[str, Any]) -> dict[str, Any]:
    """A job's keys, safe from the notebook's later edits of a table or changes of folder."""
    return {key: _pin(value, key) for key, value in keys.items()}


def _pin(value: Any, key: str) -> Any:
    if isinstance(value, list):
        return [_pin(item, key) for item in value]
    if isinstance(value, pd.DataFrame):
        return value.copy(deep=False)  # pandas copies the data only once either is written to
    if key == "method" and isinstance(value, Mapping):
        return _pinned(value)
    is_path = key in Job.model_fields and PATH in Job.model_fields[key].metadata
    return absolute_url(value) if is_path and isinstance(value, str) else value
