"""The demo's country as files to practise on, for a notebook."""

import filecmp
import os
import tempfile
from pathlib import Path

import pandas as pd

from sae_dist.cli.country import KINDS, write_country
from sae_dist.errors import InputError, listing

FEWEST_HOUSEHOLDS = 5_000


def demo_country(
    folder: str | os.PathLike[str], households: int = 200_000, *, incomes: str = "log-normal"
) -> pd.DataFrame:
    """Write the demo's job.toml, survey, census and boundaries to a local folder.

    With `incomes="realistic"` it is the country of `sae-dist demo`, which has heavy tails, zeros
    and a survey of villages. By default its incomes follow the textbook's model exactly.

    Returns each `district`'s true head count, `fgt0`. A file that is already there must be the
    same, and is left untouched, so a store or checkpoints made from it stay valid.
    """
    if not isinstance(households, int) or households < FEWEST_HOUSEHOLDS:
        raise InputError(
            f"`households` must be a whole number from {FEWEST_HOUSEHOLDS:,}, not {households!r}."
        )
    if incomes not in list(KINDS):
        raise InputError(f"`incomes` must be 'log-normal' or 'realistic', not {incomes!r}.")
    if "://" in os.fspath(folder):
        raise InputError("The made-up country must go to a local folder, not to a URL.")
    path = Path(folder).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".country-", dir=path) as draft:
            known = write_country(Path(draft), households, incomes)
            _move_in(sorted(Path(draft).iterdir()), path)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from None
    return known["truth"].rename_axis("district").reset_index(name="fgt0")


def _move_in(files: list[Path], folder: Path) -> None:
    present = [file for file in files if os.path.lexists(folder / file.name)]
    if other := [f.name for f in present if not filecmp.cmp(f, folder / f.name, shallow=False)]:
        raise InputError(
            f"{folder} already has {listing(other)}, with other contents. Choose another folder, "
            "or delete this one."
        )
    for file in set(files) - set(present):
        file.replace(folder / file.name)
