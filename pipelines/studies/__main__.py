"""The studies' command line."""

from collections.abc import Callable
from pathlib import Path

import click

from pipelines.studies import guadarrama, intervals, molina_rao, spain, targeting, veijanen
from pipelines.studies.experiment import Laboratory
from pipelines.studies.workers import start_workers
from sae_dist import InputError

SIMULATIONS: dict[str, Callable[[Laboratory, int], str]] = {
    **guadarrama.TABLES,
    "model-based": molina_rao.model_based,
    "design-based": molina_rao.design_based,
    "bootstrap": molina_rao.bootstrap,
    "fuzzy": molina_rao.fuzzy,
    "contamination": veijanen.contamination,
    "targeting": targeting.calibration,
    "intervals": intervals.coverage,
}
_ROWS = list(dict.fromkeys(name for own in guadarrama.TABLES.values() for name in own.names))


@click.command(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.argument("names", nargs=-1, type=click.Choice([*SIMULATIONS, "spain"]))
@click.option(
    "--populations",
    type=click.IntRange(2),
    default=guadarrama.POPULATIONS,
    help="The replications of each study: populations, or samples of one.",
)
@click.option(
    "--method",
    "-m",
    "methods",
    multiple=True,
    type=click.Choice([*_ROWS, "all"]),
    help="A row of table-1 to table-5; repeat it for each.  [default: all but adaptive-eb]",
)
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help=f"The folder that holds {spain.SURVEY}, for `spain`.",
)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="my-results/studies",
    help="Gets each study's tables and estimates as it ends, and the census stores.",
)
@click.option(
    "--workers", type=click.IntRange(0), help="Local processes; 0 for none.  [default: one a core]"
)
@click.option(
    "--scheduler",
    help="A running Dask cluster, whose workers can import `pipelines` and read the --out folder.",
)
@click.option("--seed", type=click.IntRange(0), default=0)
def main(
    names: tuple[str, ...],
    populations: int,
    methods: tuple[str, ...],
    data: Path | None,
    out: Path,
    workers: int | None,
    scheduler: str | None,
    seed: int,
) -> None:
    """Repeat published comparisons of estimators, and print Markdown. By default, every study."""
    if scheduler and workers is not None:
        raise click.UsageError("--workers sizes a local cluster, so it cannot go with --scheduler.")
    if methods:
        names = names or tuple(guadarrama.TABLES)
    if not names and data is None:
        click.echo("Leaving out `spain`, which needs --data.", err=True)
    names = names or (*SIMULATIONS, *["spain"] * bool(data))
    studies = SIMULATIONS | {name: _table_of(name, methods) for name in names if methods}
    if "spain" in names:
        if data is None or not (data / spain.SURVEY).is_file():
            raise click.UsageError(
                f"`spain` needs --data, a folder that holds {spain.SURVEY}. docs/examples.md says "
                "how to export it."
            )
        studies["spain"] = lambda laboratory, _: spain.application(laboratory, data)
    out.mkdir(parents=True, exist_ok=True)
    try:
        with start_workers(0 if names == ("spain",) else workers, scheduler) as cluster:
            laboratory = Laboratory(cluster, out, seed)
            for name in names:
                text = studies[name](laboratory, populations)
                (out / f"{name}.md").write_text(f"{text}\n", encoding="utf-8")
                click.echo(f"{text}\n")
    except InputError as error:
        raise click.UsageError(str(error)) from None


def _table_of(name: str, methods: tuple[str, ...]) -> guadarrama.Table:
    if name not in guadarrama.TABLES:
        raise click.UsageError(f"--method chooses rows of table-1 to table-5, and not of {name}.")
    table = guadarrama.TABLES[name]
    if not {*table.names, "all"} & set(methods):
        raise click.UsageError(f"{name} has none of those rows. It has {', '.join(table.names)}.")
    return table.of(table.names if "all" in methods else methods)


if __name__ == "__main__":
    main()
