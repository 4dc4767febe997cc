"""The bytes of a file, out of its zip or other packing, within the limit on unpacked size."""

import bz2
import contextlib
import gzip
import lzma
import os
import shutil
from collections.abc import Callable, Iterator
from typing import IO, Any

from sae_dist.errors import InputError
from sae_dist.inputs.files.archives import open_member, open_zip, open_zstd
from sae_dist.inputs.files.signatures import SIGNATURE_BYTES
from sae_dist.inputs.files.source import SourceFile
from sae_dist.storage.access import is_damage, open_to_read
from sae_dist.storage.scratch import scratch_folder
from sae_dist.support.urls import public_url

# Censuses shrink 5 to 50 times. Small files may shrink as they like.
MOST_GROWTH = 300
SMALL_BYTES = 2**28
MOST_BYTES_IN_MEMORY = 2**32
UNPACKERS: dict[str, Callable[[Any], Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zst": open_zstd,
}


class Unpacked:
    """A stream that refuses to grow beyond what its packed size makes believable."""

    def __init__(self, stream: Any, packed_bytes: int, name: str) -> None:
        self._stream, self._packed, self._name, self._read = stream, packed_bytes, name, 0

    def read(self, size: int) -> bytes:
        slab: bytes = self._stream.read(size)
        self._read += len(slab)
        check_growth(self._packed, self._read, self._name)
        return slab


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
    with _open_packed(file, in_order=True) as (stream, size), contextlib.ExitStack() as opened:
        if file.packing:
            stream = opened.enter_context(UNPACKERS[file.packing](stream))
        yield Unpacked(stream, size, file.name) if file.is_packed else stream


@contextlib.contextmanager
def _open_packed(file: SourceFile, in_order: bool) -> Iterator[tuple[Any, int]]:
    """The bytes before `file.packing` is undone, and the room that they take."""
    with open_to_read(file.url, in_order) as stream:
        if not file.member:
            yield stream, file.size or MOST_BYTES_IN_MEMORY
            return
        with open_zip(stream, public_url(file.url)) as archive:
            entry = archive.getinfo(file.member)
            check_growth(entry.compress_size, entry.file_size, file.name)
            with contextlib.closing(open_member(archive, file.member, file.name)) as member:
                yield member, entry.compress_size


def first_bytes(file: SourceFile, unpack: bool = True) -> bytes:
    """Enough to tell what the file is, or nothing if it cannot be unpacked."""
    try:
        with _open_packed(file, in_order=False) as (stream, _):
            stream = UNPACKERS[file.packing](stream) if unpack and file.packing else stream
            return bytes(stream.read(SIGNATURE_BYTES))
    except Exception as error:
        if isinstance(error, InputError) or not is_damage(error):
            raise
        return b""


def whole_content(stream: Any, name: str) -> bytes:
    content = bytearray()
    while slab := stream.read(2**24):
        content += slab
        check_fits_memory(len(content), name)
    return bytes(content)


@contextlib.contextmanager
def open_local(file: SourceFile) -> Iterator[IO[bytes]]:
    """Its `name` is a path, for libraries. A packed or remote file is copied for the while."""
    with contextlib.ExitStack() as held:
        path = file.url
        if file.is_packed or "://" in file.url:
            path = os.path.join(held.enter_context(scratch_folder()), f"table{file.suffix}")
            with open_bytes(file) as stream, open(path, "wb") as copy:
                shutil.copyfileobj(stream, copy)
        yield held.enter_context(open(path, "rb"))


def open_seekable(file: SourceFile) -> contextlib.AbstractContextManager[IO[bytes]]:
    return open_local(file) if file.is_packed else open_to_read(file.url)
