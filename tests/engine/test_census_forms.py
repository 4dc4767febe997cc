"""One population, given in different forms, must give one map."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_dist as sae
from sae_dist.engine.execution import blocks
from tests import oracle
from tests.support.countries import LINE, make_country

COUNTRY = make_country([300, 4000, 80, 1200, 40, 2600], surveyed=25, sigma_u=0.3)
COLUMNS = ["area", "sex", "size", "urban", "roof"]
KEYS = {
    "formula": "income ~ urban + roof",
    "household_size": "size",
    "indicators": ["mean", "fgt0", "fgt2", "gini", "median", "theil"],
    "levels": ["sex", "national"],
    "bootstrap": 400,
}
OTHERS = COUNTRY.census[~COUNTRY.census["id"].isin(COUNTRY.survey["id"])]


def estimate(**keys):
    return sae.estimate(**COUNTRY.job(**KEYS | keys)).table


def cells(census):
    return {"census": census[COLUMNS].value_counts().reset_index(), "census_count": "count"}


def assert_same_map(ours, theirs):
    labels = ["level", "domain", "indicator", "n_survey", "n_census"]
    pd.testing.assert_frame_equal(ours[labels], theirs[labels])
    difference = (ours["estimate"] - theirs["estimate"]).abs()
    noise = np.hypot(ours["mc_se"], theirs["mc_se"])
    assert (difference <= 4.5 * noise + 1e-5 * theirs["estimate"]).all()
    assert (ours["mse"] / theirs["mse"]).mean() == pytest.approx(1, abs=0.05)


def test_cell_counts_equal_their_households(monkeypatch):
    monkeypatch.setattr(blocks, "_HOUSEHOLDS_AT_ONCE", 3000)
    assert_same_map(estimate(**cells(COUNTRY.census)), estimate())


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    [
        {"census": OTHERS, "census_excludes_survey": True},
        cells(OTHERS) | {"census_excludes_survey": True},
        cells(COUNTRY.census),
    ],
    ids=["without the survey", "cells without the survey", "cells with the survey"],
)
def test_eb_is_the_same_however_the_survey_is_linked(form, tmp_path):
    census = sae.ingest(
        form["census"], tmp_path / "store", area="area", partition_rows=len(form["census"]) // 9
    )
    assert_same_map(
        estimate(method="eb", **form | {"census": census}), estimate(method="eb", unit_id="id")
    )


def test_fractional_counts_are_integrated_as_they_are_and_simulated_whole():
    form = cells(COUNTRY.census)
    form["census"]["count"] *= 0.37
    table, whole = estimate(**form, bootstrap=5), estimate(bootstrap=0)
    linear = table["mc_se"] == 0
    assert_allclose(table["estimate"][linear], whole["estimate"][linear], rtol=1e-5)
    areas = table["level"] == "area"
    assert (table["n_census"] == (0.37 * whole["n_census"]).round())[areas].all()


def test_a_full_count_gives_the_truth_with_no_error():
    surveyed = COUNTRY.people["area"].isin(["a000", "a005"])
    survey = pd.concat([COUNTRY.survey, COUNTRY.people[surveyed]]).drop_duplicates("id")
    table = estimate(survey=survey, method="eb", unit_id="id", bootstrap=20)
    for area, rows in COUNTRY.people[surveyed].groupby("area"):
        found = table[table["domain"] == area]
        welfare, size = rows["income"].to_numpy(), rows["size"].to_numpy()
        truth = [oracle.indicator(name, welfare, size, LINE) for name in found["indicator"]]
        assert_allclose(found["estimate"], truth, rtol=1e-5)
        assert_allclose(found[["mse", "mc_se"]], 0, atol=1e-12)
    assert (table.query("domain == 'a001'")["mse"] > 1e-7).all()


@pytest.mark.slow
def test_census_eb_beside_eb_counts_the_added_survey():
    both = estimate(census=OTHERS, census_excludes_survey=True, method=["eb", "census-eb"])
    assert_same_map(both.query("method == 'census-eb'").reset_index(), estimate(unit_id="id"))
