"""Direct estimates against R, a plain oracle, and repeated sampling from one population."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import sae_dist as sae
from sae_dist.cli.main import commands
from sae_dist.indicators.definitions import parse_indicator
from sae_dist.indicators.lines import Line
from sae_dist.indicators.measures import measures_of
from sae_dist.indicators.sample import Members, Sample
from sae_dist.models.sampling.design import Clusters, PoissonSample
from tests import oracle
from tests.support.countries import LINE, make_country

pytestmark = pytest.mark.filterwarnings("ignore:The direct variance")

COUNTRY = make_country(surveyed=40)
SURVEY = COUNTRY.survey.assign(weight=np.random.default_rng(1).uniform(2, 9, len(COUNTRY.survey)))
EVERY = ["mean", "median", "q10", "fgt0", "fgt1", "fgt2", "fgt(1.5)", "gini", "qsr", "rmpg", "sen"]
EVERY += ["watts", "theil", "mld", "ge(2)", "atkinson(0.5)", "atkinson(1)"]


def direct(**keys):
    job = {"survey": SURVEY, "formula": "income ~ 1", "area": "area", "survey_weight": "weight"}
    return sae.estimate(**job | {"method": "direct", "poverty_line": LINE, "bootstrap": 0} | keys)


@pytest.mark.parametrize(
    ("name", "design"), [("apistrat", {"strata": "stype"}), ("apiclus1", {"cluster": "dnum"})]
)
@pytest.mark.parametrize(("fpc", "column"), [("fpc", "se"), (None, "se_no_fpc")])
def test_strata_and_clusters_agree_with_r(shared, name, design, fpc, column):
    table = direct(
        survey=shared / f"data/api/{name}.csv",
        formula="api00 ~ 1",
        area="cname",
        levels=["stype", "national"],
        survey_weight="pw",
        indicators=["mean", "fgt0"],
        poverty_line=600,
        fpc=fpc,
        **design,
    ).table.set_index(["domain", "indicator"])
    theirs = pd.read_csv(shared / "reference/api_direct.csv").query("sample == @name")
    theirs = theirs.replace({"all": "national", "mean_api00": "mean", "mean_below600": "fgt0"})
    ours = table.loc[list(zip(theirs["area"], theirs["indicator"], strict=True))]
    assert_allclose(ours["estimate"], theirs["estimate"], rtol=1e-6)
    assert_allclose(ours["mse"] ** 0.5, theirs[column].where(theirs[column] > 1e-9), rtol=1e-6)
    assert ours["n_survey"].tolist() == theirs["n"].tolist()


def test_horvitz_thompson_agrees_with_r(shared):
    ours = direct(
        survey=shared / "data/spain/incomedata.csv.gz",
        census=pd.read_csv(shared / "data/spain/sizeprov.csv"),
        census_count="Nd",
        area="prov",
        indicators="fgt0",
        poverty_line=6477.486,
        direct_estimator="horvitz-thompson",
        direct_variance="poisson",
    ).table
    theirs = pd.read_csv(shared / "reference/spain_direct.csv")
    columns = ["estimate", "mse", "n_survey", "n_census"]
    assert_allclose(ours[columns].astype(float), theirs[["estimate", "mse", "n", "N"]], rtol=1e-6)


def test_austria_agrees_with_r(shared):
    names = {"Mean": "mean", "Head_Count": "fgt0", "Poverty_Gap": "fgt1", "Gini": "gini"}
    large = {"Median": "median", "QSR": "qsr", "RMPG": "rmpg"}
    table = direct(
        survey=shared / "data/austria/eusilcA_smp.csv",
        formula="eqIncome ~ 1",
        area="state",
        levels="national",
        indicators=[*names.values(), *large.values()],
        poverty_line=10885.33,
    ).table.set_index(["domain", "indicator"])
    theirs = pd.read_csv(shared / "reference/austria_direct.csv").replace({"all": "national"})
    for row in theirs.itertuples():
        if row.indicator in names:
            ours = table.loc[row.state, names[row.indicator]]
            assert_allclose([ours["estimate"], ours["mse"] ** 0.5], [row.estimate, row.se], 1e-6)
        elif row.indicator in large and row.state == "national":
            assert_allclose(table["estimate"][row.state, large[row.indicator]], row.estimate, 0.01)


def test_every_indicator_line_and_level_agrees_with_the_oracle():
    def top(welfare, weights):
        return welfare.max() + weights.sum()

    survey = SURVEY.assign(z=np.where(SURVEY["sex"] == "f", 22, 25))
    levels = ["sex", "region:sex", "national"]
    table = direct(
        survey=survey,
        indicators=[*EVERY, top],
        poverty_line=[24, "90% median", "z"],
        household_size="size",
        levels=levels,
    ).table
    welfare, people = survey["income"].to_numpy(), (survey["weight"] * survey["size"]).to_numpy()
    lines = {"24": 24, "90% median": 0.9 * oracle.quantile(welfare, people, 0.5), "z": survey["z"]}
    domains = oracle.domain_rows(survey, ["area", *levels])
    for row in table.itertuples():
        own = domains[row.level, row.domain]
        line = np.broadcast_to(lines.get(row.line, np.nan), welfare.shape)[own]
        if row.indicator == "top":
            expected = top(welfare[own], people[own])
        else:
            expected = oracle.indicator(row.indicator, welfare[own], people[own], line)
        assert row.estimate == pytest.approx(expected, rel=1e-9)
        assert_allclose(row.poverty_line, line[0] if np.ptp(line) == 0 else np.nan)


@pytest.mark.parametrize("seed", range(5))
def test_ties_and_rows_that_a_replicate_leaves_out(seed):
    rng = np.random.default_rng(seed)
    welfare, weights = rng.integers(1, 30, 400) * 1.0, rng.integers(0, 3, 400) * 0.1
    domain, names = rng.integers(-1, 60, 400), ["median", "q20", "gini", "qsr", "rmpg", "sen"]
    measures = measures_of(list(map(parse_indicator, names)), 1)
    members = Members(domain[None], 62)
    sample = Sample(measures, welfare, [Line("12", 12)], np.full((1, 400), 12), members)
    for number, ours in enumerate(sample.evaluate(weights)):
        own = (domain == number) & (weights > 0)
        expected = [
            oracle.indicator(name, welfare[own], weights[own], 12) if own.any() else np.nan
            for name in names
        ]
        assert_allclose(ours, expected, atol=1e-12)


@pytest.mark.parametrize("estimator", ["hajek", "horvitz-thompson"])
def test_simple_random_sampling_has_the_textbook_variance(estimator):
    table = direct(
        survey=SURVEY.assign(weight=150 / 40),
        census=COUNTRY.census,
        indicators="mean",
        direct_estimator=estimator,
        direct_variance="srs",
    ).table.dropna(subset="estimate")
    by_area = SURVEY.groupby("area")["income"]
    assert_allclose(table["estimate"], by_area.mean())
    assert_allclose(table["mse"], (1 - 40 / 150) * by_area.var() / 40)


@pytest.mark.parametrize(
    "design",
    [
        Clusters(np.arange(60) // 2, np.arange(30) % 3, np.array([0.1, 0.7, 1.0])),
        PoissonSample(np.linspace(0.1, 1, 60)),
    ],
)
def test_replicates_give_a_total_the_variance_of_the_formula(design):
    rng = np.random.default_rng(0)
    values, members = rng.lognormal(size=(60, 1)), Members(np.arange(60)[None] % 4 // 3, 2)
    factors = np.array([design.replicate_factors(rng) for _ in range(4000)]).T
    totals = members.sum((values * factors)[members.row])
    assert_allclose(totals.var(axis=1), design.variance(members, values[members.row])[:, 0], 0.1)


@pytest.mark.slow
def test_variances_match_the_error_over_repeated_cluster_samples():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(6000), 3)
    people = pd.DataFrame({"psu": cluster, "area": cluster // 200, "fpc": 200, "weight": 10 / 3})
    people["income"] = np.exp(3 + rng.normal(0, 0.3, 6000)[cluster] + rng.normal(0, 0.3, 18000))
    people["size"] = rng.integers(1, 5, 18000)
    keys = {"strata": "area", "cluster": "psu", "fpc": "fpc", "household_size": "size"}
    keys |= {"indicators": ["mean", "fgt0", "gini", "median", "theil"], "levels": "national"}
    keys |= {"poverty_line": "90% median", "keep_replicates": False}
    truth, tables = direct(survey=people, **keys).table, []
    for seed in range(40):
        drawn = rng.permuted(np.arange(6000).reshape(30, 200), axis=1)[:, :60]
        survey = people[np.isin(cluster, drawn)]
        tables.append(direct(survey=survey, bootstrap=15, seed=seed, **keys).table)
    true_mse = np.mean([(table["estimate"] - truth["estimate"]) ** 2 for table in tables], axis=0)
    ratio = np.mean([table["mse"] for table in tables], axis=0) / true_mse
    by_level = pd.Series(ratio).groupby([truth["level"], truth["indicator"]]).mean()
    # 1,200 errors know the areas' true MSE to 4%, and 40 the country's to 22%.
    assert_allclose(by_level["area"].drop("median"), 1, atol=0.15)
    assert 1 < by_level["area", "median"] < 1.3  # any bootstrap overstates a quantile's variance
    assert by_level["national"].between(0.5, 2).all()
    # Held fixed, a line near the median would make the national head count look far noisier.
    fixed = direct(survey=survey, **keys).table.query("level == 'national' and indicator == 'fgt0'")
    assert fixed["mse"].item() > 3 * true_mse[fixed.index[0]]


def test_a_census_names_the_domains_and_adds_the_unsurveyed():
    census = COUNTRY.census.assign(area=COUNTRY.census["area"].str[1:])
    survey = SURVEY.assign(area=SURVEY["area"].str[1:].astype(int))
    keys = {"indicators": "mean", "levels": ["region", "sex"]}
    alone = direct(survey=survey, **keys)
    table = direct(survey=survey.drop(columns="region"), census=census, **keys).table
    assert table["domain"][:3].tolist() == ["000", "001", "002"]
    assert table["n_census"][:12].eq(150).all()
    assert table["estimate"].isna().tolist() == (table["n_survey"] == 0).tolist()
    assert_allclose(table[["estimate", "mse"]].dropna(), alone.table[["estimate", "mse"]])
    assert alone.wide()["area"].tolist() == [0, 1, 3, 4, 6, 7, 9, 10]


def test_areas_that_the_census_lacks_are_left_out_of_its_levels():
    census = COUNTRY.census.query("area != 'a000'")
    with pytest.warns(sae.InputWarning, match="census lacks 1 area|leave out 40 survey rows"):
        result = direct(census=census, indicators="mean", levels="national")
    rest = SURVEY.query("area != 'a000'")
    assert_allclose(result.wide("national")["mean"], np.average(rest["income"], 0, rest["weight"]))
    assert len(result.warnings) == 2


def test_variances_that_cannot_be_estimated_are_empty_and_named():
    survey = pd.concat([SURVEY, SURVEY[:1].assign(area="lone"), SURVEY[:5].assign(area="rich")])
    survey.loc[survey["area"] == "rich", "income"] += LINE
    with pytest.warns(sae.InputWarning, match="cannot be estimated in 2 domains .'lone', 'rich'"):
        result = direct(survey=survey, indicators=["mean", "fgt0", "gini"], bootstrap=20)
    empty = result.table[result.table["mse"].isna()]
    assert empty["domain"].tolist() == ["lone"] * 3 + ["rich"]
    assert empty["estimate"].notna().all()
    with pytest.warns(sae.InputWarning, match="'rmpg' does not exist in .*'rich'"):
        direct(survey=survey, indicators="rmpg")


def test_a_full_count_has_no_variance():
    keys = {"survey": COUNTRY.people, "census": COUNTRY.census, "survey_weight": None}
    result = direct(**keys, direct_variance="srs", indicators=["mean", "gini"], bootstrap=5)
    assert (result.table["mse"] == 0).all()


def test_a_lone_cluster_is_centred_on_the_whole_survey():
    survey = pd.DataFrame({"income": [1.0, 3, 8], "area": 1, "weight": 1, "h": ["a", "a", "b"]})
    with pytest.warns(sae.InputWarning, match="single cluster in 1 of its strata: 'b'"):
        table = direct(survey=survey, strata="h", indicators="mean").table
    assert table["mse"].item() == pytest.approx(2 * (1 + 1) / 9 + 16 / 9)


def test_row_order_changes_nothing_even_among_equal_rows():
    survey = SURVEY.assign(income=SURVEY["income"].round(-1) + 1, weight=3)
    keys = {"indicators": ["mean", "gini"], "levels": "sex", "strata": "roof", "bootstrap": 10}
    tables = [direct(survey=rows, **keys).table for rows in (survey, survey[::-1])]
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    assert not tables[0].equals(direct(survey=survey, seed=1, **keys).table)


def test_weights_that_miss_the_population_are_noticed():
    with pytest.warns(sae.InputWarning, match="add up to 0.267 times"):
        direct(
            survey=SURVEY.assign(weight=1),
            census=COUNTRY.census,
            direct_estimator="horvitz-thompson",
        )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"direct_estimator": "horvitz-thompson"}, "needs `survey_weight` and a `census`"),
        ({"direct_variance": "poisson", "survey_weight": None}, "needs `survey_weight`"),
        ({"direct_variance": "poisson", "survey": SURVEY.assign(weight=0.5)}, "below 1 in 320"),
        ({"direct_variance": "srs", "survey": SURVEY.assign(weight=0.5)}, "more rows than"),
        ({"direct_variance": "srs", "fpc": "size"}, "Remove `fpc`"),
        ({"fpc": "size", "strata": "sex"}, "varies in 'f', 'm'"),
        ({"fpc": "n", "survey": SURVEY.assign(n=100)}, "too small"),
        ({"levels": "regoin"}, "Did you mean 'region'"),
        (
            {"levels": "sex", "survey": SURVEY.drop(columns="sex"), "census": COUNTRY.census},
            "'sex' cuts across areas",
        ),
        ({"fit": "ml"}, "'direct' would ignore it"),
        ({"indicators": lambda welfare: 0}, "takes welfare and weights"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(sae.InputError, match=message):
        direct(**keys)


def test_the_command_line_needs_no_census(tmp_path):
    SURVEY.to_csv(tmp_path / "survey.csv", index=False)
    job = tmp_path / "job.toml"
    job.write_text(
        'survey = "survey.csv"\nformula = "income ~ 1"\narea = "area"\nmethod = "direct"'
    )
    arguments = ["run", str(job), "--out", str(tmp_path / "out"), "--no-report"]
    run = CliRunner().invoke(commands, arguments)
    assert run.exit_code == 0, run.output
    assert len(sae.load(tmp_path / "out").table) == 8
