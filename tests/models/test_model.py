import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sae_dist as sae
from sae_dist.models.nested_error.solver import NestedError
from tests import oracle
from tests.support.countries import FORMULA, make_country

SURVEY = make_country().survey


def fit(survey=SURVEY, formula=FORMULA, **keys):
    return sae.fit(survey=survey, formula=formula, area="area", **keys)


@settings(deadline=None, derandomize=True, max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.05, 0.3, 5]), st.sampled_from(["reml", "ml"]))
def test_fit_equals_generalised_least_squares(seed, sigma_u, method):
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(15), rng.integers(1, 12, 15))
    x = np.column_stack([np.ones(area.size), rng.normal(size=area.size), rng.normal(size=15)[area]])
    y = x @ [1, 2, 3] + rng.normal(0, sigma_u, 15)[area] + rng.normal(size=area.size)
    ours, theirs = (
        NestedError(x, area, "abc", method).fit(y),
        oracle.fit(x, y, area, method == "reml"),
    )
    assert ours.loglik == pytest.approx(theirs["loglik"], abs=1e-6)
    assert ours.sigma2_u == pytest.approx(theirs["sigma2_u"], rel=1e-4, abs=1e-6)
    assert ours.sigma2_e == pytest.approx(theirs["sigma2_e"], rel=1e-5)
    assert_allclose(ours.beta, theirs["beta"], atol=1e-5)
    assert_allclose(ours.effect, list(theirs["effect"].values()), atol=1e-4)
    assert_allclose(ours.effect_variance, list(theirs["variance"].values()), atol=1e-4)


def test_the_order_of_rows_changes_nothing():
    assert fit(SURVEY.sample(frac=1, random_state=1)).to_dict() == fit().to_dict()


def test_covariates_of_wild_scale_and_offset_fit_as_well():
    wild = fit(SURVEY.assign(school=SURVEY["school"] * 1e-6 + 0.1, urban=SURVEY["urban"] * 1e9))
    assert wild.beta["school"] * 1e-6 == pytest.approx(fit().beta["school"], rel=1e-6)
    assert wild.sigma2_u == pytest.approx(fit().sigma2_u, rel=1e-6)


def test_no_area_variance_is_a_valid_and_reported_fit():
    # Every area has the same rows, so their means do not differ at all.
    rows = SURVEY.head(30)
    survey = pd.concat([rows.assign(area=name) for name in "abcd"])
    with pytest.warns(sae.InputWarning, match="sigma2_u.* 0.*MSE is likely too small"):
        model = fit(survey)
    assert model.sigma2_u == 0
    assert not model.area_effects[["effect", "variance"]].any(axis=None)
    assert_allclose(model.beta, np.linalg.lstsq(oracle.design(rows), np.log(rows["income"]))[0])


def test_shift_and_bottom_code_act_before_the_log():
    assert_allclose(fit(shift=5).beta, fit(SURVEY.assign(income=SURVEY["income"] + 5)).beta)
    floor = 0.6 * SURVEY["income"].median()
    with pytest.warns(sae.InputWarning, match=f"raised {(SURVEY['income'] < floor).sum()} survey"):
        coded = fit(bottom_code="60% median")
    assert_allclose(coded.beta, fit(SURVEY.assign(income=SURVEY["income"].clip(floor))).beta)


@pytest.mark.parametrize(
    ("survey", "formula", "message"),
    [
        (
            SURVEY.assign(x=2 * SURVEY["school"] - SURVEY["urban"]),
            f"{FORMULA} + x",
            "'x' is a combination of 'school', 'urban'",
        ),
        (SURVEY.assign(x=3), f"{FORMULA} + x", "'x' is a combination of 'Intercept'"),
        (SURVEY.assign(x=0), f"{FORMULA} + x", "'x' is 0 in every survey row"),
        (SURVEY.assign(area=SURVEY["id"]), FORMULA, "Every area has one survey row"),
        (SURVEY.assign(area="a"), FORMULA, "covers one area"),
        (SURVEY.assign(income=5), FORMULA, "explain welfare exactly"),
        (SURVEY.head(3), "income ~ school", "3 usable rows, too few"),
        (SURVEY, "income ~ school + area", "the same for all of an area's rows"),
    ],
)
def test_what_cannot_be_fitted_is_named(survey, formula, message):
    with pytest.raises(sae.InputError, match=message):
        fit(survey, formula)
