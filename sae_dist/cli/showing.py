"""The commands that show results: in a report, or in a file for another program."""

from dataclasses import replace
from typing import Any

import click

import sae_dist
from sae_dist.cli.cluster_options import cluster_options
from sae_dist.errors import InputError

_shapes_key_option = click.option(
    "--shapes-key",
    multiple=True,
    metavar="COLUMN",
    help="The column of --shapes that names the areas. Repeat it for a crossing.",
)


@click.command()
@click.option("--households", type=click.IntRange(5000), default=200_000, show_default=True)
@click.option("--out", default="sae-dist-demo", metavar="DIR", show_default=True)
@click.option("--no-report", is_flag=True, help="Write no report.html.")
@cluster_options
def demo(households: int, out: str, no_report: bool, threads: int | None, client: Any) -> None:
    """Make up a country, map it, and compare with the truth."""
    from sae_dist.cli.demo import run_demo

    click.echo(run_demo(households, out, not no_report, threads, client))


@click.command()
@click.argument("directory", metavar="DIR")
@click.option("--shapes", metavar="FILE", help="Boundaries to draw, in place of the job's.")
@_shapes_key_option
@click.option(
    "--cv-thresholds",
    type=(float, float),
    metavar="LOW HIGH",
    help="The highest CVs that are reliable and usable, such as 0.2 0.3. [default: the job's]",
)
def report(
    directory: str,
    shapes: str | None,
    shapes_key: tuple[str, ...],
    cv_thresholds: tuple[float, float] | None,
) -> None:
    """Write the report of a saved result again.

    Nothing is estimated, so it needs neither the survey nor the census. The options change only
    the page.
    """
    from sae_dist.job import Job
    from sae_dist.results.maps.boundaries import with_shapes
    from sae_dist.results.report.omissions import Omissions
    from sae_dist.results.report.page import render_page
    from sae_dist.results.stored.folder import open_folder, read_folder, write_report

    if shapes_key and not shapes:
        raise InputError("--shapes-key names a column of --shapes, so give that file too.")
    changed = {}
    if cv_thresholds:
        changed["cv_thresholds"] = Job(cv_thresholds=list(cv_thresholds)).cv_thresholds
    folder = open_folder(directory)
    saved = read_folder(folder)
    shown = with_shapes(saved, shapes, list(shapes_key) or None)
    shown = replace(shown, run=shown.run | {"job": shown.run["job"] | changed})
    # Unlike a run, which must go on, this fails outright and so keeps the page that is there.
    omissions = Omissions()
    written = write_report(folder, render_page(shown, omissions), of=saved)
    omissions.warn()
    click.echo(f"Wrote {written}")


@click.command()
@click.argument("folder", metavar="DIR")
@click.argument("file")
@click.option("--overwrite", is_flag=True, help="Replace a file that is already there.")
@click.option("--shapes", metavar="FILE", help="A GeoPackage's boundaries, in place of the job's.")
@_shapes_key_option
def export(
    folder: str, file: str, overwrite: bool, shapes: str | None, shapes_key: tuple[str, ...]
) -> None:
    """Write the results in DIR for Excel, Stata or a GIS.

    FILE ends in .xlsx, .dta or .gpkg.
    """
    result = sae_dist.load(folder)
    result.export(file, overwrite=overwrite, shapes=shapes, shapes_key=list(shapes_key) or None)
    click.echo(f"Wrote {len(result.table):,} estimates to {file}")


COMMANDS = [demo, report, export]
