"""Run a graph in the calling thread. Dask's own way hands back nothing until the end."""

from collections import Counter
from collections.abc import Callable, Collection, Generator, Mapping
from typing import Any

from dask.order import order


def run_in_place(
    nodes: Mapping[Any, Any], outputs: Collection[Any], check: Callable[[], None]
) -> Generator[tuple[Any, Any]]:
    """Each output's key and value, as it is made. `check` is called before each task."""
    needed, keys = {}, list(outputs)
    while keys:
        if (key := keys.pop()) not in needed:
            needed[key] = nodes[key]
            keys += nodes[key].dependencies
    readers = Counter(key for node in needed.values() for key in node.dependencies)
    values: dict[Any, Any] = {}
    for key in sorted(needed, key=order(needed).__getitem__):
        check()
        values[key] = needed[key](values)
        if key in outputs:
            yield key, values[key]
        readers.subtract(needed[key].dependencies)
        for each in (key, *needed[key].dependencies):
            if not readers[each]:
                del values[each]
