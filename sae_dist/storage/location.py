"""A folder on a disk or at a URL, behind the few operations that both can do safely."""

import contextlib
import glob
import os
import posixpath
import re
import shutil
import stat
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from sae_dist.storage import access
from sae_dist.storage.access import Value
from sae_dist.support.urls import absolute_url, public_url

PARTIAL = re.compile(r"\.partial-[0-9a-f]{32}")
_JUNCTION = 0xA0000003  # its reparse tag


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
        return [name for name in self._names() if not PARTIAL.fullmatch(name)]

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
            temporary = f"{parent}/{partial_name()}"
            access.make_folder(filesystem, parent)
            if access.is_object_store(filesystem):
                filesystem.pipe_file(path, content)
            elif not self.local:
                filesystem.pipe_file(temporary, content)
                filesystem.mv(temporary, path)
            else:
                try:
                    Path(temporary).write_bytes(content)
                    os.replace(temporary, path)
                except BaseException:
                    with contextlib.suppress(OSError):
                        os.unlink(temporary)
                    raise

        self.child(name)._do("write", write)

    def remove(self, name: str) -> None:
        """Remove a file, or a whole folder in which nobody else can have put anything."""

        def remove(filesystem: Any, path: str) -> None:
            if self.local and os.path.isdir(path) and not is_link(path):
                while os.path.isdir(path):  # someone else may be removing it too
                    with contextlib.suppress(FileNotFoundError):
                        shutil.rmtree(path)
            elif not self.local and access.kind_of(filesystem, path) == "directory":
                _remove_tree(filesystem, path)
            else:
                filesystem.rm_file(path)

        self.child(name)._do("remove", remove, absent=None)

    def is_link(self) -> bool:
        return self.local is not None and is_link(self.local)

    def files(self, name: str) -> list[str]:
        """The file of this name, or every file under that folder, as paths from here.

        A link counts as a file, and is never followed.
        """

        def find(filesystem: Any, path: str) -> list[str]:
            found = _walk(path) if self.local else filesystem.find(path)
            return [name + file.removeprefix(path) for file in found if not file.endswith("/")]

        return sorted(self.child(name)._do("read", find, absent=[]))

    def remove_files(self, names: Sequence[str]) -> None:
        """Remove these files, and the folders within this one that are then empty."""

        def remove(filesystem: Any, root: str) -> None:
            paths = [f"{root}/{name}" for name in names]
            if access.is_object_store(filesystem) and not any(map(glob.has_magic, paths)):
                filesystem.rm(paths)  # many in one request
                return
            for path in paths:
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(path) if self.local else filesystem.rm_file(path)

        if names:
            self._do("remove files of", remove, absent=None)
            self.prune(*{posixpath.dirname(name) for name in names})

    def prune(self, *names: str) -> None:
        """Remove those of these folders that are empty, and likewise their parents up to here."""
        folders = {str(each) for name in names for each in (name, *PurePosixPath(name).parents)}
        for name in sorted(folders - {"", "."}, reverse=True):
            with contextlib.suppress(OSError):
                folder = self.child(name)
                filesystem, path = folder._open()
                if access.is_object_store(filesystem) and filesystem.protocol != "memory":
                    return  # its folders are only the beginnings of names
                if not (folder.is_link() or folder._names()):  # some `rmdir`s take the contents too
                    filesystem.rmdir(path)

    def sweep(self) -> None:
        """Remove what killed writers left of their files. A live writer's `write` then fails."""
        for name in filter(PARTIAL.fullmatch, self._names()):
            if self.child(name).kind() == "file":
                self.remove_files([name])

    def upload(self, source: Path) -> None:
        """Copy the files under a local folder to this one."""
        for file in sorted(path for path in source.rglob("*") if path.is_file()):

            def put(filesystem: Any, path: str, file: Path = file) -> None:
                access.make_folder(filesystem, posixpath.dirname(path))
                filesystem.put_file(str(file), path)

            self.child(file.relative_to(source).as_posix())._do("write", put)

    def hand_over(self, name: str, other: "Folder") -> None:
        """Put a file or folder in `other`, on the same file system, over a file of its name.

        A disk renames it. Elsewhere, or into a folder that is there, it is copied and stays too.
        """
        source = self.child(name)._open()[1]

        def rename(filesystem: Any, target: str) -> None:
            if os.path.isdir(source) and os.path.isdir(target):
                return copy(filesystem, target)
            access.make_folder(filesystem, posixpath.dirname(target))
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
        return access.attempt(str(self), doing, lambda: action(*self._open()), absent)


def partial_name() -> str:
    """For a passing file, which listings leave out and `sweep` removes."""
    return f".partial-{uuid.uuid4().hex}"


def open_folder(folder: "str | os.PathLike[str] | Folder") -> Folder:
    if isinstance(folder, Folder):
        return folder
    text = os.fspath(folder)
    if text.startswith(("file://", "local://")):
        text = access.open_filesystem(text)[1]
    return Folder(absolute_url(text) if "://" in text else str(Path(text).expanduser().absolute()))


def is_link(path: str | Path) -> bool:
    """A symbolic link, or a junction of Windows."""
    try:
        found = os.lstat(path)
    except OSError:
        return False
    return stat.S_ISLNK(found.st_mode) or getattr(found, "st_reparse_tag", 0) == _JUNCTION


def _remove_tree(filesystem: Any, path: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        if access.is_object_store(filesystem) and glob.has_magic(path):  # a pattern, to `rm`
            for file in filesystem.find(path):
                filesystem.rm_file(file)
        else:
            filesystem.rm(path, recursive=True)


def _walk(path: str) -> Iterator[str]:
    if os.path.isdir(path) and not is_link(path):
        with contextlib.suppress(FileNotFoundError):  # someone else may be removing it
            for name in os.listdir(path):
                yield from _walk(f"{path}/{name}")
    elif os.path.lexists(path):
        yield path


def _read(filesystem: Any, path: str) -> bytes | None:
    try:
        return bytes(filesystem.cat_file(path))
    except IsADirectoryError:
        return None
