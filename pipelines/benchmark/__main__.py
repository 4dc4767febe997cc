"""The benchmark's command line."""

from pathlib import Path
from typing import Any

import click
from threadpoolctl import threadpool_limits

from pipelines.benchmark.bench import Bench
from pipelines.benchmark.clusters import checkpoints, processes, sizing
from pipelines.benchmark.comparisons import comparisons
from pipelines.benchmark.ingest import ingest
from pipelines.benchmark.process import ProcessError
from pipelines.benchmark.report import USUAL, machine
from pipelines.benchmark.reporting import reporting
from pipelines.benchmark.rival import svy_sae
from pipelines.benchmark.sections import kernel, runs, scaling, shapes

SECTIONS = {
    "kernel": kernel,
    "ingest": ingest,
    "runs": runs,
    "scaling": scaling,
    "processes": processes,
    "checkpoints": checkpoints,
    "sizing": sizing,
    "report": reporting,
    "shapes": shapes,
    "comparisons": comparisons,
    "svy-sae": svy_sae,
}


@click.command(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--households", type=click.IntRange(20_000), default=USUAL)
@click.option(
    "--work",
    type=click.Path(file_okay=False, path_type=Path),
    default="benchmark-work",
    help="Where workloads are kept between runs.",
)
@click.option(
    "--repeats",
    type=click.IntRange(1),
    default=1,
    help="Run each process so often, and keep its least time and most memory.",
)
@click.option("--matching", default="", help="Only the comparisons with this in their name.")
@click.option("--python312", default="python3.12", help="The Python for svy-sae's environment.")
def main(sections: tuple[str, ...], **options: Any) -> None:
    """Time sae-dist on the standard workload, and print Markdown. By default, every section."""
    bench = Bench(**options)
    click.echo(f"## {bench.households:,} households\n\n{machine()}")
    # Idle BLAS threads spin, which would count against the textbook loop.
    with threadpool_limits(1):
        for name in sections or SECTIONS:
            try:
                click.echo(f"\n### {name}\n\n{SECTIONS[name](bench)}")
            except ProcessError as error:
                raise click.ClickException(str(error)) from None


if __name__ == "__main__":
    main()
