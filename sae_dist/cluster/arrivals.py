"""Wait for a cluster's results, without ever blocking on a scheduler that may hang."""

import concurrent.futures
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from distributed import Client, Future, as_completed

from sae_dist.cluster import compat
from sae_dist.cluster.failures import TaskError

_WAKE_SECONDS = 0.2  # how soon a cancelled run notices
_SILENCE_SECONDS = 5.0  # the scheduler is asked for its workers only after so long with no result
_MOST_AT_ONCE = 64  # results: a driver that falls behind must not fetch them all


def arrivals(
    client: Client,
    futures: Sequence[Future],
    check: Callable[[], None],
    on_workers: Callable[[bool], None],
) -> Iterator[tuple[Any, Any]]:
    """Each future's key and value, as it arrives. The cluster then forgets it.

    `check` may raise to end the wait. `on_workers` hears whether the cluster has any.
    """
    completed = as_completed(futures, loop=client.loop, raise_errors=False)
    asking = None
    try:
        while not completed.is_empty():
            fetch, asked = in_thread(lambda: _next_batch(client, completed)), time.monotonic()
            check()
            while not concurrent.futures.wait([fetch], _WAKE_SECONDS).done:
                check()
                if compat.is_lost(client):
                    raise ConnectionError
                if time.monotonic() - asked > _SILENCE_SECONDS and (not asking or asking.done()):
                    asking = in_thread(lambda: on_workers(bool(client.nthreads())))
                    asked = time.monotonic()
            batch = fetch.result()
            while batch:
                future, value = batch.pop()
                future.release()
                yield future.key, value
    finally:
        completed.clear()  # which ends a thread that still waits
        for future in futures:
            future.release()


def in_thread(call: Callable[[], Any]) -> concurrent.futures.Future[Any]:
    """Unlike a pool's thread, one that hangs does not keep the program from ending."""
    outcome = concurrent.futures.Future[Any]()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome


def _next_batch(client: Client, completed: as_completed) -> list[tuple[Future, Any]]:
    batch = [next(completed)]
    while completed.has_ready() and len(batch) < _MOST_AT_ONCE:
        batch.append(next(completed))
    try:
        values = client.gather(batch)
    except Exception:
        failed = next((future for future in batch if future.status == "error"), None)
        if failed is None:
            raise
        raise TaskError(client.run_on_scheduler(compat.blamed, failed.key)) from failed.exception()
    return list(zip(batch, values, strict=True))[::-1]
