"""An open census store."""

import hashlib
import os
import posixpath
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from sae_dist.census.formats import PartitionFile, Spelling, StoredColumn, digest
from sae_dist.census.joins import Join, JoinedFile
from sae_dist.census.manifest import ColumnInfo, Manifest, damaged, read_manifest
from sae_dist.errors import listing, plural
from sae_dist.inputs.files.source import STORE_MANIFEST, STORE_MARKER
from sae_dist.storage.access import attempt, open_filesystem
from sae_dist.storage.location import open_folder
from sae_dist.support.console import Printed, printable
from sae_dist.support.urls import absolute_url, is_web, public_url


class Census(Printed):
    """A census store. It holds the store's description, never its rows."""

    def __init__(
        self,
        path: str,
        manifest: Manifest,
        joins: tuple[Join, ...] = (),
        spellings: dict[str, Spelling] | None = None,
    ) -> None:
        self._path, self._manifest, self._joins = path, manifest, joins
        self._spellings = spellings or {}

    @property
    def path(self) -> str:
        """Where the store is."""
        return self._path

    @property
    def columns(self) -> list[str]:
        """The names of its columns."""
        return list(self._manifest.columns)

    @property
    def area(self) -> list[str]:
        """The columns whose values make an area."""
        return list(self._manifest.area_columns)

    @property
    def n_rows(self) -> int:
        return sum(sum(partition.area_rows) for partition in self._manifest.partitions)

    @property
    def n_areas(self) -> int:
        return sum(all(labels) for labels in self._manifest.areas)

    @property
    def n_partitions(self) -> int:
        return len(self._manifest.partitions)

    def __repr__(self) -> str:
        gaps = [name for name, info in self._manifest.columns.items() if info.missing]
        return printable(
            f"Census store {public_url(self.path)} ({self._manifest.format})\n"
            f"{plural(self.n_rows, 'row')} in {plural(self.n_areas, 'area')} of "
            f"{':'.join(self.area)!r}, in {plural(self.n_partitions, 'partition')}\n"
            f"columns: {listing(self.columns, 30)}"
            + (f"\nwith missing values: {listing(gaps, 30)}" if gaps else "")
        )


def open_census(path: str | os.PathLike[str]) -> Census:
    """Open a store that `ingest` made, and check that none of its files is missing or resized.

    Altered values are caught when they are read, which a run does before its long work.
    """
    url = absolute_url(path)
    return verified(url, read_manifest(url))


def verified(url: str, manifest: Manifest) -> Census:
    sizes = partition_sizes(url, manifest.folder)
    for partition in manifest.partitions:
        if partition.path not in sizes:
            raise damaged(url, f"partition {partition.path} is missing")
        if sizes[partition.path] != partition.bytes:
            raise damaged(url, f"partition {partition.path} was altered, or part of it is missing")
    return Census(url, manifest)


def is_store(path: str) -> bool:
    """Whether `path` is a store, whole or not."""
    folder = open_folder(path)
    if is_web(path):
        # A server may ignore what is put after a query, and may refuse where it has no file.
        filesystem, root = open_filesystem(folder.url)
        if "?" in path or not filesystem.isfile(f"{root}/{STORE_MANIFEST}"):
            return False
    elif folder.kind() != "directory":
        return False
    elif folder.child(STORE_MARKER).kind() == "file":
        return True
    # Copying can lose a hidden file, and other tools write files called manifest.json too.
    has_manifest = folder.child(STORE_MANIFEST).kind() == "file"
    return has_manifest and b'"area_columns"' in folder.read(STORE_MANIFEST)


def manifest_of(census: Census) -> Manifest:
    return census._manifest


def partition_sizes(url: str, folder: str) -> Counter[str]:
    """The bytes of each partition in one of a store's folders."""
    filesystem, root = open_filesystem(url)
    sizes: Counter[str] = Counter()
    files = attempt(url, "read", lambda: filesystem.find(f"{root}/{folder}", detail=True))
    for name, info in files.items():
        if not posixpath.basename(name).startswith("."):  # file browsers leave hidden files
            sizes["/".join(posixpath.relpath(name, root).split("/")[:2])] += info["size"]
    return sizes


def joined(census: Census, join: Join, columns: dict[str, ColumnInfo]) -> Census:
    """A view of the store that also has the join's columns, which `columns` describes."""
    manifest, partitions = census._manifest, []
    for place, partition in enumerate(manifest.partitions):
        values = join.slice(place, list(columns))
        digests = {name: digest(values[name]) for name in columns}
        partitions.append(replace(partition, digests=partition.digests | digests))
    wider = replace(manifest, columns=manifest.columns | columns, partitions=partitions)
    return Census(census.path, wider, (*census._joins, join), census._spellings)


def partition_files(census: Census, columns: Iterable[str]) -> list[PartitionFile]:
    manifest, wanted = census._manifest, set(columns)
    needed, joins = set(wanted), list[tuple[Join, list[str]]]()
    for join in reversed(census._joins):  # a join's key may come from an earlier one
        if names := [name for name in join.table.column_names if name in needed]:
            needed = (needed - set(names)) | set(join.within)
            joins.insert(0, (join, names))
    in_order = tuple(name for name in manifest.columns if name in wanted)
    spellings = census._spellings
    is_text = {
        name: spellings[name].stored_as_text if name in spellings else info.type == "string"
        for name, info in manifest.columns.items()
    }
    files = []
    for number, partition in enumerate(manifest.partitions):
        stored = tuple(
            StoredColumn(name, place, is_text[name], partition.digests[name], spellings.get(name))
            for place, name in enumerate(manifest.columns)
            if name in needed
        )
        slices = tuple((join.within, join.slice(number, names)) for join, names in joins)
        files.append(
            JoinedFile(census.path, partition.path, stored, partition.area_rows, slices, in_order)
            if joins
            else PartitionFile(census.path, partition.path, stored)
        )
    return files


def fingerprint(census: Census) -> str:
    """A hash of the store's values and partitioning, and of whatever is joined to it."""
    digests = [partition.digests for partition in census._manifest.partitions]
    spellings = repr(census._spellings) if census._spellings else ""
    return hashlib.sha256((repr(digests) + spellings).encode()).hexdigest()
