"""A folder on a disk or at a URL, behind the few operations that both can do safely."""

import contextlib
import os
import posixpath
import re
import shutil
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from sae_dist.storage import access
from sae_dist.urls import absolute_url, public_url

Value = TypeVar("Value")

_PARTIAL = re.compile(r"\.partial-[0-9a-f]{32}")


@dataclass(frozen=True, repr=False)
class Folder:
    """Passing errors are retried, and lasting ones raise `StorageError`. Nothing is cached."""

    _root: str
    _within: str = ""

    def __str__(self) -> str:
        return str(self.local or f"{public_url(self._root)}/{self._within}".rstrip("/"))

    def __repr__(self) -> str:
        return f"Folder({str(self)!r})"

    @property
    def url(self) -> str:
        """It may hold credentials, so show `str(folder)` instead."""
        return f"{self._root}/{self._within}" if self._within else self._root

    @property
    def local(self) -> Path | None:
        return None if "://" in self._root else Path(self._root, self._within)

    def child(self, name: str) -> "Folder":
        return Folder(self._root, posixpath.join(self._within, name))

    def exists(self, name: str) -> bool:
        if self.local:
            return os.path.lexists(self.local / name)
        return self.child(name).kind() is not None

    def kind(self) -> str | None:
        """What is here: a "file", a "directory" or nothing."""
        return self._do("read", access.kind_of)

    def make(self) -> None:
        self._do("write", access.make_folder)

    def names(self) -> list[str]:
        """Its files and folders, if it exists, without those that are being written."""
        return [name for name in self._names() if not _PARTIAL.fullmatch(name)]

    def read(self, name: str) -> bytes:
        """Raises FileNotFoundError if there is no such file."""
        file = self.child(name)
        content = file._do("read", _read, absent=None)
        if content is None:
            raise FileNotFoundError(f"There is no file {file}.")
        return content

    def write(self, name: str, content: bytes) -> None:
        """The file appears whole or not at all, in whatever folders it needs."""

        def write(filesystem: Any, path: str) -> None:
            parent = posixpath.dirname(path)
            temporary = f"{parent}/.partial-{uuid.uuid4().hex}"
            access.make_folder(filesystem, parent)
            if not self.local:
                access.write_whole(filesystem, path, content, temporary)
                return
            try:
                Path(temporary).write_bytes(content)
                os.replace(temporary, path)
            except BaseException:
                with contextlib.suppress(OSError):
                    os.unlink(temporary)
                raise

        self.child(name)._do("write", write)

    def remove(self, name: str) -> None:
        """Remove a file or a whole folder, if it is there."""

        def remove(filesystem: Any, path: str) -> None:
            if self.local and os.path.isdir(path) and not os.path.islink(path):
                while os.path.isdir(path):  # someone else may be removing it too
                    with contextlib.suppress(FileNotFoundError):
                        shutil.rmtree(path)
            elif not self.local and access.kind_of(filesystem, path) == "directory":
                access.remove_tree(filesystem, path)
            else:
                filesystem.rm_file(path)

        self.child(name)._do("remove", remove, absent=None)

    def sweep(self) -> None:
        """Remove what killed writers left of their files. A live writer's `write` then fails."""
        for name in filter(_PARTIAL.fullmatch, self._names()):
            self.remove(name)

    def upload(self, source: Path) -> None:
        """Copy the files under a local folder to this one."""
        for file in sorted(path for path in source.rglob("*") if path.is_file()):

            def put(filesystem: Any, path: str, file: Path = file) -> None:
                access.make_folder(filesystem, posixpath.dirname(path))
                filesystem.put_file(str(file), path)

            self.child(file.relative_to(source).as_posix())._do("write", put)

    def hand_over(self, name: str, other: "Folder") -> None:
        """Put a file or folder in `other`, on the same file system, over a file of its name.

        A disk renames it. Elsewhere it is copied, and stays here too.
        """
        source = self.child(name)._open()[1]

        def rename(_: Any, target: str) -> None:
            os.replace(source, target)

        def copy(filesystem: Any, target: str) -> None:
            files = filesystem.find(source)
            if not files:
                raise FileNotFoundError
            for file in files:
                path = target + file.removeprefix(source)
                access.make_folder(filesystem, posixpath.dirname(path))
                try:
                    filesystem.cp_file(file, path)
                except NotImplementedError:
                    filesystem.pipe_file(path, filesystem.cat_file(file))

        other.child(name)._do("write", rename if self.local else copy)

    def holds(self, place: str) -> bool:
        """Whether a path or URL is this folder, or lies in it."""
        return open_folder(place)._address().startswith(self._address())

    def _address(self) -> str:
        """One spelling for the names of this place."""
        name = self.local.resolve().as_posix() if self.local else str(self).rpartition("::")[2]
        return name.replace("s3a://", "s3://").rstrip("/") + "/"

    def _names(self) -> list[str]:
        def names(filesystem: Any, path: str) -> list[str]:
            if self.local:
                return os.listdir(path)
            entries = (entry.rstrip("/") for entry in filesystem.ls(path, detail=False))
            return [posixpath.basename(entry) for entry in entries if entry != path.rstrip("/")]

        return sorted(set(self._do("read", names, absent=[])))

    def _open(self) -> tuple[Any, str]:
        if self.local:
            return access.open_filesystem("/")[0], self.local.as_posix()
        filesystem, root = access.open_filesystem(self._root)
        while hasattr(filesystem, "cache_size"):  # a local cache would hide other writers
            filesystem = filesystem.fs
        return filesystem, posixpath.join(root, self._within) if self._within else root

    def _do(self, doing: str, action: Callable[[Any, str], Value], absent: Any = ...) -> Value:
        with access.reaching(str(self), doing):
            try:
                return access.retried(lambda: action(*self._open()))
            except OSError as error:
                if absent is ... or not access.is_absent(error):
                    raise
                return absent


def open_folder(folder: "str | os.PathLike[str] | Folder") -> Folder:
    if isinstance(folder, Folder):
        return folder
    text = os.fspath(folder)
    if text.startswith(("file://", "local://")):
        text = access.open_filesystem(text)[1]
    return Folder(absolute_url(text) if "://" in text else str(Path(text).expanduser().absolute()))


def _read(filesystem: Any, path: str) -> bytes | None:
    try:
        return bytes(filesystem.cat_file(path))
    except IsADirectoryError:
        return None
