"""The output folder: what it holds, and how it is written and read."""

import hashlib
import json
import os
import re
import sys
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
import pyarrow.parquet as parquet

from sae_dist.census.store import is_store
from sae_dist.errors import InputError, Notes, listing
from sae_dist.inputs.columns import NUMBER
from sae_dist.results.replicates import Replicates
from sae_dist.results.swap import CSV, RUN, State, steadily, swapping
from sae_dist.storage.location import Folder, open_folder
from sae_dist.urls import is_web, public_url

FORMAT_VERSION = 1
_TABLE, _REPLICATES = "estimates.parquet", "replicates.zarr"
_FIT = re.compile(r"fit(-[^/\\]+)?\.json")
REPORT, DOMAINS, REVIEW, SHAPES = "report.html", "domains.parquet", "review.json", "shapes.parquet"
_ATTACHMENTS = (DOMAINS, REVIEW, SHAPES)
# Users may have files of these names, which the first release left alone. Ours then give way.
_SECOND_NAMES = {name: f"sae-dist-{name}" for name in (REPORT, *_ATTACHMENTS)}
_NAMES = (RUN, CSV, _TABLE, _REPLICATES, *_SECOND_NAMES, *_SECOND_NAMES.values())
_OURS = re.compile("|".join([_FIT.pattern, *map(re.escape, _NAMES)]))


@dataclass(frozen=True)
class Contents:
    table: pd.DataFrame
    run: dict[str, Any]
    fits: dict[str, dict[str, Any]]  # by file name
    replicates: dict[str, Replicates]  # by method label
    attachments: Mapping[str, bytes] = field(default_factory=dict)  # further files, by name
    store: str | None = field(default=None, repr=False)  # the run's census store; never saved


def check_destination(folder: Folder | Path) -> list[str]:
    """The files of an earlier result that writing here would replace. Others are never touched."""
    folder = open_folder(folder)
    _check_writable(folder)
    earlier = steadily(folder, _replaceable)
    if not folder.local:  # only trying tells
        probe = f".partial-{uuid.uuid4().hex}"
        folder.write(probe, b"")
        folder.remove(probe)
    return earlier


def check_store_is_outside(folder: Folder, store: str | None) -> None:
    if store and folder.holds(store):
        raise InputError(
            f"The census store {public_url(store)} holds confidential rows, so it cannot lie in "
            "the output folder. Choose another --out, or set `store`."
        )


def write_folder(folder: Folder, contents: Contents, report: bytes | None = None) -> None:
    """Readers get the whole earlier result or the whole new one, whatever happens meanwhile."""
    _check_writable(folder)
    if contents.store and folder.holds(contents.store) and is_store(contents.store):
        Notes().warn(
            f"{folder} also holds the census store {public_url(contents.store)}, whose rows are "
            "confidential. Move that away before you share the folder."
        )
    further = dict(contents.attachments) | ({REPORT: report} if report else {})
    with swapping(folder, _OURS) as swap:
        earlier, staging = _replaceable(swap.state), swap.path
        table = pa.Table.from_pandas(contents.table, preserve_index=False)
        parquet.write_table(table.replace_schema_metadata(), staging / _TABLE)
        arrow_csv.write_csv(_inert(table), staging / CSV)
        for name, record in contents.fits.items():
            (staging / name).write_bytes(_json(record))
        for name, content in further.items():
            (staging / _free_name(swap.state, name)).write_bytes(content)
        files: dict[str, Any] = {path.name: _digest(path) for path in sorted(staging.iterdir())}
        for label, replicates in contents.replicates.items():
            rows = contents.table[contents.table["method"] == label]
            digest = replicates.write(staging / _REPLICATES, label, rows)
            files.setdefault(_REPLICATES, {})[label] = digest
        _keep_edited(swap.state, earlier)
        swap.commit(_json(contents.run | {"files": files}))
        if earlier:
            print(f"Replacing the earlier result in {folder}", file=sys.stderr)


def write_report(folder: Folder, report: bytes, of: Contents | None = None) -> Folder:
    """Add or replace the report, and say where it is. It must be `of` the result now there."""
    _check_writable(folder)
    steadily(folder, _record)  # before anything is made there
    with swapping(folder, _OURS) as swap:
        run, files = _record(swap.state)
        if of is not None and _json(of.run) != _json(run):
            raise InputError(f"Another run has just replaced the result in {folder}. Try again.")
        name = _free_name(swap.state, REPORT)
        (swap.path / name).write_bytes(report)
        kept = {key: files[key] for key in files if key not in (REPORT, _SECOND_NAMES[REPORT])}
        _keep_edited(swap.state, files.keys() - kept.keys())
        swap.commit(_json(run | {"files": kept | {name: _digest(swap.path / name)}}))
    return folder.child(name)


def find_report(folder: Folder) -> Folder | None:
    def find(state: State) -> Folder | None:
        name = _saved_name(_record(state)[1], REPORT)
        return state.home(name).child(name) if name and state.home(name).exists(name) else None

    return steadily(folder, find)


def read_folder(folder: Folder) -> Contents:
    return steadily(folder, _read)


def _read(state: State) -> Contents:
    run, files = _record(state)

    def verified(name: str) -> bytes:
        try:
            content = state.home(name).read(name)
        except FileNotFoundError:
            content = None
        if content is None or hashlib.sha256(content).hexdigest() != files[name]:
            raise InputError(
                f"{state.folder.child(name)} is missing, or is not the file that this run wrote. "
                "Restore it, or run the job again."
            )
        return content

    table = parquet.read_table(pa.BufferReader(verified(_TABLE)))
    saved = {name: _saved_name(files, name) for name in _ATTACHMENTS}
    return Contents(
        table=table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get),
        run=run,
        fits={name: json.loads(verified(name)) for name in files if _FIT.fullmatch(name)},
        replicates={
            label: Replicates.read(state.home(_REPLICATES).child(_REPLICATES), label, digest)
            for label, digest in files.get(_REPLICATES, {}).items()
        },
        attachments={name: verified(file) for name, file in saved.items() if file},
    )


def _record(state: State) -> tuple[dict[str, Any], dict[str, Any]]:
    """run.json without `files`, and `files`."""
    invalid = InputError(f"{state.folder} holds no result of sae-dist: it has no valid {RUN}.")
    try:
        run = json.loads(state.run or b"")
        version = int(run["format_version"])
    except (ValueError, KeyError, TypeError):
        raise invalid from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"The result in {state.folder} has format version {version}, and this release reads "
            f"up to version {FORMAT_VERSION}. Upgrade sae-dist."
        )
    files = run.pop("files", None)
    if not (isinstance(files, dict) and _TABLE in files and {"levels", "warnings"} <= run.keys()):
        raise invalid
    return run, files


def _check_writable(folder: Folder) -> None:
    if is_web(folder.url):
        raise InputError(f"Cannot write the results to {folder}: a web server is only read from.")
    if folder.local:
        nearest = next(filter(os.path.exists, (folder.local, *folder.local.parents)))
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(
                f"Cannot write the results to {folder}: {nearest} is not a writable folder."
            )


def _replaceable(state: State) -> list[str]:
    present, written = list(filter(_OURS.fullmatch, state.names)), state.written
    if foreign := [name for name in present if name not in written | _SECOND_NAMES.keys()]:
        raise _foreign(state.folder, foreign)
    return [name for name in present if name in written]


def _keep_edited(state: State, names: Iterable[str]) -> None:
    """What a user has changed in a file of ours is that user's work."""
    folder = state.folder
    for name in sorted(set(names) - {RUN, _REPLICATES}):
        try:
            content = folder.read(name)
        except FileNotFoundError:
            if folder.exists(name) and folder.child(name).names():
                raise _foreign(folder, [name]) from None
            continue
        digest = hashlib.sha256(content).hexdigest()
        if digest != json.loads(state.run or b"")["files"][name]:
            copy = f"edited-{digest[:8]}-{name}"
            folder.write(copy, content)
            Notes().warn(f"{folder.child(name)} was edited after its run, and is kept as {copy}.")


def _foreign(folder: Folder, names: list[str]) -> InputError:
    return InputError(
        f"{folder} holds {listing(names)}, which no earlier run there wrote. Move that away, or "
        "choose another folder."
    )


def _free_name(state: State, name: str) -> str:
    # Folded, since some disks take Report.html for the same file.
    theirs = {other.casefold() for other in set(state.names) - state.written}
    if name not in theirs:
        return name
    _replaceable(state)
    Notes().warn(
        f"{state.folder} holds a {name} that no run there wrote. It is left alone, and this "
        f"result's is saved as {_SECOND_NAMES[name]}."
    )
    return _SECOND_NAMES[name]


def _saved_name(files: dict[str, Any], name: str) -> str | None:
    return next((each for each in (name, _SECOND_NAMES[name]) if each in files), None)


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


def _json(record: dict[str, Any]) -> bytes:
    return (json.dumps(record, indent=2, ensure_ascii=False) + "\n").encode()


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
