"""Ctrl-C and SIGTERM, sent to a real command in the middle of work that would take many minutes."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys

import psutil
import pytest
from distributed import Client

import sae_dist as sae
from sae_dist.support.stopping import repeat_lost_signal, unwinding_on_signals
from tests.conftest import start_cluster
from tests.support.clusters import DIRECT, alive, environment
from tests.support.countries import FORMULA, make_country
from tests.support.waiting import PATIENCE, tasks_of, until

ENDLESS = ["--set", "draws=100000", "--set", "bootstrap=200"]
STATUS = {signal.SIGINT: 1, signal.SIGTERM: 143}
LAST_WORD = {signal.SIGINT: "Aborted!", signal.SIGTERM: "Stopped by SIGTERM."}


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    country = make_country((30_000,) * 6)
    country.survey.to_csv(folder / "survey.csv", index=False)
    sae.ingest(country.census, folder / "census.store", area="area")
    (folder / "job.toml").write_text(
        f'survey = "survey.csv"\ncensus = "census.store"\nformula = "{FORMULA}"\narea = "area"\n'
        'indicators = ["theil"]\nbootstrap = 2\ndraws = 2\n'
    )
    return folder / "job.toml"


@pytest.fixture(scope="module")
def earlier(job):
    """It also compiles the kernels, which a stopped command would never finish doing."""
    return sae.estimate(sae.Job.from_toml(job))


@contextlib.contextmanager
def command(log, *arguments):
    """In a process group of its own, with the signals as a terminal leaves them."""
    with log.open("w") as file:
        process = subprocess.Popen(
            [sys.executable, "-m", "sae_dist", *map(str, arguments)],
            stderr=file,
            env=environment(TMPDIR=str(log.parent)),
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
    try:
        yield process
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def wait_for_the_bootstrap(process, log):
    def started():
        assert process.poll() is None, log.read_text()
        if link := re.search(r"Dask dashboard: (http://127\.0\.0\.1:\d+)", log.read_text()):
            with DIRECT.open(f"{link[1]}/json/counts.json", timeout=PATIENCE) as page:
                counts = json.load(page)
            return counts["tasks"] > 50 and counts["processing"]

    until(started, "the long graph")


def stop(process, log, number):
    """Returns the processes that the command had started."""
    wait_for_the_bootstrap(process, log)
    children = psutil.Process(process.pid).children(recursive=True)
    # A terminal signals the whole group, and `kill` the command alone.
    (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
    assert process.wait(PATIENCE) == STATUS[number]
    assert "Traceback" not in log.read_text()
    assert LAST_WORD[number] in log.read_text()
    return children


@pytest.mark.slow
@pytest.mark.parametrize("number", STATUS, ids=lambda number: number.name)
@pytest.mark.parametrize("flag", ["--threads", "--processes"])
def test_a_signal_leaves_no_process_and_spares_an_earlier_result(
    job, earlier, tmp_path, flag, number
):
    out, log = tmp_path / "out", tmp_path / "log"
    earlier.save(out, report=False)
    before = (out / "estimates.csv").read_bytes()
    with command(log, "run", job, "--out", out, flag, 2, *ENDLESS) as process:
        children = stop(process, log, number)
    assert len(children) >= (2 if flag == "--processes" else 0)
    assert not alive(children)
    assert not list(tmp_path.glob("sae-dist-*"))
    assert (out / "estimates.csv").read_bytes() == before
    assert sae.load(out).table.equals(earlier.table)


@pytest.mark.slow
@pytest.mark.parametrize("number", STATUS, ids=lambda number: number.name)
def test_a_signal_releases_the_tasks_of_a_remote_scheduler(job, earlier, tmp_path, number):
    size = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "memory_limit": 0}
    with start_cluster(**size) as cluster, Client(cluster, set_as_default=False) as client:
        where, log = ["--scheduler", cluster.scheduler_address], tmp_path / "log"
        with command(log, "run", job, "--out", tmp_path / "out", *where, *ENDLESS) as process:
            stop(process, log, number)
        until(lambda: not tasks_of(client), "the tasks to be released")
        assert client.submit(abs, -1).result(PATIENCE) == 1


def test_a_signal_that_was_swallowed_comes_again_and_the_handlers_are_restored():
    before = signal.getsignal(signal.SIGTERM)
    with unwinding_on_signals():
        with pytest.raises(SystemExit, match="143"):
            signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGTERM)  # too soon: it would cut the cleaning up short
        with pytest.raises(SystemExit, match="143"):
            repeat_lost_signal()
    repeat_lost_signal()
    assert signal.getsignal(signal.SIGTERM) == before


def test_a_programs_own_handler_stays_in_charge():
    heard = []
    before = signal.signal(signal.SIGTERM, lambda number, _: heard.append(number))
    try:
        with unwinding_on_signals():
            signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert heard == [signal.SIGTERM]
