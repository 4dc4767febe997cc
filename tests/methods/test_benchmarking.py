"""Benchmarking to direct estimates and to official figures."""

import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose

import sae_dist as sae
from tests.support.countries import make_country

COUNTRY = make_country([60, 200, 90] * 5, surveyed=20, sigma_u=0.4)
COUNTRY.survey["weight"] = np.random.default_rng(0).uniform(1, 9, len(COUNTRY.survey))
NAMES = ["mean", "fgt0", "fgt1"]
OFFICIAL = pd.DataFrame({"region": ["west", "north", "south"], "fgt0": [0.3, 0.2, 0.1]})


def estimate(**keys):
    base = {"indicators": NAMES, "household_size": "size", "survey_weight": "weight"}
    return sae.estimate(**COUNTRY.job(**base | {"benchmark": "region", "bootstrap": 0} | keys))


def added_up(result, level, by):
    columns = level.split(":")
    people = COUNTRY.census.groupby(list(dict.fromkeys([*columns, by])))["size"].sum().reset_index()
    parts = people.merge(result.wide(level), on=columns)
    names = [name for name in NAMES if name in parts]
    totals = parts[names].mul(parts["size"], axis=0).groupby(parts[by]).sum()
    return totals.div(parts.groupby(by)["size"].sum(), axis=0)


@pytest.mark.parametrize("how", ["ratio", "additive"])
@pytest.mark.filterwarnings("ignore:Benchmarking took", "ignore:The direct variance")
def test_areas_add_up_to_the_direct_estimates_and_all_levels_agree(how):
    result = estimate(levels=["area:sex", "sex", "national"], benchmark_method=how)
    assert list(result.table["level"].unique()) == ["area", "area:sex", "sex", "national"]
    direct = estimate(benchmark=None, method="direct", levels=["region"]).wide("region")
    for level in ("area", "area:sex"):
        assert_allclose(added_up(result, level, "region"), direct[NAMES], rtol=1e-6)
    assert_allclose(added_up(result, "area:sex", "sex"), result.wide("sex")[NAMES], rtol=1e-6)


def test_a_rate_stays_below_one():
    keys = {
        "poverty_line": 45,
        "indicators": ["fgt0"],
        "benchmark_targets": OFFICIAL.assign(fgt0=0.99),
    }
    result = estimate(**keys, levels=["area:sex"], bootstrap=20)
    assert_allclose(added_up(result, "area", "region"), 0.99, rtol=1e-6)
    assert result.table[["estimate", "lower", "upper"]].stack().between(0, 1).all()
    with pytest.warns(sae.InputWarning, match="took 'fgt0' out of range"):
        assert estimate(**keys, benchmark_method="additive").table["estimate"].max() > 1


def test_areas_do_not_depend_on_the_other_levels():
    poorest = COUNTRY.survey.loc[COUNTRY.survey["income"].idxmin(), "id"]
    census = COUNTRY.census.assign(alone=COUNTRY.census["id"] == poorest)
    keys = {"census": census, "method": "eb", "unit_id": "id", "indicators": ["fgt0"]}
    keys["benchmark_targets"] = OFFICIAL.assign(fgt0=0.35)
    with pytest.warns(sae.InputWarning, match="held at 1"):
        cut = estimate(**keys, levels=["alone"])
    assert_allclose(cut.wide()["fgt0"], estimate(**keys).wide()["fgt0"], rtol=1e-5)
    assert cut.wide("alone")["fgt0"].max() == 1


def test_what_the_targets_settle_has_no_monte_carlo_error():
    keys = {"levels": ["region"], "indicators": ["mean"], "bootstrap": 50}
    fast = estimate(**keys, method="fast-eb", fast_sample=10, draws=2).table
    assert list(fast["mc_se"] == 0) == list(fast["level"] == "region")
    assert_allclose(fast["mse"][-3:], estimate(**keys).table["mse"][-3:], rtol=1e-4)


def test_each_replicate_is_benchmarked(tmp_path):
    keys = {"indicators": ["fgt0"], "levels": ["region"], "bootstrap": 300}
    plain, direct, official = (
        estimate(**keys | own) for own in ({"benchmark": None}, {}, {"benchmark_targets": OFFICIAL})
    )
    regions = [each.wide("region")["fgt0_mse"] for each in (plain, direct, official)]
    assert (regions[1] > regions[0]).all()
    assert_allclose(regions[2], 0, atol=1e-12)
    areas = [each.wide()["fgt0_mse"].mean() for each in (plain, direct, official)]
    assert areas[2] < areas[0] < areas[1]
    estimate(**keys | {"levels": []}).save(tmp_path, report=False)
    assert zarr.open_array(tmp_path / "replicates.zarr/census-eb/error").shape == (15, 1, 300)


def test_what_has_no_target_is_left_alone_with_a_warning():
    plain = estimate(benchmark=None, indicators=["mean", "fgt0", "gini"]).wide()
    with pytest.warns(
        sae.InputWarning, match="leaves 'gini'|no column 'mean'|no target for 'south'"
    ) as caught:
        wide = estimate(indicators=["mean", "fgt0", "gini"], benchmark_targets=OFFICIAL[:2]).wide()
    assert len(caught) == 3
    assert_allclose(wide[["mean", "gini"]], plain[["mean", "gini"]])
    assert list(np.isclose(wide["fgt0"], plain["fgt0"])) == [False] * 5 + [True] * 5 + [False] * 5


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"benchmark": "sex"}, "'sex' cuts across 15 areas"),
        ({"benchmark": "regoin"}, "no column 'regoin'. Did you mean 'region'?"),
        ({"indicators": ["gini"]}, "the job asks for none"),
        ({"benchmark": None, "benchmark_targets": OFFICIAL}, "need `benchmark`"),
        ({"benchmark_targets": OFFICIAL.assign(fgt0=30)}, "not percentages"),
        ({"benchmark_targets": pd.concat([OFFICIAL] * 2)}, "several for"),
        ({"benchmark_targets": OFFICIAL.replace("west", "West")}, "1 row of .*'West'"),
        ({"benchmark_targets": OFFICIAL[["region"]]}, "none of the columns 'mean', 'fgt0'"),
        ({"method": "direct"}, "'direct' would ignore it"),
    ],
)
@pytest.mark.filterwarnings("ignore:`benchmark_targets` has no column")
def test_refusals(keys, message):
    with pytest.raises(sae.InputError, match=message):
        estimate(**keys)
