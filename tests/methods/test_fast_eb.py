"""Fast EB: a fresh subsample of each area in each draw."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_dist as sae
from tests import oracle
from tests.support.countries import LINE, make_country

COUNTRY = make_country([40, 3000, 300, 2500, 25, 700], surveyed=25, sigma_u=0.3)
NAMES = ["mean", "fgt1", "gini", "median", "sen", "theil", "fuzzy_monetary"]


def estimate(**keys):
    base = {"method": "fast-eb", "household_size": "size", "bootstrap": 0, "indicators": NAMES}
    return sae.estimate(**COUNTRY.job(**base | keys)).table


def samples(census=COUNTRY.census, **keys):
    """The weights that the user's function is given, in each area and draw."""
    seen = []

    def note(welfare, weights):
        seen.append(weights)
        return 0.0

    estimate(census=census, indicators=[note], **keys)
    return seen


def test_a_sample_has_the_stated_size_and_stands_for_its_area():
    cut = samples(fast_sample=250, household_size=None, draws=1, levels=["area:sex"])
    assert {(250, 3000), (250, 2500)} <= {(own.size, own.sum()) for own in cut}
    seen = samples(fast_sample=30, household_size=None, draws=1)
    found = {(own.size, own.sum()) for own in seen}
    assert {(30, 40), (30, 3000), (30, 300), (30, 2500), (25, 25), (30, 700)} <= found
    sizes = sorted(own.size for own in samples(fast_sample=1, draws=1))
    assert sizes == [1, 1, 25, 25, 25, 25]


def test_every_household_is_as_likely_to_be_drawn():
    census = COUNTRY.census.query("area == 'a000'").assign(size=1.0 + np.arange(40) / 100)
    with pytest.warns(sae.InputWarning, match="census lacks"):
        weights = np.concatenate(samples(census, fast_sample=30, draws=2000))
    # A weight is the size times the length of its block, 1 or 2.
    length = np.where(weights < 2, 1, 2)
    stood_for = pd.Series(length).groupby((weights / length).round(2)).sum() / 2000
    assert len(stood_for) == 40
    assert_allclose(stood_for, 1, atol=4 / 2000**0.5)


@pytest.mark.parametrize("form", ["rows", "cells", "incomplete rows"])
@pytest.mark.filterwarnings("ignore:Left out")
def test_the_limit_is_census_eb(form):
    keys = {"levels": ["sex", "national"], "formula": "income ~ urban + roof", "draws": 300}
    if form == "cells":
        cells = COUNTRY.census[["area", "sex", "size", "urban", "roof"]].value_counts()
        keys |= {"census": cells.reset_index(), "census_count": "count"}
    if form == "incomplete rows":
        holed = COUNTRY.census.assign(
            urban=COUNTRY.census["urban"].mask(lambda s: s.index % 5 == 0)
        )
        keys |= {"census": holed, "missing": "drop"}
    fast, whole = estimate(**keys), estimate(**keys, method="census-eb")
    # The direct estimator's bias, of the order of 1 / 500, stays in a non-linear indicator.
    room = 4.5 * np.hypot(fast["mc_se"], whole["mc_se"]) + whole["estimate"] / 500
    assert ((fast["estimate"] - whole["estimate"]).abs() < room).all()
    assert (fast["mc_se"] > 0).all()


def test_a_small_domain_across_unequal_areas_is_not_biased():
    census = COUNTRY.census
    rare = census["area"].isin(["a000", "a001"]) & (census.groupby("area").cumcount() < 10)
    keys = {"census": census.assign(rare=rare), "levels": ["rare"], "fast_sample": 50}
    fast = estimate(**keys).query("domain == '1'")
    whole = estimate(**keys | {"fast_sample": 500}, method="census-eb").query("domain == '1'")
    room = 4.5 * np.hypot(fast["mc_se"], whole["mc_se"])
    assert list((fast["estimate"] - whole["estimate"]).abs() < room) == [True] * len(NAMES)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The direct variance")
def test_eb_beats_fast_eb_which_beats_direct_and_intervals_cover():
    names, tables = ["fgt0", "fuzzy_monetary"], []
    methods = [
        "direct",
        {"name": "eb", "bootstrap": 0},
        {"name": "fast-eb", "fast_sample": 1, "draws": 50, "bootstrap": 100},
    ]
    for seed in range(3):
        country = make_country([60] * 900, surveyed=15, seed=seed, sigma_u=0.15)
        people = country.people[country.people["area"].isin(country.survey["area"])]
        job = country.job(census=people.drop(columns="income"), indicators=names, unit_id="id")
        table = sae.estimate(**job, method=methods, bootstrap=0, draws=50).table
        welfare = people["income"].to_numpy()
        terms = {
            "fgt0": welfare < LINE,
            "fuzzy": oracle.fuzzy_degrees(welfare, np.ones(welfare.size), 2),
        }
        truth = pd.DataFrame(terms).groupby(people["area"].to_numpy()).mean()
        tables.append(table.assign(truth=np.tile(truth.to_numpy().ravel(), 3)))
    table = pd.concat(tables).eval("squared = (estimate - truth) ** 2")
    errors = table.groupby(["indicator", "method"])["squared"].mean().unstack()
    assert (errors["eb"] < errors["fast-eb"]).all()
    assert (errors["fast-eb"] < errors["direct"]).all()
    fast = table.query("method == 'fast-eb'").eval("covered = lower <= truth <= upper")
    assert fast.groupby("indicator")["covered"].mean().between(0.93, 0.97).all()
