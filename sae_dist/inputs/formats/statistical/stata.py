"""Stream Stata's files through pandas, which is some fifty times faster at it than pyreadstat."""

import ast
import contextlib
import io
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa
from pandas.io.stata import StataReader

from sae_dist.errors import InputError, listing
from sae_dist.inputs.files.unpacking import check_growth, open_local
from sae_dist.inputs.formats.choosing import choose_table
from sae_dist.inputs.formats.frames import to_arrow
from sae_dist.inputs.formats.reading import Reading, chunk_rows
from sae_dist.inputs.formats.statistical.texts import UNDECODED, Texts

_START, _END = b"<stata_dta><header><release>", b"</stata_dta>"
_PADDING = 4096  # a transfer may add bytes after the end
_FIRST_UNICODE, _NEWEST = 118, 121
# Stata 18's formats differ from these older ones only in the type of alias variables.
_WITHOUT_ALIASES = {b"120": b"118", b"121": b"119"}
_ALIAS = 65525
_FIRST_MISSING = 2_147_483_621  # in a set of labels, this and those above are `.` and .a to .z
_UNITS = {"c": "milliseconds", "C": "milliseconds", "d": "days", "w": "weeks", "m": "months"}
_UNITS |= {"q": "quarters", "h": "half-years"}


def read_stata(reading: Reading) -> Iterator[pa.Table]:
    with open_local(reading.file) as file, _chosen_frame(file, reading) as stream:
        release = _release(stream, reading)
        with _Reader(stream) as reader:
            sets = reader.value_labels()
            named = zip(reader._lbllist, reader._typlist, strict=True)
            own_sets: list[dict[int, str]] = [sets.get(own, {}) if t else {} for own, t in named]
            labels = [{int(c): t for c, t in own.items() if c < _FIRST_MISSING} for own in own_sets]
            texts = Texts(reading, "utf-8" if release >= _FIRST_UNICODE else None)
            names = texts.describe(reader._varlist, labels)
            stored = {name: place for place, name in enumerate(names) if reader._typlist[place]}
            if aliases := [name for name in names if name not in stored]:
                reading.warn(
                    "{file} has no values for its alias variables, which are left out: {aliases}. "
                    "If you need them, run Stata's frunalias.",
                    aliases=listing(aliases),
                )
            for name, place in stored.items():
                if shown := re.match(r"%-?t?([cCdwmqh])", reader._fmtlist[place]):
                    reading.note_unit(name, f"{_UNITS[shown[1]]} since 1960")
            for frame in reader.chunks(chunk_rows(len(names))):
                columns = [to_arrow(column.to_numpy()) for _, column in frame.items()]
                yield pa.table({n: texts.column(columns[at], repr(n)) for n, at in stored.items()})


class _Reader(StataReader):
    """pandas's reader, taught Stata 18's formats and told to leave text undecoded."""

    def __init__(self, stream: IO[bytes]) -> None:
        super().__init__(_AsOlder(stream), convert_dates=False, convert_categoricals=False)
        self.TYPE_MAP_XML[_ALIAS], self.DTYPE_MAP_XML[_ALIAS] = 0, "0"  # text of no width

    def chunks(self, rows: int) -> Iterator[Any]:
        # pandas reads all long strings for each chunk, or never once it has read the labels.
        if self._format_version >= 117:
            self._read_strls()
            for key, text in self.GSO.items():
                # Some writers mark all as binary, and pandas gives their repr.
                if re.fullmatch(r"b'.*'|b\".*\"", text):
                    with contextlib.suppress(SyntaxError, ValueError, AttributeError):
                        self.GSO[key] = ast.literal_eval(text).rstrip(b"\0").decode(UNDECODED)
        for _ in range(0, self._nobs, rows):
            yield self.read(rows)

    def _set_encoding(self) -> None:
        self._encoding = UNDECODED


class _AsOlder(io.BufferedReader):
    def __init__(self, stream: Any) -> None:
        super().__init__(stream)
        self.seek(0)

    def read(self, size: int | None = -1) -> bytes:
        is_release = size == 3 and self.tell() == len(_START)
        content = super().read(size)
        return _WITHOUT_ALIASES.get(content, content) if is_release else content


def _release(stream: IO[bytes], reading: Reading) -> int:
    start = stream.read(len(_START) + 3)
    if not start.startswith(_START):
        return start[0]
    stream.seek(max(stream.seek(0, os.SEEK_END) - _PADDING, 0))
    if _END not in stream.read():
        raise EOFError
    if (release := int(start[-3:])) > _NEWEST:
        raise InputError(
            f"{reading.file.name} is in Stata's format {release}, and the newest that can be read "
            f"is {_NEWEST}. Save it again with Stata's saveold."
        )
    return release


@contextlib.contextmanager
def _chosen_frame(file: IO[bytes], reading: Reading) -> Iterator[IO[bytes]]:
    """The file itself, or the chosen frame of a set, which is a zip of such files."""
    if reading.file.suffix != ".dtas":
        yield file
        return
    with zipfile.ZipFile(file) as archive, tempfile.TemporaryFile(prefix="sae-dist-") as copy:
        entries = {
            re.sub(r"(~\d+)?\.dta$", "", entry.filename): entry
            for entry in archive.infolist()
            if entry.filename.endswith(".dta")
        }
        headers = {}
        for frame, entry in entries.items():
            check_growth(entry.compress_size, entry.file_size, reading.file.name)
            with archive.open(entry) as member, _Reader(member) as reader:
                names = reader.variable_labels()
            headers[frame] = [name.encode(UNDECODED).decode(errors="replace") for name in names]
        with archive.open(entries[choose_table(headers, "frames", reading)]) as member:
            shutil.copyfileobj(member, copy)
        copy.seek(0)
        yield copy
