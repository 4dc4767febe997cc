"""`sae-dist demo`: map a made-up country, and show how near the truth the map is."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any

import click
import pandas as pd
import pyarrow.parquet as parquet

import sae_dist
from sae_dist.cli.country import kind_of, write_country
from sae_dist.cli.practice import FEWEST_HOUSEHOLDS
from sae_dist.errors import InputError
from sae_dist.results.stored.folder import check_destination, find_report, open_folder
from sae_dist.results.stored.swap import RUN, in_use
from sae_dist.storage.location import is_link
from sae_dist.storage.obstacles import is_replaceable
from sae_dist.storage.scratch import scratch_folder

_ROWS_SHOWN = 10


def run_demo(households: int, folder: str, report: bool, threads: int | None, client: Any) -> str:
    if "://" in folder:
        raise InputError("The demo writes its made-up inputs too, so --out must be a local folder.")
    out = Path(folder).expanduser()
    inputs = out / "inputs"
    _check_free(out, inputs)
    click.echo(f"Making up a country of {households:,} households.", err=True)
    known = write_country(inputs, households, "realistic")
    click.echo("Mapping it. The first run on a machine also compiles the kernels.", err=True)
    with scratch_folder(out.absolute().parent) as store:  # where a cluster's workers may see it
        job = sae_dist.Job.from_toml(inputs / "job.toml", store=store)
        result = sae_dist.estimate(
            job, out=out, report=report, checkpoints=False, client=client, threads=threads
        )
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    rerun = join(["sae-dist", "run", str(inputs / "job.toml"), "--out", "my-results"])
    text = (
        f"{_compare(result.wide().join(known, on='district'))}\n\n"
        f"All estimates are in {out / 'estimates.csv'}.\n"
        f"To try other settings, edit the job file and run: {rerun}"
    )
    page = find_report(open_folder(out))
    return f"{text}\n\nFor the map, open the report in a browser: {page}" if page else text


def _check_free(out: Path, inputs: Path) -> None:
    """The demo may replace an earlier demo, but nobody's real results or edited files."""
    has_result = bool(check_destination(open_folder(out)))
    if not (has_result or os.path.lexists(inputs)):
        return
    try:
        if (is_demo := _are_made_up(inputs)) and has_result:
            survey = json.loads((out / RUN).read_bytes())["job"]["survey"]
            is_demo = Path(survey).parts[-2:] == (inputs.name, "survey.csv")
    except InputError:
        raise
    except (OSError, ValueError, LookupError):
        is_demo = False
    if not is_demo:
        raise InputError(f"{out} holds work that the demo would replace. Choose another --out.")


def _are_made_up(inputs: Path) -> bool:
    """A country depends only on its size and kind, so making it again shows if these are its."""
    if is_link(inputs) or not (incomes := kind_of((inputs / "job.toml").read_text("utf-8"))):
        return False
    census = parquet.read_metadata(inputs / "census.parquet")
    if "roof" not in census.schema.names or census.num_rows < FEWEST_HOUSEHOLDS:
        return False
    with scratch_folder() as again:
        write_country(again, census.num_rows, incomes)
        for made in again.iterdir():
            found = inputs / made.name
            if is_link(found) or (found.exists() and not _is_same(made, found)):
                return False
            if not is_replaceable(found):
                raise in_use(open_folder(found))
    return True


def _is_same(made: Path, found: Path) -> bool:
    if made.suffix == ".parquet":  # its bytes depend on the library's version
        return bool(parquet.read_table(made).equals(parquet.read_table(found)))
    return made.name == "job.toml" or made.read_text("utf-8") == found.read_text("utf-8")


def _compare(districts: pd.DataFrame) -> str:
    error, direct_error = (districts[name] - districts["truth"] for name in ("fgt0", "direct"))
    surveyed = districts["n_survey"] > 0
    covered = districts["truth"].between(districts["fgt0_lower"], districts["fgt0_upper"])
    direct = 100 * direct_error.abs().mean()
    within, beyond = (100 * error[rows].abs().mean() for rows in (surveyed, ~surveyed))
    shares = districts[["fgt0", "fgt0_lower", "fgt0_upper", "truth"]].map("{:.1%}".format)
    columns = {
        "district": districts["district"],
        "households": districts["n_census"].map("{:,}".format),
        "surveyed": districts["n_survey"],
        "estimate": shares["fgt0"],
        "95% interval": shares["fgt0_lower"] + " - " + shares["fgt0_upper"],
        "truth": shares["truth"],
        "error": (100 * error).map("{:+.1f}".format),
    }
    return (
        f"Share of people in poverty, in {_ROWS_SHOWN} of {len(districts):,} districts\n\n"
        f"{pd.DataFrame(columns).head(_ROWS_SHOWN).to_string(index=False)}\n\n"
        "Mean absolute error against the truth, in percentage points\n"
        f"  surveyed districts, from the survey alone {direct:5.1f}\n"
        f"  surveyed districts, this map              {within:5.1f}\n"
        f"  districts with no survey, this map        {beyond:5.1f}\n"
        f"The 95% intervals hold the truth in {covered.mean():.0%} of districts."
    )
