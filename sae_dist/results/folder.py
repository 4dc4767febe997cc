"""The output folder: what it holds, and how it is written and read."""

import hashlib
import json
import os
import re
import shutil
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
import pyarrow.parquet as parquet

from sae_dist.errors import InputError, listing
from sae_dist.inputs.columns import NUMBER
from sae_dist.results.replicates import Replicates

FORMAT_VERSION = 1
_RUN, _REPLICATES = "run.json", "replicates.zarr"
_FIT = re.compile(r"fit(-.+)?\.json")
REPORT, DOMAINS, REVIEW, SHAPES = "report.html", "domains.parquet", "review.json", "shapes.parquet"
_ATTACHMENTS = (DOMAINS, REVIEW, SHAPES)
_NAMES = (_RUN, "estimates.csv", "estimates.parquet", _REPLICATES, REPORT, *_ATTACHMENTS)
_OURS = re.compile("|".join([_FIT.pattern, *map(re.escape, _NAMES)]))


@dataclass(frozen=True)
class Contents:
    table: pd.DataFrame
    run: dict[str, Any]
    fits: dict[str, dict[str, Any]]  # by file name
    replicates: dict[str, Replicates]  # by method label
    attachments: dict[str, bytes] = field(default_factory=dict)  # further files, by name


def open_folder(folder: str | os.PathLike[str]) -> Path:
    if "://" in os.fspath(folder):
        raise InputError("The output folder must be a local path, not a URL.")
    return Path(folder).expanduser()


def check_destination(folder: Path) -> list[str]:
    """The files of an earlier result that writing here would replace. Others are never touched."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(
            f"Cannot write the results to {folder}: {nearest} is not a writable folder."
        )
    present = sorted(path.name for path in folder.glob("*") if _OURS.fullmatch(path.name))
    try:
        earlier = [_RUN, *json.loads((folder / _RUN).read_bytes())["files"]]
    except (OSError, ValueError, KeyError, TypeError):
        earlier = []
    if foreign := [name for name in present if name not in earlier]:
        raise InputError(
            f"{folder} holds {listing(foreign)}, which no earlier run there wrote. Move that away, "
            "or choose another folder."
        )
    return present


def check_store_is_outside(folder: Path, store: str | None) -> None:
    if store and "://" not in store and Path(store).resolve().is_relative_to(folder.resolve()):
        raise InputError(
            f"The census store {store} holds confidential rows, so it cannot lie in the output "
            "folder. Choose another --out, or set `store`."
        )


def write_folder(folder: Path, contents: Contents, report: bytes | None = None) -> None:
    """Write everything beside the earlier result first, so that a failure leaves that whole."""
    earlier = check_destination(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as name:
        staging = Path(name)
        table = pa.Table.from_pandas(contents.table, preserve_index=False)
        parquet.write_table(table.replace_schema_metadata(), staging / "estimates.parquet")
        arrow_csv.write_csv(_inert(table), staging / "estimates.csv")
        for file, record in contents.fits.items():
            _write_json(staging / file, record)
        for file, content in (contents.attachments | ({REPORT: report} if report else {})).items():
            (staging / file).write_bytes(content)
        files: dict[str, Any] = {path.name: _digest(path) for path in sorted(staging.iterdir())}
        for label, replicates in contents.replicates.items():
            rows = contents.table[contents.table["method"] == label]
            digest = replicates.write(staging / _REPLICATES, label, rows)
            files.setdefault(_REPLICATES, {})[label] = digest
        _write_json(staging / _RUN, contents.run | {"files": files})

        if earlier:
            print(f"Replacing the earlier result in {folder}", file=sys.stderr)
        for file in earlier:
            if file == _REPLICATES:
                shutil.move(folder / file, staging / "replaced")
            elif file != _RUN and file not in files:
                (folder / file).unlink()
        for file in [*files, _RUN]:
            os.replace(staging / file, folder / file)


def write_report(folder: Path, report: bytes) -> None:
    (folder / REPORT).write_bytes(report)


def read_folder(folder: Path) -> Contents:
    invalid = InputError(f"{folder} holds no result of sae-dist: it has no valid {_RUN}.")
    try:
        run = json.loads((folder / _RUN).read_bytes())
        version = int(run["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        raise invalid from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"The result in {folder} has format version {version}, and this release reads up to "
            f"version {FORMAT_VERSION}. Upgrade sae-dist."
        )
    files = run.pop("files", {})
    if "estimates.parquet" not in files or not {"levels", "warnings"} <= run.keys():
        raise invalid
    fits = [name for name in files if _FIT.fullmatch(name)]
    attachments = [name for name in _ATTACHMENTS if name in files]
    for name in ["estimates.parquet", *fits, *attachments]:
        if _digest(folder / name) != files[name]:
            raise InputError(
                f"{folder / name} is missing, or is not the file that this run wrote. Restore it, "
                "or run the job again."
            )
    table = parquet.read_table(folder / "estimates.parquet")
    return Contents(
        table=table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get),
        run=run,
        fits={name: json.loads((folder / name).read_bytes()) for name in fits},
        replicates={
            label: Replicates.read(folder / _REPLICATES, label, digest)
            for label, digest in files.get(_REPLICATES, {}).items()
        },
        attachments={name: (folder / name).read_bytes() for name in attachments},
    )


def _inert(table: pa.Table) -> pa.Table:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    for place, column in enumerate(table.columns):
        if pa.types.is_large_string(column.type) or pa.types.is_string(column.type):
            risky = [
                text
                for text in column.unique().drop_null().to_pylist()
                if re.match(r"\s*[=+@-].|[\t\r]", text) and not re.fullmatch(NUMBER, text)
            ]
            if risky:
                marked = pc.replace_substring_regex(column, "^(?s:(.*))$", r"'\1")
                safe = pc.if_else(pc.is_in(column, pa.array(risky, column.type)), marked, column)
                table = table.set_column(place, table.column_names[place], safe)
    return table


def _write_json(path: Path, record: dict[str, Any]) -> None:
    path.write_text(json.dumps(record, indent=2, ensure_ascii=False) + "\n", "utf-8", newline="\n")


def _digest(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
