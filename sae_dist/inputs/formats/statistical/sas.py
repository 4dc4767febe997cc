"""Stream SAS's data sets and transport files."""

import contextlib
import functools
import io
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyreadstat

from sae_dist.errors import InputError
from sae_dist.inputs.files.unpacking import open_local
from sae_dist.inputs.formats.choosing import choose_table
from sae_dist.inputs.formats.reading import Reading, chunk_rows
from sae_dist.inputs.formats.statistical import sas_transport
from sae_dist.inputs.formats.statistical.dictionary import AS_STORED, Dictionary
from sae_dist.inputs.formats.statistical.sas_pages import MAGIC, Pages

_UNITS = {
    "DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|NLDATM.*|(E|B|IS)8601D[TNZX]": "seconds since 1960",
    "TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM.*|(E|B|IS)8601[TL][MZX]": "seconds",
    "(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|DATE|WEEKDAT[EX]|WORDDAT[EX]|MONYY|YYMON|JULIAN"
    "|NLDATE.*|(E|B|IS)8601DA": "days since 1960",
}


def read_sas(reading: Reading) -> Iterator[pa.Table]:
    with open_local(reading.file) as stream:
        start = stream.read(1024)
        if start.startswith((b"**COMPRESSED**", b"LIB CONTROL")):
            raise InputError(
                f"{reading.file.name} was made by PROC CPORT, whose format only SAS can read. "
                "Restore it with PROC CIMPORT, and use the .sas7bdat file."
            )
        read = _read_transport if start.startswith(sas_transport.HEADER) else _read_data_set
        for dictionary, columns in read(stream, reading):
            table = dictionary.table(columns)
            _check_areas(table, dictionary, reading)
            yield table


_Chunks = Iterator[tuple[Dictionary, list[pa.Array]]]


def _read_data_set(stream: IO[bytes], reading: Reading) -> _Chunks:
    def read(source: Any, **options: Any) -> list[pa.Array]:
        return dictionary.arrays(pyreadstat.read_sas7bdat(source, **options, **AS_STORED)[0])

    stream.seek(0)
    start, path = stream.read(256), stream.name
    pages = Pages(stream) if MAGIC in start else None
    try:
        dictionary = Dictionary(functools.partial(pyreadstat.read_sas7bdat, path), reading, _UNITS)
        total, step = dictionary.about.number_rows, chunk_rows(len(dictionary.names))
        done = 0
        with contextlib.suppress(pyreadstat.ReadstatError):
            for part, rows in pages.parts(total, step) if pages and total > step else ():
                yield dictionary, read(part, row_limit=rows)
                done += rows
        # What cannot be cut into parts is sought from the file's start, which is only slow.
        for offset in range(done, total, step):
            yield dictionary, read(path, row_offset=offset, row_limit=step)
    except pyreadstat.ReadstatError as error:
        if not (pages or b"SAS " in start):
            raise
        raise InputError(
            f"{reading.file.name} is a SAS data set, but seems to be encrypted or to have another "
            f"feature that cannot be read ({error}). In SAS, copy it with a DATA step that has no "
            "ENCRYPT= or password."
        ) from None


def _read_transport(stream: IO[bytes], reading: Reading) -> _Chunks:
    def read(member: sas_transport.Member, **options: Any) -> Any:
        return pyreadstat.read_xport(io.BytesIO(member.header), **options)

    members, headers = dict[str, sas_transport.Member](), {}
    for member in sas_transport.members(stream):
        about = read(member, metadataonly=True, **AS_STORED)[1]
        title = about.table_name or ""
        title += f" ({len(members) + 1})" if title in members else ""
        members[title], headers[title] = member, about.column_names
    member = members[choose_table(headers, "members", reading)]
    dictionary = Dictionary(functools.partial(read, member), reading, _UNITS)
    for columns in sas_transport.chunks(stream, member, dictionary.widths, dictionary.types):
        yield dictionary, columns


def _check_areas(table: pa.Table, dictionary: Dictionary, reading: Reading) -> None:
    """A number of fewer than eight bytes has lost its last bits, which may merge long codes."""
    areas = {area.casefold() for area in reading.request.areas}
    for name, width in zip(dictionary.names, dictionary.widths, strict=True):
        if name.casefold() in areas and table[name].type == pa.float64() and width < 8:
            exact = 2 ** (8 * width - (8 if reading.file.suffix == ".xpt" else 11))
            if (np.abs(table[name].to_numpy()) > exact).any():
                reading.warn_once(
                    "{file} holds {name!r} in {width} bytes, which round codes above {exact:,}, so "
                    "areas may have merged. Make the codes again with LENGTH 8.",
                    name=name,
                    width=width,
                    exact=exact,
                )
