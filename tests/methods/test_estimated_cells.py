"""No census: a weighted sample stands in for it, its weights counting the cells of covariates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import sae_dist as sae
from sae_dist.engine.population.units import Units
from tests.engine.test_census_forms import assert_same_map
from tests.support.countries import make_country

COUNTRY = make_country([600] * 9, surveyed=60, sigma_u=0.3)
SURVEY = COUNTRY.survey.assign(weight=np.random.default_rng(0).integers(1, 20, 360))
KEYS = {"survey": SURVEY, "formula": "income ~ urban + roof", "household_size": "size"}
KEYS |= {"indicators": ["mean", "fgt0", "gini"], "levels": ["sex", "national"], "bootstrap": 300}


def estimate(**keys):
    return sae.estimate(**COUNTRY.job(**KEYS | keys)).table


@pytest.mark.parametrize("method", ["census-eb", "eb"])
def test_a_weighted_survey_is_the_census_that_repeats_its_rows(method):
    repeated = SURVEY.loc[SURVEY.index.repeat(SURVEY["weight"])]
    repeated["id"] = repeated["id"].mask(repeated.index.duplicated(), -1)
    links = {"unit_id": "id"} if method == "eb" else {}
    assert_same_map(
        estimate(method=method, census=SURVEY, census_count="weight"),
        estimate(method=method, census=repeated, **links),
    )


def test_fractional_weights_are_rounded_only_to_simulate():
    survey = SURVEY.assign(weight=SURVEY["weight"] * 1.37)
    keys = {"census_count": "weight", "bootstrap": 0}
    ours, whole = estimate(census=survey, **keys), estimate(census=SURVEY, **keys)
    linear = ours["indicator"] != "gini"
    assert_allclose(ours["estimate"][linear], whole["estimate"][linear], rtol=1e-5)
    assert_allclose(ours["estimate"], whole["estimate"], rtol=0.02)
    for method in ("census-eb", "eb"):
        table = estimate(census=survey, method=method, **keys).query("level == 'area'")
        assert (
            table["n_census"][::3].tolist()
            == survey.groupby("area")["weight"].sum().round().tolist()
        )


@pytest.mark.parametrize("method", ["census-eb", "eb"])
def test_spain_needs_no_draw_for_its_43_million_people(shared, method, monkeypatch):
    monkeypatch.delattr(Units, "households")
    survey = pd.read_csv(shared / "data/spain/incomedata.csv.gz")
    terms = ["age2", "age3", "age4", "age5", "nat1", "educ1", "educ3", "labor1", "labor2"]
    result = sae.estimate(
        survey=survey,
        census=survey,
        census_count="weight",
        formula=f"income ~ {' + '.join(terms)}",
        area=["prov", "gen"],
        shift=3500,
        indicators=["fgt0", "fgt1"],
        poverty_line=6477.486,
        method=method,
        bootstrap=20,
    )
    table, model = result.table.query("indicator == 'fgt0'").set_index("domain"), result.model
    area = survey["prov"].astype(str) + ":" + survey["gen"].astype(str)
    effects = model.area_effects.loc[area].set_axis(survey.index)
    mean = model.beta["Intercept"] + survey[terms] @ model.beta[terms] + effects["effect"]
    chance = norm.cdf(np.log(6477.486 + 3500), mean, np.sqrt(effects["variance"] + model.sigma2_e))
    poor = survey["weight"] * chance + (method == "eb") * ((survey["income"] < 6477.486) - chance)
    expected = poor.groupby(area).sum() / survey["weight"].groupby(area).sum()
    assert_allclose(table["estimate"], expected[table.index], rtol=1e-5)
    assert (len(table), round(table["n_census"].sum() / 1e6)) == (104, 43)
    assert (table["mse"] > 0).all()


def test_another_sample_may_lack_the_surveys_cells():
    larger = COUNTRY.census[::3].assign(weight=3)
    keys = {"census": larger, "census_count": "weight", "method": "eb", "bootstrap": 0}
    with pytest.raises(sae.InputError, match="no room"):
        estimate(**keys)
    with pytest.warns(sae.InputWarning, match="no room|as known") as caught:
        ours = estimate(**keys, census_is_sample=True)
    assert "treats those counts as known" in str(caught[0].message)
    whole = estimate(method="eb", unit_id="id", bootstrap=0)
    national = ours["level"] == "national"
    assert_allclose(ours["estimate"][national], whole["estimate"][national], rtol=0.03)
    with pytest.raises(sae.InputError, match="needs `census_count`"):
        estimate(census_is_sample=True)
