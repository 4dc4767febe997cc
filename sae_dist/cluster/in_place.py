"""Run a graph in the calling thread. Dask's own way hands back nothing until the end."""

from collections import Counter
from collections.abc import Callable, Collection, Generator, Mapping
from typing import Any

from sae_dist.cluster import compat
from sae_dist.cluster.graph import take_needed


def run_in_place(
    nodes: Mapping[Any, Any], outputs: Collection[Any], check: Callable[[], None]
) -> Generator[tuple[Any, Any]]:
    """Each output's key and value, as it is made. `check` is called before each task."""
    needed = take_needed(dict(nodes), outputs)
    readers = Counter(key for node in needed.values() for key in node.dependencies)
    values: dict[Any, Any] = {}
    for key in compat.thrifty_order({key: nodes[key] for key in nodes if key in needed}):
        check()
        values[key] = needed[key](values)
        if key in outputs:
            yield key, values[key]
        readers.subtract(needed[key].dependencies)
        for each in (key, *needed[key].dependencies):
            if not readers[each]:
                del values[each]
