"""The one writer of a store, whose new partitions lie beside the old until they are whole."""

import contextlib
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from sae_dist.census.copies import tidy
from sae_dist.census.manifest import Manifest, read_manifest
from sae_dist.census.store import is_store
from sae_dist.errors import InputError, Notes
from sae_dist.inputs.files.source import STORE_MANIFEST, STORE_MARKER
from sae_dist.storage.access import StorageError
from sae_dist.storage.location import Folder, open_folder
from sae_dist.storage.lock import CLAIM, Claim, Watch, locked
from sae_dist.support.urls import is_web


@dataclass(frozen=True)
class StoreWriter:
    url: str = field(repr=False)
    store: Folder
    claim: Claim

    @contextlib.contextmanager
    def new_folder(self, overwrite: bool) -> Iterator[str]:
        """A folder in the store. Afterwards either it or what it replaces is removed."""
        store, folder, watch = self.store, f"data-{uuid.uuid4().hex[:8]}", Watch(self.store)
        if store.exists(STORE_MANIFEST) and not overwrite:
            raise InputError(
                f"There is already a census store at {store}. Choose another path, or replace it "
                "with --overwrite (overwrite=True in Python)."
            )
        tidy(store, watch, writer=self.claim)  # what killed ingests left may be filling the disk
        earlier = self._latest()
        try:
            store.child(f"{folder}/spills").make()
            yield folder
        except BaseException:
            with contextlib.suppress(OSError):
                if self._latest() != folder:
                    store.remove(folder)  # as a whole, since tasks may still be adding to it
            raise
        tidy(store, watch, writer=self.claim, replaced=earlier)
        if earlier and store.child(earlier).is_link():
            Notes().warn(
                "{folder} is a link, so the census rows that it leads to are never removed for "
                "you. Delete them once no job needs them.",
                folder=str(store.child(earlier)),
            )

    def _latest(self) -> str | None:
        with contextlib.suppress(InputError):
            return read_manifest(self.url).folder
        return None


@contextlib.contextmanager
def writing(url: str) -> Iterator[StoreWriter]:
    """Wait for any other ingest into this store."""
    store = open_folder(url)
    if is_web(url):
        raise InputError(f"Cannot write the census store {store}: a web server is only read from.")
    kind = store.kind()
    if kind == "file" or (_contents(store) and not is_store(url)):
        raise InputError(f"{store} exists and is not a census store. Choose another path.")
    with contextlib.ExitStack() as stack:
        if kind is None and store.local:
            stack.callback(_remove_if_empty, store)
        try:
            claim = stack.enter_context(locked(store))
            store.write(STORE_MARKER, b"")
        except StorageError as error:
            raise StorageError(
                f"Cannot write the census store {store}: {error.reason} In a job, the key `store` "
                "says where it goes."
            ) from None
        try:
            yield StoreWriter(url, store, claim)
        except BaseException:
            # In a bucket, tasks that are still running can add files, which the marker claims.
            with contextlib.suppress(OSError):
                if kind is None and store.local and _contents(store) == [STORE_MARKER]:
                    store.remove(STORE_MARKER)
            raise


def retire(url: str, is_outdated: Callable[[Manifest], bool]) -> bool:
    """Remove a store whose census is outdated, or finish doing so. Says whether it was."""
    store = open_folder(url)
    if store.is_link() or (store.exists(STORE_MANIFEST) and not is_outdated(read_manifest(url))):
        return False
    with locked(store) as claim:
        if was_whole := store.exists(STORE_MANIFEST):
            if not is_outdated(read_manifest(url)):
                return False
            store.remove_files([STORE_MANIFEST])
        tidy(store, Watch(store), writer=claim)
        if _contents(store) == [STORE_MARKER]:
            store.remove_files([STORE_MARKER])
    _remove_if_empty(store)
    return was_whole


def _contents(store: Folder) -> list[str]:
    return [name for name in store.names() if not CLAIM.fullmatch(name)]


def _remove_if_empty(store: Folder) -> None:
    with contextlib.suppress(OSError):
        if store.local:
            store.local.rmdir()
