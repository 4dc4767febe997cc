"""Diagnostics against dense matrices and scipy.stats, and the warnings against simulations."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sae_dist as sae
from sae_dist.models.diagnostics.normality import describe_shape
from tests.support.countries import make_country

pytestmark = pytest.mark.filterwarnings("error::sae_dist.InputWarning")
OPTIONS = [{}, {"error_scale": "k"}, {"subarea": "ward"}, {"subarea": "ward", "error_scale": "k"}]


def small_survey(seed=0):
    rng = np.random.default_rng(seed)
    area = rng.permutation(np.repeat(np.arange(14), [1, 2, *rng.integers(4, 16, 12)]))
    n = area.size
    survey = pd.DataFrame(
        {
            "id": np.arange(n) + 7_654_000,
            "area": area,
            "ward": rng.integers(3, size=n),
            "x": rng.normal(size=n),
            "z": rng.normal(size=14)[area],
            "k": rng.uniform(0.6, 1.6, n),
            "w": rng.uniform(1, 9, n),
        }
    )
    effects = rng.normal(0, 0.5, 14)[area] + rng.normal(0, 0.4, (14, 3))[area, survey["ward"]]
    return survey.assign(y=np.exp(2 + survey["x"] + effects + rng.normal(0, 0.5 * survey["k"])))


def fit(survey, formula="y ~ x + z", **keys):
    return sae.fit(survey=survey, formula=formula, area="area", **keys)


class Dense:
    """The fitted model, spelt out in n by n matrices."""

    def __init__(self, survey, model, options):
        self.y, self.k = np.log(survey["y"].to_numpy()), np.ones(len(survey))
        if "error_scale" in options:
            self.k = survey["k"].to_numpy()
        self.x = np.column_stack([np.ones(len(survey)), survey[["x", "z"]]])
        self.areas = pd.get_dummies(survey["area"]).to_numpy(float)
        self.wards = pd.get_dummies(survey["area"] * 3 + survey["ward"]).to_numpy(float)
        self.v = model.sigma2_u * self.areas @ self.areas.T + np.diag(model.sigma2_e * self.k**2)
        self.v += (model.sigma2_b or 0) * self.wards @ self.wards.T
        self.p = np.linalg.inv(self.v)
        self.residual = self.y - self.x @ model.beta.to_numpy()

    def beta(self, rows):
        px = np.linalg.solve(self.v[np.ix_(rows, rows)], self.x[rows])
        return np.linalg.solve(px.T @ self.x[rows], px.T @ self.y[rows])


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_shares_of_variance_and_shapes(options):
    survey = small_survey()
    model = fit(survey, **options)
    record, dense = model.to_dict(), Dense(survey, model, options)
    explained, random = np.var(dense.y - dense.residual), np.diag(dense.v).mean()
    effects = model.sigma2_u + (model.sigma2_b or 0)
    assert record["icc"] == pytest.approx(model.sigma2_u / random)
    assert record["r2_marginal"] == pytest.approx(explained / (explained + random))
    assert record["r2_conditional"] == pytest.approx((explained + effects) / (explained + random))
    designs = {"residuals": np.eye(len(survey)), "area_effects": dense.areas}
    if "subarea" in options:
        designs["subarea_effects"] = dense.wards
    assert list(record["normality"]) == list(designs)
    for name, z in designs.items():
        values = z.T @ dense.p @ dense.residual / np.sqrt(np.diag(z.T @ dense.p @ z))
        shape = record["normality"][name]
        assert shape["skewness"] == pytest.approx(stats.skew(values))
        assert shape["kurtosis"] == pytest.approx(stats.kurtosis(values, fisher=False))
        assert shape["jarque_bera_p"] == pytest.approx(stats.jarque_bera(values).pvalue)
        distance = stats.goodness_of_fit(stats.norm, values, n_mc_samples=1, rng=0).statistic
        assert shape["anderson_darling"] == pytest.approx(distance)


def test_the_anderson_darling_p_value_is_uniform_on_normal_samples():
    rng = np.random.default_rng(0)
    p = [describe_shape(rng.normal(size=40))["anderson_darling_p"] for _ in range(3000)]
    assert stats.kstest(p, "uniform").statistic < 0.04
    assert describe_shape(rng.lognormal(size=50_000))["anderson_darling_p"] < 1e-100


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_influence_is_what_leaving_out_each_household_and_area_does(options):
    survey = small_survey()
    model = fit(survey, **options)
    dense, n = Dense(survey, model, options), len(survey)
    information = dense.x.T @ dense.p @ dense.x

    def distance(kept):
        change = dense.beta(kept) - model.beta.to_numpy()
        return change @ information @ change / 3

    households = model.household_influence.loc[np.arange(1, n + 1)]
    expected = [distance(np.arange(n) != row) for row in range(n)]
    np.testing.assert_allclose(households["cooks_distance"], expected, rtol=1e-5)
    hat = dense.p @ dense.x @ np.linalg.solve(information, dense.x.T @ dense.p)
    np.testing.assert_allclose(households["leverage"], np.diag(hat) / np.diag(dense.p))
    areas = model.area_influence.loc[list(map(str, range(14)))]
    expected = [distance(column == 0) for column in dense.areas.T]
    np.testing.assert_allclose(areas["cooks_distance"], expected, rtol=1e-5)
    assert areas["leverage"].sum() == pytest.approx(1)


def test_influence_under_weights_follows_the_pseudo_eb_equations():
    survey = small_survey()
    survey.loc[5, "w"] = 0
    model = fit(survey, pseudo_eb=True, survey_weight="w")
    dense, w = Dense(survey, model, {}), survey["w"].to_numpy()
    totals, squares = w @ dense.areas, w**2 @ dense.areas
    gamma = model.sigma2_u / (model.sigma2_u + model.sigma2_e * squares / totals**2)
    p = np.diag(w) - (dense.areas * w[:, None] * gamma / totals) @ (dense.areas.T * w)
    to_beta = np.linalg.solve(dense.x.T @ p @ dense.x, dense.x.T @ p)
    metric = np.linalg.inv(to_beta @ dense.v @ to_beta.T) / 3

    def distance(rows):  # a coefficient of its own takes a row out of the fit
        x = np.column_stack([dense.x, np.eye(w.size)[:, rows & (w > 0)]])
        change = np.linalg.solve(x.T @ p @ x, x.T @ p @ dense.y)[:3] - to_beta @ dense.y
        return change @ metric @ change

    ours = model.household_influence["cooks_distance"].sort_index()
    np.testing.assert_allclose(ours, list(map(distance, np.eye(w.size) > 0)), 1e-5, 1e-12)
    ours = model.area_influence["cooks_distance"][list(map(str, range(14)))]
    np.testing.assert_allclose(ours, list(map(distance, dense.areas.T > 0)), 1e-5)


def test_a_mistyped_household_is_named_by_its_row_in_the_file_despite_dropped_rows():
    survey = small_survey()
    survey.loc[[3, 4], "x"], survey.loc[40, "x"] = np.nan, 12
    with pytest.warns(sae.InputWarning):
        model = fit(survey, missing="drop", unit_id="id")
    assert "row unit_id leverage Cook's distance 41 7654040 " in " ".join(repr(model).split())
    assert model.area_influence.index[0] == str(survey.loc[40, "area"])


def test_a_household_that_alone_fixes_a_coefficient_has_infinite_influence():
    survey = small_survey().assign(rare=lambda s: (s.index == 9) * 1)
    model = fit(survey, "y ~ x + rare")
    assert model.household_influence.iloc[0].tolist() == [pytest.approx(1), np.inf]
    assert np.isinf(model.area_influence["cooks_distance"]).sum() == 1


def test_results_hold_the_diagnostics_but_no_household(tmp_path):
    job = make_country().job(unit_id="id", bootstrap=0)
    result = sae.estimate(**job)
    result.save(tmp_path, report=False)
    saved = json.loads((tmp_path / "fit.json").read_text())
    assert saved == sae.fit(**job).to_dict()
    assert "normality" in saved
    assert "influen" not in json.dumps(saved) + repr(result.model)
    with pytest.raises(sae.InputError, match="it identifies households"):
        _ = result.model.household_influence


def test_the_weights_test_is_the_t_of_the_log_weight_as_a_covariate():
    survey = small_survey()
    survey["w"] = survey["w"] + 1.5 * np.log(survey["y"]).clip(0)
    model = fit(survey, survey_weight="w")
    dense, w = Dense(survey, model, {}), survey["w"].to_numpy()
    x = np.column_stack([dense.x, np.log(w)])
    covariance = np.linalg.inv(x.T @ dense.p @ x)
    t = (covariance @ x.T @ dense.p @ dense.y)[-1] / np.sqrt(covariance[-1, -1])
    errors = dense.p @ dense.residual * model.sigma2_e**0.5
    test = model.to_dict()["weights_test"]
    assert test["shift"] == pytest.approx(np.average(errors, weights=w), abs=1e-6)
    assert 0.7 * t < test["z"] <= t + 1e-4  # the areas' own spread may only lower it


@pytest.mark.parametrize("weights", [3.0, np.nan, "unknown"])
def test_weights_that_say_nothing_are_not_tested(weights):
    model = fit(small_survey().assign(w=weights), survey_weight="w")
    assert "weights_test" not in model.to_dict()


def published_survey(rng, *, outliers=(0, 1), informative=None, size=50):
    """The designs of Guadarrama, Molina and Rao (2015)."""
    area = np.repeat(np.arange(80), 250)
    x1, x2 = rng.binomial(1, 0.3 + (area + 1) / 160), rng.binomial(1, 0.2, area.size)
    e = rng.normal(0, 0.5 * np.where(rng.random(area.size) < outliers[0], outliers[1] ** 0.5, 1))
    y = np.exp(3 + 0.03 * x1 - 0.04 * x2 + rng.normal(0, 0.15, 80)[area] + e)
    level, slope, a, b = informative or (4.5, 0, 0.05, 75 / size)
    t = np.maximum(level + slope * e, 0.01)
    chance = np.exp(-a * rng.gamma(5 * t, 0.25 * t)) / b
    people = pd.DataFrame({"area": area, "x1": x1, "x2": x2, "y": y, "w": 1 / chance})
    return people[rng.random(area.size) < chance]


def heard(survey, **keys):
    """Whether the weights' warning, and the tails', were given."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(survey, "y ~ x1 + x2", survey_weight="w", **keys)
    text = " ".join(str(each.message) for each in caught)
    remedies = ("heavy-tailed", 'method = "adaptive-eb"')
    return "too high" in text and "`pseudo_eb`" in text, all(name in text for name in remedies)


@pytest.mark.parametrize(
    ("design", "keys", "expected"),
    [
        ({}, {}, (False, False)),
        ({"size": 2}, {}, (False, False)),
        ({"informative": (3, 0.1, 0.02, 4)}, {}, (False, False)),  # EB's bias is 1%
        ({"informative": (4.5, 1.5, 0.05, 1.5)}, {}, (True, False)),  # 61%
        ({"informative": (4.5, 1.5, 0.05, 1.5)}, {"pseudo_eb": True}, (False, False)),
        ({"outliers": (0.05, 100)}, {}, (False, True)),  # 74%
        ({}, {"transform": "none"}, (False, True)),
    ],
)
def test_the_warnings_come_where_eb_is_biased_and_only_there(design, keys, expected):
    rng = np.random.default_rng(0)
    assert {heard(published_survey(rng, **design), **keys) for _ in range(12)} == {expected}


def test_an_error_scale_cures_the_tails_that_unequal_variances_make():
    rng = np.random.default_rng(0)
    survey = published_survey(rng).assign(k=lambda s: 1 + 2 * s["x2"])
    survey["y"] = np.exp(rng.normal(size=80)[survey["area"]] + rng.normal(0, survey["k"]))
    assert heard(survey) == (False, True)
    assert heard(survey, error_scale="k") == heard(survey, error_scale="~ x2") == (False, False)
