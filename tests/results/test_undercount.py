"""A count says so where dropped rows leave people out of it."""

import numpy as np
import pandas as pd
import pytest

import sae_dist as sae
from tests.support import pages
from tests.support.countries import make_country
from tests.support.pages import browser, no_figures  # noqa: F401 - fixtures

pytestmark = pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")
COUNTRY = make_country()


def blank(rows, column, area, count):
    return rows.assign(
        **{column: rows[column].mask(rows.index.isin(rows.index[rows["area"] == area][:count]))}
    )


def run(**keys):
    usual = {"indicators": "fgt0", "household_size": "size", "missing": "drop", "bootstrap": 0}
    return sae.estimate(
        **COUNTRY.job(**usual | {"levels": ["region", "national"], "threads": 0} | keys)
    )


def notes_of(result):
    return result.summary().set_index("domain")["count_note"].dropna().to_dict()


def test_dropped_census_rows_are_named_in_the_domains_that_lack_them(tmp_path):
    census = blank(blank(COUNTRY.census, "school", "a000", 30), "school", "a001", 1)
    census = blank(blank(census, "school", "a011", 5), "urban", "a011", 7)
    result = run(census=census, levels=["region", "sex", "national"])
    assert "The counts of `people` and of the `poor` lack them." in result.warnings[0]
    result.save(tmp_path, report=False)
    assert notes_of(sae.load(tmp_path)) == {
        "a000": "leaves out 30 census rows",
        "a001": "leaves out 1 census row",
        "a011": "leaves out at least 7 census rows",
        "north": "leaves out 31 census rows",
        "west": "leaves out at least 7 census rows",
        "f": "may leave out census rows",
        "m": "may leave out census rows",
        "national": "leaves out at least 38 census rows",
    }


def test_an_emptied_area_takes_nothing_from_the_other_areas():
    notes = notes_of(run(census=blank(COUNTRY.census, "school", "a002", 150)))
    assert notes.pop("national") == "leaves out 150 census rows"
    assert notes == dict.fromkeys(["north", "south", "west"], "may leave out census rows")


def test_dropped_survey_rows_matter_only_where_they_are_counted():
    survey = blank(COUNTRY.survey.assign(w=7.5), "income", "a000", 3)
    assert "count_note" not in run(survey=survey).summary()
    rest = COUNTRY.census[~COUNTRY.census["id"].isin(survey["id"])]
    apart = {"method": "eb", "census": rest, "census_excludes_survey": True}
    total = {"method": ["census-eb", "direct"], "direct_estimator": "horvitz-thompson"}
    for keys in apart, total:
        result = run(survey=survey, survey_weight="w", **keys)
        lacking = dict.fromkeys(["a000", "north", "national"], "leaves out 3 survey rows")
        assert notes_of(result) == lacking
        assert result.summary()["count_note"].count() == 3


def test_an_area_that_a_table_drops_is_missed_in_the_nation():
    rng = np.random.default_rng(0)
    areas = pd.DataFrame(
        {"area": range(20), "x": [np.nan, *range(19)], "y": rng.uniform(0.2, 0.6, 20)}
    )
    keys = {"method": "fay-herriot", "sampling_variance": "v", "census_count": "N", "census": None}
    keys |= {"formula": "y ~ x", "levels": "national", "household_size": None}
    notes = notes_of(run(survey=areas.assign(v=0.002, N=500), **keys))
    assert notes == {"national": "leaves out 1 survey row"}


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_the_report_and_the_exports_say_so(browser, tmp_path):  # noqa: F811
    result = run(census=blank(COUNTRY.census, "school", "a000", 30))
    result.save(tmp_path)
    with pages.opened(browser, tmp_path) as page:
        marked = [row["name"] for row in pages.table_rows(page) if "†" in row["poor"]]
        text = page.inner_text("body")
    assert marked == ["a000"]
    assert "a count that leaves out 30 census rows with missing values" in text
    assert "† marks a count that may be too low" in text
    result.export(tmp_path / "poverty.dta")
    exported = pd.read_stata(tmp_path / "poverty.dta").set_index("domain")["count_note"]
    assert exported[exported != ""].to_dict() == notes_of(result)
