"""A table gives the same numbers in every form in which an office may hold it."""

import json
import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import sae_dist as sae
from sae_dist.cli.main import commands
from sae_dist.inputs.formats import reading
from sae_dist.inputs.tables import read_table
from sae_dist.inputs.values.columns import numbers
from tests.census.test_store import by_area, stored
from tests.support.countries import make_country
from tests.support.writers import coded, spelt, write

quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)
COUNTRY = make_country((60,) * 6, surveyed=15)


@pytest.fixture(scope="module")
def austria(shared, tmp_path_factory):
    folder = shared / "data/austria"
    store = tmp_path_factory.mktemp("austria") / "census.store"
    census = sae.ingest(folder / "eusilcA_pop.csv.gz", store, area="district")

    def estimate(survey):
        formula = "eqIncome ~ gender + eqsize + cash + self_empl + age_ben + rent + tax_adj"
        keys = {"area": "district", "levels": "state", "survey_weight": "weight", "bootstrap": 0}
        return sae.estimate(
            survey=survey, census=census, formula=formula, poverty_line="60% median", **keys
        ).table

    clean = folder / "eusilcA_smp.csv"
    return pd.read_csv(clean), estimate, estimate(clean)


def titled(frame, path):
    lines = frame.to_csv(sep=";", decimal=",", index=False).splitlines()
    empty = ";" * (frame.shape[1] - 1)
    titles = [f"EU-SILC, Österreich{empty}", f"Stand:;2017{empty[1:]}", empty]
    path.write_text("\r\n".join([*titles, *lines[:9], empty, " ", *lines[9:], empty]), "cp1252")


def from_r(frame, path):
    frame.set_axis((frame.index + 1).map(str)).to_csv(path, index_label=False, quoting=2)


def labelled(frame, path):
    frame, labels = coded(frame, "district", "gender", "state", reverse=True)
    write(frame, path, labels)


def respelt(frame, path):
    decomposed = frame["district"].map(lambda name: unicodedata.normalize("NFD", f" {name} "))
    write(frame.assign(district=decomposed).rename(columns=lambda name: f" {name.upper()}"), path)


def with_notes(frame, path):
    notes = pd.DataFrame({"variable": ["cash"], "meaning": ["wages"]})
    write(frame, path, sheets={"Codebook": notes}, startrow=2, startcol=1)


FORMS = {
    **dict.fromkeys(["a.csv.gz", "a.csv.zip", "a.dta", "a.dta.zip", "a.sav", "a.zsav"], write),
    **dict.fromkeys(["a.xpt", "a.rds", "a.parquet", "a.feather"], write),
    "a.RData": lambda d, path: write(d, path, other=pd.DataFrame({"x": [1.0]})),
    "new.dta": lambda d, path: write(d, path, version=118, convert_strl=["district"]),
    "bom.csv": lambda d, path: write(d, path, encoding="utf-8-sig"),
    "unicode.txt": lambda d, path: write(d, path, encoding="utf-16", sep="\t"),
    "unmarked.tsv": lambda d, path: write(d, path, encoding="utf-16-be", sep="\t"),
    "index.csv": lambda d, path: write(d, path, index=True),
    "german.csv": lambda d, path: write(spelt(d, ",", "."), path, sep=";", encoding="cp1252"),
    "french.csv": lambda d, path: write(spelt(d, ",", "\u202f"), path, sep=";"),
    "swiss.csv": lambda d, path: write(spelt(d, ".", "'"), path, sep=";"),
    "english.csv": lambda d, path: write(spelt(d, ".", ","), path),
    "titled.csv": titled,
    "r.csv": from_r,
    "labelled.dta": labelled,
    "labelled.sav": labelled,
    "respelt.csv": respelt,
    "notes.xlsx": with_notes,
}


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.filterwarnings("ignore:Some census rows are predicted.*'cash'")
def test_the_austrian_survey_gives_the_clean_estimates(austria, tmp_path, name):
    frame, estimate, expected = austria
    FORMS[name](frame, tmp_path / name)
    pd.testing.assert_frame_equal(estimate(tmp_path / name), expected, rtol=1e-6)


@pytest.mark.parametrize(
    "suffix", ["tsv", "csv.zip", "dta", "dta.gz", "sav", "zsav", "xpt", "xlsx", "rds", "feather"]
)
def test_a_census_in_several_files_and_chunks_keeps_its_rows(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(reading, "CHUNK_VALUES", 700)
    frame = COUNTRY.census.assign(school=COUNTRY.census["school"] + 1000)
    frame["size"] = frame["size"].mask(frame.index == 300)  # which changes a late chunk's type
    (tmp_path / "raw").mkdir()
    write(frame[:90], tmp_path / f"raw/a.{suffix}")
    other = frame[90:].reset_index(drop=True).iloc[:, ::-1].rename(columns=str.upper)
    write(other, tmp_path / f"raw/b.{suffix}")
    census = sae.ingest(tmp_path / "raw", tmp_path / "store", area="area")
    pd.testing.assert_frame_equal(pd.DataFrame(stored(census)), pd.DataFrame(by_area(frame)))


@pytest.mark.slow
def test_labelled_regional_files_are_read_on_a_cluster(tmp_path, client):
    frame, labels = coded(COUNTRY.census, "area", "roof")
    for name, rows in {"a.dta": frame[:100], "b.sav": frame[100:]}.items():
        write(rows, tmp_path / name, labels)
    found = sae.estimate(**COUNTRY.job(census=tmp_path / "[ab].*", bootstrap=0), client=client)
    expected = sae.estimate(**COUNTRY.job(bootstrap=0))
    pd.testing.assert_frame_equal(found.table, expected.table, rtol=1e-5)


PLACES = {
    "cp1252": ["Gmünd", "Weißkirchen", "Völs"],
    "cp1250": ["Plzeň", "Třebíč", "Děčín"],
    "cp1254": ("Muğla", "Şişli", "İzmir"),
    "cp1251": ["Москва", "Новосибирская область", "Республика Татарстан"],
    **dict.fromkeys(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"], ("Évora", "北京", "NA")
    ),
}


@pytest.mark.slow
@quick
@given(
    encoding=st.sampled_from(sorted(PLACES)),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", " "), (".", "'")]),
    cents=st.lists(st.integers(-(10**10), 10**10), min_size=3, max_size=12),
    gap=st.sampled_from(["", "NA", ".", " ", ".a", "#NULL!"]),
    title=st.sampled_from(["", "Survey\n", "\n\nTable 1\n\n"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    index=st.booleans(),
)
@pytest.mark.filterwarnings("ignore:.*encoding is guessed")
def test_any_dialect_gives_the_values(
    tmp_path_factory, encoding, separator, marks, cents, gap, title, ending, index
):
    areas = [f"{PLACES[encoding][row % 3]}" for row in range(len(cents))]
    frame = pd.DataFrame({"area": areas, "x": np.array(cents) / 100, "n": np.abs(cents)})
    text = spelt(frame, *marks)
    text.loc[1, "n"] = gap
    content = (title + text.to_csv(sep=separator, index=index)).replace("\n", ending)
    path = tmp_path_factory.mktemp("dialect") / "t.csv"
    path.write_bytes(content.encode(encoding))
    try:
        table = read_table(str(path), "survey").table
    except sae.InputError:
        # Only 1.400 in a file that also parts its fields by commas is left to the user.
        assert (separator, marks) == (",", (",", "."))
        return
    assert table["area"].to_pylist() == areas
    np.testing.assert_array_equal(numbers(table["x"])[0], frame["x"])
    np.testing.assert_array_equal(numbers(table["n"])[0], frame["n"].mask(frame.index == 1))


@pytest.mark.parametrize("suffix", ["sav", "dta", "rds", "xlsx"])
def test_a_format_s_own_missing_values_are_missing(tmp_path, suffix):
    path, frame = tmp_path / f"t.{suffix}", pd.DataFrame({"a": list("wxyz")})
    if suffix == "sav":
        write(frame.assign(x=[1.5, -9, None, 98]), path, missing_ranges={"x": [-9, 98]})
    elif suffix == "dta":
        frame = frame.assign(x=[1.5, "a", None, "z"])
        pyreadstat.write_dta(frame, path, missing_user_values={"x": ["a", "z"]})
    else:
        write(frame.assign(x=[1.5, "NA" if suffix == "xlsx" else None, None, None]), path)
    assert read_table(str(path), "survey").table["x"].to_pylist() == [1.5, None, None, None]


def test_an_old_stata_file_in_a_code_page(tmp_path):
    names = PLACES["cp1251"]
    garbled = [name.encode("cp1251").decode("latin1") for name in names]
    path = write(pd.DataFrame({"area": garbled}), tmp_path / "c.dta", version=117)
    with pytest.warns(sae.InputWarning, match="guessed to be cp1251.*--encoding"):
        guessed = sae.ingest(path, tmp_path / "a", area="area")
    told = sae.ingest(path, tmp_path / "b", area="area", encoding="cp1251")
    assert [row["area"] for row in stored(told)] == sorted(names)
    assert stored(guessed) == stored(told)


def test_lone_surrogates_stay_distinct_labels():
    frame = pd.DataFrame({"a": pd.Series(["x\udce4", "x\udcf6", None], dtype=object)})
    frame.columns = pd.Index(["a\udce4"], dtype=object)
    expected = pa.table({"a\\udce4": ["x\\udce4", "x\\udcf6", None]})
    assert read_table(frame, "survey").table == expected


def test_options_and_findings_from_the_command_line(tmp_path):
    survey = COUNTRY.survey.assign(income=(100 * COUNTRY.survey["income"]).round().astype(int))
    write(spelt(survey.drop(columns="school"), ",", "."), tmp_path / "s.csv", sep=";")
    write(COUNTRY.census.replace({"size": {6: -99}}), tmp_path / "c.csv", encoding="utf-16")
    keys = {"survey": "s.csv", "census": "c.store", "formula": "income ~ size", "area": "area"}
    lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
    (tmp_path / "job.toml").write_text("\n".join([*lines, 'missing = "drop"', "bootstrap = 0"]))

    def call(*words):
        return CliRunner().invoke(commands, list(map(str, words)))

    ingest = ["ingest", tmp_path / "c.csv", "--out", tmp_path / "c.store", "--area", "area"]
    assert "with missing values: 'size'" in call(*ingest, "--missing-value", "size=-99").output
    run = ["run", tmp_path / "job.toml", "--out", tmp_path / "out", "--no-report"]
    refused = call(*run)
    assert refused.exit_code == 2
    assert "`read.survey.decimal`" in refused.output
    assert call(*run, "--set", "read.survey.decimal=,").exit_code == 0
    record = json.loads((tmp_path / "out/run.json").read_text())
    assert record["job"]["read"] == {"survey": {"decimal": ","}}
    assert record["read"]["survey"][str(tmp_path / "s.csv")] == {
        **{"format": "csv", "encoding": "utf-8", "separator": ";", "header_row": 1},
        **{"decimal": ",", "thousands": ".", "rows": len(survey)},
    }
    assert record["read"]["census"][str(tmp_path / "c.csv")]["encoding"] == "utf-16"


def test_r_s_factors_and_labelled_columns(tmp_path):
    def texts(*values):
        return f"16 {len(values)} " + " ".join(f"262153 {len(v)} {v}" for v in values)

    def attributes(**named):
        return " ".join(f"1026 1 262153 {len(k)} {k} {v}" for k, v in named.items()) + " 254"

    # R's own ASCII serialisation of a tibble, as haven::read_sav(user_na = TRUE) makes one.
    labels = f"526 2 1 2 {attributes(names=texts('tin', 'tile'))}"
    haven = texts("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
    roof = f"782 3 2 9 1 {attributes(labels=labels, na_values='14 1 9', **{'class': haven})}"
    sex = f"781 3 2 NA 1 {attributes(levels=texts('f', 'm'), **{'class': texts('factor')})}"
    about = {"names": texts("roof", "sex", "n"), "row.names": "13 2 NA -3"}
    about["class"] = texts("tbl_df", "tbl", "data.frame")
    content = f"A 2 262400 131840 787 3 {roof} {sex} 13 3 4 NA 6 {attributes(**about)} "
    (tmp_path / "t.rds").write_text(content.replace(" ", "\n"))
    assert read_table(str(tmp_path / "t.rds"), "survey").table.to_pydict() == {
        "roof": ["tile", None, "tin"],
        "sex": ["m", None, "f"],
        "n": [4, None, 6],
    }
