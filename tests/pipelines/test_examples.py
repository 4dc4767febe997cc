"""Each example, through the real command line, against R's results or the known truth."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import sae_dist as sae
from pipelines.examples import fuzzy
from pipelines.examples.__main__ import main
from tests import oracle
from tests.support.paths import ROOT


def run_example(name, data, out, *options):
    arguments = [name, str(data), "--out", str(out), *options]
    # The command prints warnings, which the tests' own settings would raise.
    with warnings.catch_warnings(action="default"):
        return CliRunner().invoke(main, arguments, catch_exceptions=False)


def result_of(name, shared, out, *options):
    process = run_example(name, shared / "data", out, "--no-report", *options)
    assert process.exit_code == 0, process.stderr
    result = sae.load(out / name)
    assert (result.table["mse"] > 0).all()
    return result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "area", "file", "head_count"),
    [
        ("austria", "district", "austria_ebp_log", "Head_Count"),
        ("spain", "prov", "spain_eb", "FGT0"),
    ],
)
def test_head_counts_equal_those_of_r(shared, tmp_path, name, area, file, head_count):
    ours = result_of(name, shared, tmp_path).wide().set_index(area)["fgt0"]
    theirs = pd.read_csv(shared / f"reference/{file}.csv", index_col=0)
    theirs = theirs[theirs["indicator"] == head_count]
    assert set(ours.index) == set(theirs.index)
    assert ((ours[theirs.index] - theirs["estimate"]).abs() < 5 * theirs["mc_se"] + 1e-4).all()


@pytest.mark.slow
def test_californian_counties_are_near_the_truth(shared, tmp_path):
    """This one runs as a process of its own."""
    command = [sys.executable, "-m", "pipelines.examples", "california", shared / "data"]
    options = ["--out", tmp_path, "--no-report", "--set", "bootstrap=50", "--threads", "1"]
    subprocess.run([*command, *options], cwd=ROOT, check=True, timeout=600)
    result = sae.load(tmp_path / "california")
    assert (result.table["mse"] > 0).all()
    truth = pd.read_csv(shared / "data/api/apipop.csv.gz").groupby("cname")["api00"].mean()
    error = result.wide().set_index("cname")["mean"] - truth
    assert error.abs().mean(skipna=False) < truth.std() / 2
    assert result.run["job"]["bootstrap"] == 50


def printed_row(output, label):
    """The numbers of the last printed row that has this label."""
    row = [line for line in output.splitlines() if label in line][-1]
    return [float(number) for number in row.partition(label)[2].split()]


@pytest.mark.slow
def test_the_workflow_runs_the_selected_model_and_beats_the_direct_estimates(shared, tmp_path):
    process = run_example("workflow", shared / "data", tmp_path, "--set=bootstrap=5", "--threads=0")
    assert process.exit_code == 0, process.stderr
    commands = [line.split()[1] for line in process.stderr.splitlines() if line[:9] == "sae-dist "]
    assert commands == ["check", "select", "fit", "fit", "fit", "run", "run"]
    result = sae.load(tmp_path / "workflow")
    model = result.model.to_dict()
    assert f'formula = "{model["formula"]}"' in process.stdout.splitlines()
    assert "cash_by_district" in model["beta"]
    assert "fam_allow" not in model["beta"]
    assert (model["fit"], model["pseudo_eb"]) == ("h3", True)
    assert "alpha" in model["error_scale"]

    nation = result.wide("national").set_index("method")[["mean", "fgt0_14000", "fgt1_60% median"]]
    np.testing.assert_allclose(nation.loc["benchmarked"], nation.loc["direct"], rtol=1e-6)
    trial = sae.load(tmp_path / "workflow-trial").table
    np.testing.assert_allclose(trial["estimate"], result.table["estimate"], rtol=1e-5)
    assert (result.table.query("method != 'direct'")["mse"] > 0).all()

    census = pd.read_csv(shared / "data/austria/eusilcA_pop.csv.gz")
    line = result.run["methods"]["direct"]["poverty_lines"]["60% median"]
    truth = census.groupby("district").apply(
        lambda rows: np.average(rows["eqIncome"] < line, weights=rows["eqsize"])
    )
    surveyed = result.wide().query("n_survey > 0")
    rates = surveyed.pivot_table("fgt0_60% median", "district", "method")
    error = 100 * rates.sub(truth, axis=0).abs().mean()
    assert error["census-eb"] < error["direct"]
    assert printed_row(process.stdout, " direct ")[0] == pytest.approx(error["direct"], abs=0.05)


@pytest.mark.slow
def test_fuzzy_estimates_beat_the_direct_ones_and_the_truth_is_an_exact_sort(tmp_path):
    options = ["--households=8000", "--draws=20", "--bootstrap=3", "--threads=0"]
    run = CliRunner().invoke(fuzzy.main, [*options, f"--out={tmp_path}"], catch_exceptions=False)
    assert run.exit_code == 0, run.output
    people = fuzzy.make_population(8000)
    degrees = oracle.fuzzy_degrees(people["income"].to_numpy(), people["members"].to_numpy(), 2)
    sums = people.assign(total=degrees * people["members"]).groupby("district").sum()
    truth = 100 * sums["total"] / sums["members"]
    assert printed_row(run.output.split("\n\n")[0], "D01")[3] == pytest.approx(
        truth["D01"], abs=0.01
    )

    table = sae.load(tmp_path / "fuzzy").table
    assert (table["mse"] > 0).all()
    monetary = table.query("indicator == 'fuzzy_monetary'")
    rates = 100 * monetary.pivot_table("estimate", "domain", "method", sort=False)
    errors = run.output.split("\n\n")[2]
    expected = rates.sub(truth, axis=0).abs().mean()
    assert printed_row(errors, "fuzzy_monetary") == pytest.approx(list(expected), abs=0.01)
    for name in table["indicator"].unique():
        eb, fast, direct = printed_row(errors, name)
        assert max(eb, fast) < direct


@pytest.mark.slow
def test_a_refused_job_ends_the_workflow(shared, tmp_path):
    process = run_example("workflow", shared / "data", tmp_path, "--set=fit=h4")
    assert process.exit_code == 2
    assert "Unknown `fit` 'h4'" in process.stderr
    assert "sae-dist select" not in process.stderr


def test_missing_data_is_named(tmp_path):
    process = run_example("spain", tmp_path, tmp_path / "out")
    assert process.exit_code == 2
    assert "incomedata.csv.gz. docs/examples.md" in process.stderr
