"""Direct intervals, grades and ranks follow the design, and dropped rows stay in it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import sae_dist as sae
from pipelines.studies import intervals as study
from tests.support.countries import make_country
from tests.support.drawn import caption, intervals

pytestmark = pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")
DESIGN = {"strata": "area", "cluster": "psu"}
COUNTRY = make_country((120,) * 15, surveyed=40)
SURVEY = COUNTRY.survey.sort_values("area", ignore_index=True).assign(
    psu=np.arange(400) // 10, w=np.random.default_rng(0).uniform(2, 4, 400), fpc=12
)
# Three areas lose some of their four clusters, and others a few rows.
GAPS = SURVEY["psu"].isin([0, 1, 4, 6, 8]) | (SURVEY.index % 23 == 0)


def direct(survey, **keys):
    job = {"formula": "income ~ 1", "area": "area", "method": "direct", "bootstrap": 0}
    return sae.estimate(survey=survey, **job | {"poverty_line": 14, "threads": 0} | keys)


def clustered(clusters, spread=1.0):
    """An area for each number of clusters, with five rows in each."""
    area = np.repeat(np.repeat(np.arange(len(clusters)), clusters), 5)
    income = 100 + np.random.default_rng(0).normal(0, spread, area.size)
    return pd.DataFrame({"area": area, "psu": np.arange(area.size) // 5, "income": income})


@pytest.mark.parametrize("fpc", [0, 1])
def test_intervals_agree_with_r(shared, fpc):
    schools = pd.read_csv(shared / "data/api/apiclus1.csv")
    schools["short_of_target"] = (schools["sch.wide"] != "Yes") * 1.0
    keys = {"area": "cname", "levels": ["stype", "national"], "survey_weight": "pw"}
    keys |= {"cluster": "dnum", "fpc": "fpc" if fpc else None, "poverty_line": 0.5}
    reference = pd.read_csv(shared / "reference/api_intervals.csv").replace({"all": "national"})
    for column, indicator, method in ("api00", "mean", "t"), ("short_of_target", "fgt0", "beta"):
        result = direct(schools, formula=f"{column} ~ 1", indicators=indicator, **keys)
        theirs = reference[(reference["fpc"] == fpc) & (reference["method"] == method)]
        ours, ends = result.table.set_index("domain").loc[theirs["area"]], ["lower", "upper"]
        assert_allclose(ours[["estimate", *ends]], theirs[["estimate", *ends]], rtol=1e-6)
        freedom = result.run["methods"]["direct"]["degrees_of_freedom"]
        found = [freedom[row.by].get(row.area, 0) for row in theirs.itertuples()]
        assert found == theirs["df"].tolist()


@pytest.mark.parametrize(
    ("keys", "area", "nation"),
    [
        (DESIGN, 3, 30),
        ({"cluster": "psu"}, 3, 39),
        ({"direct_variance": "srs"}, 39, 390),
        ({"direct_variance": "poisson"}, 39, 399),
    ],
)
def test_every_variance_method_has_its_degrees_of_freedom(keys, area, nation):
    keys = keys | {"indicators": ["mean", "median"], "bootstrap": 10, "survey_weight": "w"}
    table = direct(SURVEY, levels="national", **keys).table
    reach = (
        stats.t.ppf(0.975, np.where(table["level"] == "area", area, nation)) * table["mse"] ** 0.5
    )
    assert_allclose(table["upper"] - table["estimate"], reach)


def test_clusters_with_no_weight_or_no_chance_give_no_freedom():
    survey = clustered([5, 9]).assign(
        w=lambda rows: (rows["psu"] > 1) * 1, share=[0.1] * 25 + [1] * 45
    )
    result = direct(survey, survey_weight="w", fpc="share", levels="national", **DESIGN)
    freedom = result.run["methods"]["direct"]["degrees_of_freedom"]
    assert freedom == {"area": {"0": 2}, "national": {"national": 2}}
    complete = result.table.query("domain == '1'")
    assert_allclose(complete[["lower", "upper"]].T, [complete["estimate"]] * 2)


def test_shares_of_0_and_1_have_the_exact_binomial_interval():
    survey = pd.DataFrame(
        {"area": np.repeat([0, 1, 2], [20, 20, 1]), "income": [50] * 20 + [5] * 21}
    )
    result = direct(survey, indicators="fgt0", bootstrap=50)
    expected = [stats.binomtest(poor, 20).proportion_ci() for poor in (0, 20)]
    assert_allclose(result.table[["lower", "upper"]], [*expected, (np.nan, np.nan)])
    assert result.table["mse"].isna().all()
    assert 0.7 < result.difference(1, 0, "fgt0")["lower"] < 0.9


def test_few_clusters_lower_the_grade_also_in_a_saved_result(tmp_path):
    result = direct(clustered([2, 8, 9]), indicators="mean", bootstrap=50, **DESIGN)
    assert (result.table["cv"] < 0.005).all()
    assert result.summary()["reliability"].tolist() == ["use with caution"] * 2 + ["reliable"]
    result.save(tmp_path, report=False)
    assert_frame_equal(sae.load(tmp_path).summary(), result.summary())
    assert_frame_equal(sae.load(tmp_path).ranks("mean"), result.ranks("mean"))
    pair = pd.DataFrame({"area": 0, "income": [90.0, 110]})  # a CV of 10%, and t is 12.7
    assert direct(pair, indicators="mean").summary()["reliability"].item() == "unreliable"


def test_a_difference_from_a_full_count_has_the_estimates_own_interval():
    survey = clustered([4, 3]).assign(share=[0.01] * 20 + [1] * 15)
    result = direct(survey, indicators="mean", bootstrap=1000, fpc="share", **DESIGN)
    (own, other), found = result.table.itertuples(), result.difference(0, 1, "mean")
    assert found["se"] == pytest.approx(own.mse**0.5)
    ends = np.array([own.lower, own.upper]) - own.estimate
    assert_allclose(found[["lower", "upper"]] - (own.estimate - other.estimate), ends, rtol=0.02)


def test_domains_that_share_clusters_keep_their_dependence():
    survey = clustered([30]).assign(sex=np.arange(150) % 2)
    survey["income"] += np.random.default_rng(1).normal(0, 20, 30)[survey["psu"]]
    result = direct(survey, indicators="mean", levels="sex", bootstrap=200, **DESIGN)
    found, own = result.difference(0, 1, "mean", level="sex"), result.wide("sex").iloc[0]
    assert found["upper"] - found["lower"] < 0.6 * (own["mean_upper"] - own["mean_lower"])


def test_intervals_from_two_clusters_hold_the_truth():
    trials = pd.DataFrame(study.trial(0, number, 2) for number in range(8))
    ours = trials.drop(columns=["logit", "logit, extreme"])
    assert (ours.mean() >= 0.95 - 4 * ours.sem()).all()
    assert (ours.mean() > 0.85).all()
    assert trials["logit, extreme"].mean() < 0.75


def test_the_checks_of_a_model_have_the_direct_methods_intervals(tmp_path):
    survey = SURVEY.assign(income=SURVEY["income"].mask(GAPS))
    job = COUNTRY.job(survey=survey, levels=["region"], missing="drop", survey_weight="w", **DESIGN)
    job |= {"indicators": ["mean", "fgt0"], "bootstrap": 0, "threads": 0}
    sae.estimate(**job).save(tmp_path, report=False)
    expected = sae.estimate(**job, method="direct").wide("region")
    for name in job["indicators"]:
        figure = sae.load(tmp_path).plot_sums(name)
        ends = expected[[f"{name}_lower", f"{name}_upper"]]
        assert_allclose(intervals(figure)[-3:, :, 0], ends, rtol=1e-3)
    assert "In 1 domain the survey has under 8 degrees of freedom" in caption(figure)


@pytest.mark.parametrize("fpc", [None, "fpc"])
@pytest.mark.parametrize("cluster", [None, "psu"])
def test_dropped_rows_count_as_zeros_in_the_variance(cluster, fpc):
    survey = SURVEY.assign(income=SURVEY["income"].mask(GAPS), fpc=60)
    keys = {"strata": "area", "cluster": cluster, "fpc": fpc, "survey_weight": "w"}
    table = direct(survey, missing="drop", indicators="mean", levels="national", **keys).table
    weight = survey["w"].mask(GAPS, 0) / survey["w"][~GAPS].sum()
    income = survey["income"].fillna(0)
    terms = weight * (income - weight @ income)
    totals = terms.groupby([survey["area"], survey[cluster or "id"]]).sum().groupby("area")
    unsampled = 1 - totals.size() / 60 if fpc else 1
    assert table["mse"].iloc[-1] == pytest.approx((unsampled * totals.size() * totals.var()).sum())


@pytest.mark.parametrize(
    "keys",
    [
        {"method": "direct", "indicators": ["mean", "gini"], **DESIGN},
        {"method": "fay-herriot", "formula": "income ~ urban", "fpc": "fpc", **DESIGN},
        {"method": "direct", "direct_variance": "srs", "bootstrap": 0},
    ],
)
def test_a_dropped_row_is_as_one_with_no_weight(keys):
    job = COUNTRY.job(survey_weight="w", missing="drop", threads=0, bootstrap=10) | keys
    dropped = sae.estimate(**job | {"survey": SURVEY.assign(w=SURVEY["w"].mask(GAPS))})
    weightless = sae.estimate(**job | {"survey": SURVEY.assign(w=SURVEY["w"].mask(GAPS, 0))})
    columns = ["estimate", "mse", "lower", "upper"]
    assert_allclose(dropped.table[columns], weightless.table[columns], rtol=1e-6)


def test_rows_with_no_place_in_the_design_and_emptied_strata_change_nothing():
    strays = [SURVEY[:9].assign(psu=None), SURVEY[:9].assign(area="a0005", income=np.nan)]
    keys = {"missing": "drop", "fpc": "fpc", "levels": "national", **DESIGN}
    survey = pd.concat([SURVEY, *strays]).astype({"psu": float})
    assert_frame_equal(direct(survey, **keys).table, direct(SURVEY, **keys).table)


def test_a_cluster_whose_partners_were_dropped_is_not_lonely():
    survey = SURVEY.assign(income=SURVEY["income"].mask(SURVEY["psu"] < 3))
    result = direct(survey, missing="drop", **DESIGN)
    assert not any("single cluster" in text for text in result.warnings)


def test_the_bootstrap_of_an_adjusted_predictor_draws_dropped_clusters_too():
    survey = SURVEY.assign(psu=SURVEY["psu"] // 2, fpc=2)
    job = COUNTRY.job(method="percentile-adjusted", indicators="mean", bootstrap=8, **DESIGN)
    job |= {"missing": "drop", "threads": 0}
    gaps = survey.assign(income=survey["income"].mask(survey["psu"] == 0))
    # Both of each stratum's clusters were drawn, so nothing is left to chance.
    assert (sae.estimate(**job | {"survey": gaps, "fpc": "fpc"}).table["mse"] < 1e-6).all()
    assert (sae.estimate(**job | {"survey": gaps}).table["mse"] > 1e-3).all()


@pytest.mark.parametrize("strata", [2, 40])
def test_one_cluster_in_each_stratum_gives_the_interval_of_a_plain_sample(strata):
    income = np.random.default_rng(0).normal(100, 10, 2 * strata)
    survey = pd.DataFrame({"income": income, "area": [0, 1] * strata})
    table = direct(survey.assign(pair=survey.index // 2), strata="pair", indicators="mean").table
    reach = stats.t.ppf(0.975, strata - 1) * table["mse"] ** 0.5
    assert_allclose(table["upper"] - table["estimate"], reach)


def test_the_direct_mean_of_a_yes_no_outcome_has_the_head_counts_interval():
    survey = SURVEY.assign(poor=(SURVEY["income"] < SURVEY["income"].quantile(0.05)) * 1)
    keys = {"survey_weight": "w", "poverty_line": SURVEY["income"].quantile(0.05), **DESIGN}
    share = direct(survey, formula="poor ~ 1", indicators="mean", **keys).table
    columns = ["estimate", "lower", "upper"]
    assert_allclose(share[columns], direct(survey, indicators="fgt0", **keys).table[columns])
    assert (share["estimate"] == 0).any()
    assert (share["upper"] > 0).all()


@pytest.mark.parametrize("method", ["census-eb", "fay-herriot"])
@pytest.mark.parametrize("rare", [0, 1])
def test_a_models_interval_of_a_yes_no_outcome_stays_within_0_and_1(method, rare):
    is_low = SURVEY["income"] < SURVEY["income"].quantile(0.05)
    job = {"survey": SURVEY.assign(yes=(is_low == rare) * 1), "formula": "yes ~ urban"}
    job |= {"method": method, "indicators": "mean", "bootstrap": 10, "threads": 0}
    job |= {"transform": "none"} if method == "census-eb" else {}
    table = sae.estimate(**COUNTRY.job(**job)).table
    estimate, reach = table["estimate"], stats.norm.ppf(0.975) * table["mse"] ** 0.5
    assert ((estimate - reach < 0) | (estimate + reach > 1)).any()
    assert_allclose(table["lower"], np.maximum(estimate - reach, np.minimum(estimate, 0)))
    assert_allclose(table["upper"], np.minimum(estimate + reach, np.maximum(estimate, 1)))
