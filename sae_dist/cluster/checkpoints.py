"""Where one method's finished work is kept: named sets of arrays, which only the driver touches."""

import io
import sys
from collections import deque
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol

import numpy as np

from sae_dist.errors import Notes
from sae_dist.support.arrays import Array

SUFFIX, _OWN_NAME = ".npz", "name"
# Object storage answers slowly, so several files are on their way at once.
_WRITERS, _MOST_WAITING = 4, 16


class Files(Protocol):
    def read(self, name: str) -> bytes: ...
    def write(self, name: str, content: bytes) -> None: ...
    def names(self) -> list[str]: ...
    def remove(self, name: str) -> None: ...


def pack(name: str, arrays: Mapping[str, Array]) -> bytes:
    """A zip archive, whose checksums show damage. It holds its name, which shows a mix-up."""
    stream = io.BytesIO()
    np.savez(stream, allow_pickle=False, **arrays, **{_OWN_NAME: np.array(name)})
    return stream.getvalue()


def unpack(name: str, content: bytes) -> dict[str, Array] | None:
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)
        return arrays if arrays.pop(_OWN_NAME) == name else None
    except Exception:  # a damaged archive fails in many ways
        return None


class Checkpoints:
    """Failing to read or write one costs time, and never the run."""

    def __init__(self, files: Files, bootstrap: int, notes: Notes) -> None:
        self._files, self._notes, self.bootstrap = files, notes, bootstrap
        self._writers, self._writing = ThreadPoolExecutor(_WRITERS), deque[Future[None]]()
        self._can_write, self.damaged = True, 0
        self.graphs = 0  # that have used it so far
        self.blocks = self.reused = self._announced = 0
        try:
            found = files.names()
        except OSError:
            found = []
        self.names = {name.removesuffix(SUFFIX) for name in found if name.endswith(SUFFIX)}

    def load(self, name: str) -> dict[str, Array] | None:
        if name not in self.names:
            return None
        try:
            arrays = unpack(name, self._files.read(name + SUFFIX))
        except FileNotFoundError:  # another run of this job has merged it into a later one
            self.names.remove(name)
            return None
        except OSError:
            arrays = None
        if arrays is None:
            self.names.remove(name)
            self.damaged += 1
        return arrays

    def save(self, packed: Mapping[str, bytes], outdated: Sequence[str]) -> None:
        """Write in the background, in this order, and then remove what that has `outdated`."""
        while self._writing and (self._writing[0].done() or len(self._writing) >= _MOST_WAITING):
            self._settle()
        if self._can_write:
            outdated = [name for name in outdated if name in self.names]
            self.names.difference_update(outdated)
            self.names.update(packed)
            self._writing.append(self._writers.submit(self._write, packed, outdated))

    def announce(self) -> None:
        """Say what the graph that was just planned can reuse."""
        if self.damaged:
            self._notes.warn(
                "Damaged checkpoints are computed again ({count:,}).", count=self.damaged
            )
        if self.reused > self._announced:
            print(
                f"Resuming: {self.reused:,} of {self.blocks:,} blocks of work are in checkpoints.",
                file=sys.stderr,
            )
        self.damaged, self._announced = 0, self.reused

    def flush(self) -> None:
        while self._writing:
            self._settle()

    def close(self) -> None:
        """Waits for the files that are on their way."""
        self._writers.shutdown()

    def _write(self, packed: Mapping[str, bytes], outdated: Sequence[str]) -> None:
        for name, content in packed.items():
            self._files.write(name + SUFFIX, content)
        for name in outdated:
            self._files.remove(name + SUFFIX)

    def _settle(self) -> None:
        try:
            self._writing.popleft().result()
        except OSError as error:
            if self._can_write:
                self._notes.warn(
                    "The run goes on without further checkpoints. {reason}", reason=str(error)
                )
            self._can_write = False
