"""Every run sets its model beside the direct estimates, and warns of a gap beyond chance."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sae_dist as sae
from sae_dist.job import METHODS
from sae_dist.job.methods.declaration import Method, Traits
from sae_dist.workflow import review
from tests import oracle
from tests.support.countries import LINE, make_country
from tests.support.paths import ROOT
from tests.support.sound_designs import DESIGNS, sound_job

DISAGREE = "The model and the survey disagree"
COUNTRY = make_country((400, 900, 300, 2500, 500, 700) * 2, surveyed=150)
KEYS = {"indicators": ["mean", "fgt0", "gini", "median"], "household_size": "size"}
pytestmark = pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")


def check_of(result):
    return next(iter(result.run["methods"].values()))["direct_check"]


def nation(result):
    gaps = pd.DataFrame(check_of(result)["gaps"])
    return gaps[gaps["level"] == "national"].set_index("indicator")


def gaps_told(result):
    return [text for text in result.warnings if text.startswith(DISAGREE)]


def wrong_job(**keys):
    """A few incomes are tiny, so the log's variance is far too large for all the others."""
    survey = COUNTRY.survey.copy()
    survey.loc[::25, "income"] /= 50
    return COUNTRY.job(survey=survey, bootstrap=0, draws=8, **KEYS) | keys


def test_both_sides_are_the_oracles_in_the_surveyed_areas_weighted_as_the_survey_is():
    survey = COUNTRY.survey.assign(w=np.where(COUNTRY.survey["area"] < "a005", 9.0, 1.0))
    job = COUNTRY.job(survey=survey, survey_weight="w", bootstrap=0, **KEYS)
    found, names = nation(sae.estimate(**job)), KEYS["indicators"]
    weights, whole = (survey["w"] * survey["size"]).to_numpy(), {"all": slice(None)}
    direct = oracle.measure(names, survey["income"].to_numpy(), weights, LINE, whole)[0]
    assert_allclose(found["direct"][:3], direct[:3], rtol=1e-5)
    assert found["direct"]["median"] == float(f"{direct[3]:.3g}")  # a household's own welfare

    x, y = oracle.design(survey), np.log(survey["income"])
    fit = oracle.fit(x, y, survey["area"])
    by_area = (y - x @ fit["beta"]).groupby(survey["area"])
    gamma = fit["sigma2_u"] / (fit["sigma2_u"] + fit["sigma2_e"] / by_area.size())
    people = COUNTRY.people[COUNTRY.people["area"].isin(survey["area"])]
    factor = pd.Series(weights).groupby(survey["area"]).sum() / people.groupby("area")["size"].sum()
    sizes, rng = (people["size"] * people["area"].map(factor)).to_numpy(), np.random.default_rng(0)
    mean, draws = oracle.design(people) @ fit["beta"], []
    for _ in range(60):
        noise = rng.normal(0, np.sqrt(fit["sigma2_u"] * (1 - gamma)))
        effects = people["area"].map(gamma * by_area.mean() + noise).to_numpy()
        welfare = np.exp(mean + effects + rng.normal(0, fit["sigma2_e"] ** 0.5, len(people)))
        draws.append(oracle.measure(names, np.asarray(welfare), sizes, LINE, whole)[0])
    error = np.std(draws, axis=0) * np.sqrt(1 / 60 + np.array([0, 0, 1, 1]) / 8)
    assert (np.abs(found["model"] - np.mean(draws, axis=0)) < 4 * error).all()
    assert not found["flagged"].any()


def test_the_allowed_gap_of_a_mean_is_students_for_the_clusters_residuals():
    survey = COUNTRY.survey.assign(village=np.arange(len(COUNTRY.survey)) // 40)
    result = sae.estimate(
        **COUNTRY.job(survey=survey, cluster="village", indicators=["mean"], bootstrap=0)
    )
    expected = survey["area"].map(result.table.set_index("domain")["estimate"])
    means = (survey["income"] - expected).groupby(survey["village"]).mean()
    growth = max(expected.mean() / survey["income"].mean(), 1)
    allowed = stats.t.ppf(1 - 0.0075 / 2, len(means) - 1) * means.sem() * growth
    assert_allclose(nation(result)["allowed"], allowed, rtol=1e-4)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"method": "eb", "unit_id": "id"},
        {"method": "fast-eb", "fast_sample": 200, "levels": ["sex", "region"]},
        {"method": "hb", "bootstrap": 200},
        {"method": "ell", "bootstrap": 200},
        {"method": "m-quantile"},
        {"indicators": ["gini", "theil", "rmpg", "qsr"], "levels": ["region"]},
        {"method": "percentile-adjusted", "draws": 200, "indicators": ["mean", "fgt0"]},
        {
            "method": "fay-herriot",
            "draws": 200,
            "indicators": ["mean"],
            "formula": "income ~ urban",
        },
        {"method": "eblup", "draws": 200, "indicators": ["mean"], "poverty_line": None},
    ],
    ids=str,
)
def test_each_method_is_checked_with_no_national_level_and_no_number_moves(keys, monkeypatch):
    job = COUNTRY.job(bootstrap=0, draws=12, **KEYS) | keys
    result = sae.estimate(**job)
    assert list(nation(result).index) == job["indicators"]
    assert "national" not in set(result.table["level"])
    monkeypatch.setattr(review, "ModelAgainstSurvey", None)
    unchecked = sae.estimate(**job)
    assert "unexpected TypeError" in check_of(unchecked)["otherwise"]
    pd.testing.assert_frame_equal(result.table, unchecked.table, check_exact=True)


def test_national_ranks_are_compared_only_if_the_survey_stands_for_the_nation():
    keys = {"poverty_line": "60% median", "relative_line": "census", "bootstrap": 0, "draws": 8}
    job = COUNTRY.job(indicators=["mean", "fgt0", "fuzzy_monetary", lambda y, w: y.max()], **keys)
    assert list(nation(sae.estimate(**job)).index) == ["mean"]
    result = sae.estimate(**job | {"survey": COUNTRY.people[::3], "levels": ["national"]})
    reported = result.table.query("level == 'national'").set_index("indicator")["estimate"]
    found = nation(result)
    assert list(found.index) == ["mean", "fgt0", "fuzzy_monetary"]
    assert_allclose(found["model"][1:], reported[1:3], rtol=1e-4)
    assert not gaps_told(result)


def test_the_hidden_nation_depends_neither_on_partitions_nor_on_counts(tmp_path):
    job = (
        COUNTRY.job(method="hb", draws=8, formula="income ~ urban + roof", levels=["region"]) | KEYS
    )
    cut = sae.ingest(COUNTRY.census, tmp_path / "store", area="area", partition_rows=1000)
    whole = nation(sae.estimate(**job))
    assert_allclose(nation(sae.estimate(**job | {"census": cut}))["model"], whole["model"], 1e-4)
    cells = COUNTRY.census.value_counts(["area", "region", "urban", "roof", "size"]).reset_index()
    counted = nation(sae.estimate(**job | {"census": cells, "census_count": "count"}))
    assert (np.abs(counted["model"] - whole["model"]) < whole["allowed"] / 4).all()


def test_a_wrong_model_gets_one_warning_everywhere(tmp_path):
    with pytest.warns(sae.InputWarning, match=DISAGREE):
        result = sae.estimate(**wrong_job(levels=["region", "sex"]), out=tmp_path)
    (text,), gini = gaps_told(result), nation(result).loc["gini"]
    assert f"'gini' is {gini['model']:.3g} against a direct {gini['direct']:.3g}" in text
    assert "At the level 'region'" in text
    assert 'method = "adaptive-eb"' in text
    assert text in json.loads((tmp_path / "run.json").read_text())["warnings"]
    assert DISAGREE in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_benchmark_that_it_advises_clears_the_linear_indicators():
    job = wrong_job(levels=["region"], indicators=["mean", "fgt0"])
    assert 'benchmark = "region"' in gaps_told(sae.estimate(**job))[0]
    assert not gaps_told(sae.estimate(**job, benchmark="region"))


def test_the_pseudo_eb_that_it_advises_clears_informative_sampling():
    people = make_country((1500,) * 20).people
    residual = np.log(people["income"]) - 0.25 * people["school"]
    chance = 0.1 * np.exp(-0.7 * (residual - residual.groupby(people["area"]).transform("mean")))
    survey = people.assign(w=1 / chance)[np.random.default_rng(0).random(len(people)) < chance]
    job = COUNTRY.job(survey=survey, census=people, survey_weight="w", bootstrap=0)
    assert "set `pseudo_eb` = true" in gaps_told(sae.estimate(**job))[0]
    assert not gaps_told(sae.estimate(**job, pseudo_eb=True))


def test_a_method_that_learns_the_shape_is_not_sent_to_itself(monkeypatch):
    plain = METHODS["census-eb"]
    own = Method(plain.estimator, plain.options, Traits("It learns.", learns_shape=True))
    monkeypatch.setitem(METHODS, "learner", own)
    result = sae.estimate(**wrong_job(method="learner"))
    assert gaps_told(result)
    assert not any("adaptive-eb" in text for text in result.warnings)


def test_withheld_domains_are_not_named_and_no_figure_could_give_them_away():
    job = wrong_job(indicators=["mean", "gini"])
    told = {gap["domain"] for gap in check_of(sae.estimate(**job))["gaps"]}
    result = sae.estimate(**job, withhold_below=450)
    withheld = set(result.table["domain"][result.table["estimate"].isna()])
    assert told & withheld
    (text,), record = gaps_told(result), check_of(result)
    assert "'gini' is too high" in text
    assert not any(name in text + json.dumps(record) for name in withheld)
    assert {gap[key] for gap in record["gaps"] for key in ("model", "direct", "allowed")} == {None}


def test_a_survey_with_no_direct_estimates_says_why():
    job = COUNTRY.job(survey=COUNTRY.survey.drop(columns="size"), bootstrap=0, **KEYS)
    assert "'size'" in check_of(sae.estimate(**job))["otherwise"]


@pytest.mark.slow
def test_a_sound_model_seldom_warns():
    """At a true rate of 1%, six or more in 160 has a chance of 0.6%."""
    jobs = (sound_job(seed, **design) for design in DESIGNS.values() for seed in range(20))
    results = [sae.estimate(**job) for job in jobs]
    assert all(check_of(result)["compared"] >= 10 for result in results)
    assert sum(bool(gaps_told(result)) for result in results) <= 5
    assert not any("looks like an error" in text for r in results for text in r.warnings)


@pytest.mark.slow
def test_austrias_gini_warns_with_no_national_level(shared):
    files = {
        "survey": pd.read_csv(shared / "data/austria/eusilcA_smp.csv"),
        "census": pd.read_csv(shared / "data/austria/eusilcA_pop.csv.gz"),
    }
    job = sae.Job.from_toml(ROOT / "pipelines/examples/austria.toml", bootstrap=0, levels=[])
    (text,) = gaps_told(sae.estimate(job, **files))
    assert "'gini' is 0.33" in text
    assert "against a direct 0.267" in text
