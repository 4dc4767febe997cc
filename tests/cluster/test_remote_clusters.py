"""A running cluster: reaching it by address or file, with TLS, and checking its workers."""

import contextlib
import io
import json
import os
import subprocess
import sys
import time
import uuid

import dask
import fsspec
import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster, Security

import sae_dist as sae
from sae_dist.cli.main import commands
from sae_dist.cluster import Cluster, probe, remote, sharing
from tests.conftest import start_cluster
from tests.support.clusters import environment, make_certificates, write_job
from tests.support.waiting import PATIENCE, until

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
NO_PAUSES = "from sae_dist.cluster import sharing; sharing._PAUSES = (0, 0)"
THREADS = {"threads_per_worker": 2, "processes": False, "memory_limit": 0}


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    return folder / "job.toml", write_job(folder)


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    return [make_certificates(tmp_path_factory.mktemp(name)) for name in ("ours", "foreign")]


@pytest.fixture(scope="module")
def encrypted(certificates, tmp_path_factory):
    """The address and the file of a scheduler that wants our certificate."""
    authority, certificate, key = certificates[0].values()
    files = {f"tls_{role}_cert": certificate for role in ("scheduler", "worker", "client")}
    files |= {name.replace("_cert", "_key"): key for name in files}
    security = Security(tls_ca_file=authority, require_encryption=True, **files)
    file = tmp_path_factory.mktemp("scheduler") / "scheduler.json"
    options = {"security": security, "scheduler_kwargs": {"scheduler_file": str(file)}}
    with LocalCluster(n_workers=1, protocol="tls", **options, **LOOPBACK, **THREADS) as cluster:
        yield cluster.scheduler_address, file


@pytest.fixture
def plain():
    with start_cluster(n_workers=1, **THREADS) as cluster:
        yield cluster


@contextlib.contextmanager
def worker_process(cluster, *first_on_path):
    command = [sys.executable, "-P", "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
    flags = "--no-nanny --nthreads=1 --host=127.0.0.1 --dashboard-address=127.0.0.1:0"
    with subprocess.Popen([*command, *flags.split()], env=environment(*first_on_path)) as worker:
        try:
            yield worker
        finally:
            worker.kill()


def older_release(folder):
    (folder / "sae_dist").mkdir()
    (folder / "sae_dist/__init__.py").write_text('__version__ = "0.0.1"')
    return folder


def invoke(*words, flags, status=0):
    done = CliRunner().invoke(commands, [*map(str, words), *(w for f in flags.items() for w in f)])
    assert done.exit_code == status, done.output
    return done.stderr


def refusal(job, address, flags):
    out = job[0].with_name("refused")
    return invoke("run", job[0], "--out", out, "--scheduler", address, flags=flags, status=2)


def test_a_run_through_a_scheduler_file_and_tls_gives_the_same_bytes(
    job, encrypted, certificates, tmp_path
):
    where = ["--scheduler-file", encrypted[1]]
    invoke("run", job[0], "--out", tmp_path, "--no-report", *where, flags=certificates[0])
    assert encrypted[0].startswith("tls://")
    assert (tmp_path / "estimates.csv").read_bytes() == job[1]


def test_python_takes_the_certificates_from_dasks_configuration(job, encrypted, certificates):
    names = [f"distributed.comm.tls.{key}" for key in ("ca-file", "client.cert", "client.key")]
    with dask.config.set(dict(zip(names, certificates[0].values(), strict=True))):
        for where in encrypted:
            with Cluster(where) as cluster:
                assert cluster.client.scheduler.address == encrypted[0]


@pytest.mark.parametrize(
    ("foreign", "message"),
    [
        (["--tls-ca-file"], "Its certificate is not trusted"),
        (["--tls-cert", "--tls-key"], "It refused our certificate"),
        (["--tls-key"], "--tls-key is not the key of the certificate"),
    ],
)
def test_files_of_another_cluster_are_refused(job, encrypted, certificates, foreign, message):
    flags = certificates[0] | {flag: certificates[1][flag] for flag in foreign}
    with dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        assert message in refusal(job, encrypted[0], flags)


def test_other_mistakes_with_tls(job, encrypted, certificates, client):
    ours = certificates[0]
    assert "needs certificates" in refusal(job, encrypted[0], {})
    assert "Cannot read the file absent.pem" in refusal(
        job, encrypted[0], ours | {"--tls-key": "absent.pem"}
    )
    assert "PEM format" in refusal(job, encrypted[0], ours | {"--tls-cert": str(job[0])})
    assert "nothing would be encrypted" in refusal(job, client.scheduler.address, ours)
    assert "hunter2" not in refusal(job, encrypted[0].replace("//", "//me:hunter2@"), ours)


def test_certificates_are_private_and_never_overwritten(tmp_path):
    make_certificates(tmp_path)
    key = (tmp_path / "key.pem").read_bytes()
    assert (tmp_path / "key.pem").stat().st_mode & 0o077 == 0
    with pytest.raises(subprocess.CalledProcessError):
        make_certificates(tmp_path)
    assert (tmp_path / "key.pem").read_bytes() == key


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No scheduler wrote"),
        (b'{"address": "tcp', "No scheduler wrote"),
        (b"[]", "is not a scheduler file"),
        (b'{"address": 7}', "is not a scheduler file"),
        (b"\xff\x00survey", "is not a scheduler file"),
    ],
)
def test_a_scheduler_file_that_names_no_scheduler(content, message, tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "_FILE_SECONDS", 0)
    if content:
        (tmp_path / "s.json").write_bytes(content)
    with pytest.raises(sae.InputError, match=message), Cluster(tmp_path / "s.json") as cluster:
        _ = cluster.client


def test_a_scheduler_file_is_waited_for(client, tmp_path):
    def write():
        (tmp_path / "s.json").write_text(json.dumps({"address": client.scheduler.address}))

    with remote.Remote(tmp_path / "s.json").connect(waiting=write) as ours:
        assert ours.scheduler.address == client.scheduler.address


def test_a_run_waits_for_its_first_worker_and_takes_a_cluster_object(job, capsys):
    with start_cluster(n_workers=0, **THREADS) as cluster:
        run = sae.submit(sae.Job.from_toml(job[0]), client=cluster.scheduler_address)
        until(lambda: "Waiting for a worker" in capsys.readouterr().err, "the message")
        cluster.scale(1)
        first = run.result(PATIENCE)
        assert sae.estimate(sae.Job.from_toml(job[0]), client=cluster).table.equals(first.table)


@pytest.mark.slow
def test_a_worker_of_another_version_stops_the_run_before_any_work(job, plain, tmp_path):
    with worker_process(plain, older_release(tmp_path)):
        plain.wait_for_workers(2, PATIENCE)
        fault = rf"1 of 2 workers(.|\n)*sae-dist is 0.0.1, not {sae.__version__}"
        with pytest.raises(sae.InputError, match=fault):
            sae.ingest(
                job[0].with_name("census.csv"),
                tmp_path / "store",
                area="area",
                client=plain.scheduler_address,
            )
    assert not plain.scheduler.task_prefixes
    assert not (tmp_path / "store").exists()


@pytest.mark.slow
def test_workers_that_do_not_share_our_files_stop_the_run_before_any_work(job, plain, monkeypatch):
    monkeypatch.setattr(sharing, "_PAUSES", sharing._PAUSES)  # to be restored
    # Each process has an in-memory file system of its own, as each machine has its disk.
    census, unshared = job[0].with_name("census.csv"), f"memory://{uuid.uuid4().hex}"
    fsspec.filesystem("memory").pipe_file(f"{unshared}/census.csv", census.read_bytes())
    store = sae.ingest(census, f"{unshared}/store", area="area")
    where = {"client": plain.scheduler_address}
    # Census means read the store before any method does.
    means = {"census_means": {"area": ["school"]}, "formula": "income ~ school_by_area"}
    with worker_process(plain):
        plain.wait_for_workers(2, PATIENCE)
        with Client(plain, set_as_default=False) as client:
            client.run(exec, NO_PAUSES, {})
        with pytest.raises(sae.InputError, match="1 of 2 workers cannot read the census store"):
            sae.estimate(sae.Job.from_toml(job[0]), census=store, **means, **where)
        with pytest.raises(sae.InputError, match="1 of 2 workers cannot read the census:"):
            sae.ingest(f"{unshared}/census.csv", job[0].with_name("new"), area="area", **where)
        with pytest.raises(sae.InputError, match="1 of 2 workers cannot write to the census store"):
            sae.ingest(census, f"{unshared}/new", area="area", **where)
    assert not plain.scheduler.task_prefixes


@pytest.mark.slow
def test_unfit_workers_that_join_late_are_refused_and_given_no_task(job, plain, tmp_path):
    def process_id_once_there(file):
        while not file.exists():
            time.sleep(0.05)
        return os.getpid()

    store = sae.ingest(job[0].with_name("census.csv"), f"memory://{uuid.uuid4().hex}", area="area")
    said = io.StringIO()
    with contextlib.redirect_stderr(said), Cluster(plain.scheduler_address) as cluster:
        cluster.check_workers(store.path)
        tasks = cluster.client.map(process_id_once_there, [tmp_path / "go"] * 20, pure=False)
        with worker_process(plain, older_release(tmp_path)) as old, worker_process(plain) as apart:
            old.wait(PATIENCE)
            apart.wait(PATIENCE)
        (tmp_path / "go").touch()
        assert set(cluster.client.gather(tasks)) == {os.getpid()}
        until(lambda: said.getvalue().count("Refused") > 1, "both messages")
    assert said.getvalue().count("joined late: sae-dist is 0.0.1") == 1
    assert "joined late: it cannot read the census store" in said.getvalue()


def test_the_gate_goes_when_the_run_ends_or_its_driver_vanishes(plain):
    def gates():
        names = [*plain.scheduler.worker_plugins, *plain.scheduler.plugins]
        return [name for name in names if name.startswith("sae-dist")]

    with Client(plain.scheduler_address, set_as_default=False) as users:
        with Cluster(users) as cluster:
            assert cluster.client is users
            assert gates()
        until(lambda: not gates(), "the gate to go")
    with Cluster(plain.scheduler_address) as cluster:
        ours = cluster.client
        assert gates()
        ours.close()
        until(lambda: not gates(), "the gate to go")


@pytest.mark.parametrize(
    ("found", "fault"),
    [
        ({"numpy": "2.2.9"}, ""),
        ({"numpy": "2.3.0"}, "numpy is 2.3.0, not 2.2.1"),
        ({"source": "edited"}, "sae-dist is also 1.0.0, but its source code differs"),
        ({"error": "ModuleNotFoundError"}, "sae_dist cannot be imported (ModuleNotFoundError)"),
    ],
)
def test_which_differences_matter(found, fault):
    wanted = probe.installed() | {"numpy": "2.2.1", "sae-dist": "1.0.0"}
    assert probe.difference(wanted | found, wanted) == fault
