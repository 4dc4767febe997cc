"""Adaptive EB from files to estimates, against the known truth of made-up countries."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_dist as sae
from sae_dist.methods.adaptive import estimator
from tests.support.countries import LINE, Country
from tests.support.realistic import GROUPS, TEXTBOOK, realistic_country, true_values
from tests.support.stopped_runs import counts, numbers_in, run, stop_after

COUNTRY = realistic_country(areas=24)
FOUR = {"indicators": ["mean", "fgt0", "fgt1", "gini"], "draws": 20}
GAP = "The model and the survey disagree"
# These countries' upper tail is so heavy that a large survey has such a row.
pytestmark = pytest.mark.filterwarnings("ignore:Welfare looks like an error")


def estimate(country=COUNTRY, **keys):
    return sae.estimate(**country.job(**GROUPS | {"bootstrap": 0} | keys))


def column(result, name="estimate", level="area"):
    table = result.table[result.table["level"] == level]
    return table.pivot(index="domain", columns="indicator", values=name)


def covered(result, truth):
    return (column(result, "lower") <= truth) & (truth <= column(result, "upper"))


def details(result):
    return result.run["methods"]["adaptive-eb"]


def with_income(country, income):
    people = country.people.assign(income=income)
    is_drawn = country.people["income"].isin(country.survey["income"])
    return Country(people, people[is_drawn])


@pytest.mark.slow
def test_it_beats_the_textbook_and_its_intervals_cover():
    found = {"ours": [], "textbook": [], "reported": [], "covered": []}
    for seed in range(8):
        whole = realistic_country(seed=seed, villages=16)
        # As in a real country, nearly none of the census's villages was surveyed.
        others = whole.people[~whole.people["village"].isin(whole.survey["village"])]
        country = Country(others, whole.survey)
        truth, ours = true_values(country.people, LINE), estimate(country, **FOUR, bootstrap=80)
        textbook = estimate(country, **FOUR, method="census-eb", region=None)
        found["ours"].append((column(ours) - truth) ** 2)
        found["textbook"].append((column(textbook) - truth) ** 2)
        found["reported"].append(column(ours, "mse"))
        found["covered"].append(covered(ours, truth))
    ours, textbook, reported, coverage = (pd.concat(own).mean() for own in found.values())
    assert (ours < 0.9 * textbook).all()
    assert coverage.between(0.91, 0.98).all()
    assert_allclose((reported / ours)[["fgt0", "fgt1"]], 1, atol=0.25)


@pytest.mark.slow
def test_an_areas_make_up_helps_where_it_matters_and_only_there(monkeypatch):
    def error(country):
        found = column(estimate(country, indicators=["fgt0"])) - true_values(country.people, LINE)
        return (found["fgt0"].iloc[2::3] ** 2).mean()  # of the areas with no survey

    country = realistic_country(context=0.6)
    assert details(estimate(country))["explained_by_area_means"] > 0.3
    assert "explained_by_area_means" not in details(estimate(realistic_country(**TEXTBOOK)))
    with_it = error(country)
    monkeypatch.setattr(estimator, "fit_context", lambda *_: None)
    assert with_it < 0.7 * error(country)


@pytest.mark.slow
def test_every_kind_of_indicator_level_and_line_is_near_the_truth():
    names = ["watts", "qsr", "median", "sen", "theil", "mld", "atkinson(0.5)", "fuzzy_monetary"]
    people = realistic_country(fanning=0).people
    people["own_line"] = np.where(people["urban"], 16, 13)
    country = Country(people, people.groupby("village").head(5))
    keys = {"indicators": ["fgt0", *names], "poverty_line": [LINE, "own_line", "60% median"]}
    keys |= {"levels": ["sex", "national"], "household_size": "size"}
    ours = estimate(country, **keys, draws=20, bootstrap=40).table
    truth = estimate(Country(people, people), **keys, method="direct", region=None).table
    ours, truth = (own[own["line"] != "60% median"] for own in (ours, truth))
    assert ours["mse"].gt(0).all()
    z = (ours["estimate"] - truth["estimate"]) / np.sqrt(ours["mse"])
    assert z.abs().groupby(ours["indicator"]).median().between(0.3, 1.1).all()


@pytest.mark.slow
def test_cell_counts_give_what_their_households_do():
    census = COUNTRY.census.drop(columns=["sex", "size"])
    cells = census.groupby(list(census)).size().rename("n").reset_index()
    keys = FOUR | {"draws": 200, "bootstrap": 200}
    rows, counted = estimate(**keys), estimate(**keys, census=cells, census_count="n")
    assert_allclose(column(counted).drop(columns="gini"), column(rows).drop(columns="gini"), 1e-4)
    assert_allclose(column(counted)["gini"], column(rows)["gini"], atol=0.015)
    assert_allclose((column(counted, "mse") / column(rows, "mse")).median(), 1, atol=0.15)


def test_a_billion_households_in_cells_are_never_drawn():
    census = COUNTRY.census[["area", "region", "school", "urban", "roof"]]
    cells = (census.groupby(list(census)).size() * 150_000).rename("n").reset_index()
    with pytest.warns(sae.InputWarning, match="assumed to be of 100 households"):
        result = estimate(census=cells, census_count="n", bootstrap=10)
    paths = [path["path"] for own in details(result)["paths"].values() for path in own]
    assert paths == ["exact integration", "exact integration over cells"]
    assert result.table["mse"].gt(0).all()


def test_benchmarked_areas_add_up_and_their_mse_counts_the_move():
    keys = {"indicators": ["fgt0"], "levels": ["region"], "bootstrap": 30}
    free, moved = estimate(**keys), estimate(**keys, benchmark="region")
    direct = COUNTRY.survey["income"].lt(LINE).groupby(COUNTRY.survey["region"]).mean()
    assert_allclose(column(moved, level="region")["fgt0"], direct)
    offsets = free._contents.replicates["adaptive-eb"].get(slice(None), 0)
    move = (moved.table["estimate"] - free.table["estimate"]).to_numpy()[:, None]
    assert_allclose(moved.table["mse"], np.mean((offsets - move) ** 2, axis=1), 1e-4)

    official = direct.rename("fgt0").reset_index()
    known = estimate(**keys, benchmark="region", benchmark_targets=official)
    assert_allclose(column(known, "mse", "region"), 0, atol=1e-12)
    assert column(known, "mse").mean().item() < column(free, "mse").mean().item()


@pytest.mark.slow
def test_ranks_hold_the_true_ones():
    country = realistic_country()
    ranks = estimate(country, indicators=["fgt0"], bootstrap=100).ranks("fgt0").set_index("domain")
    true = true_values(country.people, LINE)["fgt0"].rank(ascending=False)[ranks.index]
    assert true.between(ranks["rank_lower"], ranks["rank_upper"]).mean() > 0.85
    sure = ranks["rank_upper"] <= 30  # surely in the poorer half
    assert sure.any()
    assert (true[sure] <= 30).all()


@pytest.mark.slow
def test_a_stopped_run_and_a_longer_one_go_on_from_their_checkpoints(tmp_path):
    store = sae.ingest(COUNTRY.census, tmp_path / "store", area="area", partition_rows=400)
    job = COUNTRY.job(**GROUPS, **FOUR, census=store, bootstrap=12, levels=["national"])
    run(job, tmp_path / "calm")
    stop_after(3, job, tmp_path / "stopped")
    assert counts(run(job, tmp_path / "stopped"))[0] > 0
    run(job, tmp_path / "longer", bootstrap=8)
    shorter = counts(run(job, tmp_path / "longer", bootstrap=8))[1]
    assert counts(run(job, tmp_path / "longer"))[0] == shorter
    calm, stopped, longer = (numbers_in(tmp_path / name) for name in ("calm", "stopped", "longer"))
    assert stopped == calm
    assert longer == calm


@pytest.mark.slow
def test_workers_give_the_same_bytes(client):
    keys = FOUR | {"bootstrap": 6, "levels": ["sex"]}
    assert estimate(**keys, client=client).table.equals(estimate(**keys).table)


def test_a_covariate_is_held_at_the_end_of_the_surveys_range_and_counted():
    highest, wild, tame = COUNTRY.survey["school"].max(), COUNTRY.census, COUNTRY.census
    wild.loc[:2, "school"], tame.loc[:2, "school"] = 65, highest
    with pytest.warns(sae.InputWarning, match=r"'school' \(3\)\. Far beyond it: 3 values"):
        result = estimate(census=wild)
    assert details(result)["held_in_range"] == {"school": 3}
    # Those rows still add a little to their area's mean of the covariate.
    assert_allclose(column(result), column(estimate(census=tame)), rtol=0.05)
    assert_allclose(column(result).median(), column(estimate(census=tame)).median(), rtol=0.02)


def test_an_area_that_is_mostly_held_is_named_and_the_comparison_sees_true_values():
    census = COUNTRY.census
    census.loc[census["area"] == "a002", "school"] = 3.5
    with pytest.warns(sae.InputWarning, match=r"over 25% of the rows in 1 area \('a002'\)"):
        result = estimate(census=census)
    found = details(result)["comparison"]["school"]["census"]
    assert found == pytest.approx(census["school"].mean(), abs=1e-4)


@pytest.mark.slow
def test_clusters_of_the_census_widen_the_mse_and_a_size_is_assumed_without_them():
    def mse(census):
        result = estimate(census=census, indicators=["fgt0"], bootstrap=200)
        return result, column(result, "mse")["fgt0"].iloc[::3].mean()

    census = COUNTRY.census
    alone, own, whole = (
        mse(census.assign(village=codes))[1] for codes in (census.index, census["village"], 1)
    )
    assert 1.1 * alone < own < whole / 2
    # 300 households hold 4 surveyed villages, so those have 75 at most.
    with pytest.warns(sae.InputWarning, match="assumed to be of 75 households"):
        result, assumed = mse(census.drop(columns="village"))
    assert details(result)["assumed_cluster_size"] == 75
    assert own < assumed < whole


def test_clusters_are_matched_only_under_subarea():
    census = COUNTRY.census
    renamed = census.assign(village=census["village"] + 10_000)
    assert_allclose(column(estimate(census=renamed)), column(estimate()), 1e-6)
    keys = {"levels": ["area:village"], "indicators": ["fgt0"]}
    people = COUNTRY.people.assign(both=census["area"] + ":" + census["village"].astype(str))
    truth = true_values(people, LINE, "both")["fgt0"]
    surveyed = people["both"][people["village"].isin(COUNTRY.survey["village"])].unique()
    unmatched, matched = (
        (
            (column(estimate(**keys, **more), level="area:village")["fgt0"] - truth)[surveyed] ** 2
        ).mean()
        for more in ({}, {"subarea": "village"})
    )
    assert matched < 0.7 * unmatched


def test_zeros_and_debts_need_no_key_and_the_logs_get_a_floor():
    income = COUNTRY.people["income"]
    country = with_income(
        COUNTRY, income.mask(income.index % 50 == 0, 0).mask(income.index == 1, -40)
    )
    with pytest.warns(sae.InputWarning) as shown:
        result = estimate(country, indicators=["fgt0", "gini", "mld"], draws=10, bootstrap=10)
    debts, floor = (str(each.message) for each in shown)
    assert "below 0 in 1 survey row" in debts
    assert "in 'mld' it counts as at least" in floor
    assert result.table[["estimate", "mse"]].notna().all(axis=None)


AWKWARD = {
    "a few areas": lambda: (realistic_country(areas=5, villages=30, visited=15), {}),
    "no clusters": lambda: (realistic_country(areas=24, sd_village=0), {"cluster": None}),
    "households as clusters": lambda: (realistic_country(areas=24, take=1, visited=12), {}),
    "one region": lambda: (realistic_country(areas=6, visited=8), {}),
    "no covariates": lambda: (COUNTRY, {"formula": "income ~ 1"}),
    "heaped incomes": lambda: (
        with_income(COUNTRY, 4 * (COUNTRY.people["income"] / 4).round().clip(1)),
        {},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", AWKWARD)
def test_an_awkward_survey_gives_a_sound_result(case):
    country, keys = AWKWARD[case]()
    result = estimate(country, **FOUR, **keys, bootstrap=60)
    assert covered(result, true_values(country.people, LINE)).to_numpy().mean() >= 0.8
    assert column(result, "cv")["fgt0"].median() < 0.4


def test_one_cluster_in_each_area_is_warned_of_and_the_advice_works():
    country = realistic_country(areas=24, visited=1)
    with pytest.warns(sae.InputWarning, match='two surveyed clusters .* set cluster = "area"'):
        estimate(country)
    assert "sigma2_cluster" not in estimate(country, cluster="area").model.to_dict()


@pytest.mark.slow
def test_many_zeros_are_warned_of_and_most_are_refused():
    income, luck = COUNTRY.people["income"], np.random.default_rng(0).random(len(COUNTRY.people))
    country = with_income(COUNTRY, income * (luck > 0.3))
    with pytest.warns(sae.InputWarning, match=r"Welfare is 0, its lowest, in (29|30|31|32)%"):
        result = estimate(country, **FOUR, bootstrap=60)
    assert covered(result, true_values(country.people, LINE)).to_numpy().mean() >= 0.8
    country = with_income(COUNTRY, income * (luck > 0.6))
    with pytest.raises(sae.InputError, match=r"too little to model.*fay-herriot"):
        estimate(country)
    assert estimate(country, method="fay-herriot", region=None).table["estimate"].notna().all()


@pytest.mark.slow
def test_it_is_the_remedy_that_the_textbooks_warnings_name():
    country, keys = realistic_country(areas=150), FOUR | {"poverty_line": 8}
    textbook = estimate(country, **keys, method="census-eb").warnings
    assert [text[:20] for text in textbook] == ["The residuals are he", GAP[:20]]
    assert all('method = "adaptive-eb"' in text for text in textbook)
    assert estimate(country, **keys).warnings == []


def test_keys_that_it_has_no_use_for_are_refused():
    for key, value in {"transform": "box-cox", "bootstrap_type": "wild", "fit": "h3"}.items():
        with pytest.raises(sae.InputError, match=f"`{key}` is an option of"):
            estimate(**{key: value})


@pytest.mark.slow
def test_the_fuzzy_indices_with_a_score_are_near_the_truth():
    people, rng = realistic_country().people, np.random.default_rng(0)
    for item in ("water", "fridge", "phone"):
        means = np.log(people["income"]) + rng.normal(0, 0.6, len(people))
        people[item] = np.digitize(means, np.quantile(means, [0.1, 0.3, 0.6]))
    names = ["fuzzy_monetary", "fuzzy_supplementary", "fuzzy_latent", "fuzzy_manifest"]
    keys = {"indicators": names, "deprivation": {"home": ["water", "fridge", "phone"]}}
    keys |= {"levels": ["national"], "fuzzy_alpha": 3}
    ours = estimate(
        Country(people, people.groupby("village").head(5)), **keys, draws=10, bootstrap=30
    )
    truth = estimate(Country(people, people), **keys, method="direct", region=None)
    assert_allclose(column(ours, level="national"), column(truth, level="national"), rtol=0.08)
    assert covered(ours, column(truth)).to_numpy().mean() > 0.85
