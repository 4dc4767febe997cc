import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sae_dist as sae
from sae_dist.methods.drawn import ell
from sae_dist.models.nested_error.cluster_model import ClusterModel
from tests.methods.test_reference import AUSTRIA, EMDI, assert_equal_within_noise, beside
from tests.support.surveys import draw, fit_survey, make_design

AREAS, VILLAGES, ROWS = 60, 8, 30
TRADITIONAL = {"ell_form": "traditional"}


def make_people(rng, sigma_area=0.2, sigma_village=0.0, errors=None):
    village = np.repeat(np.arange(AREAS * VILLAGES), ROWS)
    area, x = village // VILLAGES, rng.normal(size=village.size)
    effects = (
        rng.normal(0, sigma_area, AREAS)[area] + rng.normal(0, sigma_village, village.size)[village]
    )
    noise = rng.normal(0, 0.5, x.size) if errors is None else errors(x, village)
    people = pd.DataFrame({"area": area, "village": village, "x": x})
    return people.assign(income=np.exp(3 + 0.3 * x + effects + noise))


def run(people, surveyed=8, **keys):
    survey = people[people["village"] % VILLAGES < 3].groupby("village").head(surveyed)
    job = {"formula": "income ~ x", "area": "area", "method": "ell", "indicators": ["fgt0"]}
    return sae.estimate(survey=survey, census=people, **job | {"poverty_line": 15} | keys)


def error_over_variance(keys, **shape):
    rng, squares, variances = np.random.default_rng(0), [], []
    for seed in range(10):
        people = make_people(rng, **shape)
        table = run(people, seed=seed, draws=100, **keys).table
        truth = (people["income"] < 15).groupby(people["area"]).mean().to_numpy()
        squares.append((table["estimate"] - truth) ** 2)
        variances.append(table["mse"])
    return np.mean(squares) / np.mean(variances)


@pytest.mark.parametrize(
    ("keys", "shape"),
    [
        ({}, {}),
        ({"subarea": "village"}, {"sigma_village": 0.2}),
        (TRADITIONAL, {}),
        (TRADITIONAL | {"subarea": "village"}, {"sigma_area": 0, "sigma_village": 0.25}),
        (
            TRADITIONAL | {"subarea": "village", "ell_errors": "empirical"},
            {"sigma_area": 0, "sigma_village": 0.25},
        ),
    ],
)
def test_the_variance_is_the_true_error_under_the_right_model(keys, shape):
    # 600 errors, whose mean square has 6% noise.
    assert error_over_variance(keys, **shape) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_cluster_effects_understate_the_error_where_areas_have_effects():
    with pytest.warns(sae.InputWarning, match="far too small"):
        assert error_over_variance(TRADITIONAL | {"subarea": "village"}) > 3


def test_parametric_ell_equals_its_closed_form():
    people = make_people(np.random.default_rng(1))
    result = run(people, draws=1000)
    model, table = result.model, result.table
    mean = model.beta.iloc[0] + model.beta.iloc[1] * people["x"]
    chance = stats.norm.cdf(np.log(15), mean, np.sqrt(model.sigma2_u + model.sigma2_e))
    z = (table["estimate"] - np.bincount(people["area"], chance) / (VILLAGES * ROWS)) / table[
        "mc_se"
    ]
    assert 0.7 < np.sqrt(np.mean(z**2)) < 1.3


@pytest.mark.filterwarnings("ignore:Some census rows are predicted.*'cash'")
def test_austria_equals_povmap_at_its_parameters(shared, tmp_path, monkeypatch):
    theirs = json.loads((shared / "reference/austria_ell_log_fit.json").read_text())
    job = {
        "survey": shared / "data/austria/eusilcA_smp.csv",
        "formula": AUSTRIA,
        "area": "district",
    }
    beta, se = (np.array(list(theirs[name].values())) for name in ("beta", "se"))
    # povmap's variances are Wallace and Hussain's, which are near ELL's but not the same.
    traditional = sae.fit(method="ell", **job | TRADITIONAL)
    assert np.abs((traditional.beta - beta) / se).max() < 0.5
    assert traditional.sigma2_e == pytest.approx(theirs["sigma2_e"], rel=0.05)

    class Stored(ell.FittedSurvey):
        def __init__(self, *arguments, **keys):
            super().__init__(*arguments, **keys)
            variances = {name: theirs[name] for name in ("sigma2_u", "sigma2_e")}
            self.fit = replace(self.fit, beta=beta, **variances)

    monkeypatch.setattr(ell, "FittedSurvey", Stored)
    result = sae.estimate(
        census=shared / "data/austria/eusilcA_pop.csv.gz",
        store=tmp_path / "store",
        method="ell",
        poverty_line=10885.33,
        indicators=list(EMDI.values()),
        draws=1000,
        **job,
    )
    both = beside(result, shared / "reference/austria_ell_log.csv", EMDI)
    assert_equal_within_noise(both)
    assert_allclose((both["mse"] / both["mse_r"]).groupby(both["indicator"]).median(), 1, atol=0.05)


def test_the_traditional_fit_is_unbiased_and_knows_its_errors():
    rng, design = np.random.default_rng(2), make_design(np.random.default_rng(3), 300, 2, 6)
    fitted = fit_survey(
        design.assign(income=draw(rng, design)[0]), transform="none", error_scale="k"
    )
    rows, found = fitted.survey.table.to_pandas(), []
    for _ in range(400):
        fitted.y = draw(rng, rows, sigma_b=0)[0]
        model = ClusterModel(fitted)
        fit = model.fit
        variances = [fit.covariance[1, 1], model.variance_of_sigma2_u]
        found.append([fit.beta[1], fit.sigma2_u, fit.sigma2_e, *variances])
    assert_allclose(np.mean(found, 0)[:3], [0.5, 0.25**2, 0.4**2], rtol=0.03)
    assert_allclose(np.var(found, 0)[:2], np.mean(found, 0)[3:], rtol=0.25)


@pytest.mark.parametrize("how", ["empirical", "empirical-by-cluster"])
def test_resampled_errors_keep_their_skewness(how):
    rng = np.random.default_rng(4)
    people = make_people(rng, 0.1, errors=lambda x, _: 0.5 * (rng.exponential(size=x.size) - 1))
    keys = TRADITIONAL | {"levels": ["national"], "poverty_line": 8, "surveyed": ROWS}
    truth = np.mean(people["income"] < 8)
    assert run(people, **keys).table["estimate"].iloc[-1] > 2 * truth
    assert run(people, ell_errors=how, **keys).table["estimate"].iloc[-1] == pytest.approx(
        truth, 0.25
    )


def test_errors_by_cluster_keep_a_clusters_own_spread():
    rng = np.random.default_rng(5)
    people = make_people(rng, errors=lambda x, v: rng.normal(0, 0.2 + 0.5 * (v // VILLAGES % 2)))
    keys = TRADITIONAL | {"indicators": ["gini"]}
    pooled, own = (
        run(people, ell_errors=e, **keys).table for e in ("empirical", "empirical-by-cluster")
    )
    assert own["mse"].mean() > 10 * pooled["mse"].mean()


@pytest.mark.parametrize("keys", [{}, TRADITIONAL, TRADITIONAL | {"ell_errors": "empirical"}])
def test_the_alpha_model_reaches_the_census(keys):
    rng = np.random.default_rng(6)
    people = make_people(rng, 0.1, errors=lambda x, _: rng.normal(0, 0.3 + 0.4 * (x > 0)))
    people["side"] = np.where(people["x"] > 0, "wide", "narrow")
    keys = keys | {"indicators": ["mld"], "levels": ["side"], "surveyed": ROWS}
    table = run(people, error_scale="~ side", **keys).table.set_index("domain")
    by_side = people.groupby("side")["income"]
    truth = np.log(by_side.mean()) - by_side.agg(lambda income: np.log(income).mean())
    assert_allclose(table.loc[truth.index, "estimate"], truth, rtol=0.12)


@pytest.mark.parametrize("method", ["hb", "ell"])
def test_partitions_and_row_order_change_nothing(method, tmp_path):
    people = make_people(np.random.default_rng(7), 0, 0.2)
    keys = {
        "formula": "income ~ x",
        "area": "area",
        "poverty_line": 15,
        "method": method,
        "draws": 50,
    }
    if method == "ell":
        keys |= TRADITIONAL | {"subarea": "village", "ell_errors": "empirical-by-cluster"}
    survey, keys = people.sample(900, random_state=0), keys | {"levels": ["national"]}
    cut = sae.ingest(people, tmp_path / "store", area="area", partition_rows=1000)
    whole = sae.estimate(survey=survey, census=people, **keys).table
    other = sae.estimate(survey=survey[::-1], census=cut, **keys).table
    assert_allclose(other[["estimate", "mse", "upper"]], whole[["estimate", "mse", "upper"]], 1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ell_errors": "empirical"}, 'needs ell_form = "traditional"'),
        (TRADITIONAL | {"fit": "h3"}, "would ignore `fit`"),
        (TRADITIONAL | {"subarea": "village", "surveyed": 1}, "Every subarea has one survey row"),
        (TRADITIONAL | {"method": "census-eb"}, "`ell_form` is an option of 'ell'"),
    ],
)
def test_what_ell_cannot_do_is_named(keys, message):
    with pytest.raises(sae.InputError, match=message):
        run(make_people(np.random.default_rng(8)), **keys)
