"""Replace several files of a folder as one, whenever the writer may be killed.

The new files wait in a hidden folder. Writing run.json there commits them: from then on readers
take them for the result, and this writer or the next moves them into place, run.json last.
The earlier files go first, so that even other programs never find files of two results. On a
disk they are only set aside, and come back if one of them turns out to be open in another program.
"""

import contextlib
import errno
import json
import os
import posixpath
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

RUN, CSV, REPLICATES = "run.json", "estimates.csv", "replicates.zarr"
_OF_A_METHOD = r"(zarr\.json|(level|domain|indicator|line|error)/(zarr\.json|c(/\d+)+))"
_EARLIER = ".earlier"
_STAGING = re.compile(r"\.saving-[0-9a-f]{32}")
_STAGING_OF_RELEASE_1 = re.compile(r"\.writing-[a-z0-9_]{8}")


class ObstructedError(InputError):
    """A file in the folder cannot or must not be replaced, and the folder is as it was."""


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
        # A power cut can leave its run.json in part.
        if not staging.is_link() and _names_in(run := _run_in(staging)):
            return State(folder, names, _run_in(folder), staging, staging.names(), run)
    return State(folder, names, _run_in(folder), None, [], None)


def files_of(state: State, name: str) -> list[str]:
    """The files that runs wrote under one of their names, without any that a user has added."""
    found = state.folder.files(name)
    if found == [name] or name != REPLICATES:
        return [file for file in found if file == name]
    labels = {label for run in (state.placed_run, state.staged_run) for label in _labels_in(run)}
    ours = rf"{re.escape(name)}/(zarr\.json|({'|'.join(map(re.escape, labels))})/{_OF_A_METHOD})"
    return [file for file in found if re.fullmatch(ours, file)]


def in_use(file: Folder) -> ObstructedError:
    return ObstructedError(
        f"{file} cannot be replaced: it is open in Excel or another program, or it is protected. "
        "Close it or lift the protection, or choose another folder."
    )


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
                _discard(folder, name, removable)
            raise
        try:
            claim.confirm()
            _settle(folder, claim, removable)
        except ObstructedError:
            _discard(folder, name, removable)
            raise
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
        _make_way(state, [*sorted(leaving.intersection(state.names) - {CSV, RUN}), RUN], claim)
        for name in sorted(arriving - {CSV}, key=lambda name: (name == RUN, name)):
            claim.confirm()
            state.staging.hand_over(name, folder)
    for name in state.names:
        if _STAGING.fullmatch(name):
            claim.confirm()
            _discard(folder, name, removable)
        elif _STAGING_OF_RELEASE_1.fullmatch(name):  # a user or an export may choose that name too
            files = folder.files(name)
            folder.remove_files([f for f in files if removable.fullmatch(f"{f}/".split("/")[1])])
    folder.sweep()


def _make_way(state: State, names: list[str], claim: Claim) -> None:
    """Take these away, and replace the CSV file. On a disk, do all of that or none."""
    folder, staging, moved = state.folder, state.staging, list[str]()
    assert staging
    aside, name = staging.child(_EARLIER), CSV
    try:
        for whole in names:
            files = files_of(state, whole)
            claim.confirm()
            if not folder.local:
                folder.remove_files(files)
                continue
            staging.remove(f"{_EARLIER}/{whole}")  # from an attempt that was killed
            for name in [whole] if files and files == folder.files(whole) else files:
                folder.hand_over(name, aside)
                moved.append(name)
            folder.prune(whole, *map(posixpath.dirname, files))
        if CSV in state.staged_names:
            claim.confirm()
            staging.hand_over(name := CSV, folder)
    except StorageError as error:
        if not folder.local or error.errno not in (errno.EACCES, errno.EPERM, errno.EBUSY):
            raise
        for each in reversed(moved):
            aside.hand_over(each, folder)
        raise in_use(folder.child(name)) from None


def _discard(folder: Folder, name: str, removable: re.Pattern[str]) -> None:
    staging = folder.child(name)
    if not staging.is_link():
        staging.remove(RUN)  # first, or a part of the files would count as committed
        for own in (_EARLIER, *filter(removable.fullmatch, staging.names())):
            staging.remove(own)
        staging.sweep()
        folder.prune(name)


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


def _labels_in(run: Any) -> list[str]:
    return list(json.loads(run)["files"].get(REPLICATES, ())) if _names_in(run) else []
