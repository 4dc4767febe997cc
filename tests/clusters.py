"""One tiny job, and what the tests of real clusters share."""

import os
import subprocess
import sys
import time
from pathlib import Path

import sae_dist as sae
from tests.conftest import require_program
from tests.countries import FORMULA, LINE, make_country

ROOT = Path(__file__).parents[1]
PATIENCE = 300  # seconds; only a failing test waits that long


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


def until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.05)
    return found


def make_certificates(folder):
    """With the script that users get. Returns the flags for `sae-dist` and `dask` alike."""
    require_program("openssl")
    subprocess.run([ROOT / "deploy/make-certificates.sh", folder], check=True)
    files = {"--tls-ca-file": "ca.pem", "--tls-cert": "cert.pem", "--tls-key": "key.pem"}
    return {flag: str(folder / name) for flag, name in files.items()}
