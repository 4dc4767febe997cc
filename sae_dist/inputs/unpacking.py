"""The bytes of a file, out of its gzip or zip, within the limit on unpacked size."""

import contextlib
import gzip
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from sae_dist.errors import InputError
from sae_dist.inputs.files import SourceFile
from sae_dist.storage.access import open_filesystem, open_to_read

# Censuses shrink 5 to 50 times. Small files may shrink as they like.
MOST_GROWTH = 300
SMALL_BYTES = 2**28
MOST_BYTES_IN_MEMORY = 2**32


class Unpacked:
    """A stream that refuses to grow beyond what its packed size makes believable."""

    def __init__(self, stream: Any, packed_bytes: int, name: str) -> None:
        self._stream, self._packed, self._name, self._read = stream, packed_bytes, name, 0

    def read(self, size: int) -> bytes:
        block: bytes = self._stream.read(size)
        self._read += len(block)
        check_growth(self._packed, self._read, self._name)
        return block


def check_growth(packed: int, unpacked: int, name: str) -> None:
    if unpacked > max(SMALL_BYTES, MOST_GROWTH * packed):
        raise InputError(
            f"{name} unpacks to over {MOST_GROWTH} times its size, which is the limit. If it "
            "really holds data, unpack it first."
        )


def check_fits_memory(size: int, name: str) -> None:
    if size > MOST_BYTES_IN_MEMORY:
        raise InputError(
            f"{name} is read whole, and takes over {MOST_BYTES_IN_MEMORY / 2**30:g} GiB, which is "
            "the limit. Only a census can be larger, in a format other than Excel's or R's."
        )


@contextlib.contextmanager
def open_bytes(file: SourceFile) -> Iterator[Any]:
    filesystem, path = open_filesystem(file.url)
    with contextlib.ExitStack() as opened:
        stream = opened.enter_context(open_to_read(file.url, in_order=True))
        if not file.is_packed:
            yield stream
            return
        if file.member:
            archive = opened.enter_context(zipfile.ZipFile(stream))
            entry = archive.getinfo(file.member)
            packed = entry.compress_size
            check_growth(packed, entry.file_size, file.name)
            stream = opened.enter_context(archive.open(entry))
        else:
            packed = filesystem.size(path) or MOST_BYTES_IN_MEMORY
        if file.name.lower().endswith(".gz"):
            stream = opened.enter_context(gzip.GzipFile(fileobj=stream))
        yield Unpacked(stream, packed, file.name)


@contextlib.contextmanager
def local_path(file: SourceFile) -> Iterator[str]:
    """For readers that jump about in a file. A packed or remote one is copied for the while."""
    if not file.is_packed and "://" not in file.url:
        yield file.url
        return
    with tempfile.TemporaryDirectory(prefix="sae-dist-") as folder:
        path = os.path.join(folder, f"table{file.suffix}")
        with open_bytes(file) as stream, open(path, "wb") as copy:
            shutil.copyfileobj(stream, copy)
        yield path


@contextlib.contextmanager
def open_seekable(file: SourceFile) -> Iterator[IO[bytes]]:
    if file.is_packed:
        with local_path(file) as path, open(path, "rb") as stream:
            yield stream
    else:
        with open_to_read(file.url) as stream:
            yield stream
