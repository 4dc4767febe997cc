"""The command line of the study on real households."""

import os
from pathlib import Path

import click

from pipelines.populations.candidates import CANDIDATES, DEFAULTS, parse_candidate
from pipelines.populations.population import FORMULAS, Columns, Population, read_folder, read_table
from pipelines.populations.samples import HOUSEHOLDS, Sample
from pipelines.populations.study import VALIDATE, Study
from sae_dist import InputError


@click.command(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.argument("source", type=click.Path(exists=True, path_type=Path))
@click.option("--only", multiple=True, help="A population of the folder.  [default: all]")
@click.option("--formula", help="A table's model, such as 'welfare ~ rooms + urban'.")
@click.option("--area", help="A table's column of areas.")
@click.option("--region", help="Its column that groups the areas, if it has one.")
@click.option("--cluster", help="Its column of clusters.  [default: runs of 10 rows]")
@click.option("--household-size", help="Its column of people.  [default: 1 a row]")
@click.option(
    "--method",
    "-m",
    "methods",
    multiple=True,
    default=DEFAULTS,
    help=f"Repeat it for each of {', '.join(CANDIDATES)}, or give a label and a method's table: "
    """'box-cox={name = "census-eb", transform = "box-cox"}'.""",
)
@click.option("--validate", is_flag=True, help="Also judge the method that `validate` picks.")
@click.option("--samples", type=click.IntRange(1), default=10, help="Of each population.")
@click.option("--households", type=click.IntRange(1), default=HOUSEHOLDS, help="In a sample.")
@click.option("--seed", type=click.IntRange(0), default=0)
@click.option("--redo", multiple=True, help=f"A method, or `{VALIDATE}`, whose kept runs to redo.")
@click.option("--processes", type=click.IntRange(1), help="[default: one a core]")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="my-results/populations",
    help="Gets the tables and the scores, and keeps each run as it ends.",
)
def main(
    source: Path,
    only: tuple[str, ...],
    methods: tuple[str, ...],
    validate: bool,
    samples: int,
    households: int,
    seed: int,
    redo: tuple[str, ...],
    processes: int | None,
    out: Path,
    **table: str | None,
) -> None:
    """Survey households whose welfare is known, map the others, and score the maps in Markdown.

    SOURCE is a folder of Parquet files with a formulas.json, or one Parquet, CSV or Stata table.
    """
    try:
        candidates = dict(map(parse_candidate, methods))
        if len(candidates) < len(methods):
            raise InputError("Two methods have the same label.")
        if unknown := sorted(set(redo) - {*candidates, *[VALIDATE] * validate}):
            raise InputError(f"--redo names {unknown[0]!r}, which is not part of this study.")
        drawn = [
            Sample(population, number, seed, households)
            for population in _populations(source, only, table)
            for number in range(samples)
        ]
        study = Study(drawn, candidates, validate, out)
        text = study.run(redo, processes or os.cpu_count() or 1, _progress)
    except InputError as error:
        raise click.UsageError(str(error)) from None
    click.echo(text)


def _populations(
    source: Path, only: tuple[str, ...], table: dict[str, str | None]
) -> list[Population]:
    if source.is_dir():
        if given := [key.replace("_", "-") for key, value in table.items() if value]:
            raise InputError(
                f"--{given[0]} is for one table. A folder has its formulas in {FORMULAS}, and the "
                "columns area and hhsize, and perhaps region and cluster."
            )
        return read_folder(source, only)
    formula, area = table["formula"], table["area"]
    if only:
        raise InputError("--only chooses among the populations of a folder.")
    if not formula or not area:
        raise InputError("A table needs --formula and --area.")
    columns = Columns(area, table["household_size"], table["region"], table["cluster"])
    return [read_table(source, formula, columns)]


def _progress(line: str) -> None:
    click.echo(line, err=True)


if __name__ == "__main__":
    main()
