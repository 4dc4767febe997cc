"""The store for a job: the one it names, or one ingested from its raw census and then reused."""

import contextlib
import tempfile
from collections.abc import Iterator

from sae_dist.census.ingest import StoreOptions, build_store, fill_store, find_sources
from sae_dist.census.manifest import MANIFEST, read_manifest
from sae_dist.census.store import Census, is_store, manifest_of, open_census
from sae_dist.census.views import renamed
from sae_dist.census.writing import writing
from sae_dist.cluster import Cluster
from sae_dist.errors import InputError, Notes
from sae_dist.inputs.files import SourceFile, find_files
from sae_dist.job import Job, as_list, census_area_columns
from sae_dist.storage.location import open_folder
from sae_dist.urls import absolute_url, is_web, public_url


def store_url(job: Job) -> str | None:
    """Where the job's raw census is ingested, unless that is a temporary folder."""
    if job.census is None:
        return None
    if job.store is not None:
        return absolute_url(job.store)
    if _is_stored(job) or not isinstance(first := as_list(job.census)[0], str):
        return None
    if is_web(first):
        raise InputError(
            "The census is on a web server, where its store cannot go. Set `store` to a folder "
            "that the workers can read."
        )
    source = find_sources(first)[0]
    assert isinstance(source, SourceFile)
    is_folder = open_folder(first).kind() == "directory"
    # Beside a folder, not in it, where other readers would take the store for data.
    return f"{absolute_url(first) if is_folder else source.url}.store"


@contextlib.contextmanager
def census_of(job: Job, cluster: Cluster, notes: Notes) -> Iterator[Census]:
    if _is_stored(job):
        yield _open_stored(job)
        return
    sources, url, area = find_sources(job.census), store_url(job), census_area_columns(job)
    read = job.read_options("census")
    if url is None:
        with tempfile.TemporaryDirectory(prefix="sae-dist-census-") as folder:
            yield build_store(sources, folder, StoreOptions(area, stamps={}, read=read), cluster)
        return
    stamps = {s.name: s.stamp for s in sources if isinstance(s, SourceFile)}
    options = StoreOptions(area, overwrite=True, stamps=stamps, read=read)
    # A current store is only read, so it may lie where this user cannot write.
    if not _is_current(url, options):
        with writing(url) as writer:
            if not _is_current(url, options):  # another run may have made it meanwhile
                if writer.store.exists(MANIFEST):
                    notes.warn(
                        "The census, its `area` or `read.census` may have changed since "
                        f"{public_url(url)} was made, so that store is rebuilt."
                    )
                fill_store(sources, writer, options, cluster)
    yield open_census(url)


def _is_current(url: str, wanted: StoreOptions) -> bool:
    if not (is_store(url) and open_folder(url).exists(MANIFEST)):
        return False
    manifest = read_manifest(url)
    if manifest.sources is None:
        raise InputError(
            f"{public_url(url)} is a store made by `ingest`, which a job never replaces. To "
            "use it, give it as `census`; to ingest the raw census, set `store` to a new path."
        )
    if not wanted.stamps or list(manifest.sources.items()) != list(wanted.stamps.items()):
        return False
    return (manifest.area_columns, manifest.options) == (wanted.area, wanted.read.given())


def may_have_labels(job: Job) -> bool:
    """Whether the census may have labelled codes, judged without ingesting it."""
    if _is_stored(job):
        return any(info.value_labels for info in manifest_of(_open_stored(job)).columns.values())
    paths = as_list(job.census)
    if not paths or not all(isinstance(path, str) for path in paths):
        return False
    return any(file.format in ("stata", "spss", "r") for file in find_files(paths))


def _is_stored(job: Job) -> bool:
    return isinstance(job.census, Census) or (isinstance(job.census, str) and is_store(job.census))


def _open_stored(job: Job) -> Census:
    census = open_census(job.census.path if isinstance(job.census, Census) else job.census)
    if job.store is not None and absolute_url(job.store) != census.path:
        raise InputError("`store` is for a raw census, and `census` is already a store. Remove it.")
    if job.read_options("census").given():
        raise InputError(
            "`read.census` is for a raw census, and `census` is already a store. Give those "
            "options to `ingest`."
        )
    wanted = census_area_columns(job)
    census = renamed(census, wanted)
    # The store names its own area columns, so the survey may call them something else.
    is_free = not job.census_area and not set(wanted) & set(census.columns)
    if sorted(wanted) != sorted(census.area) and not (is_free and len(wanted) == len(census.area)):
        raise InputError(
            f"The store {public_url(census.path)} is sorted by {':'.join(census.area)!r}, but the "
            f"job's areas are {':'.join(wanted)!r}. Ingest the census again with those as `area`."
        )
    return census
