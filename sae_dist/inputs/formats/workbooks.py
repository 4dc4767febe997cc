"""Read a sheet of an Excel or OpenDocument workbook, whole."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from sae_dist.errors import InputError
from sae_dist.inputs.files import unpacking
from sae_dist.inputs.formats import headers
from sae_dist.inputs.formats.choosing import choose_table
from sae_dist.inputs.formats.reading import Reading
from sae_dist.inputs.values.columns import MISSING_WORDS, label_of

_BYTES_A_CELL = 32
_DIGITS = 15  # of a number that is typed or imported, Excel makes the further ones 0
_OLD_CONTAINER = bytes.fromhex("d0cf11e0")
# Newer workbooks are encrypted into such a stream. In an .xls file an early record says so.
_ENCRYPTED = re.compile(
    re.escape("EncryptedPackage".encode("utf-16-le"))
    + rb"|\x09\x08\x10\x00\x00\x06\x05\x00.{12}(\x86\x00\x00\x00)?\x2f\x00",
    re.DOTALL,
)


def read_excel(reading: Reading) -> Iterator[pa.Table]:
    name, book = reading.file.name, _open(reading)
    # A chart's sheet may hold a copy of the numbers that it draws.
    kept = [about for about in book.sheets_metadata if about.typ == SheetTypeEnum.WorkSheet]
    sheets = {about.name: book.get_sheet_by_name(about.name) for about in kept}
    count = headers.SAMPLE_ROWS + (reading.options.header_row or 0)
    starts = {
        title: [list(map(_cell_text, row)) for row in sheet.to_python(False, count)]
        for title, sheet in sheets.items()
        if sheet.height
    }
    names_in = {title: rows[headers.likely_header(rows) or 0] for title, rows in starts.items()}
    hidden = {about.name for about in kept if about.visible != SheetVisibleEnum.Visible}
    title = choose_table(names_in, "sheets", reading, hidden)
    sheet, place = sheets[title], headers.find_header(starts[title], reading)
    unpacking.check_fits_memory(sheet.total_height * sheet.total_width * _BYTES_A_CELL, name)
    reading.detected["header_row"] = place + 1
    names = headers.tidy_names(starts[title][place], name)
    if rows := sheet.to_python(False)[place + 1 :]:
        columns = [_cells(cells) for cells in zip(*rows, strict=True)]
        reading.untyped |= {n for n, c in zip(names, columns, strict=True) if c.type == pa.string()}
        _check_areas(names, columns, reading)
        yield pa.table(columns, names)


def _open(reading: Reading) -> CalamineWorkbook:
    name = reading.file.name
    with unpacking.open_bytes(reading.file) as stream:
        content = unpacking.whole_content(stream, name)
    if content.startswith(b"PK"):
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
        unpacking.check_growth(len(content), unpacked, name)
        unpacking.check_fits_memory(unpacked, name)
    try:
        return CalamineWorkbook.from_filelike(io.BytesIO(content))
    except CalamineError:
        if _is_encrypted(content):
            raise InputError(
                f"{name} is encrypted. Open it, and save it without a password or a protection "
                "label."
            ) from None
        if b"urn:schemas-microsoft-com:office:spreadsheet" in content[:2048]:
            raise InputError(
                f"{name} is in the XML format of Excel 2003. Open it, and save it as .xlsx."
            ) from None
        raise


def _is_encrypted(content: bytes) -> bool:
    if content.startswith(b"PK"):
        archive, manifest = zipfile.ZipFile(io.BytesIO(content)), "META-INF/manifest.xml"
        return manifest in archive.namelist() and b"encryption-data" in archive.read(manifest)
    return content.startswith(_OLD_CONTAINER) and bool(_ENCRYPTED.search(content))


def _cell_text(cell: Any) -> str:
    return label_of(int(cell) if isinstance(cell, bool) else cell)


def _cells(cells: tuple[Any, ...]) -> pa.Array:
    """Numbers or dates if every cell is one. Otherwise text, which is typed as a CSV file's is."""
    if all(isinstance(cell, int | float) or cell == "" for cell in cells):
        return pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64())
    if all(type(cell) is datetime.date or cell == "" for cell in cells):
        return pa.array([cell or None for cell in cells], pa.date32())
    # Among whole numbers "NA" may be a label. Among measurements it can only be a gap.
    if any(isinstance(cell, float) and not cell.is_integer() for cell in cells):
        blanked = tuple("" if str(cell).strip() in ("", *MISSING_WORDS) else cell for cell in cells)
        if blanked != cells:
            return _cells(blanked)
    return pa.array([_cell_text(cell) or None for cell in cells], pa.string())


def _check_areas(names: list[str], columns: list[pa.Array], reading: Reading) -> None:
    areas = reading.request.areas
    for name, column in zip(headers.respell_names(names, areas), columns, strict=True):
        is_numbers = name in areas and column.type == pa.float64()
        if is_numbers and (pc.max(column).as_py() or 0) >= 10**_DIGITS:
            reading.warn(
                "{file} holds {name!r} as numbers, which a spreadsheet rounds to {digits} digits, "
                "so areas may have merged. Enter the codes again as text.",
                name=name,
                digits=_DIGITS,
            )
