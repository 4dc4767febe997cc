"""The made-up countries: one looks like a real one, and the other never changes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sae_dist as sae
from sae_dist.cli import demo

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def realistic(tmp_path_factory):
    folder = tmp_path_factory.mktemp("country")
    truth = sae.demo_country(folder, incomes="realistic").set_index("district")["fgt0"]
    return pd.read_csv(folder / "survey.csv"), pd.read_parquet(folder / "census.parquet"), truth


def test_realistic_incomes_are_as_untidy_as_real_ones(realistic):
    """The ranges are those of household surveys of Pakistan, Mexico, Chile and the USA."""
    survey = realistic[0]
    assert 0 < (survey["income"] == 0).mean() < 0.014
    assert ((survey["income"] * survey["members"]).round() % 100 == 0).mean() > 0.2
    rows = survey[survey["income"] > 0].assign(one=1, members=lambda own: np.log(own["members"]))
    x = pd.get_dummies(rows[["one", "schooling", "employed", "urban", "members", "roof"]])
    x, y = x.to_numpy(float), np.log(rows["income"])
    residuals = y - x @ np.linalg.lstsq(x, y)[0]
    assert 0.31 < 1 - residuals.var() / y.var() < 0.67
    assert -1.1 < stats.skew(residuals) < 0
    assert 1.8 < stats.kurtosis(residuals) < 8.4
    for place in ("region", "village"):
        assert stats.f_oneway(*(own for _, own in residuals.groupby(rows[place]))).pvalue < 1e-3
    assert stats.levene(*(own for _, own in residuals.groupby(rows["employed"]))).pvalue < 1e-3


def test_the_weighted_survey_stands_for_the_census(realistic):
    survey, census, truth = realistic
    assert len(survey.merge(census.drop_duplicates())) == len(survey)
    assert census.groupby("village")["district"].nunique().max() == 1
    people = census.groupby("district")["members"].sum()
    weights = survey["weight"] * survey["members"]
    rate = np.average(survey["income"] < 4000, weights=weights)
    for terms, expected in [
        (survey["weight"], len(census)),
        (
            weights * ((survey["income"] < 4000) - rate) / weights.sum(),
            truth @ people / people.sum() - rate,
        ),
    ]:
        villages = terms.groupby(survey["village"]).sum()
        assert abs(villages.sum() - expected) < 3.3 * villages.std() * len(villages) ** 0.5


def test_the_default_country_is_that_of_earlier_releases(tmp_path):
    truth = sae.demo_country(tmp_path, 7_000)
    survey = pd.read_csv(tmp_path / "survey.csv")
    assert (truth["fgt0"].sum(), survey["income"].sum()) == pytest.approx((6.0049459, 1826336.3))
    with pytest.raises(sae.InputError, match="'log-normal' or 'realistic', not 'real'"):
        sae.demo_country(tmp_path, incomes="real")


@pytest.mark.parametrize("incomes", ["log-normal", "realistic"])
def test_the_demo_knows_either_country_for_its_own(tmp_path, incomes):
    sae.demo_country(tmp_path / "inputs", 5_000, incomes=incomes)
    demo._check_free(tmp_path, tmp_path / "inputs")
