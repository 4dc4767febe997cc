"""Faults in the data end in the right result, or in a clear message before the long work."""

import re

import numpy as np
import pandas as pd
import pytest

import sae_dist as sae
from sae_dist.methods.eb.estimator import CensusEb
from tests.support.countries import make_country

COUNTRY = make_country((60,) * 6, surveyed=15)
SURVEY, CENSUS = COUNTRY.survey, COUNTRY.census
NUMBERS = ["estimate", "n_survey", "n_census"]


def table(**keys):
    return sae.estimate(**COUNTRY.job(bootstrap=0) | keys).table


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5)


def rows_of(frame, area, count=None):
    return frame.index.isin(frame.index[frame["area"] == area][:count])


def with_value(frame, rows, column, value):
    return frame.assign(**{column: frame[column].mask(rows, value)})


@pytest.fixture
def refused():
    def long_work(*_):
        pytest.fail("the long work began")

    def check(*phrases, **keys):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(CensusEb, "requests", long_work)
            with pytest.raises(sae.InputError, match=".*".join(map(re.escape, phrases))) as caught:
                table(**keys)
        assert not set(re.findall(r"\d+", str(caught.value))) & set(CENSUS["id"].astype(str))

    return check


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"area": "aera"}, "The survey has no column 'aera'. Did you mean 'area'?"),
        ({"levels": "area:sexe"}, "The census has no column 'sexe'. Did you mean 'sex'?"),
        ({"household_size": "sizes"}, "no column 'sizes'. Did you mean 'size'?"),
        ({"survey_weight": "weight"}, "The survey has no column 'weight'"),
        ({"poverty_line": "line"}, "The census has no column 'line'"),
        ({"unit_id": "ids"}, "no column 'ids'. Did you mean 'id'?"),
        ({"census_count": "n"}, "The census has no column 'n'"),
        ({"census": CENSUS.drop(columns="roof")}, "The census has no column 'roof'"),
        ({"census": CENSUS[:0]}, "The census has no rows"),
    ],
)
def test_an_unknown_column(refused, keys, message):
    refused(message, **keys)


@pytest.mark.parametrize("side", ["survey", "census"])
def test_missing_values_are_counted_by_column_and_area(refused, side):
    whole = getattr(COUNTRY, side)
    holed = with_value(whole, rows_of(whole, "a000", 3) | rows_of(whole, "a003", 2), "school", None)
    holed = with_value(holed, rows_of(whole, "a003", 3), "roof", None)
    counts = ["'school' in 5 rows, by area 'a000' (3), 'a003' (2)", "'roof' in 3 rows, by area"]
    for count in counts:
        refused(f"missing in 6 {side} rows", count, 'missing = "drop"', **{side: holed})
    with pytest.warns(sae.InputWarning, match=f"Left out 6 {side} rows"):
        result = sae.estimate(**COUNTRY.job(bootstrap=0, missing="drop", **{side: holed}))
    assert_same(result.table, table(**{side: holed.dropna()}))
    dropped = result.run["methods"]["census-eb"]["dropped"][side]
    assert dropped == {"school": {"a000": 3, "a003": 2}, "roof": {"a003": 3}}


def test_missing_values_in_unused_columns_are_no_fault():
    assert_same(table(survey=SURVEY.assign(sex=None), census=CENSUS.assign(size=np.nan)), table())


@pytest.mark.parametrize("column", ["school", "roof", "area"])
@pytest.mark.parametrize("partition_rows", [40, 1000])
def test_an_area_or_partition_may_lose_all_its_rows(refused, tmp_path, column, partition_rows):
    lost = rows_of(CENSUS, "a001") | rows_of(CENSUS, "a002", 30)
    holed = with_value(CENSUS, lost, column, None)
    store = sae.ingest(holed, tmp_path / "s", area="area", partition_rows=partition_rows)
    keys = {"levels": ["sex", "national"], "indicators": ["mean", "fgt0", "gini"], "bootstrap": 3}
    with pytest.warns(sae.InputWarning):
        expected = table(census=CENSUS[~lost], **keys)
    with pytest.warns(
        sae.InputWarning, match="Left out 90 census rows|lacks 1 area|left in 1 area"
    ):
        found = table(census=store, missing="drop", **keys)
    assert found["domain"].tolist() == expected["domain"].tolist()
    assert np.isfinite(found[["estimate", "mse"]]).all(axis=None)
    exact = found["indicator"] != "gini"
    compared = ["estimate", "n_census"]
    assert_same(found[exact][compared], expected[exact][compared])


def test_rows_with_no_area_are_missing_values(refused):
    for side, frame in {"survey": SURVEY, "census": CENSUS}.items():
        holed = with_value(frame, frame.index < 2, "area", " ")
        refused("'area' in 2 rows, by area '(no area)' (2)", **{side: holed})


@pytest.mark.parametrize("side", ["survey", "census"])
def test_a_file_may_not_lose_all_its_rows(refused, side):
    empty = {side: getattr(COUNTRY, side).assign(school=None)}
    with pytest.warns(sae.InputWarning, match="Left out"):
        refused(f"No {side} row has all the values", missing="drop", **empty)


def test_survey_areas_that_the_census_lacks_serve_the_fit():
    with pytest.warns(sae.InputWarning, match="The census lacks 1 area of the survey: 'a001'"):
        found = table(census=CENSUS[CENSUS["area"] != "a001"], bootstrap=3, unit_id="id")
    expected = table().query("domain != 'a001'").reset_index(drop=True)
    assert_same(found[NUMBERS], expected[NUMBERS])
    assert (found["mse"] > 0).all()
    assert found.groupby("domain")["n_survey"].first().tolist() == [15, 0, 15, 15, 0]


def test_no_area_in_common(refused):
    survey = SURVEY.assign(area=SURVEY["area"].str.upper())
    refused("no area in common", "'A000'", "'a000'", survey=survey)


@pytest.mark.parametrize(
    ("in_survey", "in_census"),
    [
        ([10, 9, 8, 7, 100, 1], ["010", "009", "008", "007", "100", "001"]),
        (["10.0", "9.0", "8.0", "7.0", "100.0", "1.0"], [10, 9, 8, 7, 100, 1]),
        ([9007199254740993 + n for n in range(6)],) * 2,
        (["NA", "None", "nan", "7", "08", "null"],) * 2,
        (["Gmu\u0308nd", " b", "c", "d ", "e", "f"], ["Gmünd", "b ", "c", "d", "e", "f"]),
    ],
)
def test_areas_are_joined_by_key_and_spelt_as_in_the_census(tmp_path, in_survey, in_census):
    for name, frame, codes in (("s", SURVEY, in_survey), ("c", CENSUS, in_census)):
        area = [codes[int(label[1:])] for label in frame["area"]]
        frame.assign(area=area)[::-1].to_csv(tmp_path / f"{name}.csv", index=False)
    found = table(survey=tmp_path / "s.csv", census=tmp_path / "c.csv", indicators="mean")
    found = found.set_index("domain").loc[list(map(str, in_census))].reset_index()
    assert_same(found[NUMBERS], table(indicators="mean")[NUMBERS])


def test_areas_that_look_alike_stay_apart_with_a_warning(tmp_path):
    codes = ["01", "1", "1.1", "1.10", "2", "2.0"]
    for name, frame in (("s", SURVEY), ("c", CENSUS)):
        area = [codes[int(label[1:])] for label in frame["area"]]
        frame.assign(area=area).to_csv(tmp_path / f"{name}.csv", index=False)
    with pytest.warns(sae.InputWarning, match="'area' has labels that look alike .* '01', '1'"):
        found = table(survey=tmp_path / "s.csv", census=tmp_path / "c.csv")
    assert found["domain"].unique().tolist() == codes
    assert_same(found[NUMBERS], table()[NUMBERS])


@pytest.mark.parametrize(
    ("side", "column", "slip"),
    [("survey", "roof", "TIN"), ("survey", "roof", "tin."), ("census", "area", "a001 ")],
)
def test_a_slip_in_one_label_is_noticed(side, column, slip):
    frame = getattr(COUNTRY, side)
    message = f"The {side}'s '{column}' has labels that look alike .*'{slip}'"
    with pytest.warns(sae.InputWarning) as caught:
        table(**{side: with_value(frame, frame.index < 1, column, slip)})
    assert re.search(message, str(caught[0].message))


def test_welfare_that_the_log_cannot_take(refused):
    survey = with_value(SURVEY, SURVEY.index < 2, "income", 0)
    refused("not positive in 2 survey rows", "`shift`", "log-shift", "`bottom_code`", survey=survey)
    with pytest.warns(sae.InputWarning, match="`bottom_code` raised 2 survey rows to 2"):
        found = table(survey=survey, bottom_code=2)
    assert_same(found, table(survey=with_value(survey, SURVEY.index < 2, "income", 2)))
    infinite = with_value(SURVEY, SURVEY.index < 2, "income", np.inf)
    refused("'income' is infinite or undefined in 2 survey rows", survey=infinite)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("household_size", 0),
        ("household_size", np.inf),
        ("census_count", -1),
        ("poverty_line", -99),
    ],
)
def test_census_sizes_counts_and_lines_must_be_positive(refused, key, value):
    census = with_value(CENSUS.astype({"size": float}), CENSUS.index < 2, "size", value)
    refused(
        "census's 'size' must be positive, and is not in 2 rows", census=census, **{key: "size"}
    )


@pytest.mark.parametrize(
    "keys",
    [
        {"survey_weight": "size", "poverty_line": "60% median"},
        {"household_size": "size", "poverty_line": "60% median"},
        {"household_size": "size", "method": "eb", "census_excludes_survey": True},
    ],
)
def test_survey_weights_and_sizes_must_be_positive(refused, keys):
    survey = with_value(SURVEY, SURVEY.index < 2, "size", -1)
    refused("'size' must be positive, and is not in 2 survey rows", survey=survey, **keys)


def test_collinear_columns_are_named(refused):
    survey = SURVEY.assign(rural=1 - SURVEY["urban"])
    refused("'rural'", survey=survey, formula="income ~ school + urban + rural")


def test_a_missing_value_code_in_the_census_is_noticed(refused):
    census = with_value(CENSUS, CENSUS.index < 1, "school", 9999999)
    with pytest.warns(sae.InputWarning, match="looks like a code for a missing value"):
        refused("because of 'school'", "9999999", census=census)


LINKED = {"method": "eb", "unit_id": "id"}


def test_a_missing_link_stops_eb_and_only_warns_census_eb(refused):
    census = CENSUS[~CENSUS["id"].isin(SURVEY["id"][rows_of(SURVEY, "a003", 2)])]
    refused("2 survey rows (by area 'a003' (2))", "use 'census-eb'", census=census, **LINKED)
    with pytest.warns(sae.InputWarning, match="treats them as separate from the census"):
        found = table(census=census, unit_id="id")
    assert_same(found, table(census=census))


def test_a_duplicated_link(refused, tmp_path):
    twice = SURVEY[rows_of(SURVEY, "a003", 1)]
    refused("2 survey rows share a value of 'id'", survey=pd.concat([SURVEY, twice]), **LINKED)
    census = pd.concat([CENSUS, twice.drop(columns="income")])
    apart = sae.ingest(census, tmp_path / "s", area="area", partition_rows=40)
    for each in (census, apart):
        refused("1 survey row (by area 'a003' (1)) is on several census", census=each, **LINKED)


ID_FORMS = {
    "integer": lambda ids: ids,
    "real": lambda ids: ids.astype(float),
    "text": lambda ids: ids.astype(str),
    "padded": lambda ids: "00" + ids.astype(str),
    "decimal": lambda ids: ids.astype(float).astype(str),
}


@pytest.mark.parametrize(
    ("in_survey", "in_census"),
    [
        ("text", "integer"),
        ("integer", "text"),
        ("padded", "integer"),
        ("integer", "padded"),
        ("padded", "padded"),
        ("decimal", "real"),
        ("real", "text"),
    ],
)
def test_identifiers_link_whatever_their_type(in_survey, in_census):
    survey = SURVEY.assign(id=ID_FORMS[in_survey](SURVEY["id"]))
    census = CENSUS.assign(id=ID_FORMS[in_census](CENSUS["id"]))
    assert_same(table(survey=survey, census=census, **LINKED), table(**LINKED))


def test_identifiers_need_be_unique_only_within_an_area():
    census = CENSUS.assign(number=CENSUS.groupby("area").cumcount())
    survey = SURVEY.merge(census[["id", "number"]])
    assert_same(table(survey=survey, census=census, method="eb", unit_id="number"), table(**LINKED))


def test_cells_must_have_room_for_the_survey(refused):
    columns = ["area", "urban", "roof"]
    cells = CENSUS.groupby(columns).size().reset_index(name="n")
    keys = {"formula": "income ~ urban + roof", "method": "eb"}
    found = table(census=cells, census_count="n", **keys)
    assert_same(found[NUMBERS], table(unit_id="id", **keys)[NUMBERS])

    cell = SURVEY[rows_of(SURVEY, "a003")].value_counts(columns)
    cells = cells.set_index(columns)
    cells.loc[cell.index[0], "n"] = cell.iloc[0] - 2
    phrases = "no room for 2 survey rows", "'a003' (2)", "`census_excludes_survey`"
    refused(*phrases, census=cells, census_count="n", **keys)


def test_the_output_holds_no_census_row(tmp_path):
    def marked(frame):
        return frame.assign(id="household-" + frame["id"].astype(str), name="Lovelace")

    job = COUNTRY.job(survey=marked(SURVEY), census=marked(CENSUS), bootstrap=2, **LINKED)
    sae.estimate(**job).save(tmp_path, report=False)
    written = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert b"a003" in written
    assert b"household-" not in written
    assert b"Lovelace" not in written
