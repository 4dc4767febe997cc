"""The commands. Heavy imports stay inside them, so that `--help` answers at once."""

import codecs
import gc
import io
import os
import sys
import tomllib
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import sae_dist
from sae_dist.cli.cluster_options import cluster_options
from sae_dist.errors import InputError, InputWarning
from sae_dist.support.stopping import ClusterError, exiting_on_signals
from sae_dist.support.urls import public_url

if TYPE_CHECKING:
    from sae_dist.job import Job

Repeated = tuple[str, ...]  # the values of a flag that may be given several times


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("always", InputWarning)
            warnings.showwarning = lambda message, *_: click.echo(f"Warning: {message}", err=True)
            try:
                return super().invoke(context)
            except (InputError, ClusterError) as error:
                click.echo(f"Error: {error}", err=True)
                context.exit(2 if isinstance(error, InputError) else 1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(sae_dist.__version__, prog_name="sae-dist")
def commands() -> None:
    """Poverty maps for whole countries, from a survey and a census."""


def main() -> None:
    # BLAS never runs on more than one thread here, and idle ones spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # imports make many objects and little garbage
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # redirected on Windows, it lacks most letters
            stream.reconfigure(errors="backslashreplace")
    try:
        with exiting_on_signals():
            commands(windows_expand_args=False)  # a pattern is ours to expand, as one argument
    finally:
        gc.freeze()  # spares the interpreter a long search for garbage as it exits


_settings_option = click.option(
    "--set", "settings", multiple=True, metavar="KEY=VALUE", help="Override a key of the job file."
)
_shapes_key_option = click.option(
    "--shapes-key",
    multiple=True,
    metavar="COLUMN",
    help="The column of --shapes that names the areas. Repeat it for a crossing.",
)


@commands.command()
@click.argument("sources", nargs=-1, required=True, metavar="SOURCE...")
@click.option("--out", required=True, metavar="STORE", help="Where to write the store.")
@click.option(
    "--area", required=True, multiple=True, metavar="COLUMN", help="Repeat it for a crossing."
)
@click.option(
    "--format", type=click.Choice(["parquet", "zarr"]), default="parquet", show_default=True
)
@click.option("--partition-rows", type=int, metavar="N", help="[default: 500000]")
@click.option("--overwrite", is_flag=True, help="Replace a store that is already there.")
@click.option("--encoding", metavar="NAME", help="Such as cp1251. [default: detected]")
@click.option("--separator", metavar="MARK", help="One character, or tab. [default: detected]")
@click.option("--decimal", type=click.Choice([".", ","]), help="[default: detected]")
@click.option("--header-row", type=int, metavar="N", help="Counted from 1. [default: detected]")
@click.option("--sheet", metavar="NAME", help="The Excel sheet, or the data frame of an R file.")
@click.option(
    "--missing-value",
    multiple=True,
    metavar="[COLUMN=]VALUE",
    help="A value that means missing, in one column or in all. Repeat it.",
)
@cluster_options
def ingest(sources: Repeated, out: str, area: Repeated, **options: Any) -> None:
    """Sort a census by area into a store.

    A SOURCE is a file, a glob or a folder: CSV, Stata, SPSS, SAS, Excel, R, Parquet or Feather.
    """
    options["missing_values"] = _missing_values(options.pop("missing_value"))
    click.echo(sae_dist.ingest(list(sources), out, area=list(area), **options))


@commands.command()
@click.argument("survey")
@click.argument("census")
def init(survey: str, census: str) -> None:
    """Print a commented job file to start from.

    Its keys are guessed from the columns of the two files. CENSUS may also be a store.
    """
    from sae_dist.cli.draft import draft_job

    draft = draft_job(survey, census)
    # As bytes, since a job file is UTF-8 whatever the terminal's encoding.
    click.echo((draft if _output_keeps_utf8() else _in_ascii(draft)).encode(), nl=False)


@commands.command()
@click.argument("job")
@_settings_option
@cluster_options
def check(job: str, settings: Repeated, **cluster: Any) -> None:
    """Compare a job's survey with its census.

    Exits with 2 if `run` would refuse the job.
    """
    findings = sae_dist.check(_read_job(job, settings), **cluster)
    click.echo(findings)
    if findings.errors:
        raise SystemExit(2)


@commands.command()
@click.argument("job")
@_settings_option
@cluster_options
def fit(job: str, settings: Repeated, **cluster: Any) -> None:
    """Fit a job's model, and print it with its diagnostics.

    Only `census_means` reads the census, and so needs a cluster.
    """
    click.echo(sae_dist.fit(_read_job(job, settings), **cluster))


@commands.command()
@click.argument("job")
@click.option("--keep", multiple=True, metavar="TERM", help="A term that must stay. Repeat it.")
@click.option("--max-p", default=0.05, show_default=True, help="Highest p-value that stays.")
@click.option("--max-vif", default=5.0, show_default=True, help="Highest VIF that stays.")
@_settings_option
@cluster_options
def select(job: str, keep: Repeated, settings: Repeated, **options: Any) -> None:
    """Choose among the terms of a job's formula.

    Prints why each term went, and last the formula to paste into the job file.
    """
    click.echo(sae_dist.select(_read_job(job, settings), keep=list(keep), **options))


@commands.command()
@click.argument("job")
@click.option("--out", metavar="DIR", help="Save it there, for the report of the same job.")
@_settings_option
@cluster_options
def validate(job: str, settings: Repeated, **options: Any) -> None:
    """Score a job's methods on held-out parts of its survey.

    Prints which is best and why. Only `census_means` reads the census.
    """
    click.echo(sae_dist.validate(_read_job(job, settings), **options))


@commands.command()
@click.argument("job")
@click.option("--out", required=True, metavar="DIR", help="Where to write the results.")
@_settings_option
@click.option("--no-report", is_flag=True, help="Write no report.html.")
@click.option("--no-checkpoints", is_flag=True, help="Neither use nor keep any.")
@click.option("--performance-report", metavar="FILE", help="Save Dask's account of the time.")
@cluster_options
def run(
    job: str, out: str, settings: Repeated, no_report: bool, no_checkpoints: bool, **cluster: Any
) -> None:
    """Run a job file and write its results."""
    whole = _read_job(job, settings)
    result = sae_dist.estimate(
        whole, out=out, report=not no_report, checkpoints=not no_checkpoints, **cluster
    )
    name = "estimates.csv"
    written = f"{public_url(out).rstrip('/')}/{name}" if "://" in out else Path(out) / name
    click.echo(f"Wrote {len(result.table):,} estimates to {written}")


@commands.command()
@click.option("--households", type=click.IntRange(5000), default=200_000, show_default=True)
@click.option("--out", default="sae-dist-demo", metavar="DIR", show_default=True)
@click.option("--no-report", is_flag=True, help="Write no report.html.")
@cluster_options
def demo(households: int, out: str, no_report: bool, threads: int | None, client: Any) -> None:
    """Make up a country, map it, and compare with the truth."""
    from sae_dist.cli.demo import run_demo

    click.echo(run_demo(households, out, not no_report, threads, client))


@commands.command()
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
    shapes_key: Repeated,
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
    from sae_dist.results.stored.folder import (
        open_folder,
        read_folder,
        with_validation,
        write_report,
    )

    if shapes_key and not shapes:
        raise InputError("--shapes-key names a column of --shapes, so give that file too.")
    changed = {}
    if cv_thresholds:
        changed["cv_thresholds"] = Job(cv_thresholds=list(cv_thresholds)).cv_thresholds
    folder = open_folder(directory)
    saved = read_folder(folder)
    shown = with_shapes(with_validation(saved, folder), shapes, list(shapes_key) or None)
    shown = replace(shown, run=shown.run | {"job": shown.run["job"] | changed})
    # Unlike a run, which must go on, this fails outright and so keeps the page that is there.
    omissions = Omissions()
    written = write_report(folder, render_page(shown, omissions), of=saved)
    omissions.warn()
    click.echo(f"Wrote {written}")


@commands.command()
@click.argument("folder", metavar="DIR")
@click.argument("file")
@click.option("--overwrite", is_flag=True, help="Replace a file that is already there.")
@click.option("--shapes", metavar="FILE", help="A GeoPackage's boundaries, in place of the job's.")
@_shapes_key_option
def export(
    folder: str, file: str, overwrite: bool, shapes: str | None, shapes_key: Repeated
) -> None:
    """Write the results in DIR for Excel, Stata or a GIS.

    FILE ends in .xlsx, .dta or .gpkg.
    """
    result = sae_dist.load(folder)
    result.export(file, overwrite=overwrite, shapes=shapes, shapes_key=list(shapes_key) or None)
    click.echo(f"Wrote {len(result.table):,} estimates to {file}")


def _output_keeps_utf8() -> bool:
    """Windows PowerShell's `>` reads a program's bytes in the console's code page."""
    is_utf8 = codecs.lookup(sys.stdout.encoding or "ascii").name == "utf-8"
    return is_utf8 and (sys.platform != "win32" or sys.stdout.isatty())


def _in_ascii(toml: str) -> str:
    codes = {ord(letter) for letter in toml if not letter.isascii()}
    return toml.translate({n: f"\\u{n:04X}" if n < 2**16 else f"\\U{n:08X}" for n in codes})


def _missing_values(entries: Repeated) -> list[str] | dict[str, list[str]] | None:
    by_column: dict[str, list[str]] = {}
    for entry in entries:
        column, _, value = entry.rpartition("=")
        by_column.setdefault(column, []).extend([value] if value else [])
    if "" in by_column and len(by_column) > 1:
        raise InputError("Give every --missing-value a column, or give none of them one.")
    return by_column.get("") or by_column or None


def _read_job(path: str, settings: Repeated) -> "Job":
    from sae_dist.job import Job, with_keys

    overrides, options = {}, list[tuple[Any, ...]]()
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, such as bootstrap=50, not {setting!r}.")
        if key.startswith("read.") and key.count(".") == 2:
            options.append((*key.split(".")[1:], _parse_value(text)))
        else:
            overrides[key] = _parse_value(text)
    job = Job.from_toml(path, **overrides)
    read = {table: dict(own) for table, own in (job.read or {}).items()}
    for table, option, value in options:
        read.setdefault(table, {})[option] = value
    return with_keys(job, read=read) if options else job


def _parse_value(text: str) -> Any:
    """TOML where the text is TOML. Quotation marks are optional, as shells strip them."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        if text.startswith("[") and text.endswith("]"):
            return [_parse_value(item.strip()) for item in text[1:-1].split(",")]
        if text.startswith('"') and text.endswith('"') and "\\" in text:  # a path of Windows
            return text[1:-1]
        return text or None
