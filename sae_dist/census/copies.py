"""The copies of a census in a store: which are current, which are being read, and which can go.

Each copy is a folder of partitions. The store's manifest describes the latest. Copies of the same
raw files for other areas or options keep their own manifests within them.
"""

import contextlib
import json
import re
from collections.abc import Callable, Iterator

import pyarrow as pa
import pyarrow.parquet as parquet

from sae_dist.census.formats import open_arrow
from sae_dist.census.manifest import Manifest, read_manifest
from sae_dist.census.store import Census, verified
from sae_dist.errors import InputError
from sae_dist.inputs.files.source import STORE_COPY, STORE_MANIFEST
from sae_dist.storage.access import StorageError
from sae_dist.storage.location import PARTIAL, Folder, open_folder
from sae_dist.storage.lock import Claim, Watch, claims
from sae_dist.support.urls import is_web

_KEPT = ".kept"
_PART = r"part-\d{5,}"
_DESCRIPTION = re.compile(rf"{_PART}\.(parquet|zarr/zarr\.json)")
_SPILL = re.compile(r"spills/\d+-\d+(\.areas)?|\.worker-\d+")
_UNFINISHED = r"\.[0-9a-f]{32}\.partial"  # as Zarr names a file that it is writing
_OTHER = re.compile(
    rf"{_KEPT}/({STORE_MANIFEST}|{PARTIAL.pattern})|{_PART}\.zarr/"
    rf"(\d+(\.labels|\.missing)?/)?(zarr\.json|c/0|(zarr|c/0){_UNFINISHED})"
)
_FOLDER = re.compile(rf"{STORE_COPY.pattern}/(spills|{_KEPT}|{_PART}\.zarr(/\d+(\.\w+)?(/c)?)?)")


def current_copies(url: str) -> list[Manifest]:
    """The latest first."""
    store = open_folder(url)
    if not store.exists(STORE_MANIFEST):
        return []
    latest = read_manifest(url)
    copies = [latest]
    for name in filter(STORE_COPY.fullmatch, store.names() if latest.sources else ()):
        if name != latest.folder and store.exists(f"{name}/{_KEPT}/{STORE_MANIFEST}"):
            try:
                copies.append(read_manifest(f"{url}/{name}/{_KEPT}"))
            except StorageError:
                raise
            except InputError:
                continue  # it is damaged, and is made again when it is needed
    return [copy for copy in copies if copy.sources == latest.sources]


def keep_latest(store: Folder, latest: Manifest) -> None:
    """Let this copy outlast the next one, if that is of the same files."""
    store.write(f"{latest.folder}/{_KEPT}/{STORE_MANIFEST}", store.read(STORE_MANIFEST))


@contextlib.contextmanager
def reading(url: str, find: Callable[[], Manifest | None]) -> Iterator[Census | None]:
    """The copy that `find` gives, which nobody removes meanwhile. The store is tidied as well."""
    store = open_folder(url)
    manifest = find()
    while manifest:
        with contextlib.ExitStack() as held:
            watch, name = Watch(store), manifest.folder
            if _claimed(store, name, watch, held):
                manifest = find()  # a writer that came before the claim may have replaced it
            if manifest and manifest.folder == name:
                yield verified(url, manifest)
                return
    yield None


def _claimed(store: Folder, name: str, watch: Watch, held: contextlib.ExitStack) -> bool:
    """A store that cannot be written is read all the same."""
    if is_web(store.url) or not STORE_COPY.fullmatch(name):
        return False
    with contextlib.ExitStack() as attempt:
        try:
            attempt.enter_context(Claim(store, name).staked())
        except OSError:
            return False
        held.push(lambda failure, *_: tidy(store, watch, replaced=name, patient=not failure))
        held.enter_context(attempt.pop_all())
    tidy(store, watch, patient=False)
    return True


def tidy(
    store: Folder,
    watch: Watch,
    *,
    writer: Claim | None = None,
    replaced: str | None = None,
    patient: bool = True,
) -> None:
    """Remove the copies that are neither current nor in use, and what dead runs left.

    Only the `patient` wait to see whether another machine's claim is renewed.
    `replaced` is a copy that was once current, and so is no writer's unfinished work. The order
    matters: a writer claims before it makes a folder, and a reader before it trusts a manifest.
    """

    def any_alive(names: list[str]) -> bool:
        found = watch.living(names) if patient else set(watch.look(names).values()) - {False}
        return bool(found)

    with contextlib.suppress(OSError, InputError):  # the next run tries again
        copies = set(filter(STORE_COPY.fullmatch, store.names()))
        names = store.names()
        watch.look(names)
        if any_alive([name for name in claims(names) if not writer or name != writer.name]):
            copies &= {replaced}
        else:
            store.sweep()
        current = {copy.folder for copy in current_copies(store.url)}
        # A manifest that has gone may come back, so only a writer takes that for an empty store.
        for name in copies - current if current or writer else ():
            if not any_alive(claims(store.names(), name)):
                if writer:
                    writer.confirm()
                _remove(store, name, is_ours=name == replaced)


def _remove(store: Folder, name: str, *, is_ours: bool) -> None:
    """Only the files that an ingest writes. Those that prove the folder ours go last."""
    files = [file.removeprefix(f"{name}/") for file in store.files(name)]
    others, descriptions, spills = (
        [f"{name}/{file}" for file in files if pattern.fullmatch(file)]
        for pattern in (_OTHER, _DESCRIPTION, _SPILL)
    )
    is_ours = is_ours or bool(spills) or any(_is_partition(store, file) for file in descriptions)
    if is_ours:
        for group in (others, descriptions, spills):
            store.remove_files(group)
    if (is_ours or not files) and not store.child(name).is_link():
        store.prune(name, *_empty_folders(store, name))


def _empty_folders(store: Folder, name: str) -> Iterator[str]:
    """Those of ours that a kill left before their first file, or after their last."""
    for entry in (f"{name}/{own}" for own in store.child(name).names() if store.local):
        if _FOLDER.fullmatch(entry) and not store.child(entry).is_link():
            yield entry
            yield from _empty_folders(store, entry)


def _is_partition(store: Folder, file: str) -> bool:
    """Spark names its files as we do, and a folder of the user's may be named after a date."""
    try:
        if file.endswith(".json"):
            return list(json.loads(store.read(file))["attributes"]) == ["columns"]
        with open_arrow(store.child(file).url) as stream:
            column = parquet.read_metadata(stream).row_group(0).column(0)
        return column.compression.startswith("LZ4") and not column.is_stats_set
    except (OSError, ValueError, LookupError, TypeError, pa.ArrowException):
        return False
