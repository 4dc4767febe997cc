"""List the folders of a disk, a server or a zip file in one way.

fsspec's own walk is silent about linked folders, and about those that it may not read.
"""

import fnmatch
import os
import posixpath
import re
import uuid
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any
from urllib.parse import unquote

from sae_dist.errors import InputError
from sae_dist.inputs.files.archives import open_zip
from sae_dist.inputs.files.source import SourceFile
from sae_dist.storage import access
from sae_dist.support.urls import public_url, relocated

_SIGNS_OF_CHANGE = ["mtime", "created", "ETag", "etag", "LastModified", "Last-Modified", "updated"]
_SIGNS_OF_CHANGE += ["modify", "modified", "last_modified", "modificationTime"]
# What systems and programs leave in folders. Some of it may not be opened.
LITTER = re.compile(
    r"(?i)\._.*|~\$.*|\.~lock.*|__macosx|__pycache__|\.(git|venv|ipynb_checkpoints|rdata|trash.*)"
    r"|_(common_)?metadata|_symlink_format_manifest|.*_\$folder\$|thumbs\.db|lost\+found"
    r"|\$recycle\.bin|system volume information|\.snapshots?"
)
_FOLDER = {"type": "directory"}

Entries = dict[str, dict[str, Any]]  # by name: what fsspec says of it


def steps_to(path: str) -> list[str]:
    """Each folder above it, from the top, and then the path itself."""
    return [path[: end.start()] for end in re.finditer("/|$", path)]


class Tree:
    """The file system of one URL. Paths are as it spells them, and each folder is listed once."""

    def __init__(self, url: str) -> None:
        self._url, (self.filesystem, path) = url, access.open_filesystem(url)
        self.path = path.rstrip("/")
        self.is_web = "http" in access.protocols(self.filesystem)
        self._is_local = "file" in access.protocols(self.filesystem) and "::" not in url
        self._listings: dict[str, Entries] = {}

    def names(self, folder: str) -> Collection[str]:
        """In order."""
        return self._listing(folder).keys()

    def do_without_index(self, folder: str) -> None:
        """Many web servers refuse to list a folder whose files they give."""
        try:
            self._listing(folder)
        except access.StorageError:
            if not self.is_web:
                raise
            self._listings[folder] = {}

    def is_folder(self, path: str) -> bool:
        return bool(self._listed(path).get("type") == "directory")

    def modified(self, path: str) -> float | None:
        """Where a listing has shown it."""
        folder, _, name = path.rpartition("/")
        time = self._listings.get(folder, {}).get(name, {}).get("mtime")
        return time if isinstance(time, float) else None

    def walk(self, folder: str) -> Iterator[str]:
        """Every file under a folder."""
        for path in (f"{folder}/{name}" for name in self.names(folder)):
            yield from self.walk(path) if self.is_folder(path) else [path]

    def matches(self, folder: str, pattern: Sequence[str]) -> Iterator[tuple[str, bool]]:
        """The paths that fit a glob, and then whether they fit only in another case."""
        part, *rest = pattern
        if part == "**":
            yield from self.matches(folder, rest or ["*"])
        for name in self.names(folder):
            path, plain = f"{folder}/{name}", unquote(name) if self.is_web else name
            fits = name == part or fnmatch.fnmatchcase(plain, part)
            if not rest:
                if fits or fnmatch.fnmatchcase(plain.lower(), part.lower()):
                    yield path, not fits
            elif fits and self.is_folder(path) and not LITTER.fullmatch(name):
                yield from self.matches(path, pattern if part == "**" else rest)

    def address(self, path: str) -> str:
        return path if self._is_local else relocated(self._url, self.path, path)

    def name(self, path: str) -> str:
        return public_url(self.address(path))

    def file(self, path: str) -> SourceFile:
        """It lacks its folders' keys."""
        folder, _, name = path.rpartition("/")
        info = self._listings.get(folder, {}).get(name, {})
        if info.get("size") is None:
            info = self.filesystem.info(path)
        marks = [str(info[mark]) for mark in _SIGNS_OF_CHANGE if mark in info]
        # A size alone would let a corrected file pass for the one that was ingested.
        stamp = " ".join([str(info.get("size")), *(marks or [uuid.uuid4().hex])])
        return SourceFile(self.address(path), {}, stamp, size=info.get("size"))

    def expect_to_walk(self, folder: str) -> None:
        """An object store lists a whole tree in far fewer requests than its folders."""
        if access.is_object_store(self.filesystem) and folder not in self._listings:
            self._remember(folder, self.filesystem.find(folder, detail=True))

    def _remember(self, root: str, files: Entries) -> None:
        listings: dict[str, Entries] = defaultdict(dict, {root: {}})
        for path, info in files.items():
            while len(path) > len(root):
                path, _, name = path.rpartition("/")
                # S3's console makes a folder as an empty object, and so does Azure.
                if name and (info is _FOLDER or name not in listings[path]):
                    listings[path][name] = info
                info = _FOLDER
        self._listings |= {folder: dict(sorted(own.items())) for folder, own in listings.items()}

    def _listed(self, path: str) -> dict[str, Any]:
        folder, _, name = path.rpartition("/")
        return self._listing(folder).get(name, {})

    def _listing(self, folder: str) -> Entries:
        if folder not in self._listings:
            found = access.attempt(self.address(folder), "read", lambda: self._list(folder), {})
            self._listings[folder] = dict(sorted(found.items()))
        return self._listings[folder]

    def _list(self, folder: str) -> Entries:
        if self.is_web:  # its index also links to other places, and to itself in other orders
            links = self.filesystem.ls(f"{folder}/", detail=True)
            own = [(link["name"].removeprefix(f"{folder}/"), link) for link in links]
            own = [(name.removeprefix("./").rstrip("/"), link) for name, link in own]
            return {name: link for name, link in own if not re.search(r"[/?#]|^\.*$", name)}
        found = self.filesystem.ls(folder or "/", detail=True)
        return {
            posixpath.basename(path): self._followed(path, folder, info)
            for info in found
            if (path := info["name"].rstrip("/")).lstrip("/") != folder.lstrip("/")
        }

    def _followed(self, path: str, folder: str, info: dict[str, Any]) -> dict[str, Any]:
        if not (self._is_local and info.get("islink")):
            return info
        if not os.path.exists(path):
            return {"type": "broken link"}
        target = os.path.realpath(path)
        if any(os.path.realpath(step or "/") == target for step in steps_to(folder)):
            return {"type": "circular link"}
        return dict(self.filesystem.info(path))

    def odd_link(self, path: str) -> str | None:
        kind = str(self._listed(path).get("type"))
        return kind if kind.endswith(" link") else None


class ZipTree(Tree):
    """The members of a zip file, whose paths begin with a slash."""

    def __init__(self, archive: SourceFile) -> None:
        self._archive, self.path, self.is_web, self._listings = archive, "", False, {}
        with (
            access.open_to_read(archive.url, in_order=True) as stream,
            open_zip(stream, archive.name) as opened,
        ):
            entries = opened.infolist()
        files: Entries = {}
        for entry in entries:
            path = posixpath.normpath("/" + entry.filename.replace("\\", "/").lstrip("/"))
            if path in files:
                raise InputError(
                    f"{archive.name} holds {entry.filename} twice. Unpack it, and keep the right "
                    "one."
                )
            if not entry.filename.endswith(("/", "\\")):
                files[path] = {"type": "file", "member": entry.filename, "size": entry.file_size}
        self._remember("", files)

    def address(self, path: str) -> str:
        return self._archive.name + path

    def file(self, path: str) -> SourceFile:
        info, archive = self._listed(path), self._archive
        member = info.get("member", path.lstrip("/"))
        return SourceFile(archive.url, {}, archive.stamp, member, info.get("size"))

    def _list(self, folder: str) -> Entries:
        return {}
