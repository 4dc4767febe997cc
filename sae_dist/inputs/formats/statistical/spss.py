"""Stream SPSS's files.

pyreadstat reads the dictionary. It can reach a compressed row only from the file's start, so the
rows are unpacked here, in one pass.
"""

import functools
import os
import re
import struct
import sys
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyreadstat

from sae_dist.errors import InputError
from sae_dist.inputs.files.archives import SlabStream, slabs_of
from sae_dist.inputs.files.unpacking import check_fits_memory, open_local
from sae_dist.inputs.formats.reading import Reading, chunk_rows
from sae_dist.inputs.formats.statistical.dictionary import AS_STORED, Dictionary
from sae_dist.inputs.formats.statistical.texts import UNDECODED, PortableTexts, unpadded
from sae_dist.support.arrays import Array

_UNITS = {"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR": "seconds since 1582", "[DM]?TIME": "seconds"}
_SLAB_BYTES = 2**20
_SYSTEM_MISSING = -sys.float_info.max
_SEGMENT = 255  # a longer text is stored as several, each with a byte to spare
# In compressed data eight such codes are followed by the values that they call literal.
_PADDING, _END, _LITERAL, _BLANKS, _MISSING = 0, 252, 253, 254, 255


def read_spss(reading: Reading) -> Iterator[pa.Table]:
    with open_local(reading.file) as stream:
        if reading.file.suffix == ".por":
            yield _read_portable(stream.name, reading)
            return
        layout = _read_layout(stream, reading.file.name)
        read = functools.partial(pyreadstat.read_sav, stream.name, user_missing=True)
        dictionary = Dictionary(read, reading, _UNITS)
        about, width = dictionary.about, sum(field.size for field in layout.fields)
        missing = [about.missing_ranges.get(own, []) for own in about.column_names]
        left = about.number_rows or sys.maxsize  # a writer need not count them
        body = SlabStream(_unpacked(stream, layout))
        while content := body.read(min(chunk_rows(width // 8), left) * width):
            if len(content) % width:
                raise EOFError
            rows = np.frombuffer(content, np.uint8).reshape(-1, width)
            left -= len(rows)
            pairs = zip(layout.fields, missing, strict=True)
            yield dictionary.table([_values(rows, own, gaps, layout.order) for own, gaps in pairs])
        if about.number_rows and left:
            raise EOFError


def _read_portable(path: str, reading: Reading) -> pa.Table:
    def read(encoding: str | None = None, **options: Any) -> Any:
        return pyreadstat.read_por(path, **options)

    check_fits_memory(os.path.getsize(path), reading.file.name)
    dictionary = Dictionary(read, reading, _UNITS, PortableTexts)
    return dictionary.table(dictionary.arrays(read(**AS_STORED)[0]))


@dataclass
class _Field:
    start: int  # in the row
    size: int
    length: int  # of a text; 0 for a number


@dataclass(frozen=True)
class _Layout:
    order: str  # of bytes
    compression: int  # none, bytecode, or bytecode and zlib
    bias: float
    fields: list[_Field]


def _read_layout(stream: IO[bytes], name: str) -> _Layout:
    """Leaves the stream at the first row."""
    header = stream.read(176)
    if header[8:17] == b"ENCRYPTED":
        raise InputError(f"{name} is encrypted. Open it in SPSS, and save it without a password.")
    if header.startswith("$FL2".encode("cp500")):
        raise InputError(f"{name} is in a mainframe's EBCDIC. Open it in SPSS, and save it again.")
    if not header.startswith((b"$FL2", b"$FL3")):
        raise ValueError
    order = "<" if header[64] else ">"

    def integers(count: int) -> tuple[int, ...]:
        return struct.unpack(f"{order}{count}i", stream.read(4 * count))

    def skip(size: int) -> None:
        if size < 0:
            raise ValueError
        stream.seek(size, os.SEEK_CUR)

    variables, long_texts = list[tuple[bytes, int]](), dict[bytes, bytes]()
    while (record := integers(1)[0]) != 999:
        if record == 2:  # a variable, or a further eight bytes of one
            length, has_label, missing_values, _, _ = integers(5)
            variables += [(stream.read(8).rstrip(), length)][: length >= 0]
            skip(_rounded_up(integers(1)[0], 4) if has_label else 0)
            skip(8 * abs(missing_values))
        elif record == 3:  # value labels
            for _ in range(integers(1)[0]):
                skip(_rounded_up(stream.read(9)[8] + 1, 8) - 1)
        elif record in (4, 6):  # their variables, or lines of notes
            skip(integers(1)[0] * (4 if record == 4 else 80))
        elif record == 7:
            subject, size, count = integers(3)
            if subject == 14:
                long_texts |= re.findall(rb"([^\0\t=]+)=(\d+)", stream.read(size * count))
            else:
                skip(size * count)
        else:
            raise ValueError
    skip(4)
    compression, bias = struct.unpack_from(f"{order}i8xd", header, 72)
    return _Layout(order, compression, bias, _fields(variables, long_texts))


def _fields(variables: list[tuple[bytes, int]], long_texts: dict[bytes, bytes]) -> list[_Field]:
    fields, start, segments = list[_Field](), 0, 0
    for name, length in variables:
        if not segments:
            whole = int(long_texts.get(name, length)) if length == _SEGMENT else length
            segments = -(-whole // 252) if whole > _SEGMENT else 1
            fields.append(_Field(start, 0, whole))
        size = _rounded_up(length or 8, 8)
        fields[-1].size += size
        start, segments = start + size, segments - 1
    return fields


def _rounded_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit


def _unpacked(stream: IO[bytes], layout: _Layout) -> Iterator[bytes]:
    if layout.compression == 2:
        return _expanded(_inflated(stream, layout.order), layout)
    slabs = slabs_of(stream, _SLAB_BYTES)
    return _expanded(slabs, layout) if layout.compression else slabs


def _inflated(stream: IO[bytes], order: str) -> Iterator[bytes]:
    """A .zsav file's zlib streams follow each other up to an index of them."""
    end = struct.unpack(f"{order}3q", stream.read(24))[1]
    packed = b""
    while packed or stream.tell() < end:
        inflater = zlib.decompressobj()
        while not inflater.eof:
            packed = packed or stream.read(min(_SLAB_BYTES, end - stream.tell()))
            slab = inflater.decompress(packed, _SLAB_BYTES)
            if not (packed or slab or inflater.eof):
                raise EOFError
            packed = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
            yield slab


def _expanded(slabs: Iterable[bytes], layout: _Layout) -> Iterator[bytes]:
    numbers = np.arange(256) - layout.bias
    numbers[_MISSING] = _SYSTEM_MISSING
    meanings = numbers.astype(f"{layout.order}f8").view(np.uint64)
    meanings[_BLANKS] = int.from_bytes(b" " * 8)
    held = b""
    for slab in slabs:
        held += slab
        words = np.frombuffer(held, np.uint64, len(held) // 8)
        # If a word is one of codes, this is the distance to the next such word.
        steps = (1 + np.bitwise_count((words.view(np.uint8) == _LITERAL).view(np.uint64))).tobytes()
        places, place, count = [], 0, len(steps)
        while place < count:
            places.append(place)
            place += steps[place]
        if place > count:
            place = places.pop()
        codes = words[places].view(np.uint8)
        codes = codes[codes != _PADDING]
        values = meanings[codes]
        values[codes == _LITERAL] = np.delete(words[:place], places)
        if (ends := np.flatnonzero(codes == _END)).size:
            yield values[: ends[0]].tobytes()
            return
        yield values.tobytes()
        held = held[8 * place :]
    if held:
        raise EOFError


def _values(rows: Array, field: _Field, missing: list[dict[str, Any]], order: str) -> pa.Array:
    stored = rows[:, field.start : field.start + field.size]
    if field.length:
        if field.length > _SEGMENT:
            stored = np.delete(stored, np.s_[_SEGMENT :: _SEGMENT + 1], axis=1)
        texts = unpadded(stored[:, : field.length])
        gaps = pa.array([own["lo"].encode(UNDECODED) for own in missing], pa.binary())
        return pc.if_else(pc.is_in(texts, gaps), None, texts) if missing else texts
    numbers = stored.view(f"{order}f8")[:, 0].astype(float)
    is_known = np.abs(numbers) < np.nextafter(-_SYSTEM_MISSING, 0)  # not LOWEST or HIGHEST either
    for own in missing:
        is_known &= ~((own["lo"] <= numbers) & (numbers <= own["hi"]))
    return pa.array(numbers, mask=~is_known)
