"""Find the files that a path, glob, folder or URL stands for."""

import functools
import os
import posixpath
import re
import uuid
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

from fsspec.implementations.local import LocalFileSystem

from sae_dist.errors import InputError
from sae_dist.storage.access import is_damage, kind_of, open_filesystem, reaching, retried
from sae_dist.urls import absolute_url, is_web, public_url

FORMATS = {
    "csv": (".csv", ".tsv", ".tab", ".txt"),
    "parquet": (".parquet", ".parq", ".pq"),
    "feather": (".feather", ".arrow"),
    "stata": (".dta",),
    "spss": (".sav", ".zsav"),
    "sas": (".sas7bdat", ".xpt"),
    "excel": (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
    "r": (".rds", ".rdata", ".rda"),
}
_FORMAT_OF = {suffix: name for name, suffixes in FORMATS.items() for suffix in suffixes}
# Passing over one of these in a folder could leave a region out of the census.
_OTHER_DATA = re.compile(r"\.(por|dbf|dat|orc|zip|7z|rar|tar|tgz|gz|bz2|xz|zst)$")
# Marks a folder as a store from the first moment of an ingest, so that a retry may reuse it.
STORE_MARKER = ".sae-dist-store"
_SIGNS_OF_CHANGE = ("mtime", "created", "ETag", "etag", "LastModified", "Last-Modified", "updated")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class SourceFile:
    url: str = field(repr=False)  # it may hold credentials
    folder_keys: dict[str, str | None]  # from hive folders such as region=07/
    stamp: str  # changes whenever the file does
    member: str = ""  # its name within the zip file at `url`

    @property
    def name(self) -> str:
        return public_url(self.url) + (f"/{self.member}" if self.member else "")

    @property
    def suffix(self) -> str:
        return _suffix(self.name)

    @property
    def format(self) -> str:
        return _FORMAT_OF[self.suffix]

    @property
    def is_packed(self) -> bool:
        return bool(self.member) or self.name.lower().endswith(".gz")


def find_files(sources: Sequence[str | os.PathLike[str]]) -> list[SourceFile]:
    found = []
    for url in map(absolute_url, sources):
        with reaching(url, "read"):
            found += retried(functools.partial(_expand, url))
    seen: dict[str, str] = {}
    loose = {_stem(file.url): file.name for file in found if not file.member}
    for file in found:
        stem = _stem(f"{file.url}/{file.member}" if file.member else file.url)
        # A zip file may have been unpacked where it lies, or into a folder of its name.
        homes = (posixpath.dirname(file.url), _stem(file.url)) if file.member else ()
        twins = [seen.get(stem), *(loose.get(_stem(f"{home}/{file.member}")) for home in homes)]
        if twin := next(filter(None, twins), None):
            again = "is named twice" if twin == file.name else f"repeats {twin}"
            raise InputError(
                f"{file.name} {again}, which would count its rows twice. "
                "Name only one, or rename one if they hold different rows."
            )
        seen[stem] = file.name
    return found


def _expand(url: str) -> list[SourceFile]:
    filesystem, path = open_filesystem(url)
    kind = kind_of(filesystem, path)
    if kind == "file":
        return _describe(filesystem, path, url, "")
    if is_web(url) and "?" in url:  # a query, and no pattern
        raise InputError(f"There is no file {public_url(url)}.")
    if filesystem.isfile(f"{path}/{STORE_MARKER}"):
        raise InputError(f"{public_url(url)} is a census store. Name the raw files instead.")
    matches = [path] if kind == "directory" else sorted(filesystem.glob(path))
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
            if in_store(posixpath.dirname(name)) or _is_hidden(folders):
                continue
            if name.endswith("/"):  # S3's console makes a folder as an empty object
                continue
            if name == match or name.lower().endswith(".zip") or _is_data(name):
                local = isinstance(filesystem, LocalFileSystem)
                address = name if local else filesystem.unstrip_protocol(name)
                files += _describe(filesystem, name, address, "/".join(folders[:-1]))
    if not files:
        raise InputError(f"{public_url(url)} holds no data file.")
    return files


def _is_hidden(parts: Sequence[str]) -> bool:
    """Hidden files, writers' markers, Excel's lock files and our own stores are not data."""
    return any(
        part.endswith(".store") or (part.startswith((".", "_", "~$")) and "=" not in part)
        for part in parts
    )


def _is_data(name: str) -> bool:
    """For a file that was not named, but found in a folder or a zip file."""
    if _suffix(name) == ".txt":
        if re.match("readme|licen[cs]e", posixpath.basename(name).lower()):
            return False
        raise InputError(
            f"{name} may or may not be part of the data. Name the files with a pattern, such as "
            "folder/*.csv or folder/*.txt, and not by their folder or zip file."
        )
    if _suffix(name) not in _FORMAT_OF and _OTHER_DATA.search(name.lower()):
        raise _unsupported(name)
    return _suffix(name) in _FORMAT_OF


def _describe(filesystem: Any, path: str, url: str, folders: str) -> list[SourceFile]:
    is_zip = public_url(url).lower().endswith(".zip")
    if not is_zip and _suffix(public_url(url)) not in _FORMAT_OF:
        raise _unsupported(url)
    info = filesystem.info(path)
    marks = [str(info[mark]) for mark in _SIGNS_OF_CHANGE if mark in info]
    # A size alone would let a corrected file pass for the one that was ingested.
    stamp = " ".join([str(info.get("size")), *(marks or [uuid.uuid4().hex])])
    return [
        SourceFile(url, _folder_keys(f"{folders}/{posixpath.dirname(member)}"), stamp, member)
        for member in (_members(filesystem, path, public_url(url)) if is_zip else [""])
    ]


def _folder_keys(folders: str) -> dict[str, str | None]:
    pairs = (unquote(part).split("=", 1) for part in folders.split("/") if "=" in part)
    return {key: None if value == _HIVE_NULL else value for key, value in pairs}


def _members(filesystem: Any, path: str, where: str) -> list[str]:
    try:
        with filesystem.open(path, "rb") as stream, zipfile.ZipFile(stream) as archive:
            entries = [entry for entry in archive.infolist() if not entry.is_dir()]
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError) as error:
        if not is_damage(error):
            raise
        raise InputError(
            f"Cannot read {where}: it is damaged, cut short or not a zip file."
        ) from None
    if any(entry.flag_bits & 1 for entry in entries):
        raise InputError(f"{where} is protected by a password. Unpack it first.")
    names = sorted(e.filename for e in entries if not _is_hidden(e.filename.split("/")))
    if not (len(names) == 1 and _suffix(names[0]) in _FORMAT_OF):
        names = [name for name in names if _is_data(f"{where}/{name}")]
    if not names:
        raise InputError(f"{where} holds no data file.")
    return names


def _suffix(name: str) -> str:
    return posixpath.splitext(name.lower().removesuffix(".gz"))[1]


def _stem(url: str) -> str:
    return re.sub(r"(?i)\.\w+(\.gz)?$", "", url)


def _unsupported(url: str) -> InputError:
    return InputError(
        f"Cannot read {public_url(url)}: a file's name must end in one of "
        f"{' '.join(_FORMAT_OF)}, perhaps with .gz, or in .zip. Rename or convert it, or read it "
        "in Python and pass the DataFrame."
    )
