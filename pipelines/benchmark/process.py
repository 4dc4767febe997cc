"""What a piece of work costs: a whole process with its children, or a call in this one."""

import contextlib
import math
import os
import resource
import shlex
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import psutil

_SAMPLE_SECONDS = 0.1  # more often, and the watching would slow a run that fills every core
_SAMPLES_BETWEEN_SEARCHES = 5  # for child processes, which is slow


class ProcessError(Exception):
    """A measured process failed, or passed its memory cap."""


@dataclass(frozen=True)
class Cost:
    cpu: float  # seconds, user and system
    wall: float
    gigabytes: float  # the peak of the resident memory of all processes together


def measure(
    command: Sequence[object],
    environment: Mapping[str, str] | None = None,
    most_gigabytes: float = math.inf,
) -> Cost:
    # Memory is sampled, as the system's own peak is of one process and includes its parent's.
    words = list(map(str, command))
    cpu, start, peak = _children_cpu(), time.perf_counter(), 0.0
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        variables = {**os.environ, **(environment or {})}
        child = subprocess.Popen(words, stdout=log, stderr=log, env=variables)
        family, samples = [psutil.Process(child.pid)], 0
        try:
            while child.poll() is None:
                if samples % _SAMPLES_BETWEEN_SEARCHES == 0:
                    family[1:] = family[0].children(recursive=True)
                samples += 1
                peak = max(peak, sum(map(_gigabytes, family)))
                if peak > most_gigabytes:
                    raise ProcessError(f"it passed the memory cap of {most_gigabytes:g} GB")
                with contextlib.suppress(subprocess.TimeoutExpired):
                    child.wait(_SAMPLE_SECONDS)
        except BaseException:
            for member in family:
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
            child.wait()
            raise
        if child.returncode:
            log.seek(0)
            last = log.read().strip().rpartition("\n")[2]
            raise ProcessError(
                f"`{shlex.join(words)}` ended with status {child.returncode}: {last}"
            )
    return Cost(_children_cpu() - cpu, time.perf_counter() - start, peak)


def cpu_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least CPU time of several calls."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def _children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _gigabytes(process: psutil.Process) -> float:
    try:
        return float(process.memory_info().rss / 1e9)
    except psutil.NoSuchProcess:
        return 0.0
