"""Say plainly why a graph's results will never come."""

from concurrent.futures import CancelledError
from typing import Any

from distributed import Client, KilledWorker

from sae_dist.cluster import compat
from sae_dist.cluster.graph import Graph
from sae_dist.errors import InputError
from sae_dist.support.stopping import ClusterError

_RESUME = "Run the same command again: with an output folder, it resumes from its checkpoints."
_MEMORY = (
    "give each worker more, or fewer threads, or ingest the census with a lower `partition_rows`."
)


class TaskError(Exception):
    """Carries a task's own error, as its cause, with the task's key."""

    def __init__(self, key: Any) -> None:
        self.key = key


def explained(error: Exception, graph: Graph, title: str, client: Client) -> BaseException:
    """What to raise in place of an error that ended the wait for a graph."""
    if isinstance(error, TaskError) and error.__cause__:
        about = _nearest_about(graph, error.key)
        return _of_task(error.__cause__, f"a task on {about}" if about else "a task", title)
    if compat.is_lost(client, error):
        return ClusterError(
            "The connection to the Dask scheduler was lost. Its job may have reached a time limit, "
            f"or the cluster was closed. Start the cluster again. {_RESUME}"
        )
    if isinstance(error, CancelledError):
        return ClusterError(
            "The Dask scheduler dropped this run's tasks: someone restarted the cluster, or "
            f"cancelled them. {_RESUME}"
        )
    return error


def _of_task(error: BaseException, task: str, title: str) -> BaseException:
    if isinstance(error, KilledWorker):
        count, last = compat.deaths(error)
        return ClusterError(
            f"{title}: {count} workers in turn died while running {task}. "
            f"The last was {last}, and its log may say why. Most often the "
            f"cause is memory: {_MEMORY} {_RESUME}"
        )
    if isinstance(error, MemoryError):
        return ClusterError(f"{title}: {task} ran out of memory. To mend that, {_MEMORY} {_RESUME}")
    if isinstance(error, InputError):
        return error
    if isinstance(error, OSError):
        return ClusterError(
            f"{title}: {task} failed with {type(error).__name__}: {str(error).rstrip('.')}. "
            f"Check the workers' disks and network. {_RESUME}"
        )
    error.add_note(f"{title}: this came from {task}.")  # a bug, here or in the user's own indicator
    return error


def _nearest_about(graph: Graph, key: Any) -> str | None:
    """What the task reads, or else the tasks that feed it, if they all read the same."""
    keys, seen, found = [key], set(), set()
    while keys:
        if (key := keys.pop()) in graph.about:
            found.add(graph.about[key])
        elif key in graph.nodes and key not in seen:
            seen.add(key)
            keys += graph.nodes[key].dependencies
    return found.pop() if len(found) == 1 else None
