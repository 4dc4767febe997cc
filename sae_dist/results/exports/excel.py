"""An Excel workbook: the estimates, over as many sheets as they need, and notes on them."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import xlsxwriter
from xlsxwriter.exceptions import FileCreateError

from sae_dist.errors import InputError
from sae_dist.results.exports.columns import MEANINGS, POOR, exported_table
from sae_dist.results.stored.folder import Contents
from sae_dist.results.stored.freedom import ENOUGH_FREEDOM
from sae_dist.results.summary import GRADES, cv_thresholds

_ROWS_IN_A_SHEET = 2**20 - 1  # and the header
_LONGEST_TEXT = 32_767
_ROWS_AT_ONCE = 10_000
_WHOLE = ["people", *POOR]  # shown with no decimals
# An Excel cell that is formatted as text stays text when somebody edits it.
_TEXT = {"num_format": "@"}
_BOLD = _TEXT | {"bold": True, "valign": "top"}


def write(contents: Contents, path: Path) -> None:
    table = exported_table(contents)
    texts = table.select_dtypes("str")
    lengths = {name: int(table[name].str.len().fillna(0).max()) for name in texts}
    if (longest := max(lengths.values())) > _LONGEST_TEXT:
        raise InputError(
            f"A name has {longest:,} characters, and a cell of Excel takes {_LONGEST_TEXT:,}. "
            "Shorten it, or export to Stata."
        )
    widths = [min(max(lengths.get(name, 9), len(name)) + 3, 45) for name in table]
    starts = range(0, len(table), _ROWS_IN_A_SHEET)
    options = {"constant_memory": True, "tmpdir": path.parent, "use_zip64": len(starts) > 1}
    try:
        with xlsxwriter.Workbook(path, options) as workbook:
            for number, start in enumerate(starts, 1):
                name = "Estimates" + f" {number}" * (number > 1)
                _add_estimates(workbook, name, table.iloc[start : start + _ROWS_IN_A_SHEET], widths)
            _add_notes(workbook, _notes(contents, list(table), len(starts)))
    except FileCreateError as error:
        raise error.args[0] from None


def _add_estimates(workbook: Any, name: str, table: pd.DataFrame, widths: list[int]) -> None:
    sheet = workbook.add_worksheet(name)
    text, bold, whole = map(workbook.add_format, (_TEXT, _BOLD, {"num_format": "#,##0"}))
    for column, title in enumerate(table.columns):
        sheet.set_column(column, column, widths[column])
        _write_text(sheet, 0, column, title, bold)
    sheet.freeze_panes(1, table.columns.get_loc("domain") + 1)
    sheet.autofilter(0, 0, len(table), table.shape[1] - 1)
    formats = [whole if title in _WHOLE else None for title in table]
    for row, values in enumerate(_rows(table), 1):
        for column, value in enumerate(values):
            if value is None:
                continue
            if isinstance(value, str) or math.isinf(value):
                _write_text(sheet, row, column, str(value), text)
            else:
                sheet.write_number(row, column, value, formats[column])


def _add_notes(workbook: Any, notes: Iterator[tuple[str, str]]) -> None:
    sheet = workbook.add_worksheet("Notes")
    bold, wrapped = map(workbook.add_format, (_BOLD, _TEXT | {"text_wrap": True}))
    sheet.set_column(0, 0, 18)
    sheet.set_column(1, 1, 100)
    for row, (subject, text) in enumerate(notes):
        _write_text(sheet, row, 0, subject, bold)
        _write_text(sheet, row, 1, text, wrapped)


def _rows(table: pd.DataFrame) -> Iterator[list[Any]]:
    for start in range(0, len(table), _ROWS_AT_ONCE):
        part = table.iloc[start : start + _ROWS_AT_ONCE]
        yield from part.astype(object).where(part.notna(), None).to_numpy().tolist()


def _write_text(sheet: Any, row: int, column: int, text: str, style: Any) -> None:
    if text.startswith("<r>") and text.endswith("</r>"):
        # XlsxWriter takes such text for its own markup, and would write it unescaped.
        sheet.write_rich_string(row, column, text[0], text[1], text[2:], style)
    else:
        sheet.write_string(row, column, text, style)


def _notes(contents: Contents, columns: list[str], sheets: int) -> Iterator[tuple[str, str]]:
    run, (caution, unreliable) = contents.run, cv_thresholds(contents)
    if sheets > 1:
        yield "Sheets", f"The estimates are too many for one sheet, and run on over {sheets}."
    grades = (
        f"A CV above {caution:g}: {GRADES[1]}. Above {unreliable:g}: {GRADES[2]}. A CV from "
        "the survey's design, such as a direct estimate's, is first multiplied by t / 1.96, and "
        f"with under {ENOUGH_FREEDOM} degrees of freedom it is never reliable."
    )
    yield "Grades", grades
    yield from ((name, MEANINGS[name]) for name in columns)
    for label, method in run["methods"].items():
        yield "Error measure", f"{label}: {method['error_measure']}"
    for warning in run["warnings"]:
        yield "Warning", warning
    yield "Made with", f"sae-dist {run['versions']['sae-dist']}"
