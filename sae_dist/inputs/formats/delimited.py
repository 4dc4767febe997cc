"""Stream CSV and its relatives as text, whatever their encoding, separator and titles."""

import codecs
import io
import itertools
import re
from collections.abc import Iterable, Iterator

import pyarrow as pa
import pyarrow.csv as arrow_csv

from sae_dist.errors import InputError
from sae_dist.inputs.files.archives import SlabStream, slabs_of
from sae_dist.inputs.files.signatures import SIGNATURE_BYTES, TEXT, identify
from sae_dist.inputs.files.unpacking import open_bytes
from sae_dist.inputs.formats import headers, quoting
from sae_dist.inputs.formats.decoding import utf8_slabs
from sae_dist.inputs.formats.quoting import LONGEST_LINE, Grammar, count_lines
from sae_dist.inputs.formats.reading import Reading

SLAB_BYTES = LONGEST_LINE
_SEPARATORS = "\t;|,"  # a tie goes to the first, as commas also occur in numbers and names
# DOS ends a file with Ctrl-Z, and joining files leaves that and their byte order marks among rows.
_SEAMS = re.compile(rb"(?<![^\r\n])(?:\x1a|\xef\xbb\xbf)+|\x1a+(?![^\r\n])")


def read_delimited(reading: Reading) -> Iterator[pa.Table]:
    with open_bytes(reading.file) as stream:
        first = stream.read(LONGEST_LINE)
        if (content := identify(first[:SIGNATURE_BYTES])) and content is not TEXT:
            raise content.refusal(reading.file.name)
        raw = itertools.chain([first], slabs_of(stream, LONGEST_LINE))
        slabs = _whole_lines(utf8_slabs(raw, reading), reading)
        start = b"".join(itertools.islice(slabs, 3)).decode()
        separator, names, above, top = _layout(start, reading)
        reading.detected |= {"separator": separator, "header_row": above}
        reading.untyped |= set(names)
        marks = quoting.StrayMarks(Grammar(separator), names, len(top), reading)
        body = itertools.chain([start[sum(map(len, top)) :].encode()], slabs)
        try:
            yield from _parse(marks.mended(body), separator, names)
        except pa.ArrowInvalid as error:
            raise _malformed(str(error), above, reading) from None


def _whole_lines(slabs: Iterator[bytes], reading: Reading) -> Iterator[bytes]:
    """Slabs that end where a line does, without the seams between joined files."""
    name, rest, lines = reading.file.name, b"", 0
    for slab in slabs:
        slab = rest + slab
        if (zero := slab.find(b"\0")) >= 0:
            raise InputError(
                f"Cannot read {name}: it has zero bytes, first in line "
                f"{lines + count_lines(slab[:zero]) + 1:,}. If they are stray, or pad a field, "
                "remove them, as `tr -d '\\000' < old.csv > new.csv` does. A long run of them may "
                "have replaced rows: restore the file. If it is not text, give it the ending of "
                "its format."
            )
        if re.match(rb"[^\r\n]{%d}" % (LONGEST_LINE + 1), slab):
            raise InputError(
                f"{name} has a line of over {LONGEST_LINE:,} bytes, which is the limit. Check that "
                "it is a table, with a line for each row."
            )
        # A last CR may be the first half of a line's ending.
        end = max(slab.rfind(b"\n"), slab.rfind(b"\r", 0, -1)) + 1
        slab, rest = slab[:end], slab[end:]
        lines += count_lines(slab)
        yield _seamless(slab)
    yield _seamless(rest)


def _seamless(slab: bytes) -> bytes:
    has_seam = b"\x1a" in slab or (b"\xef" in slab and codecs.BOM_UTF8 in slab)
    return _SEAMS.sub(b"", slab) if has_seam else slab


def _layout(start: str, reading: Reading) -> tuple[str, list[str], int, list[str]]:
    """The separator, the columns' names, the header's row, and the lines above the data."""
    declared = re.match(r'"?sep=(.)"?[\r\n]', start)  # Excel's own hint
    given = reading.options.separator or (declared and declared[1])
    count = headers.SAMPLE_ROWS + (reading.options.header_row or 0)
    lines = list(itertools.islice(io.StringIO(start, newline=""), count))
    parsed = {mark: list(Grammar(mark).rows(lines)) for mark in given or _SEPARATORS}
    scores = {mark: _regularity(row for row, _ in found) for mark, found in parsed.items()}
    separator = max(scores, key=scores.__getitem__) if any(scores.values()) else given or ","
    rows, ends = [row for row, _ in parsed[separator]], [end for _, end in parsed[separator]]
    headers.check_width(max(map(len, rows), default=0), reading.file.name)
    place = headers.find_header(rows, reading)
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
    first = ends[place - 1] if place else 0
    for line in lines[first + 1 : ends[place]]:  # a name may run over lines, but not over rows
        fields = Grammar(separator).fields(line)
        if len(fields) == len(names) <= 2 * sum(map(headers.is_number, fields)):
            quoting.warn_of_joins([range(first + 1, ends[place] + 1)], reading)
            # Messages show names, and these may hold rows.
            names = ["" if separator in n and len(n.splitlines()) > 1 else n for n in names]
            break
    return separator, headers.tidy_names(names, reading.file.name), place + 1, lines[: ends[place]]


def _regularity(rows: Iterable[list[str]]) -> int:
    """The longest run of rows that have the same number of fields, and more than one."""
    runs = itertools.groupby(len(row) for row in rows if "".join(row).strip())
    return max((len(list(run)) for width, run in runs if width > 1), default=0)


def _parse(body: Iterator[bytes], separator: str, names: list[str]) -> Iterator[pa.Table]:
    body = itertools.chain(body, [b"\n"])  # Arrow refuses a table with no lines

    def skip_if_blank(row: arrow_csv.InvalidRow) -> str:
        return "error" if row.text.strip(f" \t{separator}") else "skip"

    reader = arrow_csv.open_csv(
        SlabStream(body),
        arrow_csv.ReadOptions(use_threads=False, block_size=SLAB_BYTES, column_names=names),
        arrow_csv.ParseOptions(
            delimiter=separator, newlines_in_values=True, invalid_row_handler=skip_if_blank
        ),
        arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
            check_utf8=False,  # decoding has done that
        ),
    )
    return (pa.Table.from_batches([batch]) for batch in reader if batch.num_rows)


def _malformed(message: str, above: int, reading: Reading) -> InputError:
    # Arrow quotes the offending row, which is confidential: keep only what it says about it.
    name, separator = reading.file.name, reading.detected.get("separator")
    if match := re.search(r"Row #(\d+): Expected (\d+) columns, got (\d+)", message):
        advice = reading.request.advice("separator", '";"')
        cause = "a stray quotation mark" if '"' in message else "a stray separator or line break"
        return InputError(
            f"Cannot read {name}: row {int(match[1]) + above:,} has {match[3]} fields where the "
            f"header has {match[2]}. Is the file cut short, or is there a note among its rows, or "
            f"{cause} in that one? Or else the header is not row {above} (see `header_row`), or "
            f"the separator is not {separator!r}. {advice}"
        )
    return InputError(
        f"Cannot read {name}: a row is longer than {LONGEST_LINE:,} bytes, which is the limit. "
        "Look for a quotation mark that is never closed."
    )
