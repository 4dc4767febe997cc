"""Reliability and the number of poor people."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sae_dist as sae
from tests.support.countries import make_country
from tests.support.paths import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")
OLD = FIXTURES / "v1/output"
COUNTRY = make_country()
LEVELS = ["region", "area:sex", "national"]
CALIBRATED = {"method": "frequency-calibrated", "formula": "income ~ urban + roof"}


def run(**keys):
    usual = {"indicators": ["mean", "fgt0"], "household_size": "size", "levels": LEVELS}
    return sae.estimate(**COUNTRY.job(**usual | {"bootstrap": 0} | keys))


def people_in(rows):
    people = COUNTRY.people.assign(national="national")
    people["area:sex"] = people["area"] + ":" + people["sex"]
    sums = pd.concat({level: people.groupby(level)["size"].sum() for level in ["area", *LEVELS]})
    return sums[pd.MultiIndex.from_frame(rows[["level", "domain"]])].to_numpy()


@pytest.fixture(scope="module")
def result():
    return run(bootstrap=20, cv_thresholds=[0.1, 0.3], indicators=["mean", "fgt0", "fgt1"])


def test_the_poor_are_people_and_add_up(result):
    table = result.summary()
    assert_frame_equal(table[result.table.columns], result.table)
    assert_allclose(table["people"], people_in(table))
    rates = table[table["indicator"] == "fgt0"]
    for poor, rate in [("poor", "estimate"), ("poor_lower", "lower"), ("poor_upper", "upper")]:
        assert_allclose(rates[poor], rates[rate] * people_in(rates))
        assert table[poor].drop(rates.index).isna().all()
    totals = rates.groupby("level")["poor"].sum()
    assert_allclose(totals, totals["national"], rtol=1e-4)


def test_reliability_follows_the_thresholds(result):
    table = result.summary()
    words = ["reliable", "use with caution", "unreliable"]
    expected = pd.cut(table["cv"], [0, 0.1, 0.3, np.inf], labels=words)
    assert table["reliability"].tolist() == expected.tolist()
    assert set(expected) == set(words)
    assert run().summary()["reliability"].isna().all()


def test_a_saved_result_gives_the_same_summary(result, tmp_path):
    result.save(tmp_path, report=False)
    assert_frame_equal(sae.load(tmp_path).summary(), result.summary())


@pytest.mark.parametrize(
    "keys",
    [
        {"method": "direct"},
        {"method": "hb", "draws": 4},
        {"method": "eblup", "indicators": ["mean"]},
        {"method": "fay-herriot", "formula": "income ~ urban", "levels": ["region"]},
        {"method": "m-quantile"},
        {"method": "percentile-adjusted"},
        {
            "method": "eb",
            "census": COUNTRY.census[~COUNTRY.census["id"].isin(COUNTRY.survey["id"])],
            "census_excludes_survey": True,
        },
    ],
    ids=lambda keys: keys["method"],
)
def test_every_method_counts_the_people_of_the_census(keys):
    table = run(**keys).summary()
    assert_allclose(table["people"], people_in(table))


def test_a_table_of_cells_counts_households_times_their_size():
    columns = ["area", "region", "sex", "urban", "roof", "size"]
    cells = COUNTRY.census.groupby(columns).size().reset_index(name="count")
    table = run(census=cells, census_count="count", formula="income ~ urban + roof").summary()
    assert_allclose(table["people"], people_in(table))


def test_with_no_census_the_poor_are_not_counted():
    assert run(method="direct", census=None).summary()[["people", "poor"]].isna().all(axis=None)


@pytest.mark.parametrize("from_totals", [False, True])
def test_a_rate_that_leaves_out_areas_gives_no_number_of_poor(from_totals):
    people = COUNTRY.people
    counts = pd.get_dummies(people["roof"]).rename(columns="roof[T.{}]".format).iloc[:, 1:]
    counts = counts.assign(urban=people["urban"], population=1).mul(people["size"], axis=0)
    totals = {"census": None, "domain_totals": counts.groupby(people["area"]).sum().reset_index()}
    table = run(**CALIBRATED, **(totals if from_totals else {})).summary()
    areas = table[table["level"] == "area"]
    assert_allclose(areas["people"], people_in(areas))
    assert table.loc[table["level"].isin(["region", "national"]), "poor"].isna().all()


def test_an_old_folder_is_graded_and_never_counts_households_as_people():
    table = sae.load(OLD).summary()
    assert table["reliability"][:3].tolist() == ["unreliable", "use with caution", "reliable"]
    assert table[["people", "poor"]].isna().all(axis=None)


@pytest.mark.parametrize("thresholds", [[0.2], [0.3, 0.2], [0, 0.2], [15, 30], [0.1, 0.2, 0.3]])
def test_wrong_thresholds_are_refused(thresholds):
    with pytest.raises(sae.InputError, match="cv_thresholds"):
        sae.Job(cv_thresholds=thresholds)
