"""Rounding, units and offsets change no direct or Fay-Herriot estimate, rank or colour."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sae_dist as sae
from sae_dist.results.maps.shading import shading_of
from sae_dist.results.ranking.ties import tied
from tests.support.countries import make_country
from tests.support.drawn import row_names
from tests.support.pages import no_figures, page_data  # noqa: F401 - a fixture

pytestmark = pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")
FIGURES = ["estimate", "mse", "lower", "upper"]
COUNTRY = make_country((60,) * 36, sigma_u=0.3)
# Each has the same span as the first formula.
SPELLINGS = [
    "t + I(t^2) + wave*urban",
    "lat + I(lat^2) + wave*urban",
    "t + I(t^2) + month*urban",
    "tiny + I(tiny^2) + day*urban",
]


def with_covariates(rows):
    number = rows["area"].str[1:].astype(int)
    t, wave = np.sin(number), number % 5
    offsets = {"lat": 48.2 + 0.02 * t, "month": 202001 + wave, "day": 20200101 + wave}
    return rows.assign(t=t, wave=wave, tiny=1e-5 * t, **offsets)


def make_areas():
    rng = np.random.default_rng(0)
    areas = with_covariates(pd.DataFrame({"area": [f"a{n:03}" for n in range(40)]}))
    areas = areas.assign(urban=rng.random(40), v=rng.uniform(1e-3, 4e-3, 40), n=30)
    return areas.assign(y=0.4 + 0.1 * areas["t"] + rng.normal(0, 0.08, 40))


def from_table(areas, **keys):
    job = {"formula": "y ~ t", "area": "area", "sampling_variance": "v", "sample_size": "n"}
    return sae.estimate(survey=areas, method="fay-herriot", **job | {"bootstrap": 0} | keys)


def direct(survey, **keys):
    job = {"formula": "income ~ 1", "area": "area", "method": "direct", "bootstrap": 0}
    return sae.estimate(survey=survey, **job | {"threads": 0} | keys)


def in_units(table, unit):
    """The figures of a run in another currency, turned back."""
    own = np.where(table["indicator"].isin(["mean", "median"]), unit, 1)[:, None]
    return table[FIGURES] / own ** np.array([1, 2, 1, 1])


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
def test_a_variance_that_is_only_rounding_is_zero(unit):
    areas = make_areas()
    areas.loc[:3, ["y", "v"]] = [[0.9, 0], [0.5, 0], [0, 0], [0.1, 0]]
    expected = from_table(areas).table[FIGURES]
    areas.loc[:3, ["y", "v"]] = [[0.9, 4e-35], [0.5, 1e-18], [1e-17, 1e-33], [0.1, -1e-20]]
    result = from_table(areas.assign(y=areas["y"] * unit, v=areas["v"] * unit**2))
    assert_allclose(in_units(result.table, unit), expected, rtol=1e-7)
    assert "variance is 0 or unknown in 4 areas" in result.warnings[0]


def test_a_small_true_variance_is_kept():
    areas = make_areas()
    areas.loc[0, ["y", "v"]] = 0.9, 1e-10
    first = from_table(areas).table.iloc[0]
    assert_allclose([first["estimate"], first["mse"]], [0.9, 1e-10], rtol=1e-5)


@pytest.mark.parametrize(("scale", "meant"), [("arcsine", 1), ("arcsine", 0), ("log", 0)])
@pytest.mark.parametrize("noise", [-3e-16, 3e-16])
def test_an_estimate_at_the_end_of_its_scale_but_for_rounding_is_there(scale, meant, noise):
    areas, tables = make_areas(), []
    for own in (0, noise):
        areas.loc[0, ["y", "v"]] = meant + own, own**2
        tables.append(from_table(areas, fh_scale=scale).table[FIGURES])
    assert_allclose(*tables)


@pytest.mark.parametrize("scale", ["none", "log", "arcsine"])
def test_fay_herriot_from_a_table_ignores_units_offsets_and_order(scale):
    areas, keys = make_areas(), {"fh_scale": scale, "bootstrap": 5}
    expected = from_table(areas, formula=f"y ~ {SPELLINGS[0]}", **keys).table[FIGURES]
    for terms, unit in zip(SPELLINGS[1:], (1e-6, 1e9, 1), strict=True):
        unit = 1 if scale == "arcsine" else unit
        own = areas.assign(y=areas["y"] * unit, v=areas["v"] * unit**2)[::-1]
        table = from_table(own, formula=f"y ~ {terms}", **keys).table
        assert_allclose(in_units(table, unit), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("scale", "indicators"), [("none", ["mean", "gini"]), ("log", ["mean"]), ("arcsine", ["fgt0"])]
)
def test_fay_herriot_from_households_ignores_units_offsets_and_order(scale, indicators):
    survey, census = with_covariates(COUNTRY.survey), with_covariates(COUNTRY.census)
    keys = {"method": "fay-herriot", "fh_scale": scale, "indicators": indicators, "bootstrap": 5}

    def run(terms, unit, step):
        files = {
            "survey": survey.assign(income=survey["income"] * unit)[::step],
            "census": census[::step],
        }
        job = COUNTRY.job(formula=f"income ~ {terms}", poverty_line=20 * unit, threads=0, **files)
        return in_units(sae.estimate(**job | keys).table, unit)

    expected = run(SPELLINGS[0], 1, 1)
    for terms, unit in zip(SPELLINGS[1:], (1e-6, 1e9, 1), strict=True):
        assert_allclose(run(terms, unit, -1), expected, rtol=1e-4)


@pytest.mark.parametrize("other", ["t", "lat"])
def test_a_covariate_with_one_mean_in_every_area_is_still_refused(other):
    survey, census = with_covariates(COUNTRY.survey), with_covariates(COUNTRY.census)
    census["school"] += 1 - census.groupby("area")["school"].transform("mean")
    job = COUNTRY.job(survey=survey, census=census, formula=f"income ~ {other} + school")
    with pytest.raises(sae.InputError, match="'school' is a combination of 'Intercept'"):
        sae.estimate(**job, method="fay-herriot", threads=0, bootstrap=0)


def test_direct_estimates_of_round_incomes_ignore_the_currency_and_order():
    survey = COUNTRY.survey.assign(income=COUNTRY.survey["income"].round(-1) // 10 * 3 + 3)
    survey = pd.concat([survey, survey[:4].assign(area="equal", income=7)]).assign(
        psu=lambda rows: rows["id"] % 3
    )
    keys = {"poverty_line": ["100% median", f"{600 / survey['income'].median():.14f}% median"]}
    keys |= {"indicators": ["mean", "median", "fgt0", "fgt(0.5)", "gini", "theil", "sen"]}
    keys |= {"bootstrap": 10, "household_size": "size", "strata": "area", "cluster": "psu"}
    expected = direct(survey, **keys)
    for unit in (1e-6, 0.07, 1e9):
        result = direct(survey.assign(income=survey["income"] * unit)[::-1], **keys)
        assert_allclose(in_units(result.table, unit), expected.table[FIGURES], rtol=1e-5, atol=1e-7)
        for name in ("mean", "gini"):
            assert_frame_equal(
                *(each.ranks(name).drop(columns="estimate") for each in (result, expected))
            )


@pytest.mark.usefixtures("no_figures")
def test_rates_equal_but_for_rounding_share_a_rank_and_a_colour(tmp_path):
    poor = np.array([3] * 12 + [1, 2, 4, 5, 6])
    area = np.repeat(np.arange(poor.size), 10)
    income = np.where(np.arange(area.size) % 10 < poor[area], 1, 3)
    weight = np.random.default_rng(0).uniform(1, 900, poor.size)[area]
    survey = pd.DataFrame({"area": area, "income": income, "w": weight})
    result = direct(survey, survey_weight="w", indicators="fgt0", poverty_line=2, bootstrap=5)
    rates = result.table["estimate"]
    assert rates[:12].min() < 0.3 <= rates[:12].max()
    assert result.ranks("fgt0")["rank"].tolist() == [1, 2, 3, *[4] * 12, 16, 17]
    order = [16, 15, 14, *range(12), 13, 12]
    assert row_names(result.plot_ranking()) == list(map(str, order))
    result.save(tmp_path)
    (view,) = page_data((tmp_path / "report.html").read_text("utf-8"))["views"]
    assert (view["order"], set(view["rank"][:12])) == (order, {4})
    assert {view["labels"][shade] for shade in view["shade"][:12]} == {"30 to 40%"}


def test_single_precision_parts_no_colours_and_near_neighbours_form_no_chain():
    rates = [0.1, 0.2999999, 0.3000001, 0.6, 0, 1e-17]
    classes = shading_of(rates, "fgt0").classes(rates)
    assert (classes[1], classes[4]) == (classes[2], classes[5])
    dense = np.linspace(1, 1.001, 5000)
    assert_allclose(tied(dense), dense, rtol=1.1e-6)


def test_indices_that_exist_at_zero_welfare_are_given():
    y = np.array([0.0, 100, 200, 300, 900])
    r, given = y / y.mean(), ["ge(2)", "ge(0.5)", "theil", "atkinson(0.5)"]
    expected = [r.var() / 2, 4 * (1 - np.mean(r**0.5)), r[1:] @ np.log(r[1:]) / 5]
    expected.append(1 - np.mean(r**0.5) ** 2)
    lacking = ["mld", "ge(-1)", "atkinson(1)", "atkinson(2)", "watts"]
    survey = pd.DataFrame({"area": "a", "income": y})
    result = direct(survey, indicators=given + lacking, poverty_line=150, bootstrap=20)
    assert_allclose(result.table["estimate"], expected + [np.nan] * 5)
    assert result.table["mse"][:4].gt(0).all()
    (warning,) = result.warnings
    assert f"of {', '.join(map(repr, lacking))} does not exist" in warning
    assert "all welfare to be positive" in warning


def test_of_those_only_half_the_squared_cv_exists_below_zero():
    y = np.array([-50.0, 100, 200, 300, 900])
    survey = pd.DataFrame({"area": np.repeat(["a", "b"], 5), "income": [*y, *-y]})
    result = direct(survey, indicators=["ge(2)", "theil"])
    assert_allclose(result.table["estimate"], [y.var() / y.mean() ** 2 / 2, *[np.nan] * 3])
    theil, squared = sorted(result.warnings, reverse=True)
    assert "none that is negative" in theil
    assert "1 domain ('b'), and is left empty: total welfare is not positive" in squared
