import datetime
import struct
import zipfile

import pytest
import xlsxwriter

import sae_dist as sae
from tests.support.packages import read


def workbook(path, hidden=(), **sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd"}) as book:
        chart = book.add_chart({"type": "bar"})
        chart.add_series({"values": f"={next(iter(sheets))}!$B$2:$B$3"})
        book.add_chartsheet("Chart").set_chart(chart)
        for title, rows in sheets.items():
            sheet = book.add_worksheet(title)
            for number, row in enumerate(rows):
                for place, cell in enumerate(row):
                    is_error = str(cell).startswith("#")
                    sheet.write(number, place, *(("=1/0", None, cell) if is_error else (cell,)))
            if title in hidden:
                sheet.hide()
    return path


def test_every_type_of_cell(tmp_path):
    day = datetime.date(2020, 2, 29)
    rows = [
        ["area", "x", "urban", "day", "code"],
        [123_456_789_012_345, 1.5, True, day, "12345678901234567890"],
        [7, "#DIV/0!", False, "#N/A", 1e15],
    ]
    columns, reading = read(workbook(tmp_path / "a.xlsx", Data=rows), "area")
    assert columns == {
        "area": [123_456_789_012_345, 7],
        "x": [1.5, None],
        "urban": [1, 0],
        "day": [day, None],
        "code": ["12345678901234567890", "1000000000000000"],
    }
    assert not reading.warnings


def test_area_codes_too_long_for_a_spreadsheet(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Data=[["Area", "x"], [1_234_567_890_123_450, 1]])
    assert "rounds to 15 digits" in str(read(path, "area")[1].warnings[0])


def test_a_hidden_sheet_is_read_only_if_it_is_named_or_no_other_fits(tmp_path):
    sheets = {"Old": [["area", "zone"], ["a", 1]], "New": [["area", "x"], ["b", 2]]}
    path = workbook(tmp_path / "a.xlsx", ["Old"], **sheets)
    assert read(path, "area")[0] == {"area": ["b"], "x": [2]}
    (named, told), (fitting, untold) = read(path, "area", sheet="Old"), read(path, "zone")
    assert named == fitting == {"area": ["a"], "zone": [1]}
    assert not told.warnings
    assert "hidden sheet 'Old'" in str(untold.warnings[0])


def test_encryption_and_excel_s_old_xml_are_named(tmp_path):
    container = bytes.fromhex("d0cf11e0a1b11ae1").ljust(512, b"\0")
    (tmp_path / "a.xlsx").write_bytes(container + "EncryptedPackage".encode("utf-16-le"))
    (tmp_path / "a.xls").write_bytes(
        container + struct.pack("<4H12x2H", 0x809, 16, 0x600, 5, 47, 6)
    )
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:encryption-data/>")
    for suffix in ("xlsx", "xls", "ods"):
        with pytest.raises(sae.InputError, match="is encrypted"):
            read(tmp_path / f"a.{suffix}")
    (tmp_path / "b.xls").write_text(
        '<Workbook xmlns="urn:schemas-microsoft-com:office:spreadsheet">'
    )
    with pytest.raises(sae.InputError, match="XML format of Excel 2003"):
        read(tmp_path / "b.xls")


@pytest.mark.parametrize("suffix", ["xls", "xlsb", "ods"])
def test_the_samples_chart_sheets_are_passed_over(shared, suffix):
    columns, reading = read(shared / f"faults/samples/any_sheets.{suffix}", header_row=1)
    assert (reading.detected["sheet"], columns["2"]) == ("Visible", [4, 6, None])
