"""Stream the files of Stata, SPSS and SAS. Their own missing values become nulls."""

import os
from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow as pa

from sae_dist.errors import InputError
from sae_dist.inputs.columns import factorise, label_of
from sae_dist.inputs.decoding import decode_all
from sae_dist.inputs.frames import to_arrow
from sae_dist.inputs.headers import tidy_names
from sae_dist.inputs.reading import Reading, chunk_rows
from sae_dist.inputs.unpacking import local_path

_STATA_START, _STATA_END = b"<stata_dta><header><release>", b"</stata_dta>"
_TRANSPORT_RECORD = 80


def read_stata(reading: Reading) -> Iterator[pa.Table]:
    """Through pandas, which is some fifty times faster at it than pyreadstat."""
    with local_path(reading.file) as path:
        is_unicode = _stata_release(path) >= 118

        def recoded(texts: list[str]) -> list[str]:  # pandas takes older files for Latin-1
            return texts if is_unicode else decode_all([t.encode("latin1") for t in texts], reading)

        options = {"convert_categoricals": False, "convert_dates": False, "iterator": True}
        # A reader that has given the labels no longer finds the long strings, so there are two.
        with pd.read_stata(path, **options) as reader:
            names, sets = list(reader.variable_labels()), reader.value_labels()
            labelled = [sets.get(name, {}) for name in reader._lbllist]
        texts = iter(recoded([*names, *(text for own in labelled for text in own.values())]))
        names = tidy_names([next(texts) for _ in names], reading.file.name)
        for name, own in zip(names, labelled, strict=True):
            _keep_labels(reading, name, {int(code): next(texts) for code in own})
        with pd.read_stata(path, chunksize=chunk_rows(len(names)), **options) as reader:
            for frame in reader:
                columns = [to_arrow(column.to_numpy()) for _, column in frame.items()]
                for place, column in enumerate(columns):
                    if not is_unicode and not pa.types.is_primitive(column.type):
                        codes, labels = factorise(pa.chunked_array([column]))
                        columns[place] = pa.array(recoded(labels), pa.string()).take(codes)
                yield pa.table(columns, names)


def _stata_release(path: str) -> int:
    with open(path, "rb") as stream:
        start = stream.read(len(_STATA_START) + 3)
        if not start.startswith(_STATA_START):
            return start[0]
        stream.seek(-len(_STATA_END), os.SEEK_END)
        if stream.read() != _STATA_END:
            raise EOFError
        return int(start[-3:])


def read_spss_or_sas(reading: Reading) -> Iterator[pa.Table]:
    import pyreadstat

    suffix = reading.file.suffix
    readers: dict[str, Any] = {".sas7bdat": pyreadstat.read_sas7bdat, ".xpt": pyreadstat.read_xport}
    with local_path(reading.file) as path:
        # A transport file states neither its number of rows nor its encoding.
        is_transport = suffix == ".xpt"
        if is_transport and os.path.getsize(path) % _TRANSPORT_RECORD:
            raise EOFError

        def read(**options: Any) -> Any:
            try:
                return readers.get(suffix, pyreadstat.read_sav)(
                    path,
                    encoding="ISO-8859-1" if is_transport else reading.options.encoding,
                    output_format="dict",
                    disable_datetime_conversion=True,
                    **options,
                )
            except (pyreadstat.ReadstatError, UnicodeError) as error:
                if isinstance(error, UnicodeError) or "encoding" in str(error):
                    advice = reading.request.advice("encoding", '"cp1252"')
                    raise InputError(
                        f"The text of {reading.file.name} is not in the expected encoding. {advice}"
                    ) from None
                raise

        about = read(metadataonly=True)[1]
        if not is_transport:
            reading.detected["encoding"] = reading.options.encoding or about.file_encoding
        names = tidy_names(about.column_names, reading.file.name)
        for name, own in zip(names, about.column_names, strict=True):
            _keep_labels(reading, name, about.variable_value_labels.get(own, {}))
        done, step = 0, chunk_rows(len(names))
        while True:
            values = read(row_offset=done, row_limit=step)[0]
            columns = [to_arrow(values.pop(name)) for name in about.column_names]
            for place, column in enumerate(columns):
                if is_transport and pa.types.is_string(column.type):
                    codes, labels = factorise(pa.chunked_array([column.fill_null("")]))
                    texts = decode_all([label.encode("latin1") for label in labels], reading)
                    columns[place] = pa.array(texts, pa.string()).take(codes)
            table = pa.table(columns, names)
            done += len(table)
            yield table
            if len(table) < step or done == about.number_rows:
                break
        if done < (about.number_rows or 0):
            raise EOFError
        if is_transport:
            _check_last_row(path, done * sum(about.variable_storage_width.values()))


def _check_last_row(path: str, data_bytes: int) -> None:
    """After a transport file's last whole row there may be only blanks."""
    with open(path, "rb") as stream:
        start = stream.read(2**23).find(b"HEADER RECORD*******OBS") + _TRANSPORT_RECORD
        stream.seek(start + data_bytes)
        if stream.read(2**20).strip(b" \0"):
            raise EOFError


def _keep_labels(reading: Reading, column: str, labels: dict[Any, str]) -> None:
    if own := {label_of(code): text for code, text in labels.items() if text.strip()}:
        reading.value_labels[column] = own
