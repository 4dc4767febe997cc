"""Columns far from 0, in odd units or nearly collinear, against the same model spelt plainly."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_dist as sae
from sae_dist.inputs.formula.conditioning import Conditioning
from tests.support.countries import make_country

COUNTRY = make_country([700] * 9, surveyed=60)


def disguised(frame):
    return frame.assign(
        lat=48.2 + 0.05 * frame["school"],
        north=5.3e6 + 5e3 * frame["school"],
        born=1970 - 15 * frame["school"],
        month=202001 + frame["size"],
        light=1e4 + frame["area"].str[1:].astype(int) ** 1.5,
        near=frame["area"].str[1:].astype(int) ** 1.5 - 10,
    )


def job(terms, **keys):
    frames = {"survey": disguised(COUNTRY.survey), "census": disguised(COUNTRY.census)}
    return COUNTRY.job(**frames, formula=f"income ~ {terms}", **keys)


def cubic(name):
    return f"{name} + I({name}^2) + I({name}^3)"


@pytest.mark.parametrize(
    ("odd", "plain", "keys"),
    [
        (cubic("lat"), cubic("school"), {}),
        (cubic("north"), cubic("school"), {"transform": "none"}),
        ("month*urban + I(month^2)", "size*urban + I(size^2)", {"transform": "log-shift"}),
        ("light + I(light^2)", "near + I(near^2)", {"fit": "h3"}),
        (
            "0 + born + I(born^2) + roof",
            "roof + school + I(school^2)",
            {"transform": "box-cox", "transform_lambda": -1},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*are capped at:sae_dist.InputWarning")
def test_a_models_spelling_changes_no_estimate_or_mse(odd, plain, keys):
    keys = keys | {"indicators": ["mean", "fgt0", "gini"], "bootstrap": 8, "draws": 8}
    ours, theirs = (sae.estimate(**job(terms, **keys)).table for terms in (odd, plain))
    assert_allclose(ours["estimate"], theirs["estimate"], rtol=1e-4)
    assert_allclose(ours["mse"], theirs["mse"], rtol=2e-3)


def test_a_models_spelling_changes_no_diagnostic():
    ours, theirs = (
        sae.fit(**job(cubic(name), survey_weight="size")) for name in ("north", "school")
    )
    assert_allclose(ours.area_influence, theirs.area_influence, rtol=1e-4)
    assert_allclose(ours.se.iloc[-1] * 5e3**3, theirs.se.iloc[-1], rtol=1e-4)


def test_conditioned_columns_are_well_apart_and_give_the_same_predictions():
    rng = np.random.default_rng(0)
    d, level = rng.normal(size=500), rng.integers(0, 3, 500)
    lat = 48.2 + 0.05 * d
    x = np.column_stack([lat, lat**2, 1e-9 * rng.random(500), *(level == k for k in range(3))])
    conditioning, beta = Conditioning.of(x, centred=True), np.array([-9640, 100, 1e9, 1, 2, 3])
    z = conditioning.apply(x).astype(np.float32)
    slopes, constant = conditioning.coefficients(beta)
    assert np.linalg.cond(z[:, :-1]) < 10
    assert_allclose(z @ slopes + constant, x @ beta, rtol=0, atol=1e-5)
    assert_allclose(conditioning.totals(z.sum(0, float)[None], np.array([500]))[0], x.sum(0))


def test_a_term_beyond_double_precision_is_refused_with_advice_that_works():
    with pytest.raises(sae.InputError, match=r"collinear.*center\(x\)"):
        sae.fit(**job(cubic("month")))
    centred = "month + I(center(month)^2) + I(center(month)^3)"
    assert sae.fit(**job(centred)).loglik == pytest.approx(sae.fit(**job(cubic("size"))).loglik)


@pytest.mark.parametrize(
    ("unit", "origin", "survey_type"),
    [(1e-7, 0, float), (1, 20_200_101, float), (0.1, 48.2, np.float32)],
)
def test_eb_takes_each_survey_row_from_its_own_cell(unit, origin, survey_type):
    rng = np.random.default_rng(0)
    cells = pd.DataFrame(itertools.product(range(8), range(4)), columns=["area", "x"]).assign(n=30)
    people = cells.loc[cells.index.repeat(30)].drop(columns="n").reset_index(names="id")
    people["id"] = np.arange(len(people))
    people["income"] = np.exp(0.4 * people.x + 0.1 * people.area + rng.normal(0, 0.3, len(people)))
    survey = people.sample(300, random_state=0)
    keys = {"formula": "income ~ x", "area": "area", "method": "eb", "bootstrap": 0}
    linked = sae.estimate(survey=survey, census=people, unit_id="id", **keys)
    counted = sae.estimate(
        survey=survey.assign(x=(origin + unit * survey.x).astype(survey_type)),
        census=cells.assign(x=origin + unit * cells.x),
        census_count="n",
        **keys,
    )
    assert_allclose(counted.table["estimate"], linked.table["estimate"], rtol=1e-4)


@pytest.mark.filterwarnings("ignore:Left out:sae_dist.InputWarning")
@pytest.mark.parametrize(("column", "keys"), [("school", {}), ("area", {"method": "direct"})])
def test_a_gap_in_one_partition_of_an_area_is_left_out(column, keys, tmp_path):
    census = COUNTRY.census
    census.loc[census.index[-1], column] = None
    if not keys:
        census, keys = census.assign(n=1), {"census_count": "n"}
    store = sae.ingest(census, tmp_path, area="area", partition_rows=300)
    job = COUNTRY.job(census=store, missing="drop", indicators="mean", bootstrap=0, **keys)
    assert sae.estimate(**job).table["n_census"].sum() == len(census) - 1
