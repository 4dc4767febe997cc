"""The parent of the local worker processes: `python -m sae_dist.cluster.host N THREADS MODULE...`

It imports the modules once, reads the scheduler's address from standard input, and forks the
workers. It replaces any that is killed, and ends them all when standard input closes.
"""

import asyncio
import gc
import importlib
import io
import logging
import multiprocessing
import os
import sys
import tempfile
import threading
from typing import Any

import dask
from distributed import Worker

from sae_dist.cluster.connection import LOOPBACK, QUIET_WORKER

# Elsewhere a fork is unsafe or absent, and each worker imports for itself.
_CONTEXT: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
_SECONDS_BETWEEN_LOOKS = 0.1


def main(count: int, threads: int, modules: list[str]) -> None:
    driver = _take_standard_input()
    gc.disable()
    for module in modules if _CONTEXT.get_start_method() == "fork" else ():
        importlib.import_module(module)
    gc.freeze()  # so that collections neither search nor copy what the workers share
    gc.enable()
    if address := driver.readline().decode().strip():
        with tempfile.TemporaryDirectory(
            prefix="sae-dist-workers-", ignore_cleanup_errors=True
        ) as folder:
            _supervise(count, (address, threads, folder), driver)


def _take_standard_input() -> io.FileIO:
    """The driver's pipe, which the workers then do not get as their own standard input.

    On Windows, a Python that starts with a pipe hangs while another process waits on that pipe.
    """
    driver = io.FileIO(os.dup(0))
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    return driver


def _supervise(count: int, arguments: tuple[str, int, str], driver: io.FileIO) -> None:
    def start() -> Any:
        worker = _CONTEXT.Process(target=_work, args=arguments)
        worker.start()
        return worker

    waiting_for_driver = threading.Thread(target=driver.read, args=(1,), daemon=True)
    workers = [start() for _ in range(count)]
    waiting_for_driver.start()
    try:
        # In turns, as Windows cannot wait for more than 63 things at once.
        while waiting_for_driver.is_alive():
            if any(worker.exitcode == 1 for worker in workers):
                return  # an error of Python's, which a new worker would meet again
            workers = [worker if worker.exitcode in (None, 1) else start() for worker in workers]
            waiting_for_driver.join(_SECONDS_BETWEEN_LOOKS)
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
