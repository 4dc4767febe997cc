"""That the benchmark runs and compares like with like. Nothing here depends on speed."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from pipelines.benchmark import clusters, comparisons, process, reporting, rival, sections, textbook
from pipelines.benchmark.__main__ import main
from pipelines.benchmark.bench import Bench
from pipelines.benchmark.comparisons import Comparison, Textbook
from pipelines.benchmark.process import Cost, ProcessError, measure
from pipelines.benchmark.workload import INDICATORS, ITEMS, Workload, fitted_values
from sae_dist.cli.main import commands
from sae_dist.results.report import gallery
from tests.conftest import require_program

HOUSEHOLDS = 20_000
SIZES = ("--threads", "--processes")


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    """The folder of the workloads, whose jobs get few replicates to keep the tests quick."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pipelines.benchmark.workload.REPLICATES", 4)
        patch.setattr("pipelines.benchmark.sections._MANY_DRAWS", {"poverty": 240, "full": 140})
        yield tmp_path_factory.mktemp("benchmark")


@pytest.fixture
def in_process(monkeypatch):
    """Run the commands here, and say that each took 2 seconds and 4 GB."""

    def run(command):
        words = [str(word) for word in command[3:] if not str(word).startswith(SIZES)]
        result = CliRunner().invoke(commands, words, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return Cost(cpu=2, wall=2, gigabytes=4)

    monkeypatch.setattr(process, "measure", run)


def benchmark(work, *arguments):
    """The rows of the tables that it prints, and all that it prints."""
    options = ["--households", str(HOUSEHOLDS), "--work", str(work)]
    result = CliRunner().invoke(main, [*arguments, *options], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    rows = []
    for block in result.stdout.split("\n\n"):
        if block.startswith("|"):
            names, _, *lines = (line[2:-2].split(" | ") for line in block.splitlines())
            rows += [dict(zip(names, line, strict=True)) for line in lines]
    return rows, result.stdout


@pytest.mark.slow
def test_the_kernel_and_whole_processes_are_measured(work):
    rows, _ = benchmark(work, "kernel", "runs")
    assert [row["job"] for row in rows[:2]] == ["Poverty", "Full"]
    assert [row["process"] for row in rows[2:]] == ["ingest", "Poverty", "Full"]
    assert all(0.05 < float(row["GB"]) < 3 for row in rows[2:])
    record = json.loads((work / f"{HOUSEHOLDS}/out/run.json").read_text())
    assert record["job"]["indicators"] == INDICATORS["full"]


@pytest.mark.slow
@pytest.mark.usefixtures("in_process")
def test_rows_say_whether_their_targets_are_met(work, monkeypatch):
    monkeypatch.setattr(sections, "_alone_and_paired", lambda: (1, 1))
    rows, _ = benchmark(work, "scaling", "shapes")
    assert [row["met"] for row in rows] == ["yes", "**no**"] * 2 + [""] + ["**no**"] * 9
    assert rows[-1]["areas"] == "50 of 400"


@pytest.mark.slow
@pytest.mark.usefixtures("in_process")
def test_processes_and_checkpoints_are_set_against_their_absence(work, monkeypatch):
    monkeypatch.setattr(sections, "_alone_and_paired", lambda: (1, 1))
    rows, _ = benchmark(work, "processes", "checkpoints")
    assert [row["met"] for row in rows] == ["**no**"] * 3 + [""] + ["yes"] * 4
    assert float(rows[-1]["MB kept"]) > 0
    assert not (work / f"{HOUSEHOLDS}/out/checkpoints").exists()  # the last run was without


@pytest.mark.slow
def test_the_sizing_counts_each_part_of_a_cluster(work):
    row = clusters._burdens(Bench(HOUSEHOLDS, work), "poverty", Workload(HOUSEHOLDS), 5000)
    assert int(row["tasks"]) > 3 * int(row["partitions"]) >= 12
    parts = ["workers, CPU s", "scheduler, CPU s", "driver, CPU s", "a worker, GB", "driver, GB"]
    assert all(float(row[part]) > 0 for part in parts)
    assert float(row["all traffic, MB"]) > float(row["between workers, MB"])


@pytest.mark.slow
@pytest.mark.usefixtures("in_process")
def test_the_report_is_measured_in_a_browser(work, monkeypatch):
    require_program("chromium", "chromium-browser")
    monkeypatch.setattr(reporting, "measure", process.measure)
    monkeypatch.setattr(gallery, "MOST_FIGURES", 0)
    rows, text = benchmark(work, "report")
    assert "200 areas whose boundaries" in text
    assert [row["met"] for row in rows[:2]] == ["yes; yes"] * 2
    assert [row["step"] for row in rows[3:]] == list(reporting._ACTIONS)
    assert all(float(row["ms"].replace(",", "")) > 0 for row in rows[2:])


@pytest.mark.slow
@pytest.mark.usefixtures("in_process")
def test_a_comparison_overrides_keys_and_a_broken_one_spares_the_rest(work, monkeypatch):
    keys = {"method": [{"name": "census-eb", "label": "a b"}], "household_size": None}
    listed = [
        Comparison("a slip", {"bootstrp": 2}, most=1),
        Comparison("a job", {"bootstrap": 0}, most=0.9, against={"bootstrap": 2}),
        Comparison("a loop", keys, most=1, against=Textbook(draws=10**9)),
        Comparison("left out", {}, most=1),
    ]
    monkeypatch.setattr(comparisons, "COMPARISONS", listed)
    slip, job, loop = benchmark(work, "comparisons", "--matching", "a ")[0]
    assert "**failed**: Unknown job key" in slip["met"]
    assert (job["ratio"], job["met"]) == ("1.00", "**no**; **no**")
    assert loop["met"] == "yes; **no**"
    record = json.loads((work / f"{HOUSEHOLDS}-extended/out/run.json").read_text())
    assert (list(record["methods"]), record["job"]["household_size"]) == (["a b"], 1)


def test_the_textbook_loop_computes_what_the_product_does(work):
    bench, draws = Bench(HOUSEHOLDS, work), 400
    areas = bench.textbook_areas()
    values = textbook.simulate(areas, "full", draws)
    wide = bench.estimate(bench.sample, "full", bootstrap=0, draws=2000).wide()
    ours = wide.set_index(wide["area"].astype(str)).loc[list(areas), INDICATORS["full"]]
    z = (values.mean(axis=2) - ours.to_numpy()) / (values.std(axis=2, ddof=1) / draws**0.5)
    assert np.abs(z).max() < 4


@pytest.mark.slow
def test_a_rival_that_is_off_or_incomplete_does_not_agree(work):
    bench = Bench(HOUSEHOLDS, work)
    keys = {"household_size": None, "plain_monte_carlo": True, "bootstrap": 0, "seed": 1}
    table = bench.estimate(bench.sample, "poverty", **keys).table
    rows = table[["domain", "indicator", "estimate"]].to_numpy().tolist()
    assert rival.distance(bench, "poverty", rows) < 2
    assert rival.distance(bench, "poverty", [[d, i, 1.02 * e] for d, i, e in rows]) > 5
    assert np.isnan(rival.distance(bench, "poverty", rows[1:]))


def test_svy_sae_is_skipped_with_a_reason(work):
    _, text = benchmark(work, "svy-sae", "--python312", str(work / "absent"))
    assert "Skipped: svy-sae needs Python 3.12" in text


@pytest.mark.slow
def test_memory_counts_child_processes_and_can_be_capped():
    hold = "import time; held = b'x' * 150_000_000; time.sleep(2)"
    parent = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {hold!r}])"
    assert 0.15 < measure([sys.executable, "-c", parent]).gigabytes < 0.25
    with pytest.raises(ProcessError, match="memory cap"):
        measure([sys.executable, "-c", parent], most_gigabytes=0.1)
    with pytest.raises(ProcessError, match="status 1: why"):
        measure([sys.executable, "-c", "raise SystemExit('why')"])


def test_the_extended_workload_has_nested_clusters_scales_and_items(tmp_path):
    Workload(400_000, extended=True).write(tmp_path)
    census = pd.read_parquet(tmp_path / "census.parquet", columns=["area", "cluster"])
    survey = pd.read_csv(tmp_path / "survey.csv")
    both = pd.concat([census, survey[["area", "cluster"]]])
    assert (both.groupby("cluster")["area"].nunique() == 1).all()
    assert census["cluster"].value_counts().median() == pytest.approx(100, abs=3)
    assert survey["cluster"].value_counts().median() == pytest.approx(10, abs=1)
    log_income = np.log(survey["income"])
    assert survey["k"].corr((log_income - fitted_values(survey)).abs()) > 0.1
    assert (survey[ITEMS].corrwith(log_income) < -0.5).all()
