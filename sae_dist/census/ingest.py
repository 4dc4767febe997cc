"""Build a store from files or DataFrames, in bounded memory."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import dask
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from sae_dist.census import layout, spills
from sae_dist.census.formats import FORMATS
from sae_dist.census.manifest import Manifest, Partition, write_manifest
from sae_dist.census.spills import SpilledColumn, SpilledSource, SpillPlan
from sae_dist.census.store import Census, open_census, partition_sizes
from sae_dist.census.writing import StoreWriter, writing
from sae_dist.cluster import Cluster, Graph
from sae_dist.errors import InputError, suggest
from sae_dist.inputs.files.finding import SourceFile, find_files
from sae_dist.inputs.formats.readers import refuse_idle_options
from sae_dist.inputs.formats.reading import ReadRequest
from sae_dist.inputs.values.kinds import Kind
from sae_dist.inputs.values.regions import Agreement, agree
from sae_dist.job import as_list
from sae_dist.job.reading import ReadOptions

PARTITION_ROWS = 500_000

Source: TypeAlias = SourceFile | pd.DataFrame | Delayed


@dataclass(frozen=True)
class StoreOptions:
    area: list[str]
    format: str = "parquet"
    partition_rows: int = PARTITION_ROWS
    overwrite: bool = False
    stamps: dict[str, str] | None = None  # of the files, if a job asks for the store
    read: ReadOptions = field(default_factory=ReadOptions)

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
    with writing(url) as writer:
        return fill_store(sources, writer, options, cluster)


def fill_store(
    sources: Sequence[Source], writer: StoreWriter, options: StoreOptions, cluster: Cluster
) -> Census:
    """Write the partitions to a new folder, then switch the manifest to it in one step."""
    url = writer.url
    prefix = "" if options.stamps is None else "read.census."
    request = ReadRequest(options.read, tuple(options.area), prefix)
    refuse_idle_options(sources, request)
    with writer.new_folder(options.overwrite) as folder:
        # The check opens each file, and a Zarr group is a folder.
        files = [s.url for s in sources if isinstance(s, SourceFile) and s.format != "zarr"]
        cluster.check_ingest(files, f"{url}/{folder}")
        scratch = f"{url}/{folder}/spills"
        every, agreement = _spill_all(sources, scratch, request, cluster)
        every_spill = [spill for source in every for spill in source.spills]
        chunks = _by_column(every, agreement.names)
        schema = pa.schema([(name, layout.common_type(own)) for name, own in chunks.items()])
        keys, area_rows = layout.count_areas(every_spill)
        spans = layout.plan_partitions(area_rows, options.partition_rows)
        cuts = layout.cut_spills(every_spill, keys, spans)

        graph = Graph()
        paths = [f"{folder}/part-{number:05}.{options.format}" for number in range(len(spans))]
        urls = graph.data("spills", [spill.url for spill in every_spill])
        tasks = []
        for path, starts, stops in zip(paths, cuts.T[:-1], cuts.T[1:], strict=True):
            given = f"{url}/{path}", urls, starts.copy(), stops.copy(), schema, options.area
            tasks.append(graph.task("write-partition", spills.assemble_partition, *given))
        written = cluster.gather(graph, tasks, "Writing the store")
        writer.store.child(folder).remove("spills")

        sizes = partition_sizes(url, folder)
        partitions = [
            Partition(path, *span, sizes[path], {name: own[name].digest for name in own})
            for path, span, own in zip(paths, spans, written, strict=True)
        ]
        readings = [source.reading for source in every if source.reading]
        columns = {f.name: layout.describe(f, written, chunks[f.name], agreement) for f in schema}
        manifest = Manifest(
            options.format,
            options.area,
            columns,
            [key.split(spills.SEPARATOR) for key in keys.to_pylist()],
            partitions,
            options.stamps,
            options.read.given(),
            {reading.file.name: reading.detected for reading in readings},
            [str(each) for one in readings for each in one.warnings] + agreement.notes.messages,
        )
        writer.claim.confirm()
        write_manifest(url, manifest)
    return open_census(url)


def _spill_all(
    sources: Sequence[Source], scratch: str, request: ReadRequest, cluster: Cluster
) -> tuple[list[SpilledSource], Agreement]:
    def spill(plan: SpillPlan) -> list[SpilledSource]:
        if isinstance(sources[0], pd.DataFrame):  # already on the driver: sending it gains nothing
            spilled = [spills.spill_source(sources[0], f"{scratch}/0", plan)]
        else:
            task = dask.delayed(spills.spill_source, name="read-source", pure=False)
            tasks = [task(each, f"{scratch}/{n}", _whole(plan)) for n, each in enumerate(sources)]
            spilled = cluster.compute(tasks, "Reading the census")
        if not any(source.spills for source in spilled):
            raise InputError("The census has no rows.")
        return spilled

    # The partitions of a Dask DataFrame are one table, whose labels are never merged.
    plan = SpillPlan(request, alone=len(sources) == 1 or not isinstance(sources[0], SourceFile))
    every = spill(plan)
    agreement = agree([source.region for source in every if source.spills])
    # A column that turns out to be text needs its early chunks again, as they were spelt.
    chunks = _by_column(every, agreement.names)
    late_text = frozenset(name for name in chunks if _lost_its_spelling(chunks[name]))
    if late_text or agreement.changed:
        every = spill(replace(plan, as_text=late_text | agreement.changed, agreement=agreement))
    return every, agreement


def _lost_its_spelling(chunks: Sequence[SpilledColumn]) -> bool:
    is_text = pa.types.is_string(layout.common_type(chunks))
    if any(chunk.kind == Kind.TEXT for chunk in chunks):
        return any(chunk.respelt for chunk in chunks)
    return is_text and any(c.respelt and c.kind in (Kind.INTEGER, Kind.REAL) for c in chunks)


def _whole(value: Any) -> Delayed:
    """Dask would otherwise take a dataclass apart, and look through all its labels."""
    return dask.delayed(value, traverse=False, pure=False)


def _by_column(
    spilled: Sequence[SpilledSource], names: Sequence[str]
) -> dict[str, list[SpilledColumn]]:
    chunks: dict[str, list[SpilledColumn]] = {name: [] for name in names}
    for source in spilled:
        own = source.region.own(names)
        for name in names:
            chunks[name] += [spill.columns[own[name]] for spill in source.spills]
    return chunks
