"""A left side that is a logarithm, a yes/no outcome, or repeated for each person."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_dist as sae
from sae_dist.derived.left_side import is_logarithm
from sae_dist.derived.persons import repeated_rows
from sae_dist.inputs.tables import read_table
from tests.support.countries import make_country

COUNTRY = make_country((100,) * 24, surveyed=40)
INCOME, LINE = COUNTRY.survey["income"] * 60, 900
POOR = (INCOME < LINE).astype(int)


def job(name, values, **keys):
    survey = COUNTRY.survey.drop(columns="income").assign(**{name: values})
    usual = {"formula": f"{name} ~ school + urban", "poverty_line": LINE, "bootstrap": 0}
    return COUNTRY.job(**usual | {"survey": survey} | keys)


def warned(*left_side, **keys):
    findings = sae.check(**job(*left_side, **keys))
    assert findings.errors == []
    return " ".join(findings.warnings)


@pytest.mark.parametrize("name", ["lny", "welfare"])
@pytest.mark.parametrize("log", [np.log, np.log10, lambda values: np.log(values).round(1)])
@pytest.mark.parametrize("keys", [{}, {"transform": "none"}, {"method": "direct"}], ids=str)
def test_a_logarithm_against_a_line_in_money_is_refused(name, log, keys):
    with pytest.raises(sae.InputError, match="logarithm already"):
        sae.estimate(**job(name, log(INCOME), **keys))


def test_every_command_sees_it():
    keys = job("lny", np.log(INCOME))
    for command in (sae.fit, sae.select):
        with pytest.raises(sae.InputError, match="logarithm already"):
            command(**keys)
    assert "logarithm already" in sae.check(**keys).errors[0]


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("y", {"poverty_line": None}),
        ("y", {"poverty_line": "60% median", "method": "direct"}),
        ("y", {"poverty_line": np.log(LINE), "indicators": ["gini"], "transform": "none"}),
        ("logInc", {"poverty_line": None, "method": "eblup"}),
    ],
)
def test_with_no_such_line_it_is_a_warning(name, keys):
    assert "logarithm already" in warned(name, np.log(INCOME), **keys)


@pytest.mark.parametrize("name", ["y", "lhhinc"])
@pytest.mark.parametrize("line", [6.85, "60% median"])
def test_the_logarithm_of_dollars_a_day_is_seen(name, line):
    findings = sae.check(**job(name, np.log(INCOME / 90).round(2), poverty_line=line))
    assert "logarithm already" in " ".join(findings.warnings + findings.errors)


def test_a_logarithm_with_the_logarithm_of_the_line_is_sound():
    keys = {"indicators": ["fgt0"]}
    logged = job("lny", np.log(INCOME), poverty_line=np.log(LINE), transform="none", **keys)
    found, expected = (sae.estimate(**each).table for each in (logged, job("y", INCOME, **keys)))
    assert_allclose(found["estimate"], expected["estimate"], atol=1e-3)


@pytest.mark.parametrize(
    ("line", "fate"),
    [(LINE * 12, "nearly everybody"), (LINE / 12, "hardly anybody"), ("z", "hardly")],
)
def test_a_line_in_other_units_is_warned_of(line, fate):
    keys = job("y", INCOME, poverty_line=line, method="direct", census=None)
    keys["survey"] = keys["survey"].assign(z=np.log(LINE))
    assert fate in " ".join(sae.check(**keys).warnings)


@pytest.mark.parametrize(
    ("name", "values", "line"),
    [
        ("dollars_a_day", INCOME / 250, 2.15),
        ("bmi", 19.6 * (INCOME / INCOME.median()) ** 0.2, 18.5),
        ("logement", INCOME, LINE),
        ("haemoglobin", (np.log(INCOME) * 1.8).round(1), 11),
    ],
)
def test_small_or_narrow_amounts_are_no_logarithms(name, values, line):
    assert warned(name, values, poverty_line=line) == ""


@pytest.mark.parametrize("values", [POOR, POOR + 1, POOR == 1, POOR.map({0: "no", 1: "yes"})])
@pytest.mark.parametrize(
    "keys",
    [{}, {"transform": "log-shift"}, {"shift": 1}, {"method": "percentile-adjusted"}],
    ids=str,
)
def test_the_log_of_a_yes_no_outcome_is_refused(values, keys):
    with pytest.raises(sae.InputError, match=r"binary \(yes/no\) outcome.*0/1"):
        sae.estimate(**job("poor", values, indicators=["mean"], **keys))


@pytest.mark.filterwarnings("ignore:.*(variance|heavy-tailed)")
@pytest.mark.parametrize(
    "keys", [{"transform": "none"}, {"method": "fay-herriot"}, {"method": "direct"}], ids=str
)
def test_the_advice_gives_the_share(keys):
    result = sae.estimate(**job("poor", POOR, indicators=["mean"], levels=["national"], **keys))
    assert result.table["estimate"].iloc[-1] == pytest.approx(POOR.mean(), abs=0.03)


def test_what_is_no_share_is_warned_of():
    assert "'fgt0', 'fgt1', 'fgt2' cannot be trusted" in warned("poor", POOR, transform="none")
    assert "1 more than the share" in warned("poor", POOR + 1, method="direct", poverty_line=None)


def persons(households, size="size"):
    rows = households.loc[households.index.repeat(households[size].astype(int))]
    rng = np.random.default_rng(0)
    return rows.assign(age=rng.integers(0, 90, len(rows))).sample(frac=1, random_state=rng)


def repeats(frame, name="income"):
    return repeated_rows(read_table(frame, "survey").table, name, ["area"])


def test_persons_are_seen_in_any_order_and_by_any_clue():
    people = persons(COUNTRY.survey)
    expected = len(people) - len(COUNTRY.survey)
    assert repeats(people[["area", "income", "age"]]) == expected
    heaped = people.assign(income=people["income"].round(-1), area="one")
    assert repeats(heaped[["area", "income", "age"]]) == 0
    assert repeats(heaped[["area", "income", "size"]]) == expected
    assert repeats(heaped[["area", "income"]].assign(hhid=people["id"])) == expected


@pytest.mark.filterwarnings("ignore:.*variance")
def test_the_advice_for_persons_gives_the_households_errors():
    keys = COUNTRY.job(method="direct", census=None, indicators=["mean"], bootstrap=0)
    expected = sae.estimate(**keys, household_size="size").table
    keys["survey"] = persons(COUNTRY.survey)
    with pytest.warns(sae.InputWarning, match="one row for each household.*`cluster`"):
        assert sae.estimate(**keys).table["mse"].mean() < expected["mse"].mean() / 2
    assert_allclose(sae.estimate(**keys, cluster="id").table["mse"], expected["mse"])
    with pytest.warns(sae.InputWarning, match="counts each person many times"):
        sae.estimate(**keys, cluster="id", household_size="size")
    with pytest.warns(sae.InputWarning, match="file of persons"):
        sae.fit(**keys | {"method": "eblup", "formula": "income ~ age + school"})
    keys["survey"] = keys["survey"].assign(group=keys["survey"]["age"] // 10)
    with pytest.warns(sae.InputWarning, match="file of persons"):
        sae.fit(**keys | {"method": "eblup", "area": ["group", "area"]})


@pytest.mark.parametrize("name", ["mexico_enigh2010", "usa_acs2016"])
def test_real_incomes_raise_no_alarm_however_they_are_heaped(shared, name):
    households = pd.read_parquet(shared / f"data/real/{name}.parquet").sample(6000, random_state=0)
    households = households[["area", "welfare", "hhsize", "rooms"]].reset_index(drop=True)
    welfare, by_area = households["welfare"], households.groupby("area")["welfare"]
    unit = 10 ** np.floor(np.log10(welfare.abs() + 1))
    rounded, prices = (welfare / unit).round() * unit, 1 + by_area.ngroup() / 701
    top_coded = np.minimum(welfare, by_area.transform("quantile", 0.7))
    for values in (welfare, rounded, rounded / prices, welfare.clip(welfare.median()), top_coded):
        own = households.assign(welfare=values)
        assert repeats(own, "welfare") == 0
        assert repeats(persons(own[:1500], "hhsize"), "welfare") > 0
    positive = welfare[welfare > 0].to_numpy(float)
    assert is_logarithm("y", np.log(positive))
    assert not is_logarithm("y", 5 * positive / np.median(positive))
