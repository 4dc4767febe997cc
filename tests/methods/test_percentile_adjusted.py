"""The percentile-adjusted and frequency-calibrated predictors against a plain oracle."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sae_dist as sae
from tests import oracle, robust_oracle
from tests.robust_oracle import log_predictions, measure_with_zeros, percentile_adjusted, table_of
from tests.support.countries import FORMULA, LINE, Country, make_country

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(excludes the bias|needs survey rows|nobody is poor):sae_dist.InputWarning"
)
NAMES = ["mean", "fgt0", "fgt2", "gini", "qsr", "median", "sen"]
LEVELS = ["area", "region", "area:sex", "national"]
CATEGORIES = "income ~ urban + roof + sex"
CALIBRATED = {"method": "frequency-calibrated", "formula": CATEGORIES}


def run(country, **keys):
    usual = {"method": "percentile-adjusted", "bootstrap": 0, "indicators": NAMES}
    weighted = {"household_size": "size", "survey_weight": "w", "levels": LEVELS[1:]}
    return sae.estimate(**country.job(**usual | weighted | keys))


def categories(frame):
    columns = [frame["urban"], frame["roof"] == "tile", frame["roof"] == "tin", frame["sex"] == "m"]
    return np.column_stack([np.ones(len(frame)), *columns]).astype(float)


def weighted_country(zeros=False, surveyed=30):
    country = make_country(surveyed=surveyed)
    country.survey["w"] = np.random.default_rng(5).uniform(2, 8, len(country.survey))
    for frame in (country.people, country.survey):
        frame["z"] = 17 + 2 * frame["urban"] + (frame["region"] == "west")
    if zeros:
        country.survey.loc[::17, "income"] = 0
    return country


def people_of(survey):
    return (survey["w"] * survey["size"]).to_numpy()


def totals_of(country):
    people = country.people
    names = ["population", "urban", "roof[T.tile]", "roof[T.tin]", "sex[T.m]"]
    rows = pd.DataFrame(categories(people) * people[["size"]].to_numpy(), columns=names)
    return rows.groupby(people["area"]).sum().reset_index()


@pytest.mark.parametrize("zeros", [False, True])
@pytest.mark.parametrize("formula", [FORMULA, CATEGORIES])
@pytest.mark.parametrize("by", ["area", "region"])
def test_percentile_adjustment_agrees_with_the_oracle(zeros, formula, by):
    country = weighted_country(zeros)
    people, survey, size = country.people, country.survey, country.people["size"].to_numpy(float)
    keys = {"formula": formula, "adjustment_level": by, "poverty_line": "z"}
    result = run(country, indicators=[*NAMES, "rmpg"], **keys)
    predicted = log_predictions(survey, people, oracle.design if formula == FORMULA else categories)
    domains = oracle.domain_rows(people, LEVELS)
    for names, count in ((NAMES, 99), (["rmpg"], 50)):
        adjusted = percentile_adjusted(
            survey, people_of(survey), people, predicted, size, by, count
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            expected = measure_with_zeros(names, *adjusted, size, people["z"].to_numpy(), domains)
        expected[np.isinf(expected)] = np.nan
        assert_allclose(table_of(result, domains, names), expected, 5e-5, 1e-6)


@pytest.mark.parametrize("adjustment", ["none", "rast"])
def test_the_ordinary_and_rast_predictors(adjustment):
    country, names = weighted_country(), [*NAMES, "theil", "watts", "atkinson(0.5)"]
    people, survey = country.people, country.survey
    predicted, weight = log_predictions(survey, people), people_of(survey)
    if adjustment == "rast":
        predicted *= weight @ survey["income"] / (weight @ log_predictions(survey, survey))
    domains = oracle.domain_rows(people, LEVELS)
    expected = oracle.measure(names, predicted, people["size"].to_numpy(), LINE, domains)
    result = run(country, adjustment=adjustment, indicators=names)
    assert_allclose(table_of(result, domains, names), expected, 5e-5, 1e-6)


def test_adjusting_restores_the_inequality_that_prediction_loses():
    country = weighted_country(surveyed=100)
    truth = oracle.gini(*country.people[["income", "size"]].to_numpy().T)
    adjusted, ordinary = (
        run(country, adjustment=name).wide("national")["gini"][0] for name in ("percentile", "none")
    )
    assert abs(adjusted / truth - 1) < 0.1
    assert ordinary < 0.65 * truth


def test_zeros_take_the_surveys_share_in_every_area():
    def share_of_zeros(welfare, weights):
        return weights @ (welfare == 0) / weights.sum()

    country = weighted_country(zeros=True)
    expected = share_of_zeros(country.survey["income"], people_of(country.survey))
    for keys in ({"formula": CATEGORIES}, CALIBRATED):
        with pytest.warns(sae.InputWarning, match="'mld' needs positive welfare"):
            table = run(country, indicators=[share_of_zeros, "mld"], **keys).wide()
        assert_allclose(table["share_of_zeros"][table["n_survey"] > 0], expected, 1e-5)
        assert table["mld"].isna().all()


@pytest.mark.slow
@pytest.mark.parametrize("small_census", [0, 100_000])
def test_every_form_of_the_census_gives_the_same(tmp_path, client, monkeypatch, small_census):
    monkeypatch.setattr("sae_dist.methods.adjusted.percentile._SMALL_CENSUS", small_census)
    country, keys = weighted_country(zeros=True), {"formula": CATEGORIES, "bootstrap": 6}
    keys["indicators"] = ["mean", "fgt0", "gini", "median", "rmpg"]
    census, usual = country.census, run(country, **keys).table
    store = sae.ingest(census, tmp_path / "store", area="area", partition_rows=100)
    split = run(country, census=store, **keys).table
    again = run(country, census=store, survey=country.survey[::-1], client=client, **keys).table
    assert_frame_equal(split, again, check_exact=True)
    assert_frame_equal(split, usual, rtol=1e-5)

    cells = census.groupby(["area", "region", "sex", "size", "urban", "roof"]).size() / 8
    others = census[~census["id"].isin(country.survey["id"])]
    for form in (
        {"census": cells.rename("n").reset_index(), "census_count": "n"},
        {"census": others, "census_excludes_survey": True},
    ):
        assert_allclose(run(country, **keys, **form).table["estimate"], usual["estimate"], 1e-5)


@pytest.mark.parametrize("formula", [FORMULA, CATEGORIES])
def test_domains_too_large_to_sort_lose_little(monkeypatch, tmp_path, formula):
    country, names = weighted_country(zeros=True), ["mean", "gini", "median", "qsr"]
    store = sae.ingest(country.census, tmp_path / "store", area="area", partition_rows=400)
    keys = {"census": store, "formula": formula, "indicators": names, "adjustment_level": "region"}
    exact = run(country, **keys).table
    monkeypatch.setattr("sae_dist.methods.adjusted.percentile.MOST_SORTED", 200)
    binned = run(country, **keys).table
    assert not binned.equals(exact)
    assert_allclose(binned["estimate"], exact["estimate"], 2e-3)


def test_the_replicates_cells_lose_little(monkeypatch):
    country = make_country((1500,) * 12, surveyed=150)
    keys = {"survey_weight": None, "levels": ["national"], "bootstrap": 40}
    exact = run(country, **keys).table
    monkeypatch.setattr("sae_dist.methods.adjusted.percentile._SMALL_CENSUS", 0)
    change = (run(country, **keys).table["mse"] / exact["mse"]) ** 0.5 - 1
    assert change.any()
    # These rest on the few households at one value, whom a replicate's cells do not reshuffle.
    local = exact["indicator"].isin(["fgt0", "median", "sen"])
    assert change[~local].abs().max() < 0.05
    assert change[local].abs().mean() < 0.06
    assert abs(change[local].mean()) < 0.03


@pytest.mark.filterwarnings("ignore:.*too few combinations:sae_dist.InputWarning")
@pytest.mark.parametrize(("zeros", "surveyed"), [(False, 30), (True, 30), (False, 5)])
def test_frequency_calibration_agrees_with_the_oracle(zeros, surveyed):
    country = weighted_country(zeros, surveyed)
    survey, totals = country.survey, totals_of(country)
    weight, x = people_of(survey).copy(), categories(survey)
    for area, rows in survey.groupby("area").indices.items():
        known = totals.set_index("area").loc[area].to_numpy()
        weight[rows] = robust_oracle.calibrated(x[rows], weight[rows], known)
    predicted = log_predictions(survey, survey, categories)
    adjusted = percentile_adjusted(survey, people_of(survey), survey, predicted, weight)
    names, levels = ["mean", "fgt0", "fgt1", "gini", "median"], ["area", "region", "national"]
    domains = oracle.domain_rows(survey, levels)
    expected = measure_with_zeros(names, *adjusted, weight, survey["z"].to_numpy(), domains)
    keys = CALIBRATED | {"indicators": names, "levels": levels[1:], "poverty_line": "z"}
    for source in ({}, {"census": None, "domain_totals": totals[::-1]}):
        result = run(country, **keys, **source)
        assert_allclose(table_of(result, domains, names), expected, 5e-5, 1e-6)
        table = result.wide()
        assert list(table["mean"].isna()) == list(table["n_survey"] == 0) == [0, 0, 1] * 4
        assert any("no estimate for 4 areas" in text for text in result.warnings)
        assert any("too few combinations" in text for text in result.warnings) == (surveyed == 5)


def test_calibration_recovers_the_census_when_the_terms_are_saturated():
    country = weighted_country(surveyed=100)
    keys = {"formula": "income ~ roof * sex", "levels": [], "indicators": ["mean", "fgt1", "gini"]}
    full = run(country, adjustment="none", **keys).table.query("n_survey > 0")
    calibrated = run(country, method="frequency-calibrated", adjustment="none", **keys).table
    assert_allclose(calibrated["estimate"].dropna(), full["estimate"], 1e-5, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"adjustment": "rast"}, CALIBRATED, {"cluster": "street"}])
def test_the_variance_is_near_that_over_samples(keys, tmp_path):
    people, names = make_country((1000,) * 12).people, ["mean", "fgt0", "gini"]
    rng = np.random.default_rng(0)
    people["street"] = people.groupby("area").cumcount() // 5
    street = people.groupby(["area", "street"]).ngroup().to_numpy()
    people["income"] *= rng.lognormal(0, 0.4, street.max() + 1)[street]
    store = sae.ingest(people.drop(columns="income"), tmp_path / "store", area="area")
    keys = keys | {"census": store, "strata": "area", "survey_weight": None, "levels": []}
    unit = street if "cluster" in keys else street * 5 + people.groupby(street).cumcount()
    units, estimates, variances = unit.max() + 1, [], []
    for sample in range(40):
        chosen = rng.random((12, units // 12)).argsort(axis=1).ravel() < units // 120
        country = Country(people, people[chosen[unit]])
        table = run(country, indicators=names, bootstrap=30 * (sample < 5), **keys).wide()
        estimates.append(table[names])
        if sample < 5:
            variances.append(table[[f"{name}_mse" for name in names]])
    ratio = np.mean(variances, axis=(0, 1)) / np.var(estimates, axis=0, ddof=1).mean(axis=0)
    assert_allclose(np.sqrt(ratio), 1, atol=0.25)


def test_the_error_measure_says_that_it_excludes_the_bias():
    result = run(weighted_country(), bootstrap=5)
    assert "excludes the bias" in result.run["methods"]["percentile-adjusted"]["error_measure"]
    assert any("no survey ('a002'" in text for text in result.warnings)


@pytest.mark.filterwarnings("ignore:'roof.* averages")
def test_a_replicate_may_lose_a_rare_category_or_a_whole_area():
    country = weighted_country()
    survey = country.survey.copy()
    survey = survey.drop(survey.index[survey["area"] == "a003"][1:])
    survey = survey.drop(survey.index[survey["roof"] == "tin"][1:])
    table = run(country, survey=survey, bootstrap=20, indicators=["mean"]).table
    assert table["cv"].between(1e-3, 2).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fit": "ml"}, "would ignore it"),
        ({"draws": 5}, "would ignore it"),
        ({"adjustment_level": "regoin"}, "Did you mean 'region'"),
        ({"adjustment_level": "region", "adjustment": "none"}, "Remove one"),
        ({"formula": "income ~ region"}, "does not vary"),
        ({"method": "frequency-calibrated"}, "'school' take other values"),
        (CALIBRATED | {"census": None}, "`census` or `domain_totals`"),
        (CALIBRATED | {"formula": "income ~ 0 + roof"}, "intercept"),
        ({"domain_totals": pd.DataFrame({"area": [1]})}, "option of 'frequency-calibrated'"),
    ],
)
def test_what_cannot_work_is_refused(keys, message):
    with pytest.raises(sae.InputError, match=message):
        run(weighted_country(), **keys)


def test_negative_welfare_is_refused_until_it_is_bottom_coded():
    country = weighted_country()
    country.survey.loc[:2, "income"] = -0.5
    with pytest.raises(sae.InputError, match=r"negative in 3 survey rows.*bottom_code = 0"):
        run(country)
    with pytest.warns(sae.InputWarning, match="raised 3"):
        assert run(country, bottom_code=0).run["methods"]["percentile-adjusted"]["share_of_zeros"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.drop(columns="sex[T.m]"), r"lacks the columns 'sex\[T.m\]'"),
        (lambda t: pd.concat([t, t[:1]]), "repeats 'a000'"),
        (lambda t: t.assign(urban=t["urban"].where(t.index != 1)), "'urban'.*'a001'"),
        (lambda t: t.assign(urban=t["population"] + 1), "from 0 to 'population'"),
        (lambda t: t.assign(population=0), "above 0"),
        (lambda t: t.assign(area=t.index), "no area in common"),
        (lambda t: t.assign(**{c: t[c] / t["population"] for c in t.columns[2:]}), "like shares"),
    ],
)
def test_wrong_totals_are_refused(spoil, message):
    country = weighted_country()
    with pytest.raises(sae.InputError, match=message):
        run(country, **CALIBRATED, census=None, domain_totals=spoil(totals_of(country)))


@pytest.mark.parametrize("keys", [CALIBRATED, {"method": "m-quantile", "unit_id": "id"}])
def test_the_order_of_rows_with_heaped_welfare_changes_nothing(keys):
    country = weighted_country()
    survey = country.survey.assign(income=(country.survey["income"] / 10).round() * 10 + 5)
    keys = keys | {"formula": "income ~ urban", "survey_weight": None, "household_size": None}
    tables = [
        run(country, survey=rows, indicators=["mean"], bootstrap=4, **keys).table
        for rows in (survey, survey[::-1])
    ]
    assert_frame_equal(*tables, check_exact=True)


def test_a_finite_population_lowers_the_variance():
    country, keys = weighted_country(), {"indicators": ["mean"], "bootstrap": 40, "strata": "area"}
    country.survey["sampled"] = 0.75
    usual, finite = (run(country, **keys, fpc=fpc).table["mse"] for fpc in (None, "sampled"))
    assert 0.15 < (finite / usual).median() < 0.35
