"""Stream CSV and its relatives as text, whatever their encoding, separator and titles."""

import csv
import io
import itertools
import re
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.csv as arrow_csv

from sae_dist.errors import InputError
from sae_dist.inputs.decoding import utf8_blocks
from sae_dist.inputs.headers import SAMPLE_ROWS, check_width, find_header, tidy_names
from sae_dist.inputs.reading import Reading
from sae_dist.inputs.unpacking import open_bytes

LONGEST_LINE = 2**20
BLOCK_BYTES = LONGEST_LINE
_SEPARATORS = "\t;|,"  # a tie goes to the first, as commas also occur in numbers and names
_END = "\n\r\r\n"
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip file or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "packed with gzip",
    b"PAR1": "Parquet",
    b"ARROW1": "Feather",
    b"<stata_dta>": "a Stata file",
    b"$FL": "an SPSS file",
    b"HEADER RECORD*": "a SAS transport file",
    b"%PDF": "a PDF",
    b"<!DOCTYPE": "a web page",
    b"<html": "a web page",
}


class _Stream(io.RawIOBase):
    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks, self._rest = blocks, b""

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        while len(self._rest) < size and (block := next(self._blocks, None)) is not None:
            self._rest += block
        taken, self._rest = self._rest[:size], self._rest[size:]
        return taken


def read_delimited(reading: Reading) -> Iterator[pa.Table]:
    with open_bytes(reading.file) as stream:
        first = stream.read(LONGEST_LINE)
        for magic, format in _OTHER_FORMATS.items():
            if first.startswith(magic):
                raise _not_text(reading, f"it seems to be {format}")
        rest = iter(lambda: stream.read(LONGEST_LINE), b"")
        blocks = _checked(utf8_blocks(itertools.chain([first], rest), reading), reading)
        start = b"".join(itertools.islice(blocks, 3)).decode()
        separator, names, above, offset = _layout(start, reading)
        reading.detected |= {"separator": separator, "header_row": above}
        reading.untyped |= set(names)
        # Empty lines at the end show whether a quotation mark is still open.
        body = itertools.chain([start[offset:].encode()], blocks, [_END.encode()])
        try:
            yield from _parse(body, separator, names)
        except pa.ArrowInvalid as error:
            raise _malformed(str(error), above, reading) from None


def _checked(blocks: Iterator[bytes], reading: Reading) -> Iterator[bytes]:
    unfinished = 0
    for block in blocks:
        if b"\0" in block:
            raise _not_text(reading, "it has zero bytes")
        line = re.match(rb"[^\r\n]*", block)
        assert line is not None
        if unfinished + line.end() > LONGEST_LINE:
            raise InputError(
                f"{reading.file.name} has a line of over {LONGEST_LINE:,} bytes, which is the "
                "limit. Check that it is a table, with a line for each row."
            )
        last = max(block.rfind(b"\n"), block.rfind(b"\r"))
        unfinished = len(block) - last - 1 + (unfinished if last < 0 else 0)
        yield block


def _layout(start: str, reading: Reading) -> tuple[str, list[str], int, int]:
    """The separator, the columns' names, the header's row, and where in `start` the data begins."""
    declared = re.match(r'"?sep=(.)"?[\r\n]', start)  # Excel's own hint
    given = reading.options.separator or (declared and declared[1])
    count = SAMPLE_ROWS + (reading.options.header_row or 0)
    lines = list(itertools.islice(io.StringIO(start, newline=""), count))
    parsed = {mark: _records(lines, mark) for mark in given or _SEPARATORS}
    scores = {mark: _regularity(rows) for mark, (rows, _) in parsed.items()}
    separator = max(scores, key=scores.__getitem__) if any(scores.values()) else given or ","
    rows, ends = parsed[separator]
    check_width(max(map(len, rows), default=0), reading.file.name)
    if lines and not rows:
        raise _malformed("", 0, reading)
    place = find_header(rows, reading)
    names, data = rows[place], [row for row in rows[place + 1 :] if any(row)]
    if data and all(len(row) == len(names) + 1 for row in data):
        # R leaves its row names out of the header. Commas in numbers could look the same.
        numbered = len({row[0] for row in data if row[0].isdigit()}) == len(data)
        if not any(row[-1] for row in data):
            names = [*names, ""]
        elif numbered and (separator != "," or lines[ends[place]].startswith('"')):
            names = ["", *names]
    elif data and not names[-1] and all(len(row) == len(names) - 1 for row in data):
        names = names[:-1]
    offset = sum(map(len, lines[: ends[place]]))
    return separator, tidy_names(names, reading.file.name), place + 1, offset


def _records(lines: list[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """The rows, and how many lines have been read at the end of each."""
    reader, rows, ends = csv.reader(lines, delimiter=separator), [], []
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:  # a huge field, as a wrong separator makes of a long line
        pass
    return rows, ends


def _regularity(rows: list[list[str]]) -> int:
    """The longest run of rows that have the same number of fields, and more than one."""
    runs = itertools.groupby(len(row) for row in rows if "".join(row).strip())
    return max((len(list(run)) for width, run in runs if width > 1), default=0)


def _parse(body: Iterator[bytes], separator: str, names: list[str]) -> Iterator[pa.Table]:
    def skip_if_blank(row: arrow_csv.InvalidRow) -> str:
        return "error" if row.text.strip(f" \t\x1a{separator}") else "skip"

    reader = arrow_csv.open_csv(
        _Stream(body),
        arrow_csv.ReadOptions(use_threads=False, block_size=BLOCK_BYTES, column_names=names),
        arrow_csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=True,
            invalid_row_handler=skip_if_blank,
        ),
        arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
            check_utf8=False,  # decoding has done that
        ),
    )
    last = ""
    for batch in reader:
        if batch.num_rows:
            last = batch.columns[-1][-1].as_py() or ""
            yield pa.Table.from_batches([batch])
    # Arrow takes all that follows an unclosed quotation mark in the last column as one value.
    if last.endswith(_END):
        raise pa.ArrowInvalid("CSV ends inside a quoted value")


def _not_text(reading: Reading, reason: str) -> InputError:
    return InputError(
        f"Cannot read {reading.file.name}: it is not text, as its name says, for {reason}. Give "
        "it the ending of its format, or restore it if it is damaged."
    )


def _malformed(message: str, above: int, reading: Reading) -> InputError:
    # Arrow quotes the offending row, which is confidential: keep only what it says about it.
    name, separator = reading.file.name, reading.detected.get("separator")
    if "Empty CSV" in message:
        return InputError(f"{name} has no rows.")
    if match := re.search(r"Row #(\d+): Expected (\d+) columns, got (\d+)", message):
        advice = reading.request.advice("separator", '";"')
        return InputError(
            f"Cannot read {name}: row {int(match[1]) + above:,} has {match[3]} fields where the "
            f"header has {match[2]}. Is the file cut short, or is there a note among its rows? Or "
            f"else the header is not row {above} (see `header_row`), or the separator is not "
            f"{separator!r}. {advice}"
        )
    return InputError(
        f"Cannot read {name}: it is not a well-formed CSV file. Look for a quotation mark that is "
        "never closed."
    )
