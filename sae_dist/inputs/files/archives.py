"""Open zip files, and their members in more methods than Python's `zipfile` knows."""

import copy
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

import pyarrow as pa

from sae_dist.errors import InputError
from sae_dist.inputs.files.signatures import SIGNATURE_BYTES, identify
from sae_dist.storage.access import is_damage

_BUILT_IN = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
_UNREAD = {1: "Shrink", 6: "Implode", 98: "PPMd"}
_SLAB_BYTES = 2**20


class SlabStream:
    """Slabs of any size, read as a file."""

    closed = False

    def __init__(self, slabs: Iterator[bytes]) -> None:
        self._slabs, self._rest = slabs, b""

    def read(self, size: int) -> bytes:
        held, length = [self._rest], len(self._rest)
        while length < size and (slab := next(self._slabs, None)) is not None:
            held.append(slab)
            length += len(slab)
        whole = b"".join(held)
        self._rest = whole[size:]
        return whole[:size]

    def close(self) -> None:
        self.closed = True


def open_zip(stream: IO[bytes], where: str) -> zipfile.ZipFile:
    split = InputError(f"{where} is one part of a split zip file. Unpack it first.")
    try:
        archive = zipfile.ZipFile(stream)
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError) as error:
        if not is_damage(error):
            raise
        if isinstance(cause := error.__context__, OSError) and not is_damage(cause):
            raise cause from None  # zipfile takes a failed read or a full disk for a bad file
        if "multiple disks" in str(error):
            raise split from None
        stream.seek(0)
        content = identify(stream.read(SIGNATURE_BYTES))
        if content and ".zip" not in content.endings:
            raise content.refusal(where) from None
        raise InputError(
            f"Cannot read {where}: it is damaged, cut short or not a zip file."
        ) from None
    if any(entry.flag_bits & 1 for entry in archive.infolist()):
        raise InputError(f"{where} is protected by a password. Unpack it first.")
    stream.seek(-22, 2)  # the closing record may give this file a number among several
    record = stream.read(6)
    if record.startswith(b"PK\5\6") and record[4:] not in (b"\0\0", b"\xff\xff"):
        raise split
    return archive


def open_member(archive: zipfile.ZipFile, member: str, where: str) -> Any:
    entry = archive.getinfo(member)
    method = entry.compress_type
    if method in _BUILT_IN:
        return archive.open(entry)
    if method not in _DECODERS:
        raise InputError(
            f"{where} is packed by the zip method {_UNREAD.get(method, method)}, which cannot be "
            "read. Unpack it first, as 7-Zip can."
        )
    # Described as stored, and with no checksum, the member comes as it is packed.
    packed = copy.copy(entry)
    packed.compress_type, packed.file_size = zipfile.ZIP_STORED, entry.compress_size
    del packed.CRC
    return SlabStream(_verified(_DECODERS[method](archive.open(packed)), entry))


def read_member(archive: zipfile.ZipFile, member: str, where: str) -> bytes:
    return b"".join(slabs_of(open_member(archive, member, where)))


def open_zstd(stream: Any) -> Any:
    return pa.CompressedInputStream(pa.PythonFile(stream, "r"), "zstd")


def slabs_of(stream: Any, size: int = _SLAB_BYTES) -> Iterator[bytes]:
    """Its bytes, `size` at a time."""
    return iter(lambda: stream.read(size), b"")


def _inflate64(stream: Any) -> Iterator[bytes]:
    """Windows Explorer's method for large files."""
    from inflate64 import Inflater

    # The library never lets go of what it is given, so it gets the same buffer again and again.
    # That is small, as a byte may stand for thousands.
    inflater, buffer = Inflater(), bytearray(2**13)
    try:
        while count := stream.readinto(buffer):
            yield inflater.inflate(buffer if count == len(buffer) else buffer[:count])
    except ValueError:
        raise zipfile.BadZipFile from None


def _verified(slabs: Iterator[bytes], entry: zipfile.ZipInfo) -> Iterator[bytes]:
    checksum = 0
    for slab in slabs:
        checksum = zlib.crc32(slab, checksum)
        yield slab
    if checksum != entry.CRC:
        raise zipfile.BadZipFile


_DECODERS: dict[int, Callable[[IO[bytes]], Iterator[bytes]]] = {
    9: _inflate64,
    93: lambda stream: slabs_of(open_zstd(stream)),
    95: lambda stream: slabs_of(lzma.LZMAFile(stream)),  # noqa: SIM115
}
