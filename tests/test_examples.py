"""Each example, through the real command line, against R's results or the known truth."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import sae_dist as sae


def run_example(name, data, out, *options):
    command = [sys.executable, "-m", "pipelines.examples", name, data, "--out", out, *options]
    root = Path(__file__).parents[1]
    return subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=600)


def result_of(name, shared, out, *options):
    process = run_example(name, shared / "data", out, *options)
    assert process.returncode == 0, process.stderr
    result = sae.load(out / name)
    assert (result.table["mse"] > 0).all()
    return result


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


def test_californian_counties_are_near_the_truth(shared, tmp_path):
    result = result_of("california", shared, tmp_path, "--set", "bootstrap=50", "--threads", "1")
    truth = pd.read_csv(shared / "data/api/apipop.csv.gz").groupby("cname")["api00"].mean()
    error = result.wide().set_index("cname")["mean"] - truth
    assert error.abs().mean(skipna=False) < truth.std() / 2
    assert result.run["job"]["bootstrap"] == 50


def test_missing_data_is_named(tmp_path):
    process = run_example("spain", tmp_path, tmp_path / "out")
    assert process.returncode == 2
    assert "incomedata.csv.gz. docs/examples.md" in process.stderr
