"""The study on real households: its design, scores and command, on a made-up table."""

import json
import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import sae_dist as sae
from pipelines.populations import report, scores
from pipelines.populations.__main__ import main
from pipelines.populations.candidates import CANDIDATES
from pipelines.populations.population import CLUSTER, Columns, prepare
from pipelines.populations.samples import WEIGHT, Sample
from pipelines.populations.truth import INDICATORS, true_values

FORMULA = "income ~ x"
COLUMNS = Columns("town", "people", "state", "village")
FLAGS = ["--formula", FORMULA, "--area", "town", "--household-size", "people"]
QUICK = 'quick={name = "census-eb", bottom_code = "1% median", bootstrap = 5, draws = 5}'
SMALL = ["--samples", "2", "--households", "400", "--processes", "1"]


@pytest.fixture(scope="module")
def rows():
    """States of 2, 4 and 10 towns. The last town is too small to score."""
    generator, town = np.random.default_rng(0), np.repeat(np.arange(16), [100] * 15 + [40])
    x = generator.normal(size=town.size)
    income = np.exp(
        5 + x / 2 + generator.normal(0, 0.2, 16)[town] + generator.normal(0, 0.5, x.size)
    )
    return pd.DataFrame(
        {
            "income": np.where(np.arange(x.size) % 300, income.round(-1), 0),  # ties at the lines
            "x": x,
            "town": [f"{each:02}" for each in town],
            "state": np.digitize(town, [2, 6]),
            "village": np.arange(x.size) % 100 // 5,
            "people": generator.integers(1, 6, x.size),
        }
    )


@pytest.fixture
def study(rows, tmp_path):
    def run(*arguments, table=rows, flags=FLAGS):
        table.to_csv(tmp_path / "land.csv", index=False)
        given = [tmp_path / "land.csv", *flags, *SMALL, "--out", tmp_path / "out", *arguments]
        return CliRunner().invoke(main, list(map(str, given)), catch_exceptions=False)

    return run


def by_hand(households, extreme, line):
    """With a row for each person, and the Gini from all pairs."""
    each = np.repeat(households["income"].to_numpy(), households["people"])
    return {
        "extreme head count": np.mean(each < extreme),
        "head count": np.mean(each < line),
        "gap": np.sum(line - each[each < line]) / line / each.size,
        "Gini": np.abs(each[:, None] - each).mean() / (2 * each.mean()),
        "mean": each.mean(),
    }


@pytest.mark.parametrize(("households", "drawn"), [(385, [10, 20, 47]), (20, [2, 2, 2])])
def test_each_region_gives_the_same_share_of_whole_clusters(rows, households, drawn):
    sample = Sample(prepare("land", rows, FORMULA, COLUMNS), 0, households=households)
    survey, census = sample.survey, sample.census
    villages = survey.groupby(["state", "town", "village"]).size()
    assert set(villages) == {5}
    assert list(villages.groupby("state").size()) == drawn
    assert_allclose(survey[WEIGHT], (np.array([40, 80, 188]) / drawn)[survey["state"].astype(int)])
    assert sorted([*survey.index, *census.index]) == list(rows.index)
    assert "income" not in census


def test_a_sample_follows_its_seed_and_number(rows):
    population = prepare("land", rows, FORMULA, COLUMNS)
    cases = [(0, 0), (0, 0), (1, 0), (0, 1)]
    first, again, *others = (tuple(Sample(population, *own, 400).survey.index) for own in cases)
    assert first == again
    assert len({first, *others}) == 3


def test_without_clusters_each_area_is_cut_into_runs_of_ten(rows):
    table = rows.head(25).assign(town=["a", "b"] * 12 + ["a"])
    clusters = prepare("land", table, FORMULA, Columns("town")).rows[CLUSTER]
    assert list(clusters) == [0, 1] * 10 + [2, 3, 2, 3, 2]


def test_the_truth_is_that_of_the_people_outside_the_survey(rows):
    sample = Sample(prepare("land", rows, FORMULA, COLUMNS), 0, households=400)
    people = np.sort(np.repeat(rows["income"], rows["people"]))
    lines = [people[math.ceil(share * people.size) - 1] for share in (0.1, 0.3)]
    assert sample.population.lines == lines
    others = rows.drop(sample.survey.index)
    expected = {
        (town, indicator): value
        for town, own in others.groupby("town")
        if len(own) >= 50
        for indicator, value in by_hand(own, *lines).items()
    }
    expected["national", "extreme head count"] = by_hand(others, *lines)["extreme head count"]
    found = true_values(sample).set_index(["domain", "indicator"])["truth"].to_dict()
    assert found == pytest.approx(expected)
    assert ("15", "mean") not in found


def made_up_scores(errors):
    """Two areas whose truths are all 2, and intervals that reach 0.15 each way."""
    records = [
        (population, method, sample, level, domain, indicator, 2 + error)
        for (population, method, sample), own in errors.items()
        for level, domain, error in zip(["area", "area", "national"], "abn", own, strict=True)
        for indicator in (INDICATORS if level == "area" else ["extreme head count"])
    ]
    names = ["population", "method", "sample", "level", "domain", "indicator", "estimate"]
    table = pd.DataFrame(records, columns=names)
    truths = table.drop(columns=["method", "estimate"]).drop_duplicates().assign(truth=2.0)
    table = table.assign(lower=table["estimate"] - 0.15, upper=table["estimate"] + 0.15)
    return scores.score_samples(scores.beside_truth(table, truths), "base")


def test_the_headline_table_from_errors_that_are_known():
    known = made_up_scores(
        {
            ("p", "base", 0): [0.2, 0.2, 0.4],
            ("q", "base", 0): [0.1, 0.4, -0.2],
            ("p", "new", 0): [0.1, -0.1, 0.1],  # a quarter of the MSE
            ("q", "new", 0): [0.1, 0.4, 0.0],  # the same
            ("p", "some", 0): [0.4, np.nan, 0.0],  # four times, where it has an estimate
            ("q", "some", 0): [0.2, np.nan, 0.0],
        }
    )
    text = report.all_populations(known, "base")
    assert "| base | 1.000 | 15.0% | 25.0% | 0.0% | 25.0% |" in text
    assert "| new | 0.500 | 2.5% | 75.0% | 50.0% | 75.0% |" in text
    assert r"| some \* | 4.000 | 0.0% | 0.0% | 0.0% | 0.0% |" in text
    first = next(report.each_population(known, "base"))
    assert "| new | 10.00 | 10.00 | 10.00 | 10.00 | 5.00 | 0.250 | +5.0% |" in first


def test_picks_are_set_against_the_best_candidate_and_against_hindsight():
    errors = {("base", 0): 0.1, ("base", 1): 0.3, ("new", 0): 0.2, ("new", 1): 0.2}
    cases = {("p", *case): [error, error, 0] for case, error in errors.items()}
    partial = {("p", "some", sample): [0.01, np.nan, 0] for sample in (0, 1)}
    picks = pd.DataFrame({"population": "p", "sample": [0, 1], "pick": ["new", "base"]})
    judged = scores.score_picks(made_up_scores(cases | partial), picks).loc["p"]
    assert list(judged) == ["new", pytest.approx(13 / 8), pytest.approx(13 / 5)]


@pytest.mark.slow
def test_the_command_scores_what_the_product_gives(rows, study, tmp_path):
    assert study("-m", QUICK).exit_code == 0
    found = pd.read_csv(tmp_path / "out/scores.csv").set_index(["sample", "level", "indicator"])
    population = prepare("land", rows, FORMULA, Columns("town", "people"))
    sample, lines = Sample(population, 1, households=400), population.lines
    others = rows.drop(sample.survey.index)
    with pytest.warns(sae.InputWarning):
        table = sae.estimate(
            survey=sample.survey,
            census=others.drop(columns="income"),
            formula=FORMULA,
            area="town",
            household_size="people",
            survey_weight=WEIGHT,
            bottom_code="1% median",
            indicators=["mean", "fgt0", "fgt1"],
            poverty_line=lines,
            levels=["national"],
            bootstrap=0,
            threads=0,
        ).table
    kept = pd.read_parquet(tmp_path / "out/estimates.parquet").query("sample == 1")
    towns = {town: own for town, own in others.groupby("town") if len(own) >= 50}
    for indicator, name, line in [("extreme head count", "fgt0", 0), ("gap", "fgt1", 1)]:
        own = table[(table["indicator"] == name) & (table["poverty_line"] == lines[line])]
        estimates = own.set_index("domain")["estimate"]
        truth = pd.Series({town: by_hand(own, *lines)[indicator] for town, own in towns.items()})
        score = found.loc[1, "area", indicator]
        assert score["mse"] == pytest.approx(((estimates - truth) ** 2).mean(), rel=1e-4)
        bounds = kept[kept["indicator"] == indicator].set_index("domain").loc[truth.index]
        assert score["coverage"] == pytest.approx(truth.between(bounds.lower, bounds.upper).mean())
        if line == 0:
            bias = estimates["national"] / by_hand(others, *lines)[indicator] - 1
            assert found.loc[(1, "national", indicator), "bias"] == pytest.approx(bias, abs=1e-5)


@pytest.mark.slow
def test_only_what_is_new_or_changed_is_run_again(rows, study):
    def ran(*arguments, **keys):
        lines = study(*arguments, **keys).stderr.splitlines()
        return [line.rpartition(" ")[2] for line in lines if " after " in line]

    assert ran("-m", "direct") == ["direct"] * 2
    assert ran("-m", "direct", "-m", QUICK) == ["quick"] * 2
    assert ran("-m", "direct", "-m", QUICK, "--redo", "direct") == ["direct"] * 2
    assert ran("-m", "direct", "--samples", "3") == ["direct"]
    assert ran("-m", "direct", "--seed", "1") == ["direct"] * 2
    assert ran("-m", "direct", table=rows.assign(x=-rows["x"])) == ["direct"] * 2


@pytest.mark.slow
def test_a_folder_in_two_processes_gives_what_its_table_gives_in_one(rows, study, tmp_path):
    alone = study("-m", QUICK, "--region", "state", "--cluster", "village").stdout
    names = {"town": "area", "state": "region", "village": "cluster", "people": "hhsize"}
    for name in ("land", "has-no-formula"):
        rows.rename(columns=names).to_parquet(tmp_path / f"{name}.parquet")
    (tmp_path / "formulas.json").write_text(json.dumps({"land": FORMULA, "absent": FORMULA}))
    given = [tmp_path, *SMALL, "-m", QUICK, "--processes", "2", "--out", tmp_path / "other"]
    assert CliRunner().invoke(main, list(map(str, given))).stdout == alone


@pytest.mark.slow
@pytest.mark.parametrize("name", CANDIDATES)
def test_every_candidate_runs(study, name):
    result = study("-m", name, "--samples", "1", "--region", "state", "--cluster", "village")
    assert result.exit_code == 0, result.output


@pytest.mark.slow
def test_a_refusal_is_reported_and_ends_no_study(study):
    text = study("-m", 'zeros={name = "census-eb"}', "-m", "direct").stdout
    assert "- zeros, in 2 of the samples of land: " in text
    assert "MSE over direct's" in text


@pytest.mark.slow
def test_validate_is_asked_of_each_sample(study, monkeypatch, tmp_path):
    def validate(job, **_):
        assert len(job.method) == 2
        return SimpleNamespace(table=pd.DataFrame({"method": ["quick", "direct"]}), best="quick")

    monkeypatch.setitem(vars(sae), "validate", validate)
    text = study("-m", QUICK, "-m", "direct", "--validate").stdout
    assert "| land | quick (2) | quick | 1.000 | 1.000 |" in text
    assert len(pd.read_csv(tmp_path / "out/validation.csv")) == 4


@pytest.mark.parametrize(
    ("arguments", "change", "message"),
    [
        (["--area", "city"], {}, "There is no column 'city' for the area"),
        (["--formula", "income"], {}, "must be like"),
        (["--formula", "log(income) ~ x"], {}, "no column 'log(income)' for the formula's left"),
        (["--formula", "income ~ z", "-m", "log"], {}, "Every run was refused"),
        (["--region", "village"], {}, "lie in more than one 'village'"),
        (["--households", "4000"], {}, "Give --households 770 or less"),
        (["--area", "x"], {}, "no area keeps 50 households"),
        (["-m", "best"], {}, "'best' is not a method"),
        (["-m", "log", "-m", "log"], {}, "the same label"),
        (["--redo", "ell"], {}, "not part of this study"),
        (["--only", "land"], {}, "of a folder"),
        ([], {"income": np.nan}, "'income' is empty in 1,540 of the rows"),
        ([], {"income": "much"}, "'income' must hold finite numbers"),
        ([], {"income": 0}, "They must differ, and be above 0"),
        ([], {"people": 0}, "'people' is 0 or less"),
    ],
)
def test_bad_input_is_explained(rows, study, arguments, change, message):
    result = study(*arguments, table=rows.assign(**change))
    assert result.exit_code == 2
    assert message in result.stderr


def test_a_table_needs_its_flags_and_a_folder_its_formulas(study, tmp_path):
    assert "needs --formula and --area" in study(flags=[]).stderr
    assert "formulas.json" in CliRunner().invoke(main, [str(tmp_path)]).stderr
    assert "is for one table" in CliRunner().invoke(main, [str(tmp_path), *FLAGS]).stderr


@pytest.mark.slow
def test_adaptive_eb_is_right_on_real_households(shared, tmp_path):
    """With three samples of each, too few to hold the national bias to the 5% that ten do."""
    textbook = 'log-shift={name = "census-eb", transform = "log-shift", bootstrap = 0}'
    methods = ["-m", textbook, "-m", "adaptive-eb", "--samples", "3", "--processes", "1"]
    done = CliRunner().invoke(main, [str(shared / "data/real"), *methods, "--out", str(tmp_path)])
    assert done.exit_code == 0, done.output
    rows = [line.strip("|").split("|") for line in done.stdout.splitlines() if line[:2] == "| "]
    theirs, (name, *ours) = ([cell.strip(" %") for cell in row] for row in rows[2:4])
    ratio, bias, coverage, lowest, of_gini = map(float, ours)
    assert name == "adaptive-eb"  # with no mark of missing estimates
    assert ratio < 0.75
    assert bias < float(theirs[2]) / 2
    assert 93 <= coverage <= 97
    assert min(lowest, of_gini) >= 90
