"""Run a job from here, on workers that dask-jobqueue asks SLURM for and replaces as they end.

Exposure: the scheduler and workers listen on the network of --interface, and admit only holders of
a key that this run makes. Dashboards have no login, and so stay on loopback.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import click
from dask_jobqueue import SLURMCluster
from distributed import Security

import sae_dist as sae

DASHBOARD = "127.0.0.1:0"


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("job")
@click.option("--out", required=True, help="Where to write the results.")
@click.option("--interface", required=True, help="The network that joins the nodes, such as ib0.")
@click.option("--workers", type=click.IntRange(min=1), default=4, help="Each is a SLURM job.")
@click.option("--cores", type=click.IntRange(min=1), default=8, help="Of each worker.")
@click.option("--memory", default="16GB", help="Of each worker.")
@click.option("--walltime", default="01:00:00", help="Of each worker.")
@click.option("--queue", help="SLURM's partition.")
@click.option("--account")
@click.option("--log-directory", default="slurm-logs", help="For the workers' logs.")
@click.option("--no-report", is_flag=True, help="Write no report.html.")
def main(job: str, out: str, workers: int, no_report: bool, **options: str | int | None) -> None:
    try:
        whole = sae.Job.from_toml(job)
        # The workers read their key from this folder, which only its owner can open.
        with (
            tempfile.TemporaryDirectory(prefix=".sae-dist-", dir=".") as private,
            start_cluster(workers, os.path.relpath(private), **options) as cluster,
        ):
            result = sae.estimate(whole, out=out, report=not no_report, client=cluster)
    except sae.InputError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2)
    click.echo(f"Wrote {len(result.table):,} estimates to {Path(out) / 'estimates.csv'}")


def start_cluster(workers: int, private: str, **options: str | int | None) -> SLURMCluster:
    if not shutil.which("sbatch"):
        raise sae.InputError("There is no sbatch on the PATH. Run this where you submit jobs.")
    cluster = SLURMCluster(
        job_name="sae-dist-worker",
        processes=1,  # the kernels release the GIL, so threads serve
        security=new_key(private),
        scheduler_options={"dashboard_address": DASHBOARD},
        worker_extra_args=["--no-dashboard", "--dashboard-address", DASHBOARD],
        **options,
    )
    # Dask would only log a refusal, and then wait for ever.
    trial = subprocess.run(
        ["sbatch", "--test-only"], input=cluster.job_script(), capture_output=True, text=True
    )
    if trial.returncode:
        cluster.close()
        raise sae.InputError(f"SLURM would refuse a worker's job:\n{trial.stderr.strip()}")
    cluster.adapt(minimum_jobs=workers, maximum_jobs=workers)
    return cluster


def new_key(folder: str) -> Security:
    made, certificate, key = Security.temporary(), f"{folder}/cert.pem", f"{folder}/key.pem"
    Path(certificate).write_text(made.tls_worker_cert)
    Path(key).write_text(made.tls_worker_key)
    files = {"tls_ca_file": certificate}
    for role in ("scheduler", "worker", "client"):
        files |= {f"tls_{role}_cert": certificate, f"tls_{role}_key": key}
    return Security(require_encryption=True, **files)


if __name__ == "__main__":
    main()
