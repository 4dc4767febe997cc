"""The local cluster, as threads and as processes: its sockets, its results and its end."""

import contextlib
import mmap
import platform
import subprocess
import sys

import psutil
import pytest
from click.testing import CliRunner

from sae_dist.cli.main import commands
from tests.support.clusters import (
    alive,
    environment,
    holding,
    is_held,
    listening,
    sockets,
    write_job,
)
from tests.support.waiting import PATIENCE, until

# Every Python process of a run imports this. It notes each host that one names, and lets no call
# for another host than this one go out.
WATCH = """
import os, sys

def watch(event, arguments):
    if event in ("socket.bind", "socket.connect", "socket.sendto", "socket.sendmsg"):
        if not isinstance(arguments[1], tuple):
            return
        host = arguments[1][0]
    elif event == "socket.getnameinfo":
        host = arguments[0][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"):
        host = arguments[0]
    else:
        return
    with open(os.environ["HOSTS_NAMED"], "a") as log:
        log.write(f"{os.getpid()} {host!r}\\n")
    if host not in ("127.0.0.1", "::1", "localhost"):
        raise OSError(f"{host!r} is not loopback")

sys.addaudithook(watch)
"""
LOOPBACK = {"'127.0.0.1'", "'::1'", "'localhost'"}


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    return folder / "job.toml", write_job(folder)


@contextlib.contextmanager
def held_run(job, folder, *flags):
    """The driver, paused in mid-run, and it with all its descendants."""
    (folder / "sitecustomize.py").write_text(WATCH)
    (folder / "tmp").mkdir()
    places = {"HOSTS_NAMED": str(folder / "hosts"), "TMPDIR": str(folder / "tmp")}
    command = [sys.executable, "-m", "sae_dist", "run", job[0], "--out", folder / "out", *flags]
    variables = environment(folder, **holding(folder), **places)
    with psutil.Popen(command, env=variables, start_new_session=True) as driver:
        try:
            until(lambda: is_held(folder, driver), "the first checkpoint")
            yield driver, [driver, *driver.children(recursive=True)]
        finally:
            if driver.poll() is None:
                driver.kill()


def assert_on_loopback(processes):
    assert len(listening(processes)) >= 4  # a scheduler and a worker, each with its web server
    ends = [end for own in sockets(processes) for end in (own.laddr, own.raddr) if end]
    assert {end.ip for end in ends} == {"127.0.0.1"}


def hosts_named(folder):
    """And the processes that named them."""
    pairs = [line.split(" ", 1) for line in (folder / "hosts").read_text().splitlines()]
    return {host for _, host in pairs}, {int(process) for process, _ in pairs}


@pytest.mark.slow
def test_by_default_every_socket_is_on_loopback_and_no_other_host_is_looked_up(job, tmp_path):
    with held_run(job, tmp_path) as (driver, processes):
        assert_on_loopback(processes)
        (tmp_path / "held").unlink()
        assert driver.wait(PATIENCE) == 0
    hosts, by = hosts_named(tmp_path)
    assert hosts <= LOOPBACK
    assert driver.pid in by
    assert (tmp_path / "out/estimates.csv").read_bytes() == job[1]


@pytest.mark.slow
def test_processes_stay_on_loopback_outlive_a_killed_one_and_give_the_same_bytes(job, tmp_path):
    with held_run(job, tmp_path, "--processes", "2", "--no-report") as (driver, processes):
        assert_on_loopback(processes)
        (host,) = driver.children()
        killed, spared = host.children()
        killed.kill()
        (new,) = until(lambda: set(host.children()) - {killed, spared}, "a new worker")
        until(lambda: len(listening([new])) == 2, "its sockets")
        (tmp_path / "held").unlink()
        assert driver.wait(PATIENCE) == 0
    assert not alive([*processes, new])
    hosts, by = hosts_named(tmp_path)
    assert hosts <= LOOPBACK
    assert by == {driver.pid, killed.pid, spared.pid, new.pid}
    assert (tmp_path / "out/estimates.csv").read_bytes() == job[1]


@pytest.mark.slow
def test_busy_workers_end_when_the_driver_is_killed(tmp_path):
    script = """
import itertools, pathlib, time
from sae_dist.cluster import Cluster
from sae_dist.cluster.processes import Processes

def never_yield():
    pathlib.Path("held").touch()
    sum(itertools.repeat(0))  # holds the GIL for ever

with Cluster(Processes(2, 1)) as cluster:
    cluster.client.submit(never_yield).result()
"""
    variables = environment(TMPDIR=str(tmp_path))
    with psutil.Popen([sys.executable, "-c", script], env=variables, cwd=tmp_path) as driver:
        try:
            until(lambda: is_held(tmp_path, driver), "the task")
            children = driver.children(recursive=True)
        finally:
            driver.kill()
    assert len(children) == 3
    until(lambda: not alive(children), "the workers to end")
    assert not list(tmp_path.glob("sae-dist-*"))


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
@pytest.mark.parametrize(("setting", "is_reused"), [("65536", True), ("65000", False)])
def test_tasks_reuse_freed_memory_unless_the_user_has_chosen_otherwise(setting, is_reused):
    script = """
import resource
from sae_dist.cluster import Cluster, Graph

def page_faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        b"x" * 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

graph = Graph()
print(*Cluster(threads=0).gather(graph, [graph.task("allocate", page_faults)], ""))
"""
    variables = environment(MALLOC_TRIM_THRESHOLD_=setting)
    faults = int(subprocess.check_output([sys.executable, "-c", script], env=variables))
    assert (faults < 10 * 2**20 / mmap.PAGESIZE) == is_reused


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--processes 0", "0 is not in the range"),
        ("--processes 2 --threads 0", "--threads must be at least 1, not 0"),
        ("--processes 2 --scheduler-file s.json", "--processes and --scheduler-file each say"),
        ("--tls-cert cert.pem", "The --tls flags are for a running cluster"),
    ],
)
def test_flags_that_cannot_go_together(flags, message):
    done = CliRunner().invoke(commands, f"run job.toml --out out {flags}")
    assert done.exit_code == 2
    assert message in done.stderr


def test_a_wrong_job_leaves_no_process(tmp_path):
    before = set(psutil.Process().children(recursive=True))
    done = CliRunner().invoke(commands, ["fit", str(tmp_path / "absent.toml"), "--processes=2"])
    assert done.exit_code == 2
    assert set(psutil.Process().children(recursive=True)) <= before
