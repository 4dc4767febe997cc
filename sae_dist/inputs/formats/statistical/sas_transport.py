"""The members of a SAS transport file, version 5 or 8, and their rows.

pyreadstat can reach a row only from the file's start, and takes later members for more rows.
"""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO

import numpy as np
import pyarrow as pa

from sae_dist.inputs.formats.reading import chunk_rows
from sae_dist.inputs.formats.statistical.texts import unpadded
from sae_dist.support.arrays import Array

HEADER = b"HEADER RECORD*******"
_MARK = re.compile(re.escape(HEADER) + rb"(MEMB|OBS).{4,5}HEADER RECORD!{7}")
_RECORD = 80
_SLAB_BYTES = _RECORD * 2**14
_MISSING = list(b"._ABCDEFGHIJKLMNOPQRSTUVWXYZ")


@dataclass(frozen=True)
class Member:
    header: bytes  # a whole transport file, of this member alone and with no rows
    start: int  # of its rows
    end: int


def members(stream: IO[bytes]) -> Iterator[Member]:
    """Nothing states where a member ends, so the whole file is searched."""
    size = stream.seek(0, os.SEEK_END)
    if size % _RECORD:
        raise EOFError
    marks: dict[bytes, list[int]] = {b"MEMB": [], b"OBS": []}
    stream.seek(0)
    for start in range(0, size, _SLAB_BYTES):
        for mark in _MARK.finditer(stream.read(_SLAB_BYTES)):
            if not mark.start() % _RECORD:
                marks[mark[1]].append(start + mark.start())
    firsts = marks[b"MEMB"]
    stream.seek(0)
    library = stream.read(firsts[0])
    for first, last, end in zip(firsts, marks[b"OBS"], [*firsts[1:], size], strict=True):
        stream.seek(first)
        yield Member(library + stream.read(last + _RECORD - first), last + _RECORD, end)


def chunks(
    stream: IO[bytes], member: Member, widths: Sequence[int], types: Sequence[pa.DataType]
) -> Iterator[list[pa.Array]]:
    width, edges = sum(widths), np.cumsum([0, *widths])
    total, step = _count_rows(stream, member, width), chunk_rows(max(len(widths), width // 8))
    stream.seek(member.start)
    for done in range(0, total, step):
        rows = np.frombuffer(stream.read(min(step, total - done) * width), np.uint8)
        fields = np.split(rows.reshape(-1, width), edges[1:-1], axis=1)
        yield [
            unpadded(field) if kind == pa.string() else _numbers(field)
            for field, kind in zip(fields, types, strict=True)
        ]


def _count_rows(stream: IO[bytes], member: Member, width: int) -> int:
    """Blanks fill the last record, and may be longer than a row."""
    size = member.end - member.start
    rows, rest = divmod(size, width)
    stream.seek(member.end - min(size, max(rest, _RECORD)))
    tail = stream.read(member.end - stream.tell())
    if tail[len(tail) - rest :].strip(b" \0"):
        raise EOFError
    blanks = len(tail) - len(tail.rstrip(b" "))
    return rows - max(blanks - rest, 0) // width


def _numbers(field: Array) -> pa.Array:
    """IBM's floating point: a sign, a power of 16 and a fraction, whose end may be left off."""
    whole = np.zeros((len(field), 8), np.uint8)
    whole[:, : field.shape[1]] = field
    first = whole[:, 0].astype(np.int32)
    fraction = whole.view(">i8")[:, 0] & (2**56 - 1)
    values = np.ldexp(np.where(first > 127, -fraction, fraction), 4 * ((first & 127) - 64) - 56)
    return pa.array(values, mask=(fraction == 0) & np.isin(first, _MISSING))
