"""Each line of a text file is read once, or the reason is named."""

import csv
import gzip
import io

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sae_dist as sae
from sae_dist.inputs.formats import delimited
from sae_dist.inputs.formats.reading import ReadRequest
from sae_dist.inputs.tables import read_coded
from tests.census.test_store import stored

quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)


def read(folder, content, name="t.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_coded(str(folder / name), "survey", ReadRequest(areas=("area",)))


def rows_of(file):
    return [[cell or "" for cell in row.values()] for row in file.table.to_pylist()]


def with_notes(notes, place):
    rows = [["area", "age", "rooms"]] + [[f"{n // 9}", f"{n}", "3"] for n in range(len(notes))]
    for row, note in zip(rows, ["note", *notes], strict=True):
        row.insert(place, note)
    return rows


def in_blocks(monkeypatch, size):
    whole = delimited.slabs_of
    monkeypatch.setattr(delimited, "slabs_of", lambda stream, _: whole(stream, size))


@quick
@given(
    notes=st.lists(
        st.sampled_from(["none", "none", "", '"Old mill', '"é', 'a 5" pipe']),
        min_size=1,
        max_size=30,
    ),
    place=st.integers(0, 3),
    separator=st.sampled_from(",;\t|"),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_stray_marks_stay_in_their_fields(tmp_path_factory, notes, place, separator, ending):
    rows = with_notes(notes, place)
    text = "".join(separator.join(row) + ending for row in rows)
    file = read(tmp_path_factory.mktemp("stray"), text)
    assert rows_of(file) == rows[1:]
    strays = [line for line, note in enumerate(notes, 2) if note.startswith('"')]
    assert len(file.warnings) == bool(strays)
    for warning in map(str, file.warnings):
        assert f"in {len(strays)} line" in warning
        assert f"first in line {strays[0]}, column 'note'" in warning


@quick
@given(
    notes=st.lists(
        st.lists(st.sampled_from(["ab", '"', ", ", ";", "\n", "\r\n", "c d"]), max_size=6),
        min_size=3,
        max_size=12,
    ),
    place=st.integers(0, 3),
    separator=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_quoted_fields_keep_their_lines(tmp_path_factory, notes, place, separator, quoting):
    rows, text = with_notes([f"x{''.join(note)}" for note in notes], place), io.StringIO()
    csv.writer(text, delimiter=separator, quoting=quoting).writerows(rows)
    file = read(tmp_path_factory.mktemp("quoted"), text.getvalue())
    assert (rows_of(file), file.warnings) == (rows[1:], ())


@pytest.mark.parametrize("size", [7, 64, 1000])
def test_marks_on_either_side_of_a_block_s_end(tmp_path, monkeypatch, size):
    in_blocks(monkeypatch, size)
    notes = ["x" * 999] * 1050 + ['"Old mill', "none", '"two\r\nlines"', '"a, b"', "none"] * 40
    text = "".join(",".join(row) + "\r\n" for row in with_notes(notes, 2))
    (tmp_path / "c.csv").write_bytes(text.encode())
    with pytest.warns(sae.InputWarning, match="in 40 lines, first in line 1,052"):
        census = sae.ingest(tmp_path / "c.csv", tmp_path / "s", area="area")
    found = [row["note"] for row in sorted(stored(census), key=lambda row: row["age"])]
    assert found == [note[1:-1] if note.endswith('"') else note for note in notes]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('area,x,note\n1,2,"secret, b\n1,3,c\n1,4,"d"\n', "line 2 has a quotation mark"),
        ('area,x\na,1\n"secret,2\nb,3\n"b,4\n', "line 3 has a quotation mark"),
        ('area,note\n1,"a"\n2,"secre', "line 3 has a quotation mark"),
        ('area,a,b\n1,x,y\n1,"secret,"b\n1,x,y\n', "row 3 has 2 fields.*stray quotation mark"),
        ("area,a,b\n1,x,y\n1,sec\rret,b\n1,x,y\n", "row 3 has 2 fields.*line break"),
        ("area,x\n1,2\n1,secret\0\n", "zero bytes, first in line 3"),
        ("area,x,y\n1,2,3\narea,y,x\n1,3,2\n", "repeats its header with the columns in another"),
    ],
)
def test_what_is_in_doubt_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(sae.InputError, match=message) as caught:
        read(tmp_path, content)
    assert "secre" not in str(caught.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('area,x,note\n1,2,"\n1,3,"\n1,4,secret\n', "join lines 2 to 3 into one row"),
        ('area,note,x\n1,a,1\n1,"secret,2\n1,b,3\n1,12",4\n', "join lines 3 to 5"),
        ('area,x,"note\n1,2,secret\n1,3,12"\n1,4,b\n', "join lines 1 to 3"),
        ("area,x,note\n" + '1,2,"Revised:\n2019, 2020, 2021"\n' * 3, "2 other places"),
    ],
)
def test_valid_quoting_that_may_hide_rows_is_read_with_a_warning(tmp_path, content, message):
    file, rows = read(tmp_path, content), list(csv.reader(io.StringIO(content)))
    assert rows_of(file) == rows[1:]
    (warning,) = map(str, file.warnings)
    assert message in warning
    assert f"is {len(content.splitlines()) - len(rows)} row" in warning
    assert "secre" not in f"{warning} {file.table.column_names}"


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ('area,note\na,"1 High St\nLeeds, UK"\nb,x\n', [["a", "1 High St\nLeeds, UK"], ["b", "x"]]),
        ('area,x,note\n1,2,"a\n1,2,3\nb"\n', [["1", "2", "a\n1,2,3\nb"]]),
        ('area,x,note\n1,2,"a\nb" \n', [["1", "2", "a\nb "]]),
        ('area,"size of\nhousehold",x\n1,2,3\n', [["1", "2", "3"]]),
        ('"Census 2020\narea,x,y\n1,2,"a"\n', [["1", "2", "a"]]),
        ("area,x\r\n1,2\r\n\x1a3,4\x1a", [["1", "2"], ["3", "4"]]),
        ("\ufeffarea,x\n1,2\n\ufeff3,4\n", [["1", "2"], ["3", "4"]]),
        ("area,urban\nurban,rural\narea,x\n", [["urban", "rural"], ["area", "x"]]),
    ],
)
def test_what_only_looks_doubtful_is_read(tmp_path, content, rows):
    file = read(tmp_path, content)
    assert (rows_of(file), file.warnings) == (rows, ())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_joined_files_lose_their_later_headers(tmp_path, encoding):
    frame = pd.DataFrame({"area": ["a", "b"], "x": [1.5, 2.5]})
    parts = [frame.to_csv(quoting=1), frame.to_csv(), frame.rename(columns=str.upper).to_csv()]
    members = b"".join(gzip.compress(part.encode(encoding)) for part in parts)
    file = read(tmp_path, members, "t.csv.gz")
    assert rows_of(file) == [["0", "a", "1.5"], ["1", "b", "2.5"]] * 3
    assert ["repeats its header in 2 rows" in str(text) for text in file.warnings] == [True]


@pytest.mark.parametrize("last", ["3,Total,5", "Grand total,b,5", "3,ИТОГО:,5"])
def test_a_row_of_totals_is_named(tmp_path, last):
    (warning,) = map(str, read(tmp_path, f"id,area,n\n1,Totana,2\n2,b,3\n{last}\n").warnings)
    assert "labelled as a total, first row 3" in warning
    assert not read(tmp_path, "loss,area\nTotal,a\nPartial,b\n").warnings
