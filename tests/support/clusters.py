"""One tiny job, and what the tests of real clusters share."""

import contextlib
import os
import subprocess
import sys
import urllib.request
from pathlib import Path

import psutil

import sae_dist as sae
from tests.conftest import require_program
from tests.support.countries import FORMULA, LINE, make_country
from tests.support.paths import ROOT

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
HOLD = """
import time
from pathlib import Path

from sae_dist.cluster.checkpoints import Checkpoints

def dask_setup(client, save=Checkpoints.save, folder=Path(FOLDER)):
    def save_and_pause(checkpoints, *arguments):
        save(checkpoints, *arguments)
        if not (folder / "paused").exists():
            checkpoints.flush()
            (folder / "paused").touch()
            (folder / "held").touch()
            while (folder / "held").exists():
                time.sleep(0.05)

    Checkpoints.save = save_and_pause
"""


def write_job(folder):
    """Returns the bytes of estimates.csv from a run with no cluster, which compiles the kernels."""
    country = make_country((40,) * 6, surveyed=15)
    country.survey.to_csv(folder / "survey.csv", index=False)
    country.census.to_csv(folder / "census.csv", index=False)
    (folder / "job.toml").write_text(
        f'survey = "survey.csv"\ncensus = "census.csv"\nformula = "{FORMULA}"\narea = "area"\n'
        f'indicators = ["mean", "fgt0"]\npoverty_line = {LINE}\nbootstrap = 4\n'
    )
    sae.estimate(
        sae.Job.from_toml(folder / "job.toml"), out=folder / "calm", report=False, threads=0
    )
    return (folder / "calm/estimates.csv").read_bytes()


def environment(*first_on_path, **variables):
    """For a process that runs this checkout's code, unless a folder before it has other code."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    imports = os.pathsep.join(map(str, [*first_on_path, ROOT]))
    return os.environ | {"PATH": path, "PYTHONPATH": imports} | variables


def holding(folder):
    """Variables that make a driver pause after its first checkpoint, for as long as `held` exists.

    It makes that file in `folder`. A later driver sees `paused` there, and goes straight on.
    """
    (folder / "hold.py").write_text(f"FOLDER = {str(folder)!r}{HOLD}")
    return {"DASK_DISTRIBUTED__CLIENT__PRELOAD": repr([str(folder / "hold.py")])}


def is_held(folder, driver):
    assert driver.poll() is None, "the driver ended early"
    return (folder / "held").exists()


def listening(processes):
    """The host of each of their sockets that waits for connections."""
    return [own.laddr.ip for own in sockets(processes) if own.status == psutil.CONN_LISTEN]


def sockets(processes):
    found = []
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            found += process.net_connections("inet")
    return found


def make_certificates(folder):
    """With the script that users get. Returns the flags for `sae-dist` and `dask` alike."""
    require_program("openssl")
    subprocess.run([ROOT / "deploy/make-certificates.sh", folder], check=True)
    files = {"--tls-ca-file": "ca.pem", "--tls-cert": "cert.pem", "--tls-key": "key.pem"}
    return {flag: str(folder / name) for flag, name in files.items()}


def alive(processes):
    def is_alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return list(filter(is_alive, processes))
