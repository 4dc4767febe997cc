"""Claims on a folder, on any file system, and never one that stays stuck.

A run puts a claim in the folder, and renews it while it works. A claim that is not renewed is a
dead run's, and is removed. On one machine's disk the kernel says so at once, since each run also
locks its claim. A writer holds the folder's lock if it sees no other writer's claim. A user's claim
shuts nobody out, and only says what must not be removed.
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
from collections.abc import Iterable, Iterator

import locket

from sae_dist.storage.access import StorageError, reaching
from sae_dist.storage.location import Folder

LEASE_SECONDS = 30.0
CLAIM = re.compile(r"\.(?:lock|use-([\w-]+))-[0-9a-f]{8}-[0-9a-f]{32}")
_THIS_MACHINE = hashlib.sha256(platform.node().encode()).hexdigest()[:8]


class Claim:
    """A writer's, or that of a run which uses something in the folder."""

    def __init__(self, folder: Folder, uses: str | None = None) -> None:
        kind = f"use-{uses}" if uses else "lock"
        self._folder, self.name = folder, f".{kind}-{_THIS_MACHINE}-{uuid.uuid4().hex}"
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
                # Until it is locked, another run may take it for a dead one's and remove it.
                while not self._folder.exists(self.name):
                    with reaching(str(path), "write to"):
                        path.mkdir(parents=True, exist_ok=True)
                        (path / self.name).touch()
                    held = undo.enter_context(contextlib.ExitStack())
                    with contextlib.suppress(OSError):  # some network disks have no locks
                        held.enter_context(locket.lock_file(str(path / self.name)))
                    if not self._folder.exists(self.name):
                        held.close()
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


class Watch:
    """Tells live claims from dead ones, which it removes. Machines' clocks are never compared."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._seen: dict[str, tuple[object, float]] = {}

    def look(self, names: Iterable[str]) -> dict[str, bool | None]:
        """Whether each of the claims among `names` is alive. None where it is too soon to say."""
        return {name: self._is_alive(name) for name in names if CLAIM.fullmatch(name)}

    def living(self, names: Iterable[str]) -> list[str]:
        """Waits until each claim has been renewed, or has lapsed."""
        found = self.look(names)
        while unsure := [name for name, alive in found.items() if alive is None]:
            time.sleep(min(0.5, LEASE_SECONDS / 20))
            found |= self.look(unsure)
        return [name for name, alive in found.items() if alive]

    def _is_alive(self, name: str) -> bool | None:
        # Asking the kernel touches the file, so on a disk without locks it is asked only once.
        if name not in self._seen and (alive := is_held_here(self._folder, name)) is not None:
            return alive
        try:
            renewal = _renewal(self._folder, name)
        except FileNotFoundError:
            return False
        earlier, since = self._seen.setdefault(name, (renewal, time.monotonic()))
        if renewal != earlier:
            self._seen[name] = renewal, time.monotonic()
            return True
        if time.monotonic() - since <= LEASE_SECONDS:
            return None
        self._folder.remove(name)
        return False


def claims(names: Iterable[str], uses: str | None = None) -> list[str]:
    """Those of writers, or of the runs that use this."""
    return [name for name in names if (match := CLAIM.fullmatch(name)) and match[1] == uses]


@contextlib.contextmanager
def locked(folder: Folder) -> Iterator[Claim]:
    watch, pause, told = Watch(folder), 0.02, False
    while True:
        claim = Claim(folder)
        with claim.staked():
            writers = set(claims(folder.names()))
            if writers == {claim.name}:
                yield claim
                return
        watch.look(writers - {claim.name})
        if pause > 1 and not told:
            print(f"Waiting for another run that is writing to {folder}", file=sys.stderr)
            told = True
        time.sleep(random.SystemRandom().uniform(0, pause))  # or rivals would collide again
        pause = min(2 * pause, 2)


def is_held_here(folder: Folder, name: str, *, remove: bool = True) -> bool | None:
    """Whether a live process of this machine holds the claim. None if the kernel cannot say."""
    if not folder.local or f"-{_THIS_MACHINE}-" not in name:
        return None
    path = folder.local / name
    if path.is_symlink():  # locking would empty the file that it leads to
        return None
    try:
        with locket.lock_file(str(path), timeout=0):
            if remove and sys.platform != "win32":  # before a run that is staking it can lock it
                path.unlink(missing_ok=True)
        if remove and sys.platform == "win32":  # which removes no open file
            path.unlink(missing_ok=True)
    except locket.LockError:
        return True
    except OSError:
        return None
    return False


def _renewal(folder: Folder, name: str) -> object:
    """Something that changes with each renewal."""
    if not folder.local:
        return folder.read(name)
    try:
        with open(folder.local / name, "rb") as claim:  # opening gets past NFS's cache
            return os.fstat(claim.fileno()).st_mtime_ns
    except PermissionError:
        return os.stat(folder.local / name).st_mtime_ns
