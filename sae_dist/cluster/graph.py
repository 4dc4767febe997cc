"""A Dask graph under construction."""

import uuid
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from dask.task_spec import DataNode, Task, TaskRef

from sae_dist.cluster.allocator import reuse_freed_memory

Nodes = dict[Any, Any]  # by key


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    reuse_freed_memory()
    return function(*arguments)


class Graph:
    """Tasks with names that the dashboard can show, and keys that no other run shares."""

    def __init__(self) -> None:
        self.nodes: Nodes = {}
        self.about: dict[Any, str] = {}  # by key: what a task reads, for an error to name
        self._token = uuid.uuid4().hex
        self._counts: Counter[str] = Counter()

    def task(
        self, name: str, function: Callable[..., Any], *arguments: Any, about: str = ""
    ) -> TaskRef:
        key = self._key(name)
        if about:
            self.about[key] = about
        self.nodes[key] = Task(key, _call, function, *arguments)
        return TaskRef(key)

    def data(self, name: str, value: Any) -> TaskRef:
        """A value that many tasks share. Unlike scattered data, it survives a worker's death."""
        key = self._key(name)
        self.nodes[key] = DataNode(key, value)
        return TaskRef(key)

    def _key(self, name: str) -> tuple[str, int]:
        self._counts[name] += 1
        return f"{name}-{self._token}", self._counts[name] - 1


def take_needed(nodes: Nodes, outputs: Iterable[Any]) -> Nodes:
    """Take the outputs out of `nodes`, with all that they depend on and that is still there."""
    taken, keys = {}, list(outputs)
    while keys:
        if (key := keys.pop()) in nodes:
            taken[key] = nodes.pop(key)
            keys += taken[key].dependencies
    return taken
