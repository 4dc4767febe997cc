"""Coefficients, benchmarks and variances can each give away what no subtraction does."""

import json

import numpy as np
import pytest

import sae_dist as sae
from sae_dist.disclosure.recovery import MakeUp, further_sharing, sharing_values
from tests.disclosure.test_recovery import (
    lone_district,
    members,
    random_parts,
    recoverable,
    run,
    split,
)
from tests.support.countries import make_country

pytestmark = pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")
NORTH = [["area", f"a00{area}"] for area in range(4)]


@pytest.mark.parametrize("method", ["fay-herriot", "eblup", "synthetic", "census-eb", "m-quantile"])
def test_a_group_s_coefficient_is_not_its_one_surveyed_area_s_mean(method, tmp_path):
    keys = {"formula": "income ~ 0 + region", "levels": ["region"], "withhold_below": 40}
    result = run(lone_district(), method=method, **keys)
    assert split(result)[0] == [*NORTH, ["region", "north"]]
    assert result.model.beta.isna().tolist() == [True, False, False]
    result.save(tmp_path, report=method == "eblup")
    fit = json.loads((tmp_path / "fit.json").read_text())
    for record in (fit, *fit.get("orders", {}).values()):
        assert next(iter(record["beta"].values())) is None
    if method == "eblup":
        assert "region[south]" in (tmp_path / "report.html").read_text("utf-8")


def test_nor_does_the_country_less_the_other_regions_give_it():
    country, keys = lone_district(), {"formula": "income ~ region", "levels": ["national"]}
    result = run(country, method="synthetic", withhold_below=40, **keys)
    north, published = members(country.people, [["region", "north"]]), split(result)[1]
    assert not recoverable(north, members(country.people, published)).any()
    assert result.model.beta.isna().all()  # the north is the reference of the others


@pytest.mark.parametrize("method", ["fay-herriot", "eblup"])
def test_a_group_s_other_estimates_do_not_tell_the_withheld_effect(method):
    country = make_country((30,) + (150,) * 6 + (100,) * 11)
    result = run(country, method=method, formula="income ~ region", withhold_below=40)
    assert split(result)[0] == [["area", "a000"], ["area", "a001"]]


def test_a_rare_category_loses_its_coefficient_and_no_area():
    country = make_country((30,) + (150,) * 11)
    country.survey.loc[country.survey.index[country.survey["area"] == "a000"][:2], "roof"] = "zinc"
    country.people.loc[::20, "roof"] = "zinc"
    result = run(country, withhold_below=40)
    assert split(result)[0] == [["area", "a000"]]
    assert ["zinc" in term for term in result.model.beta.index] == [*result.model.beta.isna()]


def test_tied_make_ups_give_nothing_away_together():
    at_risk = 0
    for rng in map(np.random.default_rng, range(80)):
        parts, _ = random_parts(rng)
        area, count = parts[:, 0], parts.max() + 6
        above = [count - 5 + rng.integers(0, 4, area.max() + 1)[area], 0 * area + count - 1]
        parts = np.column_stack([parts, *above])
        rows = (parts == np.arange(count)[:, None, None]).any(axis=2)
        surveyed, groups = rng.random(len(parts)) < 0.7, np.isin(np.arange(count), above[0])
        census = np.hstack([rows, 0 * rows[:, surveyed]])
        survey = np.hstack([0 * rows, rows[:, surveyed]])
        known = (census - rng.uniform(1, 5, (count, 1)) * survey)[groups & survey.any(axis=1)]
        both, told = np.vstack([census, survey]), np.ones(count, bool)
        withheld = np.tile(rng.random(count) < 0.15, 2)
        at_risk += recoverable(both[withheld], [*both[~withheld], *known]).any()
        make_up = sharing_values(MakeUp(parts, told), MakeUp(parts[surveyed], told), groups)
        order = rng.permutation(2 * count)
        while further := list(further_sharing(withheld, order, [make_up])):
            withheld |= np.tile(np.isin(np.arange(count), further), 2)
        assert not recoverable(both[withheld], [*both[~withheld], *known]).any()
    assert at_risk > 40


@pytest.mark.parametrize("beside", [["direct"], []], ids=str)
def test_two_national_totals_do_not_solve_for_two_benchmarked_regions(beside, tmp_path):
    method = [{"name": "census-eb", "benchmark": "region"}, *beside]
    result = run(lone_district(), method=method, levels=["region", "national"], withhold_below=40)
    withheld, published = split(result)
    assert ["national", "national"] in published
    assert [level for level, _ in withheld].count("region") == 2 + len(beside)
    if not beside:
        result.save(tmp_path, report=False)
        compared = json.loads((tmp_path / "review.json").read_text())["direct"]["census-eb"]
        assert not compared["levels"]["national"]["domain"]


@pytest.mark.parametrize(
    ("design", "emptied"),
    [
        ({"strata": "area"}, ["fgt0"]),
        ({"direct_variance": "srs"}, ["fgt0"]),
        ({"cluster": "area"}, ["mean", "fgt0"]),
        ({}, []),
    ],
    ids=str,
)
def test_a_variance_is_no_second_equation(design, emptied):
    country = make_country((30, 35) + (150,) * 10)
    keys = {"method": "direct", "indicators": ["mean", "fgt0"], "levels": ["region", "national"]}
    table = sae.estimate(**country.job(**keys, **design, bootstrap=4, withhold_below=40)).table
    shown = table[table["estimate"].notna() & (table["level"] != "area")]
    assert len(shown) == 8
    for column in ("mse", "cv", "lower", "upper"):
        empty = shown.loc[shown[column].isna(), ["domain", "indicator"]].to_numpy().tolist()
        assert empty == [[name, each] for name in ("north", "national") for each in emptied]


def test_a_variance_model_withholds_what_equal_variances_do():
    keys = {"levels": ["region", "sex"], "withhold_below": 40}
    plain, scaled = (
        run(lone_district(), **keys, **own) for own in ({}, {"error_scale": "~ urban"})
    )
    assert split(scaled)[0] == split(plain)[0] != []
