"""The two scripts of deploy/slurm, on a real SLURM."""

import json
import sys
from pathlib import Path

import pytest

from tests.support.clusters import ROOT, holding, is_held, write_job
from tests.support.slurm import running_slurm
from tests.support.waiting import PATIENCE, until

pytestmark = pytest.mark.slow

SBATCH = ["sbatch", "--parsable", "--cpus-per-task=2", ROOT / "deploy/slurm/run.sbatch"]
JOBQUEUE = [sys.executable, ROOT / "deploy/slurm/run_with_jobqueue.py"]
ONE_WORKER = ["--interface=lo", "--workers=1", "--cores=2", "--memory=4GB"]


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    with running_slurm(tmp_path_factory.mktemp("slurm")) as slurm:
        yield slurm


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    return [folder / "job.toml", "--out", "out", "--no-report"], write_job(folder)


def wait_for(slurm, number, *states):
    def reached():
        return (job := slurm.job(number))["JobState"] in states and job

    return until(reached, f"job {number} to be {' or '.join(states)}")


def wait_for_the_end(slurm, number):
    job = wait_for(slurm, number, "COMPLETED", "FAILED", "CANCELLED")
    return job["ExitCode"], Path(job["StdOut"]).read_text()


def assert_protected(slurm, log):
    """TLS for the work, and loopback for whatever Python listens on."""
    lines = slurm.run("ss", "--listening", "--tcp", "--numeric", "--processes").splitlines()
    ours = [line.split()[3] for line in lines if "python" in line or "dask" in line]
    assert len(ours) >= 4
    assert {address.rpartition(":")[0] for address in ours} == {"127.0.0.1"}
    assert "tls://127.0.0.1" in log
    assert "tcp://" not in log


def test_the_batch_script_requeues_itself_and_resumes(slurm, job, tmp_path):
    number = slurm.run(*SBATCH, *job[0], cwd=tmp_path, **holding(tmp_path))
    log = tmp_path / f"slurm-{number}.out"

    def held():
        assert not (tmp_path / "out/estimates.csv").exists()
        assert slurm.job(number)["JobState"] in ("PENDING", "RUNNING"), log.read_text()
        return (tmp_path / "held").exists()

    until(held, "the first checkpoint")
    (private,) = tmp_path.glob(".sae-dist-*")
    assert private.stat().st_mode & 0o077 == 0
    assert_protected(slurm, json.loads((private / "scheduler.json").read_text())["address"])

    slurm.run("scancel", "--batch", "--signal=USR1", number)  # as SLURM does near the time limit
    assert wait_for(slurm, number, "PENDING")["Restarts"] == "1"
    slurm.run("scontrol", "update", f"JobId={number}", "StartTime=now")  # not in two minutes
    status, text = wait_for_the_end(slurm, number)
    assert status == "0:0", text
    assert (tmp_path / "out/estimates.csv").read_bytes() == job[1]
    assert json.loads((tmp_path / "out/run.json").read_text())["checkpoints"]["reused"] > 0
    assert text.index("goes back in the queue") < text.index("Resuming")
    assert not list(tmp_path.glob(".sae-dist-*"))


def test_the_batch_script_wants_to_be_told_the_network_of_several_nodes(slurm, tmp_path):
    text = slurm.run("bash", SBATCH[-1], status=2, cwd=tmp_path, SLURM_JOB_NUM_NODES="2")
    assert "Set SAE_DIST_INTERFACE" in text


def test_dask_jobqueue_runs_a_job_and_gives_its_workers_back(slurm, job, tmp_path):
    with slurm.start(*JOBQUEUE, *job[0], *ONE_WORKER, cwd=tmp_path, **holding(tmp_path)) as driver:
        try:
            until(lambda: is_held(tmp_path, driver), "the first checkpoint")
            number = slurm.run("squeue", "--noheader", "--name=sae-dist-worker", "--format=%i")
            assert_protected(slurm, next(tmp_path.glob("slurm-logs/*.err")).read_text())
        finally:
            (tmp_path / "held").unlink(missing_ok=True)
            text = driver.communicate(timeout=PATIENCE)[0]
    assert driver.returncode == 0, text
    assert "Traceback" not in text
    assert (tmp_path / "out/estimates.csv").read_bytes() == job[1]
    wait_for(slurm, number, "CANCELLED", "COMPLETED")
    assert not list(tmp_path.glob(".sae-dist-*"))


def test_dask_jobqueue_reports_a_job_that_slurm_refuses(slurm, job, tmp_path):
    text = slurm.run(*JOBQUEUE, *job[0], *ONE_WORKER, "--queue=absent", status=2, cwd=tmp_path)
    assert "SLURM would refuse a worker's job" in text
    assert "invalid partition" in text.lower()
