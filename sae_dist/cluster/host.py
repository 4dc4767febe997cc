"""The parent of the local worker processes: `python -m sae_dist.cluster.host N THREADS MODULE...`

It imports the modules once, reads the scheduler's address from standard input, and forks the
workers. It replaces any that is killed, and ends them all when standard input closes.
"""

import asyncio
import gc
import importlib
import logging
import multiprocessing
import os
import sys
import tempfile
import threading
from multiprocessing.connection import wait
from typing import Any

import dask
from distributed import Worker

from sae_dist.cluster.connection import LOOPBACK, QUIET_WORKER

# Elsewhere a fork is unsafe or absent, and each worker imports for itself.
_CONTEXT: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")


def main(count: int, threads: int, modules: list[str]) -> None:
    gc.disable()
    for module in modules:
        importlib.import_module(module)
    gc.freeze()  # so that collections neither search nor copy what the workers share
    gc.enable()
    if address := sys.stdin.readline().strip():
        with tempfile.TemporaryDirectory(prefix="sae-dist-workers-") as folder:
            _supervise(count, (address, threads, folder))


def _supervise(count: int, arguments: tuple[str, int, str]) -> None:
    def start() -> Any:
        worker = _CONTEXT.Process(target=_work, args=arguments)
        worker.start()
        return worker

    workers = [start() for _ in range(count)]
    driver_gone, tell = _CONTEXT.Pipe(duplex=False)
    threading.Thread(target=lambda: tell.send(os.read(0, 1)), daemon=True).start()
    try:
        while driver_gone not in wait([driver_gone, *(worker.sentinel for worker in workers)]):
            if any(worker.exitcode == 1 for worker in workers):
                return  # an error of Python's, which a new worker would meet again
            workers = [worker if worker.is_alive() else start() for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
        for worker in workers:
            worker.join()


def _work(address: str, threads: int, folder: str) -> None:
    async def serve() -> None:
        async with Worker(
            address,
            nthreads=threads,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            local_directory=folder,
            memory_limit=0,
        ) as worker:
            await worker.finished()

    threading.Thread(target=_end_with_parent, daemon=True).start()
    logging.disable(logging.ERROR)  # the driver reports a task's error
    with dask.config.set(QUIET_WORKER):
        asyncio.run(serve())


def _end_with_parent() -> None:
    _CONTEXT.parent_process().join()
    os._exit(0)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
    os._exit(0)  # the driver is waiting, and nothing is left to tidy
