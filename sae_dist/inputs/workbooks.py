"""Read the files that may hold several tables, and are read whole: Excel's and R's."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sae_dist.errors import InputError, listing, suggest
from sae_dist.inputs.columns import MISSING_WORDS, label_of
from sae_dist.inputs.frames import frame_chunks
from sae_dist.inputs.headers import (
    SAMPLE_ROWS,
    find_header,
    likely_header,
    respell_names,
    tidy_names,
)
from sae_dist.inputs.reading import Reading
from sae_dist.inputs.unpacking import Unpacked, check_fits_memory, check_growth, open_bytes

_BYTES_A_CELL = 32
_R_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}


def read_excel(reading: Reading) -> Iterator[pa.Table]:
    from python_calamine import CalamineWorkbook

    name = reading.file.name
    with open_bytes(reading.file) as stream:
        content = _whole(stream, name)
    if content.startswith(b"PK"):
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
        check_growth(len(content), unpacked, name)
        check_fits_memory(unpacked, name)
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheets = {title: book.get_sheet_by_name(title) for title in book.sheet_names}
    count = SAMPLE_ROWS + (reading.options.header_row or 0)
    starts = {
        title: [list(map(_cell_text, row)) for row in sheet.to_python(False, count)]
        for title, sheet in sheets.items()
        if sheet.height
    }
    headers = {title: rows[likely_header(rows) or 0] for title, rows in starts.items()}
    title = _choose(headers, "sheets", reading)
    sheet, place = sheets[title], find_header(starts[title], reading)
    check_fits_memory(sheet.total_height * sheet.total_width * _BYTES_A_CELL, name)
    reading.detected["header_row"] = place + 1
    names = tidy_names(starts[title][place], name)
    if rows := sheet.to_python(False)[place + 1 :]:
        columns = [_cells(cells) for cells in zip(*rows, strict=True)]
        reading.untyped |= {n for n, c in zip(names, columns, strict=True) if c.type == pa.string()}
        yield pa.table(columns, names)


def _cell_text(cell: Any) -> str:
    return label_of(int(cell) if isinstance(cell, bool) else cell)


def _cells(cells: tuple[Any, ...]) -> pa.Array:
    """Numbers if every cell is one. Otherwise text, which is then typed as a CSV file's is."""
    if all(isinstance(cell, int | float) or cell == "" for cell in cells):
        return pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64())
    # Among whole numbers "NA" may be a label. Among measurements it can only be a gap.
    if any(isinstance(cell, float) and not cell.is_integer() for cell in cells):
        blanked = tuple("" if str(cell).strip() in ("", *MISSING_WORDS) else cell for cell in cells)
        if blanked != cells:
            return _cells(blanked)
    return pa.array([_cell_text(cell) or None for cell in cells], pa.string())


def read_r(reading: Reading) -> Iterator[pa.Table]:
    import rdata

    name = reading.file.name
    with open_bytes(reading.file) as stream:
        content = _whole(stream, name)
    for magic, packing in _R_PACKINGS.items():
        if content.startswith(magic):
            content = _whole(Unpacked(packing.open(io.BytesIO(content)), len(content), name), name)
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP}
    classes |= {"data.frame": _r_frame, "haven_labelled": _Labelled}
    is_single = not content.startswith(b"RD")
    with warnings.catch_warnings(action="ignore"):  # of each class that it reads as a plainer one
        parsed = rdata.parser.parse_data(content, extension=".rds" if is_single else ".rda")
        encoding = reading.options.encoding
        found = rdata.conversion.convert(
            parsed,
            classes,
            default_encoding=encoding or parsed.extra.encoding or "utf-8",
            force_default_encoding=bool(encoding),
        )
    objects = found if isinstance(found, dict) else {"": found}
    frames = {str(key): value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not frames:
        raise InputError(f"{name} holds no data frame.")
    frame = frames[_choose({key: f.columns for key, f in frames.items()}, "data frames", reading)]
    reading.value_labels |= frame.attrs.pop("labels")
    yield from frame_chunks(frame, name)


class _Labelled:
    """A column that haven read from Stata or SPSS, and that still has its codes."""

    def __init__(self, values: Any, attributes: Mapping[str, Any]) -> None:
        labels: Any = attributes.get("labels")
        self.values, self.labels = np.asanyarray(values), dict[str, str]()
        if hasattr(labels, "coords"):
            texts = labels.coords[labels.dims[0]].values.tolist()
            self.labels = dict(zip(map(label_of, labels.values.tolist()), texts, strict=True))
        absent = np.isin(self.values, attributes.get("na_values", []))
        if "na_range" in attributes:
            low, high = attributes["na_range"]
            absent |= (low <= self.values) & (self.values <= high)
        self.values = np.ma.masked_where(absent, self.values)


def _r_frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
    if len(columns) < len(attributes["names"]):
        tidy_names(list(attributes["names"]), "The data frame")  # refuses the repeated name
    plain, labels = {}, {}
    for name, column in columns.items():
        if isinstance(column, _Labelled):
            labels[str(name).strip()], column = column.labels, column.values
        if not isinstance(column, pd.Categorical):
            column = pd.Series(np.ma.asanyarray(column).tolist(), dtype=object)
        plain[str(name)] = column
    frame = pd.DataFrame(plain)
    frame.attrs["labels"] = {name: own for name, own in labels.items() if own}
    return frame


def _choose(headers: Mapping[str, Iterable[str]], things: str, reading: Reading) -> str:
    """The table that the options name, or the only one, or the only one that has the areas."""
    name, given, areas = reading.file.name, reading.options.sheet, reading.request.areas
    if not headers:
        raise InputError(f"{name} is empty.")
    if given is not None and given not in headers:
        raise InputError(f"{name} has no table in {given!r}. {suggest(given, headers)}")
    fitting = [
        title
        for title, names in headers.items()
        if len(headers) == 1 or set(areas) <= set(respell_names(list(names), areas))
    ]
    if given is None and len(fitting) != 1:
        advice = reading.request.advice("sheet", f'"{next(iter(fitting or headers))}"')
        raise InputError(f"{name} has several {things}: {listing(headers)}. {advice}")
    if title := fitting[0] if given is None else given:
        reading.detected["sheet"] = title
    return title


def _whole(stream: Any, name: str) -> bytes:
    content = bytearray()
    while block := stream.read(2**24):
        content += block
        check_fits_memory(len(content), name)
    return bytes(content)
