"""Replace several files of a folder as one, whenever the writer may be killed.

The new files wait in a hidden folder. Writing run.json there commits them: from then on readers
take them for the result, and this writer or the next moves them into place, run.json last.
The earlier files go first, so that even other programs never find files of two results.
"""

import contextlib
import json
import os
import re
import tempfile
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from sae_dist.errors import InputError
from sae_dist.storage.access import StorageError, reaching
from sae_dist.storage.location import Folder
from sae_dist.storage.lock import Claim, locked

Value = TypeVar("Value")

RUN, CSV = "run.json", "estimates.csv"
_STAGING = re.compile(r"\.saving-[0-9a-f]{32}")
_STAGING_OF_RELEASE_1 = re.compile(r"\.writing-[a-z0-9_]{8}")


@dataclass(frozen=True)
class State:
    """What a folder holds at one moment."""

    folder: Folder
    names: list[str]
    placed_run: bytes | None
    staging: Folder | None  # that of a committed result which is not yet all in place
    staged_names: list[str]
    staged_run: bytes | None

    @property
    def run(self) -> bytes | None:
        return self.staged_run or self.placed_run

    @property
    def written(self) -> set[str]:
        """The names that runs wrote here."""
        return _names_in(self.placed_run) | _names_in(self.staged_run)

    def home(self, name: str) -> Folder:
        """The folder that has this file of the result."""
        return self.staging if self.staging and name in self.staged_names else self.folder


def state_of(folder: Folder) -> State:
    names = folder.names()
    for staging in map(folder.child, filter(_STAGING.fullmatch, names)):
        if _names_in(run := _run_in(staging)):  # a power cut can leave it in part
            return State(folder, names, _run_in(folder), staging, staging.names(), run)
    return State(folder, names, _run_in(folder), None, [], None)


def steadily(folder: Folder, read: Callable[[State], Value]) -> Value:
    """Readers take no lock. They start again if what they refused was changing under them."""
    state, calm = state_of(folder), 0
    while True:
        try:
            return read(state)
        except StorageError:
            raise
        except InputError:
            before, state = state, state_of(folder)
            calm = calm + 1 if state == before else 0
            if calm > 1:  # saving the same result again leaves the same state
                raise


class Swap:
    """The one writer of a folder. It stages files in `path`, and then commits them."""

    def __init__(self, state: State, path: Path, staging: Folder, claim: Claim) -> None:
        self.state, self.path, self._staging, self._claim = state, path, staging, claim

    def commit(self, run: bytes) -> None:
        if self._staging.local:
            _flush(self.path)
        else:
            self._staging.upload(self.path)
        self._claim.confirm()
        self._staging.write(RUN, run)
        if self._staging.local:
            _flush(self.path / RUN)


@contextlib.contextmanager
def swapping(folder: Folder, removable: re.Pattern[str]) -> Iterator[Swap]:
    """Files of the earlier result that the new one lacks are removed, if they are `removable`."""
    with locked(folder) as claim:
        _settle(folder, claim, removable)
        name = f".saving-{uuid.uuid4().hex}"
        staging = folder.child(name)
        try:
            with _workplace(staging) as path:
                yield Swap(state_of(folder), path, staging, claim)
        except BaseException:
            with contextlib.suppress(OSError):
                claim.confirm()  # or the next writer may be moving these files
                _discard(folder, name)
            raise
        try:
            claim.confirm()
            _settle(folder, claim, removable)
        except StorageError as error:
            raise StorageError(
                f"{error} Until a run saves there again, read that folder only with `load` or "
                "sae-dist's commands, since some of its files are not in place."
            ) from None


@contextlib.contextmanager
def _workplace(staging: Folder) -> Iterator[Path]:
    if path := staging.local:
        with reaching(str(path.parent), "write the results to"):
            path.mkdir()
            yield path
        return
    with (
        reaching(tempfile.gettempdir(), "prepare the results in the temporary folder"),
        tempfile.TemporaryDirectory(prefix="sae-dist-") as name,
    ):
        yield Path(name)


def _settle(folder: Folder, claim: Claim, removable: re.Pattern[str]) -> None:
    """Move a committed result into place, and remove whatever else writers left."""
    state = state_of(folder)
    if state.staging:
        wanted = _names_in(state.staged_run)
        arriving = wanted.intersection(state.staged_names)
        leaving = set(filter(removable.fullmatch, state.written - wanted)) | arriving
        # The CSV file is never absent: it is replaced in one step, while it is the only file.
        for name in [*sorted(leaving.intersection(state.names) - {CSV, RUN}), RUN]:
            claim.confirm()
            folder.remove(name)
        for name in sorted(arriving, key=lambda name: (name != CSV, name == RUN, name)):
            claim.confirm()
            state.staging.hand_over(name, folder)
    for name in state.names:
        if _STAGING.fullmatch(name) or _STAGING_OF_RELEASE_1.fullmatch(name):
            claim.confirm()
            _discard(folder, name)


def _discard(folder: Folder, name: str) -> None:
    folder.child(name).remove(RUN)  # first, or a part of the files would count as committed
    folder.remove(name)


def _flush(path: Path) -> None:
    """Against a power cut. A network disk may also say only now that it is full."""
    for file in filter(Path.is_file, [path, *path.rglob("*")]):
        with file.open("rb+") as stream:
            os.fsync(stream.fileno())


def _run_in(folder: Folder) -> bytes | None:
    try:
        return folder.read(RUN)
    except FileNotFoundError:
        return None


def _names_in(run: Any) -> set[str]:
    try:
        return {RUN, *json.loads(run)["files"].keys()}
    except (ValueError, KeyError, TypeError, AttributeError):
        return set()
