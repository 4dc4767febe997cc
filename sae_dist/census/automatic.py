"""The store for a job: the one it names, or one ingested from its raw census and then reused."""

import fnmatch
import glob
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial

from sae_dist.census.copies import current_copies, keep_latest, reading
from sae_dist.census.ingest import Source, StoreOptions, build_store, fill_store, find_sources
from sae_dist.census.manifest import Manifest, read_manifest
from sae_dist.census.store import Census, is_store, manifest_of, open_census
from sae_dist.census.views import renamed
from sae_dist.census.writing import StoreWriter, retire, writing
from sae_dist.cluster import Cluster
from sae_dist.errors import InputError, Notes
from sae_dist.inputs.files.finding import SourceFile, find_files
from sae_dist.job import Job, as_list, census_area_columns
from sae_dist.storage.access import StorageError, open_filesystem
from sae_dist.storage.location import open_folder
from sae_dist.storage.scratch import remove_abandoned, scratch_folder
from sae_dist.support.urls import absolute_url, is_web, public_url

# Raise it whenever a correction changes the rows that some file gives. It ends each file's stamp,
# so automatic stores are then rebuilt.
_READERS = 2
_STAMP_END = " readers "


def store_url(job: Job) -> str | None:
    """Where the job's raw census is ingested, unless that is a temporary folder."""
    if job.census is None:
        return None
    if job.store is not None:
        return absolute_url(job.store)
    if _stored_path(job) or not isinstance(first := as_list(job.census)[0], str):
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


@contextmanager
def census_of(job: Job, cluster: Cluster, notes: Notes) -> Iterator[Census]:
    remove_abandoned()
    with ExitStack() as held:
        if path := _stored_path(job):
            census = held.enter_context(reading(path, lambda: read_manifest(path)))
            assert census
            yield _as_the_job_sees(census, job)
            return
        sources, url = find_sources(job.census), store_url(job)
        options = _options(job, sources)
        if url is None:
            folder = str(held.enter_context(scratch_folder()))
            yield build_store(sources, folder, replace(options, stamps={}), cluster)
            return
        # A current store is only read, so it may lie where this user cannot write.
        census = held.enter_context(reading(url, lambda: _copy_for(options, url)))
        census = census or _renewed(job, url, options, cluster, notes, held)
        _retire_displaced(job, url, options, notes)
        yield census


def _options(job: Job, sources: list[Source]) -> StoreOptions:
    files = [source for source in sources if isinstance(source, SourceFile)]
    stamps = {file.name: f"{file.stamp}{_STAMP_END}{_READERS}" for file in files}
    read = job.read_options("census")
    return StoreOptions(census_area_columns(job), overwrite=True, stamps=stamps, read=read)


def _copies(url: str) -> list[Manifest]:
    copies = current_copies(url) if is_store(url) else []
    if copies and copies[0].sources is None:
        raise InputError(
            f"{public_url(url)} is a store made by `ingest`, which a job never replaces. To "
            "use it, give it as `census`; to ingest the raw census, set `store` to a new path."
        )
    return copies


def _copy_for(wanted: StoreOptions, url: str, *, by_any_reader: bool = False) -> Manifest | None:
    def files(stamps: dict[str, str] | None) -> list[tuple[str, str]]:
        return list((_of_files(stamps) if by_any_reader else stamps or {}).items())

    for copy in _copies(url) if wanted.stamps else ():
        is_alike = (copy.area_columns, copy.options) == (wanted.area, wanted.read.given())
        if is_alike and files(copy.sources) == files(wanted.stamps):
            return copy
    return None


def _of_files(stamps: dict[str, str] | None) -> dict[str, str]:
    return {name: stamp.partition(_STAMP_END)[0] for name, stamp in (stamps or {}).items()}


def _renewed(
    job: Job, url: str, options: StoreOptions, cluster: Cluster, notes: Notes, held: ExitStack
) -> Census:
    with ExitStack() as lock:
        try:
            writer = lock.enter_context(writing(url))
        except StorageError:
            if not (manifest := _copy_for(options, url, by_any_reader=True)):
                raise
            notes.warn(
                "{store} was made by another release, which may have misread some rows. It cannot "
                "be rebuilt there, so it is used as it is. To read the census afresh, set `store` "
                "to a folder that you may write to.",
                store=public_url(url),
            )
        else:
            manifest = _fill(job, writer, cluster, notes)
        # Claimed before the lock is given up, or the next writer might remove it.
        census = held.enter_context(reading(url, lambda: manifest))
    assert census
    return census


def _fill(job: Job, writer: StoreWriter, cluster: Cluster, notes: Notes) -> Manifest:
    # While this run waited for the lock, the files may have changed, or another ingested them.
    sources, where = find_sources(job.census), public_url(writer.url)
    options = _options(job, sources)
    if manifest := _copy_for(options, writer.url):
        return manifest
    for latest in _copies(writer.url)[:1]:
        if options.stamps and latest.sources == options.stamps:
            keep_latest(writer.store, latest)
            print(f"Adding a copy to {where}, for this `area` and `read.census`.", file=sys.stderr)
        elif options.stamps and _of_files(latest.sources) == _of_files(options.stamps):
            notes.warn(
                "Another release read the census into {store}, so that store is rebuilt.",
                store=where,
            )
        else:
            notes.warn(
                "The census may have changed since {store} was made, so that store is rebuilt.",
                store=where,
            )
    return manifest_of(fill_store(sources, writer, options, cluster))


def _retire_displaced(job: Job, url: str, options: StoreOptions, notes: Notes) -> None:
    """A pattern's store is named after its first file, so a change of files can leave it behind."""
    pattern = as_list(job.census)[0] if job.store is None else ""
    if not glob.has_magic(pattern) or open_folder(pattern).kind():
        return
    patterns = [_slashed(public_url(absolute_url(path))) for path in as_list(job.census)]
    now = {_slashed(name): stamp for name, stamp in _of_files(options.stamps).items()}

    def is_outdated(store: str, manifest: Manifest) -> bool:
        then = {_slashed(name): stamp for name, stamp in _of_files(manifest.sources).items()}
        # One with none of today's files, or under a name of the user's, may be kept on purpose.
        return (
            bool(then.keys() & now.keys())
            and not then.items() <= now.items()
            and _slashed(public_url(store)) == f"{next(iter(then))}.store"
            and all(any(fnmatch.fnmatch(name, own) for own in patterns) for name in then)
        )

    with suppress(OSError, InputError):  # one that cannot be written stays
        filesystem, path = open_filesystem(absolute_url(pattern))
        for found in filesystem.glob(f"{path}.store"):
            other = filesystem.unstrip_protocol(found) if "://" in url else absolute_url(found)
            is_another = other != absolute_url(url) and is_store(other)
            if is_another and retire(other, partial(is_outdated, other)):
                notes.warn(
                    "The store {store} held an earlier census, and is removed.",
                    store=public_url(other),
                )


def _slashed(path: str) -> str:
    return path.replace("\\", "/")


def may_have_labels(job: Job) -> bool:
    """Whether the census may have labelled codes, judged without ingesting it."""
    if path := _stored_path(job):
        census = _as_the_job_sees(open_census(path), job)
        return any(info.value_labels for info in manifest_of(census).columns.values())
    paths = as_list(job.census)
    if not paths or not all(isinstance(path, str) for path in paths):
        return False
    return any(file.format in ("stata", "spss", "r") for file in find_files(paths))


def _stored_path(job: Job) -> str | None:
    """Where the job's census is, if it is a store already."""
    if isinstance(census := job.census, Census):
        return absolute_url(census.path)
    return absolute_url(census) if isinstance(census, str) and is_store(census) else None


def _as_the_job_sees(census: Census, job: Job) -> Census:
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
