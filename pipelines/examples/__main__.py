"""Run an example's job file on data that lies elsewhere."""

import os
import shlex
import sys
import tomllib
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import click

from sae_dist.cli.main import commands

JOBS = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}


@click.command(
    context_settings={"help_option_names": ["-h", "--help"], "ignore_unknown_options": True}
)
@click.argument("example", type=click.Choice(list(JOBS)))
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="my-results",
    show_default=True,
    help="Gets a folder of results named after the example, and its census store beside that.",
)
@click.argument("options", nargs=-1, type=click.UNPROCESSED)
def main(example: str, data: Path, out: Path, options: tuple[str, ...]) -> None:
    """Run an example on the files under DATA. Further options go to each `sae-dist` command."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as `sae-dist` does, before NumPy loads
    keys = tomllib.loads(JOBS[example].read_text(encoding="utf-8"))
    paths = {key: data / keys[key] for key in ("survey", "census")}
    for path in paths.values():
        if not path.is_file():
            raise click.UsageError(f"There is no {path}. docs/examples.md says how to export it.")
    paths["store"] = out / f"{example}.store"  # the data folder may be read-only
    common = [str(JOBS[example]), *(f"--set={key}={path}" for key, path in paths.items()), *options]

    def call(command: str, *more: str) -> str:
        return _call([command, *common, *more])

    if example == "workflow":
        from pipelines.examples.workflow import follow_workflow

        follow_workflow(call, out, paths["census"])
    else:
        call("run", "--out", str(out / example))


def _call(arguments: list[str]) -> str:
    """Show a `sae-dist` command, run it, and return what it printed. Exit if it fails."""
    click.echo(shlex.join(["sae-dist", *arguments]), err=True)
    printed = StringIO()
    try:
        with redirect_stdout(printed):
            status = commands.main(arguments, "sae-dist", standalone_mode=False)
    finally:
        click.echo(printed.getvalue(), nl=False)
    if status:
        sys.exit(status)
    return printed.getvalue()


if __name__ == "__main__":
    main()
