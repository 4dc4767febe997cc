"""The steps of docs/workflow.md. Each is a `sae-dist` command on workflow.toml."""

from collections.abc import Callable
from pathlib import Path

import click
import pandas as pd

import sae_dist as sae


def follow_workflow(call: Callable[..., str], out: Path, census: Path) -> None:
    """`call` runs a command on the job file, and returns what it printed."""
    _heading("1. Check the files, with the census means joined")
    call("check")

    _heading("2. Choose covariates")
    # The last line is `formula = "..."`, which an analyst would paste into the job file.
    chosen = "--set=" + call("select").splitlines()[-1]

    _heading("3. Compare the plain log with the job's transformation")
    call("fit", chosen, "--set=transform=log", "--set=error_scale=")
    call("fit", chosen, "--set=error_scale=")

    _heading("4. Add the variance model")
    call("fit", chosen)

    _heading("5. Estimate, compare and benchmark")
    call("run", chosen, "--set=bootstrap=0", "--out", str(out / "workflow-trial"))
    click.echo(_beside_direct(sae.load(out / "workflow-trial")))

    _heading("6. Bootstrap")
    call("run", chosen, "--out", str(out / "workflow"))
    click.echo(_against_truth(sae.load(out / "workflow"), pd.read_csv(census)))


def _heading(text: str) -> None:
    click.echo(f"\n== {text}\n")


def _head_counts(result: sae.Result) -> pd.DataFrame:
    """At the job's first poverty line."""
    rows = result.table.query("indicator == 'fgt0'")
    return rows[rows["line"] == rows["line"].iloc[0]]


def _beside_direct(result: sae.Result) -> str:
    rows = _head_counts(result).query("level != 'district'")
    table = rows.pivot_table("estimate", "domain", "method", sort=False)
    direct = rows.query("method == 'direct'").set_index("domain")
    table = 100 * table.join(direct[["lower", "upper"]].add_prefix("direct "))
    return "\nHead count in per cent, and the direct estimate's 95% interval\n" + _shown(table)


def _against_truth(result: sae.Result, census: pd.DataFrame) -> str:
    """This census, unlike a real one, has everybody's income."""
    rows = _head_counts(result).query("level == 'district'").dropna(subset="estimate")
    poor = census["eqsize"] * (census["eqIncome"] < rows["poverty_line"].iloc[0])
    sums = census.assign(poor=poor).groupby("district")[["poor", "eqsize"]].sum()
    truth = rows["domain"].map(sums["poor"] / sums["eqsize"])
    covered = truth.between(rows["lower"], rows["upper"]).astype(float).where(rows["mse"].notna())
    scores = pd.DataFrame(
        {
            "mean absolute error": (rows["estimate"] - truth).abs(),
            "mean standard error": rows["mse"] ** 0.5,
            "intervals that cover": covered,
        }
    )
    districts = rows["n_survey"].gt(0).map({True: "surveyed", False: "not surveyed"})
    table = 100 * scores.groupby([districts, rows["method"]]).mean()
    return "\nDistricts' head counts against the truth, in per cent\n" + _shown(table.iloc[::-1])


def _shown(table: pd.DataFrame) -> str:
    return table.to_string(index_names=False, float_format="{:.1f}".format, na_rep="")
