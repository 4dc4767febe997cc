"""The commands that end in a report."""

from pathlib import Path

import click

from sae_dist.cli.cluster_options import cluster_options


@click.command()
@click.option("--households", type=click.IntRange(5000), default=200_000, show_default=True)
@click.option("--out", default="sae-dist-demo", metavar="DIR", show_default=True)
@click.option("--no-report", is_flag=True, expose_value=False, help="Write no report.html.")
@cluster_options
def demo(households: int, out: str, threads: int | None, scheduler: str | None) -> None:
    """Make up a country, map it, and compare with the truth."""
    from sae_dist.cli.demo import run_demo

    click.echo(run_demo(households, Path(out), threads, scheduler))


COMMANDS = [demo]
