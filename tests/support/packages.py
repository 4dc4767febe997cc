"""Read a file as its reader gives it, and build the SAS files that no free writer makes."""

import gzip
import struct

import pyarrow as pa

from sae_dist.inputs.files.finding import find_files
from sae_dist.inputs.formats.readers import read_file
from sae_dist.inputs.formats.reading import ReadRequest
from sae_dist.job.reading import ReadOptions
from tests.support.paths import ROOT

FIXTURES = ROOT / "tests/fixtures/packages"


def read(path, *areas, **options):
    """The columns as lists, and the reading."""
    request = ReadRequest(ReadOptions(**options), areas, "read.survey.")
    tables, reading = read_file(find_files([path])[0], request, lambda chunks, _: list(chunks))
    return pa.concat_tables(tables, promote_options="permissive").to_pydict(), reading


class DataSet:
    """The 2,000 rows of `counted.sas7bdat`, which is 64-bit and little-endian, laid out anew."""

    def __init__(self):
        content = gzip.decompress((FIXTURES / "counted.sas7bdat.gz").read_bytes())
        first, self.size = struct.unpack_from("<2I", content, 196)
        self.header, self.dictionary = content[:first], content[first : first + self.size]
        self.counts_at = self.dictionary.index(b"\xf7" * 4) + 40
        self.width = struct.unpack_from("<q", self.dictionary, self.counts_at)[0]
        self.rows = [
            content[page + 40 + n * self.width :][: self.width]
            for page in range(first + self.size, len(content), self.size)
            for n in range(struct.unpack_from("<H", content, page + 34)[0])
        ]

    def plain(self, deleted=()):
        pages = []
        for start in range(0, len(self.rows), 40):
            flags = "".join(str(int(n in deleted)) for n in range(start, start + 40))
            head = struct.pack("<32x4H", 0x180 if "1" in flags else 0x100, 40, 0, 0)
            pages.append(head + b"".join(self.rows[start : start + 40]) + int(flags, 2).to_bytes(5))
        return self._file(pages, len(deleted))

    def compressed(self, deleted=(), moved=()):
        """Every third row stays as it is, as do those that compression would lengthen."""
        entries, last = [], []
        last_page = len(self.rows) // 40 + 2
        for number, row in enumerate(self.rows):
            packed = b"".join(bytes([0x80, byte]) for byte in row)  # "copy one byte"
            if number in moved:
                last.append((6, packed))
                entries.append((3, (last_page, len(last))))
            else:
                entries.append((5, packed) if number in deleted else (4, packed))
                entries[-1] = (0, row) if number % 3 == 1 and number not in deleted else entries[-1]
        groups = [entries[start : start + 40] for start in range(0, len(entries), 40)]
        return self._file([self._pointed(group) for group in [*groups, last]], len(deleted))

    def _pointed(self, entries):
        pointers, content = b"", b""
        for kind, held in entries:
            if kind != 3:
                content = held + content
                held = (self.size - len(content), len(held))
            pointers += struct.pack("<2q2B6x", *held, kind, 1)
        head = struct.pack("<32x4H", 0, len(entries), len(entries), 0) + pointers
        return head.ljust(self.size - len(content), b"\0") + content

    def _file(self, pages, deleted):
        header, dictionary = bytearray(self.header), bytearray(self.dictionary)
        struct.pack_into("<q", header, 204, len(pages) + 1)
        struct.pack_into("<2q", dictionary, self.counts_at + 8, len(self.rows), deleted)
        return b"".join([header, dictionary, *(page.ljust(self.size, b"\0") for page in pages)])
