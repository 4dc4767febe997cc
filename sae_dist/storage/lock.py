"""One writer at a time in a folder, on any file system, and never a lock that stays stuck.

A writer puts a claim in the folder, and holds the lock if it then sees no other. It renews the
claim while it works. A claim that is not renewed is a dead writer's, and is removed. On one
machine's disk the kernel says so at once, since each writer also locks its claim.
"""

import contextlib
import hashlib
import os
import platform
import random
import re
import sys
import threading
import time
import uuid
from collections.abc import Iterator

import locket

from sae_dist.storage.access import StorageError, reaching
from sae_dist.storage.location import Folder

LEASE_SECONDS = 30.0
CLAIM = re.compile(r"\.lock-[0-9a-f]{8}-[0-9a-f]{32}")
_THIS_MACHINE = f".lock-{hashlib.sha256(platform.node().encode()).hexdigest()[:8]}-"


class Claim:
    def __init__(self, folder: Folder) -> None:
        self._folder, self.name = folder, _THIS_MACHINE + uuid.uuid4().hex
        self._lost, self._ended = False, threading.Event()

    def confirm(self) -> None:
        """Call this before each step that would harm the work of a later writer."""
        if self._lost or not self._folder.exists(self.name):
            raise StorageError(
                f"Cannot write to {self._folder}: this run stalled, and another took the folder "
                "over. Run it again."
            )

    @contextlib.contextmanager
    def staked(self) -> Iterator[None]:
        with contextlib.ExitStack() as undo:
            undo.callback(self._withdraw)
            if path := self._folder.local:
                with reaching(str(path), "write to"):
                    path.mkdir(parents=True, exist_ok=True)
                    (path / self.name).touch()
                with contextlib.suppress(OSError):  # some network disks have no locks
                    undo.enter_context(locket.lock_file(str(path / self.name)))
            else:
                self._renew()
            renewing = threading.Thread(target=self._keep_renewing, daemon=True)
            renewing.start()
            undo.callback(renewing.join)
            undo.callback(self._ended.set)
            yield

    def _withdraw(self) -> None:
        with contextlib.suppress(OSError):  # it then lapses
            self._folder.remove(self.name)

    def _renew(self) -> None:
        if self._folder.local:
            os.utime(self._folder.local / self.name)
        else:
            self._folder.write(self.name, uuid.uuid4().bytes)

    def _keep_renewing(self) -> None:
        while not self._lost and not self._ended.wait(LEASE_SECONDS / 10):
            with contextlib.suppress(OSError):
                self._lost = not self._folder.exists(self.name)
                if not self._lost:
                    self._renew()


@contextlib.contextmanager
def locked(folder: Folder) -> Iterator[Claim]:
    first_seen: dict[tuple[str, object], float] = {}
    pause, told = 0.02, False
    while True:
        claim = Claim(folder)
        with claim.staked():
            claims = set(filter(CLAIM.fullmatch, folder.names()))
            if claims == {claim.name}:
                yield claim
                return
            for other in claims - {claim.name}:
                since = first_seen.setdefault((other, _renewal(folder, other)), time.monotonic())
                if time.monotonic() - since > LEASE_SECONDS or _has_died_here(folder, other):
                    folder.remove(other)
        if pause > 1 and not told:
            print(f"Waiting for another run that is writing to {folder}", file=sys.stderr)
            told = True
        time.sleep(random.SystemRandom().uniform(0, pause))  # or rivals would collide again
        pause = min(2 * pause, 2)


def _renewal(folder: Folder, name: str) -> object:
    """Something that changes with each renewal. Machines' clocks are never compared."""
    try:
        if not folder.local:
            return folder.read(name)
        with open(folder.local / name, "rb") as claim:  # opening gets past NFS's cache
            return os.fstat(claim.fileno()).st_mtime_ns
    except (FileNotFoundError, PermissionError):
        return None


def _has_died_here(folder: Folder, name: str) -> bool:
    if not folder.local or not name.startswith(_THIS_MACHINE):
        return False
    try:
        with locket.lock_file(str(folder.local / name), timeout=0):
            return True
    except (locket.LockError, OSError):
        return False
