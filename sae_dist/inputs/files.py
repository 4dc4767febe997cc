"""Find the files that a path, glob, folder or URL stands for."""

import functools
import os
import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import fsspec
from fsspec.implementations.local import LocalFileSystem

from sae_dist.errors import InputError

_CSV = (".csv", ".csv.gz", ".txt", ".txt.gz")
_PARQUET = (".parquet", ".parq", ".pq")
# Passing over one of these in a folder could leave a region out of the census.
_OTHER_DATA = re.compile(
    r"\.(dta|z?sav|por|sas7bdat|xpt|xls[xmb]?|ods|dbf|tsv|tab|dat|rds|rda|rdata|feather|arrow|orc"
    r"|zip|7z|rar|tar|tgz|gz|bz2|xz|zst)$"
)
# Marks a folder as a store from the first moment of an ingest, so that a retry may reuse it.
STORE_MARKER = ".sae-dist-store"
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class SourceFile:
    url: str
    is_parquet: bool
    folder_keys: dict[str, str | None]  # from hive folders such as region=07/
    stamp: str  # changes whenever the file does


def open_filesystem(url: str) -> tuple[Any, str]:
    try:
        filesystem, path = fsspec.core.url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot open {public_url(url)}: {error}") from None
    return filesystem, path


def absolute_url(path: str | os.PathLike[str]) -> str:
    """A form of `path` that means the same to a worker with another working folder."""
    text = os.fspath(path)
    return text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text))


def public_url(url: str) -> str:
    """The URL without the password or signature that it may carry."""
    return re.sub(r"(?<=://)[^/@]*@|\?[^/?]*=.*", "", url) if "://" in url else url


def find_files(sources: Sequence[str | os.PathLike[str]]) -> list[SourceFile]:
    found = [file for source in sources for file in _expand(absolute_url(source))]
    seen: dict[str, str] = {}
    for file in found:
        stem = re.sub(r"(?i)\.\w+(\.gz)?$", "", file.url)
        if stem in seen:
            again = "is named twice" if seen[stem] == file.url else f"repeats {seen[stem]}"
            raise InputError(
                f"{public_url(file.url)} {public_url(again)}, which would count its rows twice. "
                "Name only one, or rename one if they hold different rows."
            )
        seen[stem] = file.url
    return found


def _expand(url: str) -> list[SourceFile]:
    filesystem, path = open_filesystem(url)
    if filesystem.isfile(path):
        return [_describe(filesystem, path, url, "")]
    if filesystem.isfile(f"{path}/{STORE_MARKER}"):
        raise InputError(f"{public_url(url)} is a census store. Name the raw files instead.")
    matches = [path] if filesystem.isdir(path) else sorted(filesystem.glob(path))
    if not matches:
        raise InputError(f"There is no file {public_url(url)}.")
    root = path if matches == [path] else posixpath.dirname(re.split(r"[*?\[]", path)[0])
    root = root or "/"

    @functools.cache
    def in_store(folder: str) -> bool:
        return len(folder) > len(root) and (
            filesystem.isfile(f"{folder}/{STORE_MARKER}") or in_store(posixpath.dirname(folder))
        )

    files = []
    for match in matches:
        for name in sorted(filesystem.find(match)):
            folders = posixpath.relpath(name, root).split("/")
            # Hidden files, writers' markers and our own stores are not data.
            if in_store(posixpath.dirname(name)) or any(
                part.endswith(".store") or (part.startswith((".", "_")) and "=" not in part)
                for part in folders
            ):
                continue
            if name == match or name.lower().endswith(_CSV[:2] + _PARQUET):
                local = isinstance(filesystem, LocalFileSystem)
                address = name if local else filesystem.unstrip_protocol(name)
                files.append(_describe(filesystem, name, address, "/".join(folders[:-1])))
            elif re.search(r"/(?!readme|licen[cs]e)[^/]*\.txt(\.gz)?$", name.lower()):
                raise InputError(
                    f"{name} may or may not be part of the data. Name the files with a pattern, "
                    "such as folder/*.csv or folder/*.txt, and not by their folder."
                )
            elif _OTHER_DATA.search(name.lower()):
                raise _unsupported(name)
    if not files:
        raise InputError(f"{public_url(url)} holds no CSV or Parquet file.")
    return files


def _describe(filesystem: Any, path: str, url: str, folders: str) -> SourceFile:
    name = public_url(url).lower()
    if not name.endswith(_CSV + _PARQUET):
        raise _unsupported(url)
    pairs = (unquote(part).split("=", 1) for part in folders.split("/") if "=" in part)
    keys = {key: None if value == _HIVE_NULL else value for key, value in pairs}
    info = filesystem.info(path)
    marks = ("size", "mtime", "created", "ETag", "LastModified", "updated")
    stamp = " ".join(str(info[mark]) for mark in marks if mark in info)
    return SourceFile(url, name.endswith(_PARQUET), keys, stamp)


def _unsupported(url: str) -> InputError:
    return InputError(
        f"Cannot read {public_url(url)}: files must be CSV (.csv, .csv.gz) or Parquet (.parquet). "
        "Convert it, or read it in Python and pass the DataFrame."
    )
