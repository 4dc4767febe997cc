"""Wait for a cluster's results, without ever blocking on a scheduler that may hang."""

import asyncio
import concurrent.futures
import time
from collections import deque
from collections.abc import Callable, Coroutine, Iterator, Sequence
from typing import Any, cast

from distributed import Client, Future, Scheduler, as_completed
from distributed.comm import CommClosedError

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
    try:
        completed = as_completed(futures, loop=client.loop, raise_errors=False)
        ready, left = deque[Future](), len(futures)
        while left:
            batch = _wait(client, _next_batch(client, completed, ready), check, on_workers)
            left -= len(batch)
            while batch:
                future, value = batch.pop()
                future.release()
                yield future.key, value
    finally:
        for future in futures:
            future.release()


def event_loop(client: Client) -> asyncio.AbstractEventLoop:
    return cast(Any, client.loop).asyncio_loop


async def _next_batch(
    client: Client, completed: as_completed, ready: deque[Future]
) -> list[tuple[Future, Any]]:
    if not ready:
        ready.append(await anext(completed))
    ready.extend(completed.next_batch(block=False))
    batch = [ready.popleft() for _ in range(min(len(ready), _MOST_AT_ONCE))]
    try:
        values = await client.gather(batch, asynchronous=True)
    except Exception:
        failed = next((future for future in batch if future.status == "error"), None)
        if failed is None:
            raise
        error = await failed.exception(asynchronous=True)
        raise TaskError(await client.run_on_scheduler(_blamed, failed.key)) from error
    return list(zip(batch, values, strict=True))[::-1]


def _blamed(key: Any, dask_scheduler: Scheduler) -> Any:
    """The task whose own error this one has inherited."""
    blamed = getattr(dask_scheduler.tasks.get(key), "exception_blame", None)
    return blamed.key if blamed else key


async def _ask_for_workers(client: Client, on_workers: Callable[[bool], None]) -> None:
    assert client.scheduler
    on_workers((await client.scheduler.identity(n_workers=0))["n_workers"] > 0)


def _wait(
    client: Client,
    coroutine: Coroutine[Any, Any, Any],
    check: Callable[[], None],
    on_workers: Callable[[bool], None],
) -> Any:
    loop = event_loop(client)
    work, asked = asyncio.run_coroutine_threadsafe(coroutine, loop), time.monotonic()
    try:
        while True:
            check()
            if concurrent.futures.wait([work], _WAKE_SECONDS).done:
                return work.result()
            if client.status != "running":
                raise CommClosedError
            if time.monotonic() - asked > _SILENCE_SECONDS:
                asyncio.run_coroutine_threadsafe(_ask_for_workers(client, on_workers), loop)
                asked = time.monotonic()
    finally:
        if not loop.is_closed():
            work.cancel()
