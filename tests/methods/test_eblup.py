"""The EBLUP and the synthetic mean against R, the textbook and the true error."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_dist as sae
from tests import oracle
from tests.support.countries import make_country

COUNTRY = make_country([60, 200, 90] * 10, surveyed=25, sigma_u=0.3)
LEVELS = ["region", "sex", "national"]
KEYS = {"indicators": "mean", "household_size": "size", "levels": LEVELS, "bootstrap": 0}


def estimate(method, **keys):
    return sae.estimate(**COUNTRY.job(method=method, **KEYS | keys))


def domain_means(values, table):
    people, domains = COUNTRY.people, oracle.domain_rows(COUNTRY.people, ["area", *LEVELS])
    rows = (domains[key] for key in zip(table["level"], table["domain"], strict=True))
    return np.array([np.average(values[own], 0, people["size"].to_numpy()[own]) for own in rows])


def test_iowa_agrees_with_r(shared):
    means = pd.read_csv(shared / "data/iowa/cornsoybeanmeans.csv")
    result = sae.estimate(
        survey=shared / "data/iowa/cornsoybean.csv",
        census=means.rename(columns=lambda name: name.removeprefix("Mean").removesuffix("PerSeg")),
        census_count="PopnSegments",
        formula="CornHec ~ CornPix + SoyBeansPix",
        area="County",
        census_area="CountyIndex",
        method="eblup",
        bootstrap=1000,
    )
    ours, theirs = result.table, pd.read_csv(shared / "reference/iowa_eblup.csv")
    columns = ours[["estimate", "n_survey", "n_census"]].astype(float)
    assert_allclose(columns, theirs[["estimate", "n", "N"]], rtol=1e-6)
    assert np.median(ours["mse"] / theirs["mse"]) == pytest.approx(1, abs=0.1)
    record = json.loads((shared / "reference/iowa_eblup_fit.json").read_text())
    assert result.model.sigma2_u == pytest.approx(record["sigma2_u"], rel=1e-4)


@pytest.mark.parametrize("fit", ["reml", "ml"])
def test_means_are_those_of_the_predicted_households(fit):
    survey, people = COUNTRY.survey, COUNTRY.people
    model = oracle.fit(oracle.design(survey), survey["income"], survey["area"], fit == "reml")
    synthetic = oracle.design(people) @ model["beta"]
    predicted = synthetic + oracle.effect_law(model, people["area"])[0]
    predicted = np.where(people["id"].isin(survey["id"]), people["income"], predicted)
    for method, values in (("synthetic", synthetic), ("eblup", predicted)):
        table = estimate(method, fit=fit).table
        assert_allclose(table["estimate"], domain_means(values, table), rtol=1e-6)


def test_the_synthetic_mse_is_that_of_the_linear_predictor():
    """With the variances fixed, the error is linear in the effects and the households' errors."""
    result, people = estimate("synthetic"), COUNTRY.people
    model, table = result.model, result.table
    x, sampled = oracle.design(people), np.flatnonzero(people["id"].isin(COUNTRY.survey["id"]))
    areas = pd.get_dummies(people["area"]).to_numpy(float)
    variance = model.sigma2_u * areas[sampled] @ areas[sampled].T
    weighted = np.linalg.solve(variance + model.sigma2_e * np.eye(sampled.size), x[sampled]).T
    error = -domain_means(np.eye(len(people), dtype=bool), table)
    error[:, sampled] += domain_means(x, table) @ np.linalg.solve(weighted @ x[sampled], weighted)
    mse = model.sigma2_u * ((error @ areas) ** 2).sum(1) + model.sigma2_e * (error**2).sum(1)
    assert_allclose(table["mse"], mse, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "bootstrap"), [("eblup", 6), ("synthetic", 0)])
def test_the_mse_matches_the_true_error(method, bootstrap, tmp_path):
    rng, people = np.random.default_rng(0), COUNTRY.people
    census = sae.ingest(COUNTRY.census, tmp_path / "store", area="area")
    area, sampled = pd.factorize(people["area"])[0], people["id"].isin(COUNTRY.survey["id"])
    incomes = (oracle.design(people) @ [20, 2, 3, 1, -1])[:, None]
    incomes = incomes + rng.normal(0, 2, (30, 80))[area] + rng.normal(0, 4, (len(people), 80))
    keys = {"census": census, "bootstrap": bootstrap}
    tables = [
        estimate(method, survey=people.assign(income=income)[sampled], seed=seed, **keys).table
        for seed, income in enumerate(incomes.T)
    ]
    table = tables[0]
    errors = np.array([each["estimate"] for each in tables]).T - domain_means(incomes, table)
    ratio = np.mean([each["mse"] for each in tables], axis=0) / np.mean(errors**2, axis=1)
    is_area, surveyed = table["level"] == "area", table["n_survey"] > 0
    assert ratio[is_area & surveyed].mean() == pytest.approx(1, abs=0.12)
    assert ratio[is_area & ~surveyed].mean() == pytest.approx(1, abs=0.18)
    assert ratio[~is_area].mean() == pytest.approx(1, abs=0.3)


def test_the_form_of_the_census_and_the_order_of_rows_do_not_matter(tmp_path, client):
    whole = estimate("eblup", bootstrap=10).table
    others = COUNTRY.census[~COUNTRY.census["id"].isin(COUNTRY.survey["id"])]
    split = sae.ingest(COUNTRY.census, tmp_path / "store", area="area", partition_rows=150)
    for keys in (
        {"census": split, "client": client},
        {"census": others, "census_excludes_survey": True},
        {"survey": COUNTRY.survey[::-1].drop(columns="region"), "unit_id": "id"},
    ):
        pd.testing.assert_frame_equal(estimate("eblup", bootstrap=10, **keys).table, whole)


def test_a_full_count_gives_the_truth_with_no_error():
    table = estimate("eblup", survey=COUNTRY.people, bootstrap=3).table
    assert_allclose(table["estimate"], domain_means(COUNTRY.people["income"].values, table), 1e-6)
    assert_allclose(table["mse"], 0, atol=1e-12)


@pytest.mark.parametrize(
    ("method", "keys", "message"),
    [
        ("eblup", {"indicators": ["mean", "gini"]}, "For 'gini' use 'census-eb'"),
        ("synthetic", {"indicators": None}, "For 'fgt0', 'fgt1', 'fgt2' use 'ell'"),
        ("synthetic", {"bootstrap": 50}, "would ignore it"),
        ("eblup", {"shift": 3}, "would ignore it"),
        ("eblup", {"survey": COUNTRY.survey.drop(columns="sex")}, "'sex' cuts across areas"),
        ("eblup", {"census": COUNTRY.census.groupby("area").head(3)}, "`census_count`"),
    ],
)
def test_refusals(method, keys, message):
    with pytest.raises(sae.InputError, match=message):
        estimate(method, **keys)
