"""How far a run has come, and the bar that shows it."""

import importlib.util
import sys
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from dask.task_spec import Task

from sae_dist.cluster.graph import take_needed


class Progress(NamedTuple):
    stage: str
    done: int = 0  # tasks of this stage
    total: int = 0  # 0 while the driver works alone


class TaskCount:
    """Counts a graph's finished tasks without asking the scheduler: an output that has arrived
    shows that all the tasks behind it are done."""

    def __init__(self, nodes: Mapping[Any, Any], outputs: Iterable[Any]) -> None:
        self._left, self.done = take_needed(dict(nodes), outputs), 0
        self.total = count_tasks(self._left)

    def arrived(self, output: Any) -> None:
        self.done += count_tasks(take_needed(self._left, [output]))


def count_tasks(nodes: Mapping[Any, Any]) -> int:
    return sum(isinstance(node, Task) for node in nodes.values())


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def new_bar(title: str, total: int, delay: float = 1) -> Any:
    # In a notebook that lacks ipywidgets, `tqdm.auto` warns as it is imported.
    in_notebook = "ipykernel" in sys.modules
    if in_notebook and importlib.util.find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    if sys.stderr is None:  # a windowed program on Windows has no console
        return tqdm(total=total, disable=True)
    # In a log file a bar would be noise, unless the work is long.
    pause = 0.2 if in_notebook or sys.stderr.isatty() else 5
    return tqdm(total=total, desc=title, unit="task", delay=delay, mininterval=pause)
