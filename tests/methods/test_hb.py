from math import gamma

import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose

import sae_dist as sae
from sae_dist.methods.drawn.censuses import credible
from sae_dist.models.nested_error import posterior
from tests.support.countries import make_country
from tests.support.surveys import draw, make_design

COUNTRY = make_country()
DESIGN = make_design(np.random.default_rng(0), areas=8, most_subareas=2, most_rows=4)
SMALL = DESIGN.assign(y=draw(np.random.default_rng(1), DESIGN)[0])
SMALL_JOB = {"formula": "y ~ x", "area": "area", "transform": "none", "method": "hb"}


def hb(country=COUNTRY, **keys):
    return sae.estimate(**country.job(**{"method": "hb"} | keys))


def dense_posterior(survey, unit):
    """Over a fine grid of rho: the log evidence, beta's mean and the mean of sigma2_e."""
    x, y = np.column_stack([np.ones(len(survey)), survey["x"]]), survey["y"].to_numpy()
    rho, freedom = (np.arange(2000) + 0.5) / 2000, len(y) - 2
    same = np.equal.outer(*[survey["area"].to_numpy()] * 2)
    inverse = np.linalg.inv(
        np.diag(survey["k"] ** 2) + (unit * rho / (1 - rho))[:, None, None] * same
    )
    information = x.T @ inverse @ x
    beta = np.linalg.solve(information, (x.T @ inverse @ y)[..., None])[..., 0]
    squares = np.einsum("li,lij,lj->l", y - beta @ x.T, inverse, y - beta @ x.T)
    log = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(information)[1]
    evidence = np.exp(log / 2) * (np.pi * squares) ** (-freedom / 2)
    return evidence * gamma(freedom / 2), rho, beta, squares / (freedom - 2)


def test_the_posterior_and_its_cross_validation_equal_dense_integration():
    model, unit = sae.fit(survey=SMALL, error_scale="k", **SMALL_JOB), np.mean(SMALL["k"] ** 2)
    evidence, rho, beta, sigma2_e = dense_posterior(SMALL, unit)
    mass, record = evidence / evidence.sum(), model.to_dict()
    assert record["rho"]["mean"] == pytest.approx(mass @ rho, rel=1e-3)
    assert_allclose(model.beta, mass @ beta, rtol=1e-4)
    assert model.sigma2_e == pytest.approx(mass @ sigma2_e, rel=1e-3)

    households = pd.DataFrame(record["cross_validation"]["households"]).set_index("row")
    for row in (0, 7, 19):
        without = dense_posterior(SMALL.drop(index=row), unit)[0].sum()
        assert households.loc[row + 1, "cpo"] == pytest.approx(evidence.sum() / without, rel=1e-3)
    # The moments of a row's predictive density, from its CPO at other values of that row.
    values, densities = SMALL.loc[7, "y"] + np.linspace(-5, 5, 41), []
    for value in values:
        moved = SMALL.assign(y=SMALL["y"].where(SMALL.index != 7, value))
        checks = sae.fit(survey=moved, error_scale="k", **SMALL_JOB).to_dict()["cross_validation"]
        densities.append(checks["households"]["cpo"][7] * 0.25)
    mean = np.dot(densities, values)
    residual = (SMALL.loc[7, "y"] - mean) / np.dot(densities, (values - mean) ** 2) ** 0.5
    assert households.loc[8, "residual"] == pytest.approx(residual, abs=2e-3)


def test_the_unit_of_k_changes_nothing():
    usual = sae.fit(survey=SMALL, error_scale="k", **SMALL_JOB)
    other = sae.fit(survey=SMALL.assign(k=SMALL["k"] * 1e4), error_scale="k", **SMALL_JOB)
    assert_allclose(other.area_effects, usual.area_effects, rtol=1e-6)


def test_iowa_equals_hbsae_under_its_prior(shared, monkeypatch):
    monkeypatch.setattr(posterior, "log_prior", lambda logit: logit)  # flat in the variance ratio
    survey = pd.read_csv(shared / "data/iowa/cornsoybean.csv")
    counties = pd.read_csv(shared / "data/iowa/cornsoybeanmeans.csv", index_col="CountyIndex")
    census = pd.DataFrame({"count": counties["PopnSegments"] - counties["SampSegments"]})
    for name in ("CornPix", "SoyBeansPix"):
        total = counties["PopnSegments"] * counties[f"Mean{name}PerSeg"]
        census[name] = (total - survey.groupby("County")[name].sum()) / census["count"]
    ours = sae.estimate(
        survey=survey,
        census=census.rename_axis("County").reset_index(),
        census_count="count",
        census_excludes_survey=True,
        formula="CornHec ~ CornPix + SoyBeansPix",
        area="County",
        method="hb",
        transform="none",
        draws=40_000,
    ).table
    theirs = pd.read_csv(shared / "reference/iowa_hb.csv")
    assert (ours["n_census"] == theirs["N"]).all()
    assert np.abs((ours["estimate"] - theirs["estimate"]) / ours["mc_se"]).max() < 4
    assert_allclose(ours["mse"], theirs["mse"], rtol=0.04)  # the draws' own noise is 0.9%


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"unit_id": "id"}, {"error_scale": "k"}])
def test_the_posterior_variance_is_the_true_error(keys):
    rng, found = np.random.default_rng(2), []
    country = make_country((400,) * 45, surveyed=12)
    people = country.people.assign(
        k=np.exp(0.3 * country.people["school"] * ("error_scale" in keys))
    )
    area = pd.factorize(people["area"], sort=True)[0]
    job = country.job(method="hb", indicators=["fgt0", "mean"], household_size="size", **keys)
    for seed in range(25):
        noise = rng.normal(0, 0.2, 45)[area] + people["k"] * rng.normal(0, 0.5, area.size)
        people["income"] = np.exp(3 + 0.25 * people["school"] + noise)
        survey = people[people["id"].isin(country.survey["id"])]
        table = sae.estimate(**job | {"survey": survey, "census": people, "seed": seed}).table
        terms = [people["income"] < 14, people["income"]]
        truth = [
            np.bincount(area, people["size"] * t) / np.bincount(area, people["size"]) for t in terms
        ]
        found.append(table.assign(truth=np.ravel(truth, "F")))
    found = pd.concat(found).eval("error = estimate - truth")
    for _, own in found.groupby(["indicator", found["n_survey"] > 0]):
        # At least 375 errors each: their mean square has 8% noise, and their coverage 1.1%.
        assert np.mean(own["error"] ** 2) / own["mse"].mean() == pytest.approx(1, abs=0.25)
        assert abs(own["error"].mean()) < 0.25 * own["error"].std()
    covered = found["truth"].between(found["lower"], found["upper"]).mean()
    assert 0.93 < covered < 0.97


def test_hb_is_near_eb_with_many_areas():
    country = make_country((120,) * 150)
    keys = {
        "unit_id": "id",
        "indicators": ["fgt1", "gini"],
        "transform": "log-shift",
        "transform_lambda": 2,
    }
    ours, eb = (
        hb(country, draws=400, **keys).table,
        hb(country, method="eb", bootstrap=0, **keys).table,
    )
    z = (ours["estimate"] - eb["estimate"]) / np.hypot(ours["mc_se"], eb["mc_se"])
    assert np.sqrt(np.mean(z**2)) < 1.3


def test_a_fully_surveyed_area_has_no_variance():
    country = make_country((20, 150, 150) * 4)
    table = hb(country, unit_id="id", indicators=["mean"]).table.set_index("domain")
    truth = country.people.groupby("area")["income"].mean()["a000"]
    assert_allclose(table.loc["a000", ["estimate", "lower", "upper"]].astype(float), truth, 1e-5)
    assert table.loc["a000", "mse"] < 1e-9 < table.loc["a001", "mse"]


def test_replicates_are_the_draws_less_their_mean(tmp_path):
    keys = {"indicators": ["fgt0", "qsr", "fuzzy_monetary"], "levels": ["national"], "draws": 1000}
    result, shortest = hb(**keys), hb(credible_interval="shortest", **keys).table
    result.save(tmp_path, report=False)
    table = result.table
    errors = zarr.open_group(tmp_path / "replicates.zarr", mode="r")["hb/error"][:].reshape(
        -1, 1000
    )
    assert_allclose(errors.var(axis=1, ddof=1), table["mse"], rtol=1e-4)
    assert_allclose(table["mc_se"] ** 2, table["mse"] / 1000)
    draws = errors + table[["estimate"]].to_numpy()
    assert_allclose(np.quantile(draws, 0.975, axis=1, method="weibull"), table["upper"], rtol=1e-5)
    assert (
        (shortest["upper"] - shortest["lower"]) / (table["upper"] - table["lower"])
    ).mean() < 0.99
    assert "households" not in result.model.to_dict()["cross_validation"]
    assert "hierarchical Bayes" in repr(result.model)


def test_the_shortest_interval_of_an_exponential_starts_at_zero():
    draws = np.sort(np.random.default_rng(3).exponential(size=(200, 2000)))
    assert_allclose(credible(draws, "shortest").mean(axis=1), [0, -np.log(0.05)], atol=0.03)
    # The mean of 200 lower ends has a standard error of 1%.
    assert_allclose(credible(draws, "equal-tailed").mean(axis=1), -np.log([0.975, 0.025]), 0.04)


def test_an_indicator_that_some_draws_lack():
    with pytest.warns(sae.InputWarning) as caught:
        table = hb(indicators=["rmpg", "theil"], poverty_line=4, transform="none").table
    assert any("nobody is poor" in str(each.message) for each in caught)
    assert table.query("indicator == 'theil'")[["estimate", "mse", "lower"]].isna().all(axis=None)
    assert table.query("indicator == 'rmpg'").eval("lower < estimate < upper").all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"error_scale": "~ school"}, "column of known k"),
        ({"credible_interval": "shortest"}, "too short from 200 draws"),
        ({"draws": 1}, "2 or more"),
        ({"bootstrap": 50}, "'hb' would ignore it"),
        ({"subarea": "sex"}, "'hb' would ignore it"),
    ],
)
def test_what_hb_cannot_do_is_named(keys, message):
    with pytest.raises(sae.InputError, match=message):
        hb(**keys)
