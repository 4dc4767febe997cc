"""Keys and factors match between files however each of them holds them."""

import unicodedata

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sae_dist as sae
from sae_dist.inputs.formats import reading
from tests.census.test_store import stored
from tests.support.countries import make_country
from tests.support.writers import coded, write

COUNTRY = make_country((60,) * 6, surveyed=15)
SURVEY, CENSUS = COUNTRY.survey, COUNTRY.census
NUMBERS = ["estimate", "n_survey", "n_census"]
LABELLED = ("area", "roof", "region", "sex")


def table(**keys):
    return sae.estimate(**COUNTRY.job(bootstrap=0, indicators="mean") | keys).table


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5)


def held(frame, form, folder):
    folder.mkdir()
    if form == "text":
        return write(frame, folder / "t.csv")
    codes, labels = coded(pd.concat([frame, CENSUS]), *LABELLED, reverse=form == "recoded")
    codes = codes[: len(frame)][frame.columns]
    if form == "codes":
        return write(codes, folder / "t.csv")
    return write(codes, folder / ("t.sav" if form == "recoded" else "t.dta"), labels)


@pytest.mark.parametrize(
    ("in_survey", "in_census"),
    [
        *[("labelled", form) for form in ("text", "codes", "labelled", "recoded")],
        *[(form, "labelled") for form in ("text", "codes")],
    ],
)
def test_labelled_codes_match_codes_and_labels(tmp_path, in_survey, in_census):
    keys = {"levels": ["region", "sex"], "formula": "income ~ school + C(roof)"}
    if in_survey != "codes":
        keys["formula"] = "income ~ roof + I(sex == 'f')"
        keys["levels"] = ["region"] if in_census == "codes" else keys["levels"]
    survey, census = (
        held(SURVEY, in_survey, tmp_path / "s"),
        held(CENSUS, in_census, tmp_path / "c"),
    )
    found, expected = table(survey=survey, census=census, **keys), table(**keys)
    assert_same(found[NUMBERS], expected[NUMBERS])
    spelling = list("123456123") if in_census == "codes" else expected["domain"].tolist()
    assert found["domain"].tolist() == spelling


@pytest.mark.parametrize("form", ["codes", "text"])
def test_a_side_table_joins_a_labelled_census(tmp_path, form):
    light = pd.DataFrame({"area": sorted(set(CENSUS["area"])), "light": [3, 1, 4, 1, 5, 9.5]})
    own = coded(light, "area")[0] if form == "codes" else light
    path = write(own.rename(columns=str.upper), tmp_path / "l.csv", sep=";", decimal=",")
    keys = {"formula": "income ~ roof_tin_by_area + I(school * light)"}
    keys["census_means"] = {"area": ["C(roof)"]}
    found = table(census=held(CENSUS, "labelled", tmp_path / "c"), area_data=path, **keys)
    assert_same(found, table(area_data=light, **keys))


def test_labelled_amounts_stay_numbers(tmp_path):
    keys = {"formula": "income ~ size + I(urban * 2)", "household_size": "size"}
    labels = {"size": {6: "6 or more"}, "urban": {0: "rural", 1: "urban"}}
    survey, census = (write(d, tmp_path / f"{len(d)}.dta", labels) for d in (SURVEY, CENSUS))
    assert_same(table(survey=survey, census=census, **keys), table(**keys))


def test_codes_that_share_a_label_stay_apart(tmp_path):
    census, labels = coded(CENSUS, "area")
    survey = SURVEY.assign(area=SURVEY["area"].str[1:].astype(int) + 1)
    labels["area"] |= {1: "San José", 2: "San José"}
    found = table(survey=survey, census=write(census, tmp_path / "c.sav", labels))
    order = ["San José (1)", "San José (2)", "a002", "a003", "a004", "a005"]
    assert found["domain"].tolist() == order
    assert_same(found[NUMBERS], table()[NUMBERS])


def test_labels_in_another_language_match_by_code_with_a_warning(tmp_path):
    survey, labels = coded(SURVEY, "roof")
    census = write(coded(CENSUS, "roof")[0], tmp_path / "c.dta", labels)
    survey = write(survey, tmp_path / "s.dta", {"roof": {1: "Stroh", 2: "Ziegel", 3: "Blech"}})
    with pytest.warns(sae.InputWarning, match="matched by code: 'straw = Stroh'"):
        assert_same(table(survey=survey, census=census), table())


@pytest.mark.parametrize("key", ["census", "survey"])
def test_regional_files_that_each_number_their_own_areas(tmp_path, key):
    (tmp_path / "raw").mkdir()
    for region, rows in getattr(COUNTRY, key).groupby("region"):
        frame, labels = coded(rows, "area")
        write(frame, tmp_path / f"raw/{region}.dta", labels)
    with pytest.warns(sae.InputWarning, match="of 'area' differently, so .* read by its labels"):
        assert_same(table(**{key: tmp_path / "raw"}), table())


def test_regional_files_that_spell_a_code_differently(tmp_path):
    write(pd.DataFrame({"area": ["007", "008"], "x": [1, 2]}), tmp_path / "a.csv", index=True)
    write(pd.DataFrame({"area": [7.0], "x": [2.123456]}), tmp_path / "b.sav")
    with pytest.warns(sae.InputWarning, match="'7' and '007' are taken as the same"):
        census = sae.ingest(tmp_path / "?.*", tmp_path / "store", area="area")
    assert [tuple(row.values()) for row in stored(census)] == [
        ("007", 1),
        ("007", 2.123456),
        ("008", 2),
    ]


SPELLINGS = {
    "integer": int,
    "real": float,
    "text": str,
    "decimal": "{}.0".format,
    "comma": "{},0".format,
    "zeros": "{:018}".format,
    "padded": " {} ".format,
}


@pytest.mark.slow
@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(
    first=st.sampled_from([1, 1234567890123451, 8999999999999991]),
    spellings=st.tuples(*[st.sampled_from(sorted(SPELLINGS))] * 2),
    suffixes=st.tuples(*[st.sampled_from(["csv", "sav", "parquet"])] * 2),
)
def test_any_spelling_of_a_code_matches(tmp_path_factory, first, spellings, suffixes):
    folder, paths = tmp_path_factory.mktemp("keys"), []
    for frame, spelling, suffix in zip((SURVEY, CENSUS), spellings, suffixes, strict=True):
        area = [SPELLINGS[spelling](first + int(label[1:])) for label in frame["area"]]
        paths.append(write(frame.assign(area=area), folder / f"{len(frame)}.{suffix}"))
    found = table(survey=paths[0], census=paths[1])
    assert_same(found[NUMBERS], table()[NUMBERS])
    assert all(str(first + n) in domain for n, domain in enumerate(found["domain"]))


@pytest.mark.parametrize("suffix", ["csv", "dta", "xlsx"])
def test_accents_and_a_region_called_na(tmp_path, suffix):
    names = {"a000": "NA", "a001": "Évora"}
    survey = SURVEY.replace(
        {"area": {k: unicodedata.normalize("NFD", v) for k, v in names.items()}}
    )
    census = write(CENSUS.replace({"area": names}), tmp_path / f"c.{suffix}")
    found = table(survey=write(survey, tmp_path / "s.csv"), census=census).set_index("domain")
    assert found.loc[["NA", "Évora"], "n_survey"].tolist() == [15, 15]


@pytest.mark.parametrize("codes", [("101.1", "101.10", "102.123"), ("101.10", "101.20", "101.25")])
@pytest.mark.parametrize("chunk", [300, 10**6])
@pytest.mark.filterwarnings("ignore:.*look alike")
def test_long_decimal_codes_keep_their_spelling(tmp_path, monkeypatch, codes, chunk):
    monkeypatch.setattr(reading, "CHUNK_VALUES", chunk)
    monkeypatch.setattr("sae_dist.inputs.formats.delimited.SLAB_BYTES", 512)
    names = dict(zip(["north", "south", "west"], codes, strict=True))
    census = write(CENSUS.sort_values("region").replace({"region": names}), tmp_path / "c.csv")
    found = table(census=census, levels="region")
    assert found["domain"].tolist()[6:] == list(codes)
    assert_same(found[NUMBERS], table(levels="region")[NUMBERS])


def test_a_store_s_columns_match_in_any_case(tmp_path):
    store = sae.ingest(CENSUS.rename(columns=str.upper), tmp_path / "s", area="AREA")
    assert_same(table(census=store, levels="region"), table(levels="region"))


def test_columns_that_differ_only_in_case_stay_apart():
    survey = SURVEY.assign(School=SURVEY["size"])
    assert_same(table(survey=survey), table())
    with pytest.raises(sae.InputError, match="no column 'SCHOOL'"):
        table(survey=survey, formula="income ~ SCHOOL")
