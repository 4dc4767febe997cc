"""What a file leaves open, or gets wrong, is named and never guessed in silence."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sae_dist as sae
from sae_dist.inputs.files import unpacking
from sae_dist.inputs.formats import delimited, reading
from sae_dist.inputs.tables import read_table
from sae_dist.inputs.values.missing_codes import extremes, likely_codes
from tests.census.test_store import stored
from tests.support.countries import make_country
from tests.support.writers import spelt, write

COUNTRY = make_country((60,) * 6, surveyed=15)
SUFFIXES = ["csv.gz", "csv.zip", "dta", "sav", "zsav", "xpt", "xlsx", "rds", "parquet", "feather"]


def table(**keys):
    return sae.estimate(**COUNTRY.job(bootstrap=0, indicators="mean") | keys).table


def ingested(folder, content, **options):
    (folder / "c.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return stored(sae.ingest(folder / "c.csv", folder / "s", area="area", **options))


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(reading, "CHUNK_VALUES", 40)
    monkeypatch.setattr(delimited, "SLAB_BYTES", 256)


@pytest.mark.parametrize("key", ["survey", "census"])
@pytest.mark.parametrize(
    ("separator", "marks"), [(";", ",."), (",", ",."), (",", ".,"), ("\t", ".,")]
)
def test_ambiguous_numbers_are_refused_until_the_key_settles_them(tmp_path, key, separator, marks):
    frames = {
        name: getattr(COUNTRY, name).drop(columns="school").assign(rent=lambda d: 400 * d["size"])
        for name in ("survey", "census")
    }
    frames["survey"]["income"] = frames["survey"]["income"].round().astype(int)
    keys = frames | {"formula": "income ~ rent"}
    path = write(spelt(frames[key], *marks), tmp_path / "t.csv", sep=separator)
    row = np.argmax(frames[key]["rent"] > 999) + 1
    message = rf"'rent' has .* first in row {row} of .*t.csv.* `read.{key}.decimal`"
    with pytest.raises(sae.InputError, match=message):
        table(**keys | {key: path})
    table(**keys | {key: path, "formula": "income ~ size"})  # an unused column does no harm
    settled = keys | {key: path, "read": {key: {"decimal": marks[0]}}}
    pd.testing.assert_frame_equal(table(**settled), table(**keys))


@pytest.mark.parametrize(("late", "early"), [("2,5", 1400), ("2.5", 1.4)])
def test_a_late_row_settles_the_early_ones(tmp_path, small_chunks, late, early):
    rows = ingested(tmp_path, "area;x;y\n" + "a;1.400;1.400\n" * 99 + f"a;{late};1.400\n")
    assert (float(rows[0]["x"]), float(rows[-1]["x"]), float(rows[0]["y"])) == (early, 2.5, early)


def test_codes_with_points_are_left_alone(tmp_path):
    row = {"area": "1.001", "code": "1.001.002", "share": "0.5"}
    assert ingested(tmp_path, pd.DataFrame([row]).to_csv(index=False)) == [row]


def test_a_code_page_shows_only_after_the_first_megabytes(tmp_path):
    content = b"area,note\n" + (b"a," + b"x" * 999 + b"\n") * 3300 + "Gmünd,x".encode("cp1252")
    assert ingested(tmp_path, content)[0]["area"] == "Gmünd"


@pytest.mark.parametrize("key", ["survey", "census"])
def test_late_text_is_named_with_its_file_and_row(tmp_path, small_chunks, key):
    frame = getattr(COUNTRY, key)
    (tmp_path / "raw").mkdir()
    write(frame[:10], tmp_path / "raw/a.dta")
    write(
        frame.assign(size=frame["size"].mask(frame.index == 55, 0))[10:].replace(
            {"size": {0: "k.A."}}
        ),
        tmp_path / "raw/b.csv",
    )
    keys = {key: tmp_path / "raw", "formula": "income ~ log(size)", "missing": "drop"}
    with pytest.raises(sae.InputError, match=r"'size' must be numbers.* row 46 of .*b.csv"):
        table(**keys)
    with pytest.warns(sae.InputWarning, match=f"Left out 1 {key} row|is rebuilt"):
        found = table(**keys, read={key: {"missing_values": ["k.A."]}})
    pd.testing.assert_frame_equal(found, table(**keys | {key: frame.drop(55)}), rtol=1e-5)


@pytest.mark.parametrize("key", ["survey", "census"])
@pytest.mark.parametrize("code", [-99, 9999999])
@pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")
def test_likely_missing_codes_get_a_warning_that_the_key_ends(key, code):
    frame = getattr(COUNTRY, key)
    holed = frame.assign(size=frame["size"].mask(frame.index < 2, code))
    keys = {key: holed, "formula": "income ~ minimum(abs(size), 7)", "missing": "drop"}

    def warned(**more):
        result = sae.estimate(**COUNTRY.job(bootstrap=0) | keys | more)
        return [text for text in result.run["warnings"] if "looks like a code" in text]

    (warning,) = warned()
    assert f"The {key}'s 'size' has {code} in 2 rows" in warning
    assert not warned(formula="income ~ school")
    assert not warned(read={key: {"missing_values": {"size": []}}})
    found = table(**keys, read={key: {"missing_values": {"size": [code]}}})
    pd.testing.assert_frame_equal(found, table(**keys | {key: frame[2:]}), rtol=1e-5)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (range(100), []),
        ([18, 64, 99, 99, 99], []),
        ([-1, -1, -1, 0, 1], []),
        (range(-99, 500), []),
        ([-9, -4, 3], []),
        ([0, 99999, 150000], []),
        ([1, 2, 3, 99], []),
        ([1, 2, 3, *[98, 99] * 3], ["98", "99"]),
        ([-9, -8, 0, 1], ["-9", "-8"]),
        ([-2.5, 1.5, -999], ["-999"]),
        (["0.5", "1.5", "999.0"], ["999"]),
        ([0, 150000, *[99999] * 3], ["99999"]),
    ],
)
def test_which_values_look_like_codes(values, codes):
    values = list(values)
    for parts in ([values], [[value] for value in values]):
        found = likely_codes(extremes(pa.chunked_array([part])) for part in parts)
        assert list(found) == codes


@pytest.mark.slow
def test_the_public_data_has_no_likely_codes(shared):
    for path in (shared / "data").glob("*/*.csv*"):
        if path.stat().st_size < 10**6:
            file = read_table(str(path), "survey").table
            assert not any(likely_codes([extremes(column)]) for column in file.columns), path


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_cut_or_foreign_file_is_refused(tmp_path, suffix):
    whole = write(COUNTRY.census, tmp_path / f"t.{suffix}").read_bytes()
    other = write(COUNTRY.census, tmp_path / ("o.sav" if suffix == "dta" else "o.dta")).read_bytes()
    cuts = [whole[: len(whole) * tenths // 10] for tenths in (0, 1, 5, 9)]
    for content in [*cuts, whole[:-80], other, b"area,x\na,1\n"]:
        (tmp_path / f"t.{suffix}").write_bytes(content)
        with pytest.raises(sae.InputError, match=rf"t\.{suffix}"):
            read_table(str(tmp_path / f"t.{suffix}"), "survey")


def test_sheets_and_headers_can_be_named(tmp_path):
    path = write(COUNTRY.survey, tmp_path / "s.xlsx", sheets={"2019": COUNTRY.survey[:40]})
    with pytest.raises(
        sae.InputError, match=r"several sheets: '2019', 'Data'. .*read.survey.sheet"
    ):
        table(survey=path)
    pd.testing.assert_frame_equal(table(survey=path, read={"survey": {"sheet": "Data"}}), table())
    rows = ingested(tmp_path, "Place:Rooms\narea:x\na:1\n", separator=":", header_row=2)
    assert rows == [{"area": "a", "x": 1}]


@pytest.mark.parametrize(
    ("read", "message"),
    [
        ({"survey": {"decimals": ","}}, "Did you mean 'decimal'"),
        ({"decimal": ","}, "takes options by file"),
        ({"survey": {"encoding": "zip"}}, "`read.survey.encoding` cannot be 'zip'"),
        ({"survey": {"separator": ";;"}}, "one character"),
        ({"survey": {"sheet": "a"}}, "`read.survey.sheet` is for excel, r, sas, stata files"),
        ({"census": {"missing_values": {"sise": [9]}}}, "Did you mean 'size'"),
        ({"area_data": {"decimal": ","}}, "which the job does not give"),
    ],
)
def test_wrong_or_idle_options(read, message):
    with pytest.raises(sae.InputError, match=message):
        table(read=read)


def test_our_own_row_column_is_never_suggested():
    with pytest.raises(sae.InputError, match="The choices are") as caught:
        sae.fit(**COUNTRY.job(formula="income ~ zzz"))
    assert "(row)" not in str(caught.value)


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(sae.InputError, match="20,001 columns, and the limit is 20,000"):
        ingested(tmp_path, ",".join(f"c{n}" for n in range(20_001)))
    with pytest.raises(sae.InputError, match="a line of over 1,048,576 bytes"):
        ingested(tmp_path, "area,x\na," + "1" * 2**20)
    monkeypatch.setattr(unpacking, "SMALL_BYTES", 10**6)
    content = b"area,x\n" + b"a,1\n" * 10**6
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(content))
    with zipfile.ZipFile(tmp_path / "b.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("b.csv", content)
    for name in ("a.csv.gz", "b.zip"):
        with pytest.raises(sae.InputError, match="unpacks to over 300 times"):
            sae.ingest(tmp_path / name, tmp_path / "s", area="area")
    monkeypatch.setattr(unpacking, "MOST_BYTES_IN_MEMORY", 1000)
    with pytest.raises(sae.InputError, match="is read whole"):
        table(survey=write(COUNTRY.survey, tmp_path / "s.csv"))


def test_a_zip_file_beside_its_unpacked_copy(tmp_path):
    write(COUNTRY.census, tmp_path / "c.csv.zip")
    write(COUNTRY.census, tmp_path / "c.csv")
    with pytest.raises(sae.InputError, match="count its rows twice"):
        sae.ingest(tmp_path, tmp_path / "s", area="area")


@pytest.mark.parametrize(
    ("late", "message"),
    [(b"a," + b"x" * 2**21, "a line of over"), (b"\xe4,x", "line 5,002 is not in that encoding")],
    ids=["long", "encoding"],
)
def test_a_fault_far_into_a_file(tmp_path, late, message):
    with pytest.raises(sae.InputError, match=message):
        ingested(tmp_path, ("area,note\n" + ("ä," + "x" * 999 + "\n") * 5000).encode() + late)
