"""A Dask graph under construction."""

import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from dask.task_spec import DataNode, Task, TaskRef

from sae_dist.cluster.allocator import reuse_freed_memory


class _Call:
    """A function with its plain arguments, which Dask would otherwise search and hash."""

    def __init__(self, key: Any, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
        self._key, self._function = key, function
        self._open = [place for place, each in enumerate(arguments) if isinstance(each, TaskRef)]
        self._arguments = [None if isinstance(each, TaskRef) else each for each in arguments]

    def __call__(self, *inputs: Any) -> Any:
        reuse_freed_memory()
        arguments = list(self._arguments)
        for place, value in zip(self._open, inputs, strict=True):
            arguments[place] = value
        return self._function(*arguments)

    def __dask_tokenize__(self) -> Any:
        return self._key


class Graph:
    """Tasks with names that the dashboard can show, and keys that no other run shares."""

    def __init__(self) -> None:
        self.nodes: dict[Any, Any] = {}
        self.about: dict[Any, str] = {}  # by key: what a task reads, for an error to name
        self._token = uuid.uuid4().hex
        self._counts: Counter[str] = Counter()

    def task(
        self, name: str, function: Callable[..., Any], *arguments: Any, about: str = ""
    ) -> TaskRef:
        key = self._key(name)
        if about:
            self.about[key] = about
        inputs = [argument for argument in arguments if isinstance(argument, TaskRef)]
        self.nodes[key] = Task(key, _Call(key, function, arguments), *inputs)
        return TaskRef(key)

    def data(self, name: str, value: Any) -> TaskRef:
        """A value that many tasks share. Unlike scattered data, it survives a worker's death."""
        key = self._key(name)
        self.nodes[key] = DataNode(key, value)
        return TaskRef(key)

    def _key(self, name: str) -> tuple[str, int]:
        self._counts[name] += 1
        return f"{name}-{self._token}", self._counts[name] - 1
