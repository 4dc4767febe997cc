"""Point estimates, against closed forms and against the definitions on the very same draws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sae_dist as sae
from tests import oracle
from tests.support.countries import LINE, make_country

LINEAR = ["mean", "fgt0", "fgt1", "fgt2"]
ADDITIVE = [
    *LINEAR,
    "fgt(1.5)",
    "watts",
    "theil",
    "mld",
    "ge(2)",
    "ge(-1)",
    "atkinson(0.5)",
    "atkinson(1)",
    "atkinson(2)",
]
RANKED = ["gini", "qsr", "median", "q10", "q97.5", "rmpg", "sen"]
LEVELS = ["region", "area:sex", "sex", "national"]
COUNTRY = make_country([30, 200, 45, 1500, 3, 90, 700, 21, 260], surveyed=25)


def estimate(country=COUNTRY, **keys):
    return sae.estimate(**country.job(**{"bootstrap": 0, "household_size": "size"} | keys))


def column(result, name="estimate"):
    return result.table.set_index(["level", "domain", "indicator"])[name]


def law(country, log=True, shift=0):
    """Each household's mean and variance on the model's scale, given the survey."""
    y = country.survey["income"] + shift
    model = oracle.fit(
        oracle.design(country.survey), np.log(y) if log else y, country.survey["area"]
    )
    effect, variance = oracle.effect_law(model, country.people["area"])
    return oracle.design(country.people) @ model["beta"] + effect, variance + model["sigma2_e"]


def assert_averages(result, name, terms, people, rtol):
    found, size = column(result).to_dict(), people["size"].to_numpy()
    for key, rows in oracle.domain_rows(people, ["area", *LEVELS]).items():
        expected = np.average(np.asarray(terms)[rows], weights=size[rows])
        assert found[*key, name] == pytest.approx(expected, rel=rtol), (key, name)


@pytest.mark.filterwarnings("ignore:The poverty line .* is far from")
@pytest.mark.parametrize("line", [1.5, LINE, 200])
@pytest.mark.parametrize(("transform", "shift"), [("log", 0), ("log", 300), ("none", 0)])
@pytest.mark.parametrize("skewed", [False, True])
def test_integration_equals_the_closed_forms(line, transform, shift, skewed):
    country = make_country([30, 200, 45, 3000, 3, 90], surveyed=25, skewed=skewed, sigma_u=0.4)
    names = LINEAR + ["watts"] * (transform == "log" and not shift)
    result = estimate(
        country,
        indicators=names,
        poverty_line=line,
        transform=transform,
        shift=shift,
        levels=LEVELS,
    )
    mean, variance = law(country, transform == "log", shift)
    assert (result.table["mc_se"] == 0).all()
    for name in names:
        terms = oracle.expected_term(name, mean, variance, line, shift, transform == "log")
        assert_averages(result, name, terms, country.people, rtol=1e-4)


def test_fractional_gaps_and_a_floored_watts_equal_adaptive_quadrature():
    country = make_country([8] * 6, surveyed=8, sigma_u=0.5)
    floor = 0.9 * country.survey["income"].min()
    result = estimate(
        country,
        indicators=["fgt(0.5)", "fgt(3)", "watts"],
        shift=10,
        bottom_code=floor,
        levels=LEVELS,
    )
    terms = {
        "fgt(0.5)": lambda welfare: np.abs(1 - welfare / LINE) ** 0.5,
        "fgt(3)": lambda welfare: (1 - welfare / LINE) ** 3,
        "watts": lambda welfare: np.log(LINE / max(welfare, floor)),
    }
    mean, variance = law(country, shift=10)
    for name, term in terms.items():
        expected, _ = integrate.quad_vec(
            lambda y, term=term: term(np.exp(y) - 10) * stats.norm.pdf(y, mean, np.sqrt(variance)),
            -3,
            np.log(LINE + 10),
            points=[np.log(floor + 10)],
        )
        assert_averages(result, name, expected, country.people, rtol=1e-4)


def test_eb_keeps_the_surveyed_households_welfare():
    result = estimate(method="eb", unit_id="id", levels=LEVELS)
    people = COUNTRY.people
    surveyed = people["id"].isin(COUNTRY.survey["id"])
    gap = np.maximum(1 - people["income"] / LINE, 0)
    seen = {"mean": people["income"], "fgt0": gap > 0, "fgt1": gap, "fgt2": gap**2}
    for name in LINEAR:
        terms = np.where(surveyed, seen[name], oracle.expected_term(name, *law(COUNTRY), LINE))
        assert_averages(result, name, terms, people, rtol=1e-5)


def twin(name):
    def function(welfare, weights):
        return oracle.indicator(name, welfare, weights, LINE)

    function.__name__ = f"own {name}"
    return function


def beside_twins(country, names, tmp_path, partition_rows, **keys):
    """Our indicators, and the oracle's run as the user's functions: they see the same draws."""
    census = sae.ingest(
        country.census, tmp_path / "store", area="area", partition_rows=partition_rows
    )
    result = estimate(
        country,
        census=census,
        indicators=names + list(map(twin, names)),
        plain_monte_carlo=True,
        **keys,
    )
    wide = column(result).unstack("indicator")
    return wide[names], wide[[f"own {name}" for name in names]].set_axis(names, axis=1)


@pytest.mark.parametrize("keys", [{}, {"method": "eb", "unit_id": "id"}])
@pytest.mark.filterwarnings("ignore:'(own )?rmpg' does not exist")
def test_every_indicator_equals_its_definition(tmp_path, keys):
    country = make_country([30, 200, 45, 900, 3, 90, 500, 21, 200], surveyed=25)
    ours, theirs = beside_twins(
        country, ADDITIVE + RANKED, tmp_path, 250, levels=LEVELS, draws=10, **keys
    )
    assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("sigma_e", "skewed"), [(0.15, False), (0.5, False), (1.5, True)])
@pytest.mark.filterwarnings("ignore:Some census rows are predicted")
def test_histograms_are_near_an_exact_sort(tmp_path, sigma_e, skewed):
    country = make_country(
        [2100, 30_000, 9000, 2500, 5000, 2200], sigma_e=sigma_e, skewed=skewed, surveyed=100
    )
    names = RANKED if sigma_e > 0.2 else RANKED[:5]  # else hardly anyone is poor
    ours, theirs = beside_twins(
        country, names, tmp_path, 7000, levels=["sex", "national"], draws=100
    )
    assert_allclose(ours["gini"], theirs["gini"], atol=1e-5)
    assert_allclose(ours["qsr"], theirs["qsr"], rtol=1e-4)
    assert_allclose(ours, theirs, rtol=2e-3)


@pytest.mark.slow
def test_simulation_equals_the_textbook_loop():
    people, names, draws = COUNTRY.people, ["fgt1", "gini", "median", "theil"], 1000
    levels = ["area", "region", "national"]
    model = oracle.fit(
        oracle.design(COUNTRY.survey), np.log(COUNTRY.survey["income"]), COUNTRY.survey["area"]
    )
    areas, area = np.unique(people["area"], return_inverse=True)
    effect, variance = oracle.effect_law(model, areas)
    rng, domains = np.random.default_rng(0), oracle.domain_rows(people, levels)
    mean, size = oracle.design(people) @ model["beta"], people["size"].to_numpy(float)
    values = []
    for _ in range(draws):
        y = rng.normal(mean + rng.normal(effect, np.sqrt(variance))[area], model["sigma2_e"] ** 0.5)
        values.append(oracle.measure(names, np.exp(y), size, LINE, domains))
    rows = [(*key, name) for key in domains for name in names]
    for plain in (False, True):
        result = estimate(indicators=names, levels=levels[1:], draws=draws, plain_monte_carlo=plain)
        noise = np.hypot(column(result, "mc_se")[rows], np.std(values, 0).ravel() / draws**0.5)
        z = (column(result)[rows] - np.mean(values, 0).ravel()) / noise
        assert z.abs().max() < 4.5
        assert 0.6 < z.std() < 1.4


@pytest.mark.parametrize("plain", [False, True])
def test_mc_se_is_the_spread_between_seeds(plain):
    country = make_country([60] * 150, surveyed=6)
    first, second = (
        estimate(
            country, indicators=["gini", "median", "q90"], plain_monte_carlo=plain, seed=seed
        ).table
        for seed in (1, 2)
    )
    z = (first["estimate"] - second["estimate"]) / np.hypot(first["mc_se"], second["mc_se"])
    assert 0.88 < z.std() < 1.2  # a t law, as the errors are estimated from batches


def test_stratifying_cuts_the_monte_carlo_error_of_large_areas():
    country = make_country([5000] * 6)
    fast, plain = (
        estimate(country, indicators=["median"], plain_monte_carlo=p).table for p in (False, True)
    )
    assert fast["mc_se"].mean() < plain["mc_se"].mean() / 2


def test_several_lines_in_one_run_equal_separate_runs():
    def with_line(frame):
        return frame.assign(local=frame["region"].map({"north": 12.3, "south": 16, "west": 20}))

    keys = {
        "census": with_line(COUNTRY.census),
        "indicators": ["mean", "fgt1", "sen"],
        "levels": ["region", "national"],
    }
    survey = COUNTRY.survey.assign(w=np.arange(len(COUNTRY.survey)) % 5 + 1)
    table = estimate(
        **keys, survey=survey, survey_weight="w", poverty_line=[12.3, "60% median", "local"]
    ).table
    relative = 0.6 * np.median(np.repeat(survey["income"], survey["w"] * survey["size"]))
    north = table[table["domain"] == "north"].set_index(["indicator", "line"], drop=False)
    assert_allclose(north.loc["fgt1", "poverty_line"], [12.3, relative, 12.3])
    assert table.query("domain == 'national' and line == 'local'")["poverty_line"].isna().all()
    assert len(table.query("indicator == 'mean'")) == table["domain"].nunique()
    for line, value, domain in [
        ("60% median", relative, "national"),
        ("local", 12.3, "north"),
        ("local", 20, "west"),
    ]:
        alone = (
            estimate(**keys, poverty_line=value)
            .table.query(f"domain == {domain!r}")
            .dropna(subset="line")
        )
        assert_allclose(
            table.query(f"domain == {domain!r} and line == {line!r}")["estimate"],
            alone["estimate"],
            rtol=1e-6,
        )


def test_a_line_for_each_household():
    lines = np.random.default_rng(0).uniform(10, 20, len(COUNTRY.people))
    result = estimate(
        census=COUNTRY.census.assign(own=lines), poverty_line="own", levels=LEVELS, bootstrap=5
    )
    assert_averages(
        result, "fgt1", oracle.expected_term("fgt1", *law(COUNTRY), lines), COUNTRY.people, 1e-5
    )


def test_crossed_areas_equal_one_column_that_joins_them():
    def joined(frame):
        return frame.assign(both=frame["area"] + ":" + frame["sex"])

    crossed = estimate(area=["area", "sex"], levels=["area"])
    single = estimate(
        survey=joined(COUNTRY.survey), census=joined(COUNTRY.census), area="both", levels=["area"]
    )
    assert list(crossed.table["level"].unique()) == ["area:sex", "area"]
    pd.testing.assert_frame_equal(
        crossed.table.drop(columns="level"), single.table.drop(columns="level")
    )


@pytest.mark.parametrize("keys", [{}, {"method": "eb", "unit_id": "id"}])
def test_domains_count_their_own_rows(keys):
    table = estimate(levels=LEVELS, indicators=["mean"], **keys).table.set_index(
        ["level", "domain"]
    )
    in_survey = oracle.domain_rows(COUNTRY.survey, ["area", *LEVELS])
    in_census = oracle.domain_rows(COUNTRY.people, ["area", *LEVELS])
    assert table["n_census"].to_dict() == {key: len(rows) for key, rows in in_census.items()}
    assert table["n_survey"].to_dict() == {key: len(in_survey.get(key, [])) for key in in_census}


@pytest.mark.filterwarnings("ignore:The variance of the area effects", "ignore:'gini' does not")
def test_results_scale_with_the_currency():
    keys = {
        "indicators": ["mean", "fgt2", "median", "gini", "theil"],
        "bootstrap": 20,
        "levels": ["national"],
    }
    for transform in ("log", "none"):
        keys |= {
            "transform": transform,
            "indicators": keys["indicators"][: 5 - (transform == "none")],
        }
        base = estimate(**keys).table
        scaled = estimate(
            **keys, survey=COUNTRY.survey.eval("income = income / 1000"), poverty_line=LINE / 1000
        ).table
        factor = np.where(base["indicator"].isin(["mean", "median"]), 1000, 1)
        assert_allclose(scaled["estimate"] * factor, base["estimate"], rtol=1e-4)
        assert_allclose(scaled["mse"] * factor**2, base["mse"], rtol=1e-3)


def test_sizes_of_one_are_no_sizes():
    keys = {"indicators": ["mean", "median", "q10", "qsr"], "bootstrap": 10}
    ones = estimate(**keys, census=COUNTRY.census.assign(size=1))
    pd.testing.assert_frame_equal(
        ones.table, estimate(**keys, household_size=None).table, check_exact=True
    )


def test_an_area_with_one_weighted_household_works():
    survey = COUNTRY.survey[
        (COUNTRY.survey["area"] != "a001") | ~COUNTRY.survey["area"].duplicated()
    ]
    result = estimate(
        survey=survey.assign(w=2.5), survey_weight="w", poverty_line="60% median", bootstrap=10
    )
    rows = result.table.query("domain == 'a001'")
    assert (rows["n_survey"] == 1).all()
    assert (rows[["estimate", "mse"]] > 0).all(axis=None)


@pytest.mark.filterwarnings("ignore:The variance of the area effects")
def test_indicators_of_logs_are_empty_unless_welfare_is_kept_positive():
    keys = {"indicators": ["mean", "watts", "theil"], "transform": "none", "levels": ["national"]}
    with pytest.warns(sae.InputWarning, match=r"needs positive welfare.*`bottom_code`"):
        found = column(estimate(**keys))["national", "national"]
    assert found.isna().to_dict() == {"mean": False, "watts": True, "theil": True}
    floored = column(estimate(**keys, bottom_code=0.5))
    assert floored.notna().all()
    assert floored["national", "national", "mean"] == found["mean"]


def test_the_median_gap_is_averaged_where_anyone_is_poor():
    with pytest.warns(sae.InputWarning, match="'rmpg' does not exist where nobody is poor"):
        result = estimate(indicators=["rmpg"], poverty_line=8, bootstrap=30)
    shares = {
        row["domain"]: row["share"]
        for row in result.run["methods"]["census-eb"]["defined_in_share_of_draws"]
    }
    assert 0 < shares["a004"] < 1
    assert "a003" not in shares
    assert result.table["estimate"].between(0, 1).all()


def test_a_failing_function_is_named():
    def broken(welfare):
        return welfare

    with pytest.raises(sae.InputError, match=r"'broken' failed.*welfare and weights"):
        estimate(indicators=[broken])


@pytest.mark.parametrize("skewed", [False, True])
def test_distributions_from_cells_equal_plain_monte_carlo(skewed):
    country = make_country([900, 2500] * 3, surveyed=150, skewed=skewed, sigma_u=0.1)
    keys = {"indicators": ["gini", "qsr", "q5", "median", "q95"], "levels": ["sex", "national"]}
    fast = estimate(country, **keys, draws=1000)
    (path, *_) = fast.run["methods"]["census-eb"]["paths"]["estimate"]
    assert (path["path"], path["domains"] >= 6) == ("distributions from cells", True)
    ours, plain = fast.table, estimate(country, **keys, draws=4000, plain_monte_carlo=True).table
    z = (ours["estimate"] - plain["estimate"]) / np.hypot(ours["mc_se"], plain["mc_se"])
    assert z.abs().max() < 4
    assert abs(z.mean()) < 1
