"""Worker processes on this machine, as the driver sees them. `host.py` is their parent."""

import contextlib
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from typing import Self

from distributed import Client

from sae_dist.cluster import compat
from sae_dist.cluster.progress import say

_ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class Processes:
    """Entering starts their imports, which then overlap the driver's own imports and its fit.

    They live while our end of a pipe is open, so they end with the driver however it ends.
    """

    def __init__(self, count: int, threads: int | None, modules: Sequence[str] = ()) -> None:
        self._count, self._modules = count, modules
        self._threads = threads or max(1, compat.cpu_count() // count)
        self._host: subprocess.Popen[bytes] | None = None
        self._has_workers = False

    def __enter__(self) -> Self:
        if self._host is None:
            paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
            arguments = [str(self._count), str(self._threads), *self._modules]
            self._host = subprocess.Popen(
                [sys.executable, "-P", "-m", "sae_dist.cluster.host", *arguments],
                stdin=subprocess.PIPE,
                bufsize=0,
                # Ctrl-C is the driver's to handle. Each system ignores the other's way to say so.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
                # One hash seed for all, as Dask's own nanny gives its workers.
                env={"PYTHONHASHSEED": "6640"} | os.environ | _ONE_THREAD | {"PYTHONPATH": paths},
            )
        return self

    def __exit__(self, *exception: object) -> None:
        host, self._host = self._host, None
        if host and host.stdin:
            if not self._has_workers:
                host.kill()  # it may still be importing
            host.stdin.close()
            host.wait()
        self._has_workers = False

    def join(self, client: Client, waiting: Callable[[], None]) -> None:
        """Send the workers to the client's scheduler, and return once all are there."""
        host = self._host
        assert host
        assert host.stdin
        self._has_workers = True
        with contextlib.suppress(OSError):  # a broken pipe, which on Windows is EINVAL
            host.stdin.write(f"{client.scheduler_info()['address']}\n".encode())
        while len(client.nthreads()) < self._count:
            if host.poll() is not None:
                raise RuntimeError("The worker processes failed to start.")
            waiting()
            time.sleep(0.02)

        def close_if_lost() -> None:
            host.wait()
            if self._host is host:  # no worker will come, and the run would wait for ever
                say("The worker processes were lost.")
                client.close()

        threading.Thread(target=close_if_lost, name="sae-dist-host", daemon=True).start()
