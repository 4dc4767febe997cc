"""The command that writes results for other programs."""

import click

import sae_dist
from sae_dist.cli.showing import shapes_key_option


@click.command()
@click.argument("folder", metavar="DIR")
@click.argument("file")
@click.option("--overwrite", is_flag=True, help="Replace a file that is already there.")
@click.option("--shapes", metavar="FILE", help="A GeoPackage's boundaries, in place of the job's.")
@shapes_key_option
def export(
    folder: str, file: str, overwrite: bool, shapes: str | None, shapes_key: tuple[str, ...]
) -> None:
    """Write the results in DIR for Excel, Stata or a GIS.

    FILE ends in .xlsx, .dta or .gpkg.
    """
    result = sae_dist.load(folder)
    result.export(file, overwrite=overwrite, shapes=shapes, shapes_key=list(shapes_key) or None)
    click.echo(f"Wrote {len(result.table):,} estimates to {file}")


COMMANDS: list[click.Command] = [export]
