"""Build a store from files or DataFrames, in bounded memory."""

import contextlib
import os
import posixpath
import re
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import dask
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from sae_dist.census import layout
from sae_dist.census.formats import FORMATS
from sae_dist.census.manifest import (
    MANIFEST,
    ColumnInfo,
    Manifest,
    Partition,
    write_manifest,
)
from sae_dist.census.spills import (
    MOST_LEVELS,
    SEPARATOR,
    Spill,
    WrittenColumn,
    assemble_partition,
    spill_source,
)
from sae_dist.census.store import Census, is_store, open_census, partition_sizes
from sae_dist.cluster import Cluster, Graph
from sae_dist.errors import InputError, suggest
from sae_dist.inputs.files import STORE_MARKER, SourceFile, find_files, open_filesystem, public_url
from sae_dist.inputs.kinds import Kind
from sae_dist.job import as_list

PARTITION_ROWS = 500_000

Source: TypeAlias = SourceFile | pd.DataFrame | Delayed


@dataclass(frozen=True)
class StoreOptions:
    area: list[str]
    format: str = "parquet"
    partition_rows: int = PARTITION_ROWS
    overwrite: bool = False
    stamps: dict[str, str] | None = None

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            raise InputError(f"Unknown format {self.format!r}. {suggest(self.format, FORMATS)}")
        if self.partition_rows < 1:
            raise InputError(f"`partition_rows` must be at least 1, not {self.partition_rows}.")
        names = {name for name in self.area if isinstance(name, str)}
        if not names or len(names) < len(self.area):
            raise InputError("`area` must name a column, or several different ones.")


def find_sources(source: Any) -> list[Source]:
    if isinstance(source, pd.DataFrame):
        return [source]
    if dask.is_dask_collection(source) and hasattr(source, "columns"):
        return list(source.to_delayed())
    paths = as_list(source)
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(
            f"A census must be files, or a pandas or Dask DataFrame, not a {type(source).__name__}."
        )
    return list(find_files(paths))


def build_store(
    sources: Sequence[Source], url: str, options: StoreOptions, cluster: Cluster
) -> Census:
    """Write the partitions to a new folder, then switch the manifest to it in one step."""
    with _new_folder(url, options.overwrite) as folder:
        scratch = f"{url}/{folder}/spills"
        spills, schema = _spill_all(sources, scratch, options.area, cluster)
        keys, area_rows = layout.count_areas(spills)
        spans = layout.plan_partitions(area_rows, options.partition_rows)
        cuts = layout.cut_spills(spills, keys, spans)

        graph = Graph()
        paths = [f"{folder}/part-{number:05}.{options.format}" for number in range(len(spans))]
        urls = graph.data("spills", [spill.url for spill in spills])
        tasks = [
            graph.task(
                "write-partition",
                assemble_partition,
                f"{url}/{path}",
                urls,
                cuts[:, number].copy(),
                cuts[:, number + 1].copy(),
                schema,
                options.area,
            )
            for number, path in enumerate(paths)
        ]
        written = cluster.gather(graph, tasks, "Writing the store")
        filesystem, scratch_path = open_filesystem(scratch)
        filesystem.rm(scratch_path, recursive=True)

        sizes = partition_sizes(url, folder)
        partitions = [
            Partition(
                path=path,
                bytes=sizes[path],
                digests={name: column.digest for name, column in columns.items()},
                **vars(span),
            )
            for path, span, columns in zip(paths, spans, written, strict=True)
        ]
        columns = {f.name: _column_info(f, [each[f.name] for each in written]) for f in schema}
        areas = [key.split(SEPARATOR) for key in keys.to_pylist()]
        write_manifest(
            url, Manifest(options.format, options.area, columns, areas, partitions, options.stamps)
        )
    return open_census(url)


def _spill_all(
    sources: Sequence[Source], scratch: str, area: list[str], cluster: Cluster
) -> tuple[list[Spill], pa.Schema]:
    def spill(as_text: frozenset[str]) -> list[Spill]:
        jobs = [(source, f"{scratch}/{n}", area, as_text) for n, source in enumerate(sources)]
        if isinstance(sources[0], pd.DataFrame):  # already on the driver: sending it gains nothing
            return spill_source(*jobs[0])
        tasks = [dask.delayed(spill_source, name="read-source", pure=False)(*job) for job in jobs]
        return [spill for each in cluster.compute(tasks, "Reading the census") for spill in each]

    spills = spill(frozenset())
    if not spills:
        raise InputError("The census has no rows.")
    schema = layout.common_schema(spills)
    # A column that turns out to be text needs its early chunks again, as they were spelt.
    late_text = frozenset(
        field.name
        for field in schema
        if pa.types.is_string(field.type)
        and any(s.columns[field.name].respelt for s in spills)
        and any(s.columns[field.name].kind == Kind.TEXT for s in spills)
    )
    return (spill(late_text) if late_text else spills), schema


def _column_info(field: pa.Field, parts: Sequence[WrittenColumn]) -> ColumnInfo:
    levels = {level for part in parts for level in part.levels or ()}
    listed = all(part.levels is not None for part in parts) and len(levels) <= MOST_LEVELS
    missing = sum(part.missing for part in parts)
    return ColumnInfo(str(field.type), missing, sorted(levels) if listed else None)


@contextlib.contextmanager
def _new_folder(url: str, overwrite: bool) -> Iterator[str]:
    """A folder in the store. Afterwards either it or the store's earlier folders are gone."""
    filesystem, root = open_filesystem(url)
    where, existed = public_url(url), filesystem.exists(root)
    if existed and not is_store(url) and (filesystem.isfile(root) or filesystem.ls(root)):
        raise InputError(f"{where} exists and is not a census store. Choose another path.")
    if filesystem.exists(f"{root}/{MANIFEST}") and not overwrite:
        raise InputError(
            f"There is already a census store at {where}. Choose another path, or replace it "
            "with --overwrite (overwrite=True in Python)."
        )
    folder = f"data-{uuid.uuid4().hex[:8]}"
    try:
        filesystem.makedirs(f"{root}/{folder}/spills", exist_ok=True)
        filesystem.pipe_file(f"{root}/{STORE_MARKER}", b"")
    except OSError as error:
        raise InputError(
            f"Cannot write the census store {where}: {error.strerror}. Choose a place that you "
            "can write to; in a job, that is the key `store`."
        ) from None
    try:
        yield folder
    except BaseException:
        with contextlib.suppress(OSError):
            filesystem.rm(f"{root}/{folder}" if existed else root, recursive=True)
        raise
    for path in filesystem.ls(root, detail=False):
        name = posixpath.basename(path)
        if name != folder and re.fullmatch("data-[0-9a-f]{8}", name):
            filesystem.rm(path, recursive=True)
