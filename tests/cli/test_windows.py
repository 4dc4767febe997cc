"""What Windows does differently, simulated: encodings, backslashes, names and new processes."""

import contextlib
import io
import locale
import os
import subprocess
import sys
from unittest.mock import Mock

import psutil
import pytest
from click.testing import CliRunner
from distributed import Client

import sae_dist as sae
from sae_dist.cli.main import commands, main
from sae_dist.storage import obstacles
from tests.conftest import start_cluster
from tests.support.clusters import environment
from tests.support.countries import make_country
from tests.support.waiting import PATIENCE

COUNTRY = make_country((60,) * 6)


def job_in(folder, text, encoding="utf-8"):
    (folder / "job.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    return sae.Job.from_toml(folder / "job.toml")


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        *((mark, form) for mark in ("", "\ufeff") for form in ("utf-16-le", "utf-16-be", "utf-8")),
        ("", "utf-32"),
    ],
)
def test_a_job_file_may_be_in_any_form_of_unicode(tmp_path, mark, encoding):
    job = job_in(tmp_path, f'{mark}area = "Đà Nẵng"\nseed = 3\n', encoding)
    assert (job.area, job.seed) == ("Đà Nẵng", 3)


def test_a_code_page_is_taken_only_where_that_is_safe(tmp_path, monkeypatch):
    assert job_in(tmp_path, '# район\narea = "a"\n', "cp1251").area == "a"
    with pytest.warns(sae.InputWarning, match="read as cp1252, which gives 'região'"):
        assert job_in(tmp_path, 'area = "região"\n', "cp1252").area == "região"
    for name, encoding in {"район": "cp1251", "Łódź": "cp1250", "地区": "gbk"}.items():
        with pytest.raises(sae.InputError, match="Save it as UTF-8"):
            job_in(tmp_path, f'area = "{name}"\n', encoding)
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(locale, "getencoding", lambda: "cp1251")
    with pytest.warns(sae.InputWarning, match="read as cp1251"):
        assert job_in(tmp_path, 'area = "район"\n', "cp1251").area == "район"


@pytest.mark.parametrize(
    "path", [r"C:\data\new.csv", r"C:\new\table.csv", r"C:\Users\a.csv", r"\\nas\b.csv", "C:\\f\\"]
)
def test_a_backslash_is_never_taken_for_another_character(tmp_path, path):
    for entry in (f'"{path}"', f'["a.csv", "{path}"]'):
        with pytest.raises(sae.InputError, match="forward slashes"):
            job_in(tmp_path, f"census = {entry}\nseed = 1\n")
    assert job_in(tmp_path, f"census = '{path}'\n").census.endswith(path)


def test_a_backslash_in_python_is_not_taken_for_another_character_either():
    with pytest.raises(sae.InputError, match=r"`survey` has \\n"):
        sae.Job(survey="C:\new.csv")


@pytest.fixture
def foreign_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in {"s.csv": COUNTRY.survey, "c.csv": COUNTRY.census}.items():
        table.rename(columns={"school": "học", "urban": "𠀀"}).to_csv(name, index=False)


@pytest.mark.parametrize("console", ["cp1252", "cp437", "ascii"])
@pytest.mark.usefixtures("foreign_files")
def test_a_draft_survives_the_redirection_of_powershell(tmp_path, console):
    drafts = [
        CliRunner(charset=charset).invoke(commands, ["init", "s.csv", "c.csv"]).stdout_bytes
        for charset in ("utf-8", console)
    ]
    expected = job_in(tmp_path, drafts[0].decode())
    assert "học" in expected.formula
    assert job_in(tmp_path, drafts[1].decode(console), "utf-16") == expected


@pytest.mark.parametrize("console", ["cp1252", "cp437", "ascii"])
@pytest.mark.usefixtures("foreign_files")
def test_printing_survives_any_console(monkeypatch, console):
    output = io.TextIOWrapper(io.BytesIO(), console)
    with contextlib.redirect_stdout(output):
        print(sae.ingest("c.csv", "first", area="area"), sae.Job(area="học"))
        monkeypatch.setattr(
            sys, "argv", ["sae-dist", "ingest", "c.csv", "--out", "học", "--area", "area"]
        )
        monkeypatch.setattr("sae_dist.cli.main.gc", Mock())
        with pytest.raises(SystemExit, match="0"):
            main()
    output.flush()
    assert output.buffer.getvalue().count(rb"h\u1ecdc") == 4


@pytest.mark.parametrize(
    ("out", "label"), [("run 12:30", "a"), ("aux/maps", "a"), ("out", "etc."), ("out", "NUL")]
)
def test_a_name_that_windows_forbids_is_found_before_the_work(tmp_path, monkeypatch, out, label):
    monkeypatch.setattr(obstacles, "IS_WINDOWS", True)
    job = COUNTRY.job(method={"name": "census-eb", "label": label})
    with pytest.raises(sae.InputError, match="Windows does not allow"):
        sae.estimate(**job, out=tmp_path / out)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_spawned_workers_do_not_share_the_drivers_pipe_and_end_with_it():
    script = """
import multiprocessing
from sae_dist.cluster import host
host._CONTEXT = multiprocessing.get_context("spawn")
host.main(1, 1, [])
"""
    with (
        start_cluster(n_workers=0, processes=False) as cluster,
        Client(cluster, set_as_default=False) as client,
        subprocess.Popen(
            [sys.executable, "-c", script], stdin=subprocess.PIPE, bufsize=0, env=environment()
        ) as host,
    ):
        host.stdin.write(f"{cluster.scheduler_address}\n".encode())
        client.wait_for_workers(1, PATIENCE)
        (standard_input,) = client.run(os.fstat, 0).values()
        assert os.path.samestat(standard_input, os.stat(os.devnull))
        (worker,) = client.run(os.getpid).values()
        host.stdin.close()
        assert host.wait(PATIENCE) == 0
    assert not psutil.pid_exists(worker)
