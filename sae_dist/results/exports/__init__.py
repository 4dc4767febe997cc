"""The estimates in one file for another program: Excel, Stata or a GIS."""

import importlib
import os
import tempfile
from pathlib import Path

from sae_dist.errors import InputError, listing
from sae_dist.results.stored.folder import Contents

_WRITERS = {".xlsx": "excel", ".dta": "stata", ".gpkg": "geopackage"}


def destination(file: str | os.PathLike[str], *, overwrite: bool, has_shapes: bool) -> Path:
    """The path, if an export can be written there."""
    if "://" in os.fspath(file):
        raise InputError("An export is written to a local file, not a URL. Copy it afterwards.")
    path = Path(file).expanduser()
    if path.suffix.lower() not in _WRITERS:
        raise InputError(
            f"The name {path.name!r} must end in one of {listing(_WRITERS)}, for Excel, Stata or "
            "GeoPackage. The output folder has the estimates as CSV and Parquet."
        )
    if has_shapes and path.suffix.lower() != ".gpkg":
        raise InputError(f"{path.name!r} would hold no boundaries. Only a .gpkg file takes shapes.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file.")
    if os.path.lexists(path) and not overwrite:
        raise _taken(path)
    return path


def export(contents: Contents, path: Path, *, overwrite: bool) -> None:
    """The file appears whole or not at all, and a failure leaves an earlier one as it was."""
    writer = importlib.import_module(f"{__name__}.{_WRITERS[path.suffix.lower()]}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=path.parent) as folder:
            written = Path(folder, "estimates" + path.suffix.lower())
            writer.write(contents, written)
            if not overwrite:
                _claim(path)
            os.replace(written, path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Close it if another program has it "
            "open, or choose another place."
        ) from None


def _claim(path: Path) -> None:
    """The name may have been taken while the file was being written."""
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        raise _taken(path) from None


def _taken(path: Path) -> InputError:
    return InputError(
        f"{path} exists already. Choose another name, or replace it with --overwrite (in Python, "
        "overwrite=True)."
    )
