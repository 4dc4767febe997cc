"""Census values far beyond the survey's are named where they move an estimate, and only there."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_dist as sae
from tests.methods.test_reference import AUSTRIA
from tests.support.countries import make_country

COUNTRY = make_country([150] * 8 + [20_000])


def run(column, value, area="a001", **keys):
    census = COUNTRY.census.assign(k=1.0 + COUNTRY.census["urban"], village=lambda f: f["id"] % 300)
    census.loc[(census["area"] == area).idxmax(), column] = value
    survey = COUNTRY.survey.assign(k=1.0 + COUNTRY.survey["urban"])
    job = COUNTRY.job(census=census, survey=survey, indicators="mean", bootstrap=0, **keys)
    return sae.estimate(**job)


@pytest.mark.parametrize(
    ("column", "value", "keys"),
    [
        ("school", 21, {}),
        ("school", 21, {"formula": "income ~ urban + I(school + 3) + roof"}),
        ("school", 60, {"transform": "box-cox", "transform_lambda": 0.3}),
        ("school", 500, {"method": "eblup"}),
        ("school", -500, {"transform": "none"}),
        ("k", 11, {"error_scale": "k"}),
    ],
)
def test_one_wild_value_is_named_with_its_area(column, value, keys):
    pattern = rf"{column}.* holds for 1 row\. The mean moves .* in 1 domain \('a001'\)"
    with pytest.warns(sae.InputWarning, match=pattern) as caught:
        run(column, value, **keys)
    assert f"{value}" not in str(caught[0].message).split()


def test_a_wild_value_that_a_large_area_drowns_is_named_in_its_village():
    assert not run("school", 21, "a008").warnings
    with pytest.warns(sae.InputWarning, match=r"school.* in 1 domain \('\d+'"):
        run("school", 21, "a008", levels=["village"])


def test_the_advised_cap_undoes_a_wild_value():
    capped = run("school", 21, formula="income ~ minimum(school, 4) + urban + roof")
    assert_allclose(capped.table["estimate"], run("school", 4).table["estimate"], rtol=1e-5)


def test_a_wild_value_is_named_where_it_is_only_averaged():
    keys = {"census_means": {"area": ["school"]}, "formula": "income ~ urban + school_by_area"}
    assert not run("school", 5, **keys).warnings
    with pytest.warns(sae.InputWarning, match=r"'school' lies so far.* 1 domain \('a001'\)"):
        run("school", 70, **keys)


def test_one_household_of_outsized_weight_is_named():
    with pytest.warns(sae.InputWarning, match=r"'size' of over 15 times.*1 domain \('a001'"):
        run("size", 350, household_size="size")
    assert not run("size", 25, household_size="size").warnings


def test_the_austrian_district_that_is_named_is_truly_far_out(shared):
    folder = shared / "data/austria"
    survey, census = (pd.read_csv(folder / f"eusilcA_{name}") for name in ("smp.csv", "pop.csv.gz"))
    with pytest.warns(sae.InputWarning, match=r"'cash'.* domains? \('Innsbruck \(Land\)'"):
        result = sae.estimate(
            survey=survey, census=census, formula=AUSTRIA, area="district", bootstrap=0
        )
    truth = census.groupby("district")["eqIncome"].mean()
    ratio = result.wide().set_index("district")["mean"] / truth
    assert ratio["Innsbruck (Land)"] > 1.25
