import json
import re
import shlex
import socket
import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner

import sae_dist as sae
from sae_dist.cli.main import commands
from tests.support.countries import FORMULA, LINE, make_country

COUNTRY = make_country((60,) * 6)
JOB = f"""
survey = "survey.csv"
census = "census.csv"
formula = "{FORMULA}"
area = "area"
poverty_line = {LINE}
bootstrap = 2
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The working folder. The job lies in `in`, as its paths must not depend on where we are."""
    (tmp_path / "in").mkdir()
    COUNTRY.survey.to_csv(tmp_path / "in/survey.csv", index=False)
    COUNTRY.census.to_csv(tmp_path / "in/census.csv", index=False)
    (tmp_path / "in/job.toml").write_text(JOB)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def invoke(line, status=0):
    result = CliRunner().invoke(commands, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def python(*arguments):
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


def expected(**keys):
    return sae.estimate(**COUNTRY.job(bootstrap=2) | keys).table


def test_run_writes_what_python_returns():
    done = invoke("run in/job.toml --out out --no-report")
    assert done.stdout == "Wrote 24 estimates to out/estimates.csv\n"
    pd.testing.assert_frame_equal(sae.load("out").table, expected())


def test_ingest_then_run_on_a_given_scheduler(client):
    scheduler = f"--scheduler {client.scheduler.address}"
    options = "--area area --area sex --format zarr --partition-rows 200"
    made = invoke(f"ingest in/census.csv --out s {options} {scheduler}")
    assert "(zarr)\n360 rows in 12 areas of 'area:sex', in 2 partitions" in made.stdout
    settings = "--set census=s --set area=[area,sex]"
    done = invoke(f"run in/job.toml --out out --no-report {settings} {scheduler}")
    for each in (made, done):
        assert f"Dask dashboard: {client.dashboard_link}" in each.stderr
    found = sae.load("out").table["estimate"]
    pd.testing.assert_series_equal(found, expected(area=["area", "sex"])["estimate"], rtol=1e-5)
    assert client.submit(abs, -1).result() == 1


def test_fit_prints_the_model_and_reads_no_census(folder):
    (folder / "in/census.csv").unlink()
    done = invoke("fit in/job.toml --set fit=ml")
    assert done.stdout == f"{sae.fit(**COUNTRY.job(fit='ml'))}\n"


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("seed=7", 7),
        ("poverty_line=60% median", "60% median"),
        ("poverty_line=[10, 12.5, 60% median]", [10, 12.5, "60% median"]),
        ("poverty_line=", None),
        ('levels=["sex", "national"]', ["sex", "national"]),
        ("levels = area:sex", ["area:sex"]),
        ("formula=income ~ I(size == 1)", "income ~ I(size == 1)"),
        ("keep_replicates=false", False),
        ("method={name='census-eb', label='x'}", {"name": "census-eb", "label": "x"}),
    ],
)
def test_set_overrides_the_job_file(folder, setting, value):
    invoke(f"run in/job.toml --out out --no-report --set bootstrap=0 --set {shlex.quote(setting)}")
    job = json.loads((folder / "out/run.json").read_text())["job"]
    assert job[setting.partition("=")[0].strip()] == value


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run nope.toml --out out", "Cannot read the job file nope.toml"),
        ("run in --out out", "Cannot read the job file in"),
        ("run in/census.csv --out out", "not valid TOML"),
        ("run in/job.toml", "Missing option '--out'"),
        ("run in/job.toml --out in/job.toml", "not a writable folder"),
        ("run in/job.toml --out nope://out", "Cannot open nope://out"),
        ("run in/job.toml --out in", "holds confidential rows"),
        ("run in/job.toml --out out --set store=out/s", "holds confidential rows"),
        ("run in/job.toml --out out --set sede=1", "Did you mean 'seed'?"),
        ("run in/job.toml --out out --set seed", "--set takes KEY=VALUE"),
        ("run in/job.toml --out out --set census=", "must also give 'census'"),
        ("run in/job.toml --out out --set census=[]", "`census` cannot be empty"),
        ("run in/job.toml --out out --set census=5", "A census must be files"),
        ("run in/job.toml --out out --set census=nope.csv", "There is no file"),
        ("run in/job.toml --out out --set census=nope://c.csv", "Cannot open nope://c.csv"),
        ("run in/job.toml --out out --set census_area=aera", "Did you mean 'area'?"),
        ("run in/job.toml --out out --threads -1", "cannot be negative"),
        ("fit in/job.toml --set survey=in/census.csv", "no column 'income'"),
        ("ingest in/census.csv --out in --area area", "is not a census store"),
        ("demo --households 10", "Invalid value"),
    ],
)
def test_wrong_input_exits_with_2_and_writes_nothing(folder, line, message):
    failed = invoke(line, status=2)
    assert message in failed.stderr
    assert not failed.stdout
    assert sorted(path.name for path in folder.rglob("*")) == [
        "census.csv",
        "in",
        "job.toml",
        "survey.csv",
    ]


def test_a_scheduler_that_does_not_answer(monkeypatch):
    def impatient(client, *arguments, **keys):
        connect(client, *arguments, **keys | {"timeout": 0.2})

    from distributed import Client

    connect = Client.__init__
    monkeypatch.setattr(Client, "__init__", impatient)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unheard.getsockname()[1]}"
        failed = invoke(f"run in/job.toml --out out --scheduler {address}", status=2)
    assert f"Cannot reach a Dask scheduler at {address}" in failed.stderr


def test_warnings_go_to_standard_error_and_into_the_record():
    done = invoke("run in/job.toml --out out --no-report --set bottom_code=10")
    (warning,) = sae.load("out").warnings
    assert f"Warning: {warning}\n" in done.stderr
    assert "Warning" not in done.stdout


@pytest.mark.slow
def test_a_real_process_runs_on_a_cluster_of_its_own():
    done = python("-m", "sae_dist", "run", "in/job.toml", "--out", "out", "--no-report")
    assert done.returncode == 0, done.stderr
    assert re.search(r"Dask dashboard: http://127\.0\.0\.1:\d+/status", done.stderr)
    assert "Traceback" not in done.stderr
    pd.testing.assert_frame_equal(sae.load("out").table, expected(), check_exact=True)


@pytest.mark.slow
def test_an_error_on_a_worker_exits_with_2_and_no_traceback():
    failed = python("-m", "sae_dist", "ingest", "in/census.csv", "--out", "s", "--area", "aera")
    assert failed.returncode == 2
    dashboard, error = failed.stderr.strip().splitlines()
    assert dashboard.startswith("Dask dashboard: ")
    assert re.fullmatch(r"Error: .*census\.csv has no column 'aera'\. Did you mean 'area'\?", error)


def test_a_fault_of_ours_exits_with_1_and_a_traceback():
    script = "import sae_dist.cli.main as cli; cli._read_job = lambda *_: 1 / 0; cli.main()"
    failed = python("-c", script, "fit", "in/job.toml")
    assert failed.returncode == 1
    assert "ZeroDivisionError" in failed.stderr


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"], ["--version"]])
def test_help_imports_nothing_heavy(arguments):
    done = python("-X", "importtime", "-m", "sae_dist", *arguments)
    assert done.returncode == 0
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "sae_dist" in imported
    assert not imported & {"numpy", "pandas", "pyarrow", "dask", "distributed", "numba"}


def test_the_demo_beats_the_survey_and_suggests_a_command_that_works(folder):
    shown = invoke("demo --households 5000 --no-report").stdout
    direct, mapped = (
        float(re.search(rf"surveyed districts, {source} +([\d.]+)", shown)[1])
        for source in ("from the survey alone", "this map")
    )
    assert 0 < mapped < direct
    assert sorted(path.name for path in folder.iterdir()) == ["in", "sae-dist-demo"]
    invoke(shown.split("run: sae-dist ")[1].splitlines()[0] + " --no-report")
    assert sae.load("my-results").table.equals(sae.load("sae-dist-demo").table)

    (folder / "sae-dist-demo/inputs/job.toml").write_text("# edited")
    for out in ("sae-dist-demo", "my-results"):
        assert "holds work that the demo would replace" in invoke(f"demo --out {out}", 2).stderr
