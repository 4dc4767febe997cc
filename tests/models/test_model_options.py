"""Weights, unequal variances, two folds and Henderson's method, alone and together."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_dist as sae
from sae_dist.models.nested_error.fit import ErrorScale
from sae_dist.models.nested_error.moments import Variances
from sae_dist.models.nested_error.solver import NestedError, Response
from tests.methods.test_reference import AUSTRIA, SPAIN
from tests.support.surveys import draw, fit_survey, make_design

DESIGN = make_design(np.random.default_rng(0))
SURVEY = DESIGN.assign(income=np.exp(draw(np.random.default_rng(1), DESIGN)[0]))
SWITCHES = list(itertools.product([False, True], repeat=3))


def fit(survey=SURVEY, **keys):
    return sae.fit(survey=survey, **{"formula": "income ~ x + remote", "area": "area"} | keys)


def solver_of(design, method, weighted, unequal, two_fold):
    x = np.column_stack([np.ones(len(design)), design[["x", "remote"]]])
    solver = NestedError(
        x,
        design["area"].to_numpy(),
        "abc",
        method,
        subarea=design["village"].to_numpy() if two_fold else None,
        weight=design["w"].to_numpy() if weighted else None,
    )
    return solver.scaled(design["k"].to_numpy()) if unequal else solver


def same(labels):
    return np.equal.outer(labels.to_numpy(), labels.to_numpy()).astype(float)


def assert_unbiased(values, truth, slack=0):
    values = np.asarray(values)
    error = values.std(0, ddof=1) / np.sqrt(len(values))
    assert np.all(np.abs(values.mean(0) - truth) <= 4 * error + slack), (
        values.mean(0),
        truth,
        error,
    )


def assert_same_as_lme4(model, theirs):
    assert_allclose(model.beta, [theirs["beta"][name] for name in lme4_names(model)], rtol=1e-4)
    assert_allclose(model.se, [theirs["se"][name] for name in lme4_names(model)], rtol=1e-4)
    assert model.sigma2_e == pytest.approx(theirs["sigma2_e"], rel=1e-4)
    assert model.loglik == pytest.approx(theirs["loglik"], abs=1e-3)


def lme4_names(model):
    names = [term.replace("[T.", "").replace("]", "") for term in model.beta.index]
    return ["(Intercept)", *names[1:]]


def reference(shared, name):
    return json.loads((shared / f"reference/{name}_fit.json").read_text())


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("name", ["spain", "iowa"])
def test_known_error_scales_equal_lme4(shared, name, method):
    if name == "spain":
        survey = pd.read_csv(shared / "data/spain/incomedata.csv.gz")
        survey["k"] = (survey["weight"].mean() / survey["weight"]) ** 0.5
        keys = {"formula": SPAIN, "area": "prov", "shift": 3500}
    else:
        survey = pd.read_csv(shared / "data/iowa/cornsoybean.csv")
        survey["k"] = (survey["CornPix"] / 300) ** 0.5
        keys = {"formula": "CornHec ~ CornPix + SoyBeansPix", "area": "County", "transform": "none"}
    model = fit(survey, error_scale="k", fit=method, **keys)
    theirs = reference(shared, f"{name}_hetero")[method.upper()]
    assert_same_as_lme4(model, theirs)
    assert model.sigma2_u == pytest.approx(theirs["sigma2_u"], rel=1e-4)
    ours = model.area_effects
    effects = pd.Series(theirs["area_effect"])[ours.index]
    assert_allclose(ours["effect"], effects, atol=1e-4 * effects.std())
    assert_allclose(ours["variance"], pd.Series(theirs["area_effect_condvar"])[ours.index], 1e-4)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_two_folds_equal_lme4(shared, method):
    keys = {"formula": "api00 ~ meals + ell + stype", "area": "cnum", "subarea": "dnum"}
    survey = pd.read_csv(shared / "data/api/apipop.csv.gz")[
        ["api00", "meals", "ell", "stype", "cnum", "dnum"]
    ]
    model = fit(survey, transform="none", fit=method, **keys)
    theirs = reference(shared, "api_twofold")[method.upper()]
    assert_same_as_lme4(model, theirs)
    assert model.sigma2_u == pytest.approx(theirs["sigma2_region"], rel=1e-4)
    assert model.to_dict()["sigma2_b"] == pytest.approx(theirs["sigma2_u"], rel=1e-4)
    effects = pd.Series(theirs["region_effect"])[model.area_effects.index]
    assert_allclose(model.area_effects["effect"], effects, atol=1e-4 * effects.std())
    fitted = fit_survey(survey, transform="none", fit=method, survey_weight=None, **keys)
    inner = pd.Series(theirs["area_effect"])[list(map(":".join, fitted.survey.subareas))]
    assert_allclose(fitted.subarea_effects(fitted.fit), inner, atol=1e-4 * inner.std())


def test_two_folds_on_the_boundary_equal_lme4(shared):
    keys = {"formula": SPAIN, "area": "ac", "subarea": "prov", "shift": 3500}
    with pytest.warns(sae.InputWarning, match="sigma2_u.* 0.*covariates and the subareas"):
        model = fit(shared / "data/spain/incomedata.csv.gz", **keys)
    theirs = reference(shared, "spain_twofold")["REML"]
    assert_same_as_lme4(model, theirs)
    assert model.sigma2_u == 0
    assert model.to_dict()["sigma2_b"] == pytest.approx(theirs["sigma2_u"], rel=1e-4)


@pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")  # Austria's tails are heavy
def test_pseudo_eb_equals_emdi(shared):
    survey, theirs = (
        shared / "data/austria/eusilcA_smp.csv",
        reference(shared, "austria_ebp_log_weighted"),
    )
    model = fit(survey, formula=AUSTRIA, area="district", survey_weight="weight", pseudo_eb=True)
    assert_allclose(model.beta, list(theirs["beta"].values()), rtol=1e-4)
    assert model.sigma2_u == pytest.approx(theirs["sigma2_u"], rel=1e-4)
    ours = model.area_effects
    effects = pd.Series(theirs["area_effect"])[ours.index]
    assert_allclose(ours["effect"], effects, atol=1e-4 * effects.std())
    gamma = pd.Series(theirs["gamma_weighted"])[ours.index]
    assert_allclose(1 - ours["variance"] / model.sigma2_u, gamma, rtol=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_two_folds_with_known_k_equal_dense_algebra(seed):
    rng = np.random.default_rng(seed)
    design = make_design(rng, areas=10)
    sigma_u, sigma_b = [0, 0.3, 5][seed % 3], [0, 0.3, 5, 0.1][seed % 4]
    y, solver = draw(rng, design, sigma_u, sigma_b)[0], solver_of(design, "reml", False, True, True)
    x, ours = solver.x, solver.fit(y)
    parts = [same(design["area"]), same(design["village"]), np.diag(design["k"] ** 2)]

    def dense(variances):
        inverse = np.linalg.inv(np.tensordot(variances, parts, 1))
        information = x.T @ inverse @ x
        beta = np.linalg.solve(information, x.T @ inverse @ y)
        deviance = (y - x @ beta) @ inverse @ (y - x @ beta) + (y.size - 3) * np.log(2 * np.pi)
        deviance += np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]
        return -deviance / 2, beta, information, inverse

    found = np.array([ours.sigma2_u, ours.sigma2_b, ours.sigma2_e])
    loglik, beta, information, inverse = dense(found)
    assert ours.loglik == pytest.approx(loglik, abs=1e-6)
    for step in np.vstack([np.eye(3), -np.eye(3)]):
        assert dense(np.maximum(found + step * (1e-3 * found + 1e-5), 0))[0] <= loglik + 1e-9
    assert_allclose(ours.beta, beta, rtol=1e-7)
    assert_allclose(ours.covariance, np.linalg.inv(information), rtol=1e-6, atol=1e-12)
    of_area = ours.sigma2_u * pd.get_dummies(design["area"]).to_numpy(float)
    assert_allclose(ours.effect, of_area.T @ inverse @ (y - x @ beta), atol=1e-7)
    left = ours.sigma2_u - np.diag(of_area.T @ inverse @ of_area)
    assert_allclose(ours.effect_variance, left, atol=1e-7)
    for near in [(0, 0), (50, 0.01)]:
        assert solver.fit(y, near).loglik == pytest.approx(loglik, abs=1e-6)


@pytest.mark.parametrize(("weighted", "unequal", "two_fold"), SWITCHES)
def test_henderson_equals_its_definition(weighted, unequal, two_fold):
    rng = np.random.default_rng(3)
    design = make_design(rng, areas=15)
    y, solver = draw(rng, design, 0.6, 0.5)[0], solver_of(design, "h3", weighted, unequal, two_fold)
    k = design["k"].to_numpy() ** unequal
    root, groups = design["w"].to_numpy() ** (weighted / 2) / k, ["village"] * two_fold + ["area"]
    parts = [np.diag(k**2), *(same(design[name]) for name in groups)]
    squares, expected = [], []
    for fixed in [*(pd.get_dummies(design[name]) for name in groups), np.empty((y.size, 0))]:
        columns = np.column_stack([solver.x, fixed]).astype(float) * root[:, None]
        form = np.outer(root, root) * (np.eye(y.size) - columns @ np.linalg.pinv(columns, 1e-10))
        squares.append(y @ form @ y)
        expected.append([np.sum(form * part) for part in parts])
    ours = solver.fit(y)
    found = [ours.sigma2_e, *[ours.sigma2_b] * two_fold, ours.sigma2_u]
    assert_allclose(found, np.linalg.solve(expected, squares), rtol=1e-8)


@pytest.mark.parametrize(
    ("method", "weighted", "unequal", "two_fold"),
    [*(("h3", *each) for each in SWITCHES), ("reml", True, True, True)],
)
def test_estimates_are_unbiased_and_their_variances_right(method, weighted, unequal, two_fold):
    rng, design = np.random.default_rng(4), make_design(np.random.default_rng(5), areas=400)
    solver = solver_of(design, method, weighted, unequal, two_fold)
    of_village = design.groupby("village")["area"].first().to_numpy()
    truth = [3, 0.5, -0.2, 0.25**2, 0.2**2 * two_fold, 0.4**2]
    parameters, squares = [], []
    for _ in range(300 if method == "h3" else 100):
        y, u, b = draw(rng, design, sigma_b=0.2 * two_fold, unequal=unequal)
        ours = solver.fit(y, (0.4, 0.25))
        parameters.append([*ours.beta, ours.sigma2_u, ours.sigma2_b, ours.sigma2_e])
        errors = [(ours.beta - truth[:3]) ** 2 / np.diag(ours.covariance)]
        # The effects' variances are those given the parameters.
        ours = solver.solve(Response(solver, y), Variances(*truth[3:]))
        errors.append([np.mean((ours.effect - u) ** 2 / ours.effect_variance)])
        if inner := ours.subareas:
            given_u = inner.gamma * (inner.residual - u[of_village])
            errors.append([np.mean((given_u - b) ** 2 / inner.variance)])
        squares.append(np.concatenate(errors))
    assert_unbiased(parameters, truth)
    assert_unbiased(squares, 1, slack=0.01)  # beta's own error, with 400 areas


@pytest.mark.parametrize("method", ["reml", "h3"])
def test_constant_weights_change_nothing(method):
    keys = {"fit": method, "subarea": "village", "error_scale": "~ z"}
    plain = fit(**keys)
    weighted = fit(SURVEY.assign(w=7), pseudo_eb=True, survey_weight="w", **keys)
    assert_allclose(weighted.beta, plain.beta, rtol=1e-6)
    assert_allclose(weighted.se, plain.se, rtol=1e-6)
    assert_allclose(weighted.area_effects, plain.area_effects, atol=1e-6)


def test_weights_undo_informative_sampling():
    rng, area = np.random.default_rng(6), np.repeat(np.arange(80), 1500)
    x, errors = rng.normal(size=area.size), rng.normal(0, 0.5, area.size)
    people = pd.DataFrame({"area": area, "x": x, "w": 20 * np.exp(errors)})
    people["income"] = np.exp(3 + 0.5 * x + rng.normal(0, 0.05, 80)[area] + errors)
    survey, keys = people[rng.random(area.size) < 1 / people["w"]], {"formula": "income ~ x"}
    assert fit_survey(survey, **keys).fit.beta[0] == pytest.approx(2.75, abs=0.03)
    for method in ("reml", "h3"):
        weighted = fit_survey(survey, pseudo_eb=True, fit=method, **keys)
        assert weighted.fit.beta[0] == pytest.approx(3, abs=0.03)


@pytest.mark.parametrize("method", ["reml", "h3"])
def test_an_area_of_one_row_and_an_area_of_no_weight(method):
    survey = SURVEY[(SURVEY["area"] != 1) | ~SURVEY["area"].duplicated()]
    survey = survey.assign(
        w=survey["w"].where((survey["area"] != 0) & (survey["village"] != 20), 0)
    )
    keys = {"subarea": "village", "error_scale": "~ z", "fit": method}
    model = fit(survey, pseudo_eb=True, survey_weight="w", **keys)
    assert model.area_effects.loc["0", ["effect", "variance"]].tolist() == [0, model.sigma2_u]
    assert 0 < model.area_effects.loc["1", "variance"] < model.sigma2_u
    assert np.isfinite(model.se).all()


@pytest.mark.parametrize(
    ("keys", "unequal"),
    [
        ({}, False),
        ({}, True),
        ({"subarea": "village", "pseudo_eb": True, "fit": "h3"}, True),
    ],
)
def test_the_variance_model_finds_the_variances(keys, unequal):
    rng, design = np.random.default_rng(7), make_design(np.random.default_rng(8), 300, 4, 5)
    sigma_b = 0.2 * ("subarea" in keys)
    fitted = fit_survey(
        design.assign(income=draw(rng, design, sigma_b=sigma_b, unequal=unequal)[0]),
        transform="none",
        error_scale="~ z",
        **keys,
    )
    rows = fitted.survey.table.to_pandas()
    truth, high = 0.4**2 * rows["k"].to_numpy() ** (2 * unequal), rows["z"].to_numpy() > 0
    shares = []
    for _ in range(100):
        y = draw(rng, rows, sigma_b=sigma_b, unequal=unequal)[0]
        refit = fitted.refit(y, fitted.transform)
        ours = refit.sigma2_e * fitted.k(refit) ** 2
        shares.append([ours[part].sum() / truth[part].sum() for part in (slice(None), high, ~high)])
    # The logistic curve is not quite the exponential one that made the data.
    assert np.all(np.abs(np.mean(shares, 0) - 1) < [0.02, 0.03, 0.03]), np.mean(shares, 0)
    assert np.mean(fitted.k(fitted.fit) ** 2 * fitted.survey.weight) == pytest.approx(
        fitted.survey.weight.mean()
    )


def test_a_row_that_a_term_fits_exactly_does_not_bend_the_variance_model():
    survey = SURVEY.assign(alone=(np.arange(len(SURVEY)) == 5) * 1.0)
    with_it = fit(survey, formula="income ~ x + remote + alone", error_scale="~ z").to_dict()
    without = fit(survey.drop(index=5), error_scale="~ z").to_dict()
    assert with_it["error_scale"]["k_range"] == pytest.approx(
        without["error_scale"]["k_range"], 0.03
    )


def test_the_alpha_models_k_equals_its_published_form():
    linear = np.linspace(-60, 60, 150_001)
    b = np.exp(np.clip(linear, -40, 40))
    variance = 9 * b / (1 + b) + 0.5 * 4.9 * 9 * b * (1 - b) / (1 + b) ** 3
    scale = ErrorScale(np.ones(1), 9.0, 4.9)
    assert_allclose(scale.k(linear) ** 2, np.maximum(variance, 1e-3))
    assert_allclose(scale.k(linear.astype(np.float32)), scale.k(linear), rtol=1e-5)


def test_residuals_are_standardised():
    fitted = fit_survey(SURVEY, subarea="village", error_scale="k")
    survey, ours = fitted.survey, fitted.fit
    left = fitted.y - survey.x @ ours.beta - ours.effect[survey.area]
    left -= fitted.subarea_effects(ours)[survey.subarea]
    assert_allclose(fitted.residuals, left / survey.column("k"), atol=1e-12)


@pytest.mark.parametrize(
    ("survey", "keys", "message"),
    [
        (SURVEY, {"pseudo_eb": True}, "must give `survey_weight`"),
        (SURVEY.assign(v=SURVEY["area"]), {"subarea": "v"}, "Every area has one surveyed subarea"),
        (SURVEY.assign(v=SURVEY.index), {"subarea": "v"}, "Every subarea has one survey row"),
        (SURVEY.assign(k=SURVEY["z"]), {"error_scale": "k"}, "'k' must be positive"),
        (SURVEY.assign(q=2 * SURVEY["z"]), {"error_scale": "~ z + q"}, "In `error_scale`.*'q'"),
        (
            SURVEY.assign(q=SURVEY["area"] == 0, w=SURVEY["w"] * (SURVEY["area"] > 0)),
            {"formula": "income ~ q", "pseudo_eb": True, "survey_weight": "w"},
            "0 in every survey row of positive weight",
        ),
        (SURVEY.assign(income=SURVEY["area"] + 1), {"fit": "h3"}, "no household error"),
        (SURVEY.assign(income=SURVEY["area"] + 1), {}, "no household error"),
    ],
)
def test_what_cannot_be_fitted_is_named(survey, keys, message):
    with pytest.raises(sae.InputError, match=message):
        fit(survey, **keys)
