"""The M-quantile estimator against R, a plain oracle and populations whose truth is known."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sae_dist as sae
from sae_dist.engine import RoughFit
from sae_dist.models import m_quantile as model
from tests import oracle
from tests.robust_oracle import MQuantile, table_of, term
from tests.support.countries import LINE, Country, make_country

ALPHAS = {"mean": None, "fgt0": 0, "fgt1": 1, "fgt2": 2}
LEVELS = ["area", "region", "area:sex", "national"]


def run(country, **keys):
    return sae.estimate(**country.job(**{"method": "m-quantile", "bootstrap": 0} | keys))


@pytest.fixture(scope="module")
def country():
    country = make_country()
    for frame in (country.people, country.survey):
        frame["z"] = frame["region"].map({"north": 12.5, "south": 14, "west": 17}) + frame["urban"]
    return country


@pytest.fixture(scope="module")
def plain(country):
    return MQuantile(country.survey, "size")


@pytest.mark.parametrize(
    ("name", "file", "area"),
    [("iowa", "cornsoybean.csv", "County"), ("spain", "incomedata.csv.gz", "prov")],
)
def test_fits_agree_with_r(shared, name, file, area):
    theirs = json.loads((shared / f"reference/{name}_mquantile_fit.json").read_text())
    survey = pd.read_csv(shared / "data" / name / file)
    survey["y"] = survey["CornHec"] if name == "iowa" else np.log(survey["income"] + 3500)
    formula = "y ~" + theirs["formula"].split("~")[1]
    fitted = sae.fit(survey=survey, formula=formula, area=area, method="m-quantile")
    ours = fitted.to_dict()["orders"]
    assert ours.keys() == theirs["q"].keys()
    for order, fit in theirs["q"].items():
        assert_allclose(list(ours[order]["beta"].values()), list(fit["beta"].values()), 1e-6)
        assert_allclose(ours[order]["scale"], fit["scale"], 1e-6)
    assert "M-quantile" in repr(fitted)


def links(country, kind):
    others = country.census[~country.census["id"].isin(country.survey["id"])]
    keys = ["area", "region", "sex", "size", "school", "urban", "roof", "z"]
    cells = country.census.groupby(keys).size().rename("n").reset_index()
    return {
        "none": {},
        "id": {"unit_id": "id"},
        "excluded": {"census": others, "census_excludes_survey": True},
        "cells": {"census": cells, "census_count": "n"},
    }[kind]


@pytest.mark.parametrize("kind", ["none", "id", "excluded", "cells"])
@pytest.mark.parametrize(("residuals", "line"), [("area", "z"), ("pooled", LINE)])
def test_smearing_agrees_with_the_oracle(country, plain, kind, residuals, line):
    keys = {"household_size": "size", "levels": LEVELS[1:], "poverty_line": line}
    result = run(country, mq_residuals=residuals, **keys, **links(country, kind))
    people, domains = country.people, oracle.domain_rows(country.people, LEVELS)
    line = people["z"].to_numpy() if line == "z" else line
    kept = people["id"].isin(country.survey["id"]).to_numpy() & (kind != "none")
    for name, alpha in ALPHAS.items():
        terms = plain.smeared(people, alpha, line, residuals == "pooled" and name != "mean")
        terms = np.where(kept, term(people["income"].to_numpy(), alpha, line), terms)
        expected = oracle.measure(["mean"], terms, people["size"].to_numpy(), 1, domains)
        assert_allclose(table_of(result, domains, [name]), expected, 1e-5, 1e-6)


def test_several_lines_are_each_as_if_alone(country):
    both = run(country, poverty_line=[LINE, "z", "60% median"]).table
    for line in (LINE, "z", "60% median"):
        alone = run(country, poverty_line=line).table.dropna(subset="line")
        assert_allclose(both.loc[both["line"] == str(line), "estimate"], alone["estimate"], 1e-9)


@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize("mean", ["adjusted", "naive"])
def test_the_mean_and_its_analytic_mse(country, plain, linked, mean):
    result = run(country, household_size="size", mq_mean=mean, unit_id="id" if linked else None)
    table = result.wide().set_index("area")
    assert table["fgt0_mse"].isna().all()
    for area, rows in country.people.groupby("area"):
        kept = rows["id"].isin(country.survey["id"]).to_numpy() & linked
        if mean == "naive":
            welfare = np.where(kept, rows["income"], plain.predict(rows))
            assert_allclose(table["mean"][area], np.average(welfare, weights=rows["size"]), 1e-6)
        if area in plain.fits:
            size = rows["size"].to_numpy()[~kept]
            expected = plain.mean_mse(area, rows[~kept], size, linked, mean == "adjusted")
            assert_allclose(table["mean_mse"][area], expected, 1e-4)


def test_simulated_indicators_agree_with_the_oracle(country, plain):
    names, levels = ["gini", "median", "fgt(1.5)", "q90"], ["area", "national"]
    keys = {"household_size": "size", "unit_id": "id", "levels": levels[1:], "draws": 1000}
    result = run(country, indicators=names, **keys)
    people, rng, draws = country.people, np.random.default_rng(1), 300
    welfare = np.tile(plain.predict(people), (draws, 1))
    for area, rows in people.groupby("area").indices.items():
        residual, share = plain.donors(area)
        welfare[:, rows] += rng.choice(residual, (draws, rows.size), p=share)
    welfare = np.where(people["id"].isin(country.survey["id"]), people["income"], welfare)
    domains, size = oracle.domain_rows(people, levels), people["size"].to_numpy()
    values = np.array([oracle.measure(names, own, size, LINE, domains) for own in welfare])
    noise = np.hypot(table_of(result, domains, names, "mc_se"), values.std(axis=0) / draws**0.5)
    z = (table_of(result, domains, names) - values.mean(axis=0)) / noise
    assert 0.6 < z.std() < 1.4
    assert np.abs(z).max() < 4.5


def test_welfare_at_the_line_is_not_poor():
    # Donors give their own welfare back to households like them, and much of it is the line.
    people = make_country((60,) * 6, surveyed=30).people
    people = people.assign(income=(people["income"] / 7).round() * 700.0)
    keys = {"formula": "income ~ urban", "indicators": ["fgt0"], "poverty_line": [1400, 1399.9]}
    table = run(Country(people, people), **keys).table
    assert_allclose(table["estimate"][::2], table["estimate"][1::2], atol=1e-12)


def test_interpolating_between_orders_costs_little(monkeypatch):
    country = make_country((40,) * 240, surveyed=8)
    quick = run(country).table
    monkeypatch.setattr(model, "MOST_FITS", 1000)
    exact = run(country).table
    assert not quick["estimate"].equals(exact["estimate"])
    means = exact["indicator"] == "mean"
    assert_allclose(quick["estimate"][means], exact["estimate"][means], 2e-4)
    assert_allclose(quick["mse"][means], exact["mse"][means], 2e-3)
    # One of the 320 pairs of an area's households and donors may cross the line.
    assert_allclose(quick["estimate"][~means], exact["estimate"][~means], atol=1.01 / 320)


def test_the_bootstrap_shortcuts_cost_little(monkeypatch):
    country = make_country((1500,) * 12, surveyed=150)
    keys = {"bootstrap": 40, "household_size": "size", "levels": ["national"]}
    quick = run(country, **keys).table
    monkeypatch.setattr(model, "_ROUGH_SHARE", 1e-4)
    monkeypatch.setattr("sae_dist.methods.m_quantile.predictor._POOLED_GROUPS", 10**6)
    monkeypatch.setattr(
        "sae_dist.methods.m_quantile.estimator.RoughFit",
        lambda transform, beta, resolution: RoughFit(transform, beta, resolution / 1000),
    )
    exact = run(country, **keys).table
    assert not quick["mse"].equals(exact["mse"])
    assert_allclose(quick["mse"] ** 0.5, exact["mse"] ** 0.5, 0.03)


def test_smeared_and_simulated_bootstraps_agree(country):
    # FGT(1.000001) is the gap, but every household is drawn for it.
    names = ["fgt1", "fgt(1.000001)"]
    table = run(country, indicators=names, bootstrap=300, household_size="size", unit_id="id").table
    ratio = table["mse"][::2].to_numpy() / table["mse"][1::2]
    assert abs(ratio.mean() - 1) < 0.08


def test_a_fully_surveyed_area_has_no_error(country):
    people = country.people
    survey = people[people["id"].isin(country.survey["id"]) | (people["area"] == "a000")]
    for bootstrap in (0, 10):
        keys = {"unit_id": "id", "indicators": ["mean", "fgt1", "gini"], "bootstrap": bootstrap}
        row = run(Country(people, survey), **keys).wide().iloc[0]
        own = people.loc[people["area"] == "a000", "income"].to_numpy()
        assert_allclose(row["mean"], own.mean(), 1e-6)
        assert_allclose(row["gini"], oracle.gini(own, np.ones(own.size)), 1e-5)
        assert row.filter(like="_mse").max() < 1e-10


def additive_country(seed):
    country = make_country((200,) * 36, seed=seed, surveyed=15)
    people, rng = country.people, np.random.default_rng([1, seed])
    area = pd.factorize(people["area"])[0]
    noise = rng.normal(0, 1.5, 36)[area] + rng.gamma(6, 2, area.size)
    people["income"] = 8 + 3 * people["school"] + 2 * people["urban"] + noise
    return Country(people, people[people["id"].isin(country.survey["id"])])


@pytest.mark.slow
def test_error_measures_are_near_the_true_error():
    names, squared, bootstrap, analytic = ["mean", "fgt0", "fgt1", "gini"], [], [], []
    for seed in range(40):
        country, keys = additive_country(seed), {"household_size": "size", "unit_id": "id"}
        people, domains = country.people, oracle.domain_rows(country.people, ["area"])
        truth = oracle.measure(names, *people[["income", "size"]].to_numpy().T, LINE, domains)
        result = run(country, indicators=names, draws=20, **keys)
        squared.append((table_of(result, domains, names) - truth) ** 2)
        analytic.append(table_of(result, domains, ["mean"], "mse"))
        if seed < 10:
            result = run(country, indicators=names, draws=20, bootstrap=20, **keys)
            bootstrap.append(table_of(result, domains, names, "mse"))
    for areas in (np.arange(36) % 3 < 2, np.arange(36) % 3 == 2):
        true, first, second = (np.mean(e, 0)[areas].mean(0) for e in (squared, bootstrap, analytic))
        ratios = np.sqrt(np.append(first / true, second / true[0]))
        assert_allclose(ratios, 1, atol=0.2)


@pytest.mark.slow
def test_the_bootstrap_holds_for_skewed_welfare():
    names, squared, reported = ["mean", "fgt0", "fgt1"], [], []
    for seed in range(12):
        country = make_country((200,) * 36, seed=seed, surveyed=15)
        people = country.people
        domains = oracle.domain_rows(people, ["area"])
        domains = {key: domains[key] for key in domains if key[1] in set(country.survey["area"])}
        truth = oracle.measure(names, people["income"].to_numpy(), np.ones(7200), LINE, domains)
        result = run(country, indicators=names, bootstrap=10)
        squared.append((table_of(result, domains, names) - truth) ** 2)
        reported.append(table_of(result, domains, names, "mse"))
    assert_allclose(np.sqrt(np.mean(reported, (0, 1)) / np.mean(squared, (0, 1))), 1, atol=0.2)


@pytest.mark.filterwarnings("ignore:Welfare looks like an error in 1 survey row")
def test_an_outlier_spoils_only_its_own_adjusted_mean(country):
    survey = country.survey.copy()
    survey.loc[survey.loc[survey["area"] == "a000", "income"].idxmax(), "income"] = 1e6
    clean, naive, adjusted = (
        run(country, **keys).wide().query("n_survey > 0")
        for keys in (
            {"mq_mean": "naive"},
            {"mq_mean": "naive", "survey": survey},
            {"survey": survey},
        )
    )
    assert_allclose(naive["mean"], clean["mean"], 0.01)
    assert_allclose(adjusted["fgt0"], clean["fgt0"], atol=0.01)
    assert list(adjusted["mean"] > 100) == [True] + [False] * 7


@pytest.mark.slow
def test_workers_partitions_and_row_order_change_nothing(country, client, tmp_path):
    keys = {"bootstrap": 9, "levels": LEVELS[1:], "unit_id": "id", "draws": 10}
    keys["indicators"] = ["mean", "fgt0", "fgt2", "gini"]
    store = sae.ingest(country.census, tmp_path / "store", area="area", partition_rows=100)
    split = run(country, census=store, **keys).table
    again = run(country, census=store, survey=country.survey[::-1], client=client, **keys).table
    assert_frame_equal(split, again, check_exact=True)
    assert_frame_equal(split, run(country, **keys).table, rtol=1e-5)


def test_results_scale_with_the_currency(country):
    survey = country.survey.assign(income=country.survey["income"] / 1024)
    small = run(country, survey=survey, poverty_line=LINE / 1024, bootstrap=5).table
    usual = run(country, bootstrap=5).table
    scale = np.where(usual["indicator"] == "mean", 1024, 1)
    assert_allclose(small["estimate"] * scale, usual["estimate"], 1e-6)
    assert_allclose(small["mse"] * scale**2, usual["mse"], 1e-4)


def test_lone_households_and_areas_that_the_census_lacks(country):
    survey = country.survey.copy()
    survey = survey.drop(survey.index[survey["area"] == "a003"][1:])
    survey["area"] = survey["area"].replace("a000", "elsewhere")
    for bootstrap in (0, 5):
        with pytest.warns(sae.InputWarning, match="elsewhere"):
            table = run(country, survey=survey, bootstrap=bootstrap).wide()
        assert list(table["n_survey"][:4]) == [0, 20, 0, 1]
        assert (table["mean_mse"] > 0).all()
    expected = MQuantile(survey).smeared(country.people, 1, LINE)
    assert_allclose(table["fgt1"], pd.Series(expected).groupby(country.people["area"]).mean(), 1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"transform": "none"}, "would ignore it"),
        ({"method": "census-eb", "mq_mean": "naive"}, "option of 'm-quantile'"),
        ({"mq_mean": "naive", "indicators": ["fgt0"]}, "only the mean"),
        ({"mq_residuals": "pooled", "poverty_line": None}, "but the mean"),
        ({"formula": "income ~ school + I(2 * school)"}, "collinear"),
        ({"area": "id"}, "more than one row"),
    ],
)
def test_what_cannot_work_is_refused(country, keys, message):
    with pytest.raises(sae.InputError, match=message):
        run(country, **keys)


def test_welfare_that_is_mostly_zero_is_flagged(country):
    income = country.survey["income"].where(np.arange(len(country.survey)) % 10 == 0, 0)
    with pytest.warns(sae.InputWarning, match="no scale"):
        run(country, survey=country.survey.assign(income=income), bootstrap=3)
