"""The MSE: against the textbook bootstrap, the fast paths against plain draws, and coverage."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose

import sae_dist as sae
from sae_dist.methods import mse
from sae_dist.methods.eb import estimator as eb
from tests import oracle
from tests.support.countries import FORMULA, LINE, make_country

LINEAR = ["mean", "fgt0", "fgt1", "fgt2"]
RANKED = ["gini", "qsr", "median", "q10"]


def textbook_mse(country, method, linked, replicates):
    """(areas, LINEAR), with the closed forms as the predictor."""
    people, survey, rng = country.people, country.survey, np.random.default_rng(5)
    areas, area = np.unique(people["area"], return_inverse=True)
    place = pd.Index(people["id"]).get_indexer(survey["id"])
    x, size = oracle.design(people), people["size"].to_numpy(float)
    model = oracle.fit(x[place], np.log(survey["income"]), area[place])
    sigma_u, sigma_e, squares = model["sigma2_u"] ** 0.5, model["sigma2_e"] ** 0.5, 0
    for _ in range(replicates):
        mean = x @ model["beta"] + rng.normal(0, sigma_u, areas.size)[area]
        y = rng.normal(mean, sigma_e)
        refit = oracle.fit(
            x[place], y[place] if linked else rng.normal(mean[place], sigma_e), area[place]
        )
        effect, variance = oracle.effect_law(refit, range(areas.size))
        law = x @ refit["beta"] + effect[area], variance[area] + refit["sigma2_e"]
        gap = np.maximum(1 - np.exp(y) / LINE, 0)
        errors = np.array([oracle.expected_term(name, *law, LINE) for name in LINEAR])
        errors -= [np.exp(y), gap > 0, gap, gap**2]
        if method == "eb":
            errors[:, place] = 0
        squares += (
            np.array([np.bincount(area, size * e) / np.bincount(area, size) for e in errors]) ** 2
        )
    return squares.T / replicates


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "linked"), [("census-eb", False), ("census-eb", True), ("eb", True)]
)
def test_the_bootstrap_is_the_textbook_one(method, linked):
    # Half of an area is surveyed, so the three schemes differ by far more than the tolerance.
    country = make_country([24] * 225, surveyed=12)
    keys = {"method": method, "unit_id": "id" if linked else None, "household_size": "size"}
    table = sae.estimate(**country.job(**keys, bootstrap=400)).table
    ratio = table["mse"].to_numpy().reshape(-1, 4) / textbook_mse(country, method, linked, 400)
    surveyed = table["n_survey"].to_numpy(int)[::4] > 0
    assert_allclose(ratio[surveyed].mean(), 1, atol=0.03)
    assert_allclose(ratio[~surveyed].mean(), 1, atol=0.03)


def mse_by_path(country, monkeypatch, **keys):
    """The fast MSE over that of plain Monte Carlo, by level and indicator, and the paths taken.

    Both runs draw the same area effects and surveys, which takes most noise out of the ratio.
    Plain Monte Carlo's own error is measured from its draws, and taken out of its MSE.
    """
    job = country.job(household_size="size", **keys)
    fast = sae.estimate(**job)
    draw_round, compare = eb.draw_round, mse._compare

    def in_batches(*arguments):
        truth, predicted, surveys = draw_round(*arguments)
        return truth, replace(predicted, batches=predicted.draws), surveys

    monkeypatch.setattr(eb, "draw_round", in_batches)
    monkeypatch.setattr(mse, "_compare", lambda _, *rest: compare(0, *rest))
    plain = sae.estimate(**job, plain_monte_carlo=True, draws=12).table["mse"]
    table = fast.table.assign(ratio=(fast.table["mse"] - fast.table["mc_se"] ** 2) / plain)
    paths = next(iter(fast.run["methods"].values()))["paths"]["bootstrap"]
    return table.groupby(["level", "indicator"])["ratio"].mean(), {path["path"] for path in paths}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "keys"),
    [
        ({}, {}),
        ({"skewed": True}, {"poverty_line": 10}),
        ({"sigma_u": 0.05, "surveyed": 200}, {"poverty_line": 45, "method": "eb", "unit_id": "id"}),
        ({"sigma_e": 0.25}, {"transform": "none"}),
    ],
    ids=[
        "usual",
        "skewed covariate, rare poverty",
        "households dominate, widespread poverty",
        "no log",
    ],
)
def test_cells_give_the_mse_of_plain_monte_carlo(shape, keys, monkeypatch):
    country = make_country([800, 1500] * 9, **{"surveyed": 40} | shape)
    if "transform" in keys:  # welfare that is normal itself
        country.survey["income"] = 5 * np.log(country.survey["income"])
    ratios, paths = mse_by_path(
        country,
        monkeypatch,
        indicators=LINEAR + RANKED,
        levels=["area:sex", "national"],
        bootstrap=1000,
        **keys,
    )
    assert {"exact integration over cells", "distributions from cells"} <= paths
    assert_allclose(ratios[["area", "area:sex"]], 1, atol=0.03)


@pytest.mark.slow
def test_the_short_inner_loop_gives_the_mse_of_plain_monte_carlo(monkeypatch):
    country = make_country([15, 40, 120] * 30, surveyed=8)
    ratios, paths = mse_by_path(
        country,
        monkeypatch,
        indicators=[*LINEAR, *RANKED, "theil", "sen"],
        levels=["region"],
        bootstrap=1000,
    )
    assert "Monte Carlo" in paths
    assert_allclose(ratios["area"], 1, atol=0.03)


@pytest.mark.slow
def test_intervals_cover_the_truth(monkeypatch):
    monkeypatch.setattr("sae_dist.methods.eb.bootstrap._SMALL_CENSUS", 0)  # as for a whole country
    names, rows = ["mean", "fgt0", "fgt1", "gini", "median"], []
    for seed in range(12):
        country = make_country([60, 150, 700, 90] * 75, surveyed=15, seed=seed)
        table = sae.estimate(
            **country.job(indicators=names, household_size="size", unit_id="id", seed=seed)
        ).table
        people = country.people
        truth = oracle.measure(
            names,
            people["income"].to_numpy(),
            people["size"].to_numpy(),
            LINE,
            oracle.domain_rows(people, ["area"]),
        )
        rows.append(
            table.assign(
                covered=(table["lower"] <= truth.ravel()) & (truth.ravel() <= table["upper"])
            )
        )
    table = pd.concat(rows)
    coverage = table.groupby([table["n_survey"] > 0, "indicator"])["covered"].mean()
    assert coverage.between(0.93, 0.97).all()


def test_an_mse_is_positive_with_a_single_replicate():
    table = sae.estimate(
        **make_country([30] * 200).job(indicators=["gini", "median", "theil"], bootstrap=1, draws=2)
    ).table
    assert (table["mse"] > 0).all()
    with pytest.raises(sae.InputError, match="single draw cannot be measured"):
        sae.estimate(**make_country().job(draws=1))


def test_intervals_stay_in_range_and_cv_is_a_fraction():
    table = sae.estimate(
        **make_country([10] * 30, surveyed=4, sigma_u=0.6).job(
            poverty_line=[5, 70], formula=FORMULA
        )
    ).table
    error = np.sqrt(table["mse"])
    assert_allclose(table["cv"], error / table["estimate"])
    assert_allclose(table["lower"], (table["estimate"] - 1.959964 * error).clip(0), atol=1e-5)
    rates = table["indicator"] != "mean"
    assert_allclose(
        table["upper"][rates],
        (table["estimate"] + 1.959964 * error).clip(upper=1)[rates],
        atol=1e-6,
    )
    assert (table["lower"] == 0).any()
    assert (table["upper"] == 1).any()


def test_replicates_are_joint_across_domains(tmp_path):
    country = make_country([40, 900, 200] * 4)
    result = sae.estimate(
        **country.job(indicators=["fgt0", "gini"], levels=["national"], bootstrap=50)
    )
    result.save(tmp_path, report=False)
    errors = zarr.open_array(tmp_path / "replicates.zarr/census-eb/error")[:].astype(float)
    table = result.table
    assert_allclose((errors**2).mean(axis=2).ravel(), table["mse"] - table["mc_se"] ** 2, rtol=1e-5)
    sizes = table["n_census"].to_numpy(float)[:-2:2]
    assert_allclose(np.average(errors[:-1, 0], axis=0, weights=sizes), errors[-1, 0], atol=1e-7)
