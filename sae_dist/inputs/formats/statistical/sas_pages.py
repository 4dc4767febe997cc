"""Cut a SAS data set into small ones, each of its dictionary and a run of its pages.

pyreadstat can reach a row only from a file's start. It decodes every row of the parts, and this
module only counts them.
"""

import io
import os
import struct
from collections.abc import Iterator
from typing import IO

import numpy as np

from sae_dist.support.arrays import Array

MAGIC = bytes.fromhex("b31411cfbd92080009c7318c181f1011")
# The bits of a page's type.
_KIND, _DATA, _MIXED, _HAS_DELETED, _INDEX = 0x0F00, 0x0100, 0x0200, 0x0080, 0x9000
# What a page's pointer leads to. A row that grew has moved, and its old pointer says where.
_PLAIN, _FORWARD, _COMPRESSED, _DELETED = 0, 3, 4, 5
_ROW_SIZE, _COLUMN_SIZE = b"\xf7" * 4, b"\xf6" * 4
_SIGNATURES = frozenset([-1024, -1026, *range(-8, 0)])  # of the dictionary's other entries


class Pages:
    def __init__(self, stream: IO[bytes]) -> None:
        stream.seek(0)
        start = stream.read(256)
        self._stream, self._order = stream, "<" if start[37] else ">"
        self._word = word = 8 if start[32] == 0x33 else 4
        self._whole = f"{self._order}{'q' if word == 8 else 'i'}"
        sizes = 200 if start[35] == 0x33 else 196
        self._first, self._size = struct.unpack_from(f"{self._order}2I", start, sizes)
        self._count_at = sizes + 8
        self._count = self._number(start, self._count_at)
        is_legible = max(self._first, self._size, self._count) <= 2**24
        if is_legible and stream.seek(0, os.SEEK_END) < self._first + self._count * self._size:
            raise EOFError
        self._type_at, self._pointers_at = 4 * word, 4 * word + 8
        fields = [("offset", self._whole), ("length", self._whole), ("to", "u1"), ("is_row", "u1")]
        self._pointer = np.dtype([*fields, ("spare", f"V{word - 2}")])
        self._row_bytes = self._mixed_rows = 0

    def parts(self, total: int, step: int) -> Iterator[tuple[IO[bytes], int]]:
        """Data sets of about `step` rows, and their counts, if the pages hold `total` in all."""
        counts, entries = [], {}
        for number in range(self._count):
            page = self._page(number)
            is_row, is_entry = self._classify(page)
            counts.append(int(is_row.sum()) + self._plain_rows(page))
            if is_entry.any():
                entries[number] = self._without_rows(page)
        if sum(counts) != total:
            return
        filled, run, rows = np.flatnonzero(counts).tolist(), set[int](), 0
        for number in filled:
            run.add(number)
            rows += counts[number]
            if rows >= step or number == filled[-1]:
                yield self._data_set(run, entries), rows
                run, rows = set(), 0

    def _data_set(self, run: set[int], entries: dict[int, bytearray]) -> IO[bytes]:
        pages = [self._page(n) if n in run else entries[n] for n in sorted(run | entries.keys())]
        places: dict[int, int] = {}  # of the pages that rows have moved to, counted from 1
        for page in pages[:]:
            pointers = self._pointers(page)
            for place in np.flatnonzero((pointers["to"] == _FORWARD) & (pointers["length"] > 0)):
                if (target := int(pointers["offset"][place])) not in places:
                    pages.append(self._without_rows(self._page(target - 1), nor_entries=True))
                    places[target] = len(pages)
                pointers["offset"][place] = places[target]
        self._stream.seek(0)
        header = bytearray(self._stream.read(self._first))
        struct.pack_into(self._whole, header, self._count_at, len(pages))
        return io.BytesIO(b"".join([header, *pages]))

    def _page(self, number: int) -> bytearray:
        self._stream.seek(self._first + number * self._size)
        return bytearray(self._stream.read(self._size))

    def _number(self, content: bytes | bytearray, place: int) -> int:
        return struct.unpack_from(self._whole, content, place)[0]

    def _head(self, page: bytearray) -> tuple[int, ...]:
        """Its type, its count of rows and pointers, and its count of pointers."""
        return struct.unpack_from(f"{self._order}3H", page, self._type_at)

    def _pointers(self, page: bytearray) -> Array:
        kind, _, count = self._head(page)
        has_none = kind & _KIND == _DATA or kind & _INDEX
        return np.frombuffer(page, self._pointer, 0 if has_none else count, self._pointers_at)

    def _classify(self, page: bytearray) -> tuple[Array, Array]:
        """Which pointers lead to rows, and which to entries of the dictionary."""
        pointers = self._pointers(page)
        is_used = pointers["length"] > 0
        is_entry = is_used & (pointers["to"] == _PLAIN)
        is_row = is_used & ((pointers["to"] == _FORWARD) | (pointers["to"] == _COMPRESSED))
        for place in np.flatnonzero(is_entry):
            start = int(pointers["offset"][place])
            mark = page[start : start + 4]
            if mark == _ROW_SIZE and not self._row_bytes:
                self._row_bytes = self._number(page, start + 5 * self._word)
                stored, fitting = (self._number(page, start + n * self._word) for n in (6, 15))
                self._mixed_rows = min(stored, fitting)
            elif pointers["is_row"][place] and not (
                mark in (_ROW_SIZE, _COLUMN_SIZE) or self._number(page, start) in _SIGNATURES
            ):
                is_entry[place], is_row[place] = False, True  # one that compression did not help
        return is_row, is_entry

    def _plain_rows(self, page: bytearray) -> int:
        """Those of an uncompressed file. A map after them has a bit for each that is deleted."""
        kind, rows, pointers = self._head(page)
        start = self._pointers_at
        if kind & _KIND == _MIXED and not kind & _INDEX:
            rows, start = self._mixed_rows, start + -(-pointers * self._pointer.itemsize // 8) * 8
        elif kind & _KIND != _DATA:
            return 0
        if not kind & _HAS_DELETED:
            return rows
        start += rows * self._row_bytes + self._number(page, 3 * self._word)
        return rows - int(np.unpackbits(np.frombuffer(page[start:], np.uint8), count=rows).sum())

    def _without_rows(self, page: bytearray, *, nor_entries: bool = False) -> bytearray:
        is_row, is_entry = self._classify(page)
        pointers = self._pointers(page)
        pointers["length"][is_row | (is_entry & nor_entries) | (pointers["to"] == _DELETED)] = 0
        if self._head(page)[0] & _KIND == _MIXED:
            struct.pack_into(f"{self._order}H", page, self._type_at, 0)
        return page
