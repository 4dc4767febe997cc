"""The output folder: what it holds, and how it is written and read."""

import hashlib
import json
import re
import sys
from collections import UserDict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
import pyarrow.parquet as parquet

from sae_dist.census.store import is_store
from sae_dist.errors import InputError, Notes
from sae_dist.inputs.values.columns import NUMBER
from sae_dist.job import METHODS
from sae_dist.job.methods.declaration import Method
from sae_dist.models.record import FitRecord
from sae_dist.results.stored import ownership, swap
from sae_dist.results.stored.ownership import ATTACHMENTS, FIT, OURS, SECOND_NAMES, TABLE
from sae_dist.results.stored.ownership import DOMAINS as DOMAINS
from sae_dist.results.stored.ownership import REPORT as REPORT
from sae_dist.results.stored.ownership import REVIEW as REVIEW
from sae_dist.results.stored.ownership import SHAPES as SHAPES
from sae_dist.results.stored.record import RunRecord, method_tables
from sae_dist.results.stored.replicates import Replicates
from sae_dist.results.stored.swap import CSV, REPLICATES, RUN, State
from sae_dist.results.stored.validation import ValidationRecord, read_validation
from sae_dist.storage.location import Folder, open_folder, partial_name
from sae_dist.storage.obstacles import folder_obstacle, is_replaceable
from sae_dist.support.urls import is_web, public_url

FORMAT_VERSION = 1
BASIS = "methods"  # among the fingerprints, that of the methods and the columns that they read


class Attachments(UserDict[str, Any]):
    """Bytes by file name. A function may stand in for the bytes, and is called on first use.

    `|` and `in` call nothing. A pickle holds the bytes, and not what they were made from.
    """

    def __getitem__(self, name: str) -> bytes:
        if callable(content := self.data[name]):
            content = self.data[name] = content()
        return content

    def __reduce__(self) -> tuple[Any, ...]:
        return Attachments, (dict(self),)


@dataclass(frozen=True)
class Contents:
    table: pd.DataFrame
    run: RunRecord
    fits: dict[str, FitRecord]  # by file name
    replicates: dict[str, Replicates]  # by method label
    attachments: dict[str, bytes] | Attachments = field(default_factory=dict)  # further files
    store: str | None = field(default=None, repr=False)  # the run's census store; never saved
    validation: ValidationRecord | None = None  # for the report; it is saved on its own

    @property
    def area_level(self) -> str:
        return next(iter(self.run["levels"]))

    def is_judged_by(self, validation: ValidationRecord) -> bool:
        return self.run.get("fingerprints", {}).get(BASIS) == validation["basis"]

    def keys_of(self, label: str) -> dict[str, Any]:
        """The job's keys, with the `name` and the own keys of one of its methods."""
        return self.run["job"] | method_tables(self.run["job"])[label]

    def method(self, label: str) -> Method:
        if (name := self.keys_of(label)["name"]) not in METHODS:
            raise InputError(f"This release has no method {name!r}. Upgrade sae-dist.")
        return METHODS[name]


def with_validation(contents: Contents, folder: Folder) -> Contents:
    """With the folder's validation, if that is of the same survey and methods."""
    found = read_validation(folder)
    return replace(contents, validation=found if found and contents.is_judged_by(found) else None)


def check_destination(folder: Folder | Path, job: Mapping[str, Any] | None = None) -> list[str]:
    """The files of an earlier result that writing here would replace. Others are never touched."""
    folder = open_folder(folder)
    check_writable(folder)
    earlier = swap.steadily(folder, lambda state: ownership.replaceable(state, job or {}))
    _check_not_in_use(swap.state_of(folder), earlier)
    if not folder.local:  # only trying tells
        probe = partial_name()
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
    check_writable(folder)
    if contents.store and folder.holds(contents.store) and is_store(contents.store):
        Notes().warn(
            "{folder} also holds the census store {store}, whose rows are confidential. Move that "
            "away before you share the folder.",
            folder=folder,
            store=public_url(contents.store),
        )
    further = dict(contents.attachments) | ({REPORT: report} if report else {})
    with swap.swapping(folder, OURS) as saving:
        state, staging = saving.state, saving.path
        earlier = ownership.replaceable(state, contents.run.get("job", {}))
        table = pa.Table.from_pandas(contents.table, preserve_index=False)
        parquet.write_table(table.replace_schema_metadata(), staging / TABLE)
        arrow_csv.write_csv(_inert(table), staging / CSV)
        for name, record in contents.fits.items():
            (staging / name).write_bytes(_json(record))
        for name, content in further.items():
            (staging / ownership.free_name(state, name)).write_bytes(content)
        files: dict[str, Any] = {path.name: _digest(path) for path in sorted(staging.iterdir())}
        for label, replicates in contents.replicates.items():
            rows = contents.table[contents.table["method"] == label]
            digest = replicates.write(staging / REPLICATES, label, rows)
            files.setdefault(REPLICATES, {})[label] = digest
        _check_not_in_use(state, earlier)
        ownership.keep_edited(state, earlier)
        saving.commit(_json({**contents.run, "files": files}))
        if earlier:
            print(f"Replacing the earlier result in {folder}", file=sys.stderr)


def write_report(folder: Folder, report: bytes, of: Contents | None = None) -> Folder:
    """Add or replace the report, and say where it is. It must be `of` the result now there."""
    check_writable(folder)
    swap.steadily(folder, _record)  # before anything is made there
    with swap.swapping(folder, OURS) as saving:
        run, files = _record(saving.state)
        if of is not None and _json(of.run) != _json(run):
            raise InputError(f"Another run has just replaced the result in {folder}. Try again.")
        name = ownership.free_name(saving.state, REPORT)
        (saving.path / name).write_bytes(report)
        kept = {key: files[key] for key in files if key not in (REPORT, SECOND_NAMES[REPORT])}
        _check_not_in_use(saving.state, files.keys() - kept.keys())
        ownership.keep_edited(saving.state, files.keys() - kept.keys())
        saving.commit(_json({**run, "files": kept | {name: _digest(saving.path / name)}}))
    return folder.child(name)


def find_report(folder: Folder) -> Folder | None:
    def find(state: State) -> Folder | None:
        name = _saved_name(_record(state)[1], REPORT)
        return state.home(name).child(name) if name and state.home(name).exists(name) else None

    return swap.steadily(folder, find)


def read_folder(folder: Folder) -> Contents:
    return swap.steadily(folder, _read)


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

    table = parquet.read_table(pa.BufferReader(verified(TABLE)))
    saved = {name: _saved_name(files, name) for name in ATTACHMENTS}
    return Contents(
        table=table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get),
        run=run,
        fits={name: json.loads(verified(name)) for name in files if FIT.fullmatch(name)},
        replicates={
            label: Replicates.read(state.home(REPLICATES).child(REPLICATES), label, digest)
            for label, digest in files.get(REPLICATES, {}).items()
        },
        attachments={name: verified(file) for name, file in saved.items() if file},
    )


def _record(state: State) -> tuple[RunRecord, dict[str, Any]]:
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
    if not (isinstance(files, dict) and TABLE in files and {"levels", "warnings"} <= run.keys()):
        raise invalid
    return run, files


def check_writable(folder: Folder) -> None:
    if is_web(folder.url):
        raise InputError(f"Cannot write the results to {folder}: a web server is only read from.")
    if obstacle := folder.local and folder_obstacle(folder.local):
        raise InputError(f"Cannot write the results to {folder}: {obstacle}.")


def _check_not_in_use(state: State, names: Iterable[str]) -> None:
    if path := state.folder.local:
        for file in (file for name in names for file in swap.files_of(state, name)):
            if not is_replaceable(path / file):
                raise swap.in_use(state.folder.child(file))


def _saved_name(files: dict[str, Any], name: str) -> str | None:
    return next((each for each in (name, SECOND_NAMES[name]) if each in files), None)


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


def _json(record: Mapping[str, Any]) -> bytes:
    return (json.dumps(record, indent=2, ensure_ascii=False) + "\n").encode()


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
