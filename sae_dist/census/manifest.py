"""The store's description of itself. It is written last, so it vouches for a whole store."""

import hashlib
import json
import posixpath
from dataclasses import dataclass, field
from typing import Any

from sae_dist.errors import InputError
from sae_dist.inputs.files.source import STORE_MANIFEST, STORE_MARKER
from sae_dist.inputs.formats.reading import Detected
from sae_dist.storage.location import open_folder
from sae_dist.support.urls import public_url

FORMAT_VERSION = 2  # version 1 lacks `cautions`, and otherwise reads the same


@dataclass(frozen=True)
class ColumnInfo:
    type: str  # an Arrow type's name
    missing: int
    levels: list[str] | None  # the labels of a text column that has few
    values: list[str] | None = None  # those of a column of whole numbers that has few
    value_labels: dict[str, str] | None = None  # by code
    decimals: int | None = None  # the places of a column that the source padded with zeros
    likely_codes: dict[str, int] = field(default_factory=dict)  # for missing values, with rows
    ambiguous: str | None = None  # why its numbers cannot be trusted, and where
    text_at: str | None = None  # the file and row of its first value that is no number
    cautions: dict[str, str] = field(default_factory=dict)  # see `kinds.Caution`


@dataclass(frozen=True)
class Partition:
    """Whole areas, or else one stretch of a single large area."""

    path: str  # relative to the store
    first_area: int
    area_rows: list[int]
    offset: int  # rows of the first area in earlier partitions
    bytes: int
    digests: dict[str, str]  # of each column's values


@dataclass(frozen=True)
class Manifest:
    format: str
    area_columns: list[str]
    columns: dict[str, ColumnInfo]
    areas: list[list[str]]  # "" stands for a missing label
    partitions: list[Partition]
    sources: dict[str, str] | None  # the files' stamps, if a job made the store for itself
    options: dict[str, Any] = field(default_factory=dict)  # for reading, as they were given
    detected: dict[str, Detected] = field(default_factory=dict)  # by file
    warnings: list[str] = field(default_factory=list)  # as they were rendered

    @property
    def folder(self) -> str:
        """Of its partitions, within the store."""
        return posixpath.dirname(self.partitions[0].path)


def write_manifest(url: str, manifest: Manifest) -> None:
    fields = vars(manifest)
    record = {"format_version": FORMAT_VERSION, "checksum": _checksum(fields)} | fields
    open_folder(url).write(STORE_MANIFEST, json.dumps(record, default=vars).encode())


def read_manifest(url: str) -> Manifest:
    folder, where = open_folder(url), public_url(url)
    try:
        content = folder.read(STORE_MANIFEST)
    except FileNotFoundError:
        if folder.exists(STORE_MARKER):
            raise InputError(
                f"The census store {where} is incomplete: its ingest did not finish, or its "
                "manifest is gone. Ingest the census again."
            ) from None
        raise InputError(
            f"There is no census store at {where}. Make one with `sae-dist ingest`."
        ) from None
    try:
        fields = json.loads(content)
        version, checksum = fields.pop("format_version"), fields.pop("checksum", None)
        is_newer = version > FORMAT_VERSION
    except (ValueError, KeyError, TypeError, AttributeError):
        raise damaged(url, "its manifest cannot be read") from None
    if is_newer:
        raise InputError(
            f"The census store {where} has format version {version}, and this release reads up to "
            f"version {FORMAT_VERSION}. Upgrade sae-dist."
        )
    if checksum != _checksum(fields):
        raise damaged(url, "its manifest was altered")
    fields["columns"] = {name: ColumnInfo(**info) for name, info in fields["columns"].items()}
    fields["partitions"] = [Partition(**partition) for partition in fields["partitions"]]
    return Manifest(**fields)


def damaged(url: str, reason: str) -> InputError:
    return InputError(
        f"The census store {public_url(url)} is damaged: {reason}. Restore it from a copy, or "
        "delete it and ingest the census again."
    )


def _checksum(fields: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(fields, sort_keys=True, default=vars).encode()).hexdigest()
