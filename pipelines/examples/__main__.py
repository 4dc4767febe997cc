"""Run an example's job file on data that lies elsewhere."""

import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import click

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
    """Run an example on the files under DATA. Further options go to `sae-dist run`."""
    keys = tomllib.loads(JOBS[example].read_text(encoding="utf-8"))
    paths = {key: data / keys[key] for key in ("survey", "census")}
    for path in paths.values():
        if not path.is_file():
            raise click.UsageError(f"There is no {path}. docs/examples.md says how to export it.")
    paths["store"] = out / f"{example}.store"  # the data folder may be read-only
    arguments = ["run", str(JOBS[example]), "--out", str(out / example)]
    arguments += [*(f"--set={key}={path}" for key, path in paths.items()), *options]
    click.echo(shlex.join(["sae-dist", *arguments]), err=True)
    sys.exit(subprocess.call([sys.executable, "-m", "sae_dist", *arguments]))


if __name__ == "__main__":
    main()
