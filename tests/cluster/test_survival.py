"""Mishaps on a real scheduler with worker processes. Each must end in a calm run's bytes."""

import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client, WorkerPlugin

import sae_dist as sae
from sae_dist.engine.routes.route import Route
from tests.conftest import start_cluster
from tests.support.clusters import environment
from tests.support.countries import FORMULA, LINE, make_country
from tests.support.stopped_runs import counts, numbers_in, run, stop_after
from tests.support.waiting import until

pytestmark = pytest.mark.slow


class Turnstile(WorkerPlugin):
    """Counts the pieces of work that workers begin, and can slow them down or hold them."""

    def __init__(self, folder):
        self.log, self.rules = folder / "log", folder / "rules"
        self.reset()

    def setup(self, worker):
        summarise = Route.summarise

        def watched(*arguments):
            until(self._is_open, "the turnstile to open")
            with self.log.open("a") as log:
                log.write(f"{os.getpid()}\n")
            time.sleep(self._rules()[1])
            return summarise(*arguments)

        Route.summarise = watched

    def begun(self):
        return list(map(int, self.log.read_text().split()))

    def allow(self, pieces=10**6, seconds=0):
        self.rules.with_suffix(".new").write_text(f"{pieces} {seconds}")
        self.rules.with_suffix(".new").replace(self.rules)

    def reset(self, **rules):
        self.allow(**rules)
        self.log.write_text("")

    def hold_after(self, pieces):
        until(lambda: len(self.begun()) >= pieces, "the work to get under way")

    def _is_open(self):
        """Always for a worker's first piece, however long it took to start."""
        begun = self.begun()
        return len(begun) < self._rules()[0] or os.getpid() not in begun

    def _rules(self):
        return list(map(float, self.rules.read_text().split()))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, country = tmp_path_factory.mktemp("survival"), make_country([120] * 40)
    country.survey.to_csv(folder / "survey.csv", index=False)
    sae.ingest(country.census, folder / "store", area="area", partition_rows=120)
    (folder / "job.toml").write_text(
        f'survey = "survey.csv"\ncensus = "store"\nformula = "{FORMULA}"\narea = "area"\n'
        f'indicators = ["fgt0", "theil"]\npoverty_line = {LINE}\nlevels = ["region", "national"]\n'
        "draws = 8\nbootstrap = 8\n"
    )
    return folder


@pytest.fixture(scope="module")
def job(folder):
    whole = sae.Job.from_toml(folder / "job.toml")
    return {key: getattr(whole, key) for key in whole.model_fields_set}


@pytest.fixture(scope="module")
def calm(job, folder):
    run(job, folder / "calm")
    return numbers_in(folder / "calm")


@pytest.fixture(scope="module")
def workers(folder, calm):
    with (
        start_cluster(n_workers=1, threads_per_worker=1, processes=True) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        turnstile = Turnstile(folder)
        client.register_plugin(turnstile)
        yield client, turnstile


@pytest.fixture
def client(workers):
    return workers[0]


@pytest.fixture
def turnstile(workers):
    workers[1].reset()
    yield workers[1]
    workers[1].allow()


def resize(client, count):
    client.cluster.scale(count)
    until(lambda: len(client.nthreads()) == count, f"{count} workers")


def is_busy(dask_worker):
    return bool(dask_worker.state.tasks)


def start(folder, client, out, *flags, **options):
    command = [sys.executable, "-m", "sae_dist", "run", folder / "job.toml", "--out", out]
    command += ["--no-report", "--scheduler", client.scheduler.address, *flags]
    return subprocess.Popen(
        command, env=environment(), stderr=subprocess.PIPE, text=True, **options
    )


def test_a_worker_is_added_and_then_one_is_killed(job, calm, client, turnstile, tmp_path):
    resize(client, 1)
    turnstile.allow(pieces=20)
    with ThreadPoolExecutor() as pool:
        running = pool.submit(run, job, tmp_path, client=client)
        turnstile.hold_after(20)
        resize(client, 2)
        until(lambda: len(set(turnstile.begun())) == 2, "the new worker to take work")
        turnstile.allow(pieces=60)
        turnstile.hold_after(60)
        assert not running.done()
        os.kill(turnstile.begun()[0], signal.SIGKILL)
        turnstile.allow()
        running.result()
    assert numbers_in(tmp_path) == calm


def test_a_driver_killed_at_70_percent_redoes_under_half(
    folder, job, calm, client, turnstile, tmp_path
):
    resize(client, 2)
    run(job, tmp_path / "whole", client=client)
    whole = len(turnstile.begun())
    turnstile.reset(pieces=0.7 * whole, seconds=0.1)
    with start(folder, client, tmp_path / "out") as driver:
        turnstile.hold_after(0.7 * whole)
        driver.kill()
    turnstile.allow()
    until(lambda: not any(client.run(is_busy).values()), "the orphaned tasks to end")
    assert not (tmp_path / "out/estimates.csv").exists()

    turnstile.reset()
    with start(folder, client, tmp_path / "out") as driver:
        assert "Resuming" in driver.communicate()[1]
    assert driver.returncode == 0
    assert 0 < len(turnstile.begun()) < whole / 2
    assert numbers_in(tmp_path / "out") == calm


def test_workers_need_not_see_the_output_folder(job, calm, client, turnstile, tmp_path):
    out = f"memory://{tmp_path.name}"  # which exists in this process alone
    stop_after(20, job, out, client=client)
    reused, total = counts(run(job, out, client=client))
    assert 20 <= reused < total
    assert numbers_in(out) == calm


def test_a_damaged_checkpoint_is_made_again(job, calm, client, turnstile, tmp_path):
    stop_after(20, job, tmp_path, client=client)
    for file in sorted(tmp_path.glob("checkpoints/*/*.npz"))[::3]:
        file.write_bytes(file.read_bytes()[:300])
    with pytest.warns(sae.InputWarning, match="Damaged checkpoints"):
        run(job, tmp_path, client=client)
    assert numbers_in(tmp_path) == calm


def test_a_partition_deleted_mid_run_is_named(folder, job, calm, client, turnstile, tmp_path):
    store, out = shutil.copytree(folder / "store", tmp_path / "store"), tmp_path / "out"
    turnstile.allow(pieces=4)
    with ThreadPoolExecutor() as pool:
        running = pool.submit(run, job, out, census=str(store), client=client)
        turnstile.hold_after(4)
        partitions = sorted(store.rglob("*.parquet"))
        for partition in partitions:
            partition.unlink()
        turnstile.allow()
        with pytest.raises(sae.InputError, match=r"partition \S+\.parquet"):
            running.result()
    assert not (out / "estimates.csv").exists()
    shutil.copytree(folder / "store", store, dirs_exist_ok=True)
    run(job, out, census=str(store), client=client)
    assert numbers_in(out) == calm


def test_a_full_disk_is_a_clear_error_and_spares_the_earlier_result(
    folder, calm, client, turnstile, tmp_path
):
    def no_room():  # a write beyond this fails, as on a full disk
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    out = shutil.copytree(folder / "calm", tmp_path / "out")
    with start(folder, client, out, "--set", "seed=1", preexec_fn=no_room) as driver:
        said = driver.communicate()[1]
    assert driver.returncode
    assert "The run goes on without further checkpoints" in said
    assert re.search("Error: Cannot .*: the disk is full", said)
    assert "Traceback" not in said
    assert numbers_in(out) == calm


def test_two_runs_into_one_folder_leave_one_whole_result(job, calm, client, turnstile, tmp_path):
    run(job, tmp_path / "other", seed=1)
    turnstile.allow(pieces=30)
    with ThreadPoolExecutor() as pool:
        runs = [pool.submit(run, job, tmp_path / "out", seed=s, client=client) for s in (0, 0, 1)]
        turnstile.hold_after(30)
        turnstile.allow()
    tables = [each.result().table for each in runs]
    assert tables[0].equals(tables[1])
    assert numbers_in(tmp_path / "out") in (calm, numbers_in(tmp_path / "other"))
