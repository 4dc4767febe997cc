"""The one writer of a store, whose new partitions lie beside the old until they are whole."""

import contextlib
import re
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field

from sae_dist.census.manifest import MANIFEST
from sae_dist.census.store import is_store
from sae_dist.errors import InputError
from sae_dist.inputs.files import STORE_MARKER
from sae_dist.storage.access import StorageError
from sae_dist.storage.location import Folder, open_folder
from sae_dist.storage.lock import CLAIM, Claim, locked
from sae_dist.urls import is_web

_DATA = re.compile("data-[0-9a-f]{8}")


@dataclass(frozen=True)
class StoreWriter:
    url: str = field(repr=False)
    store: Folder
    claim: Claim

    @contextlib.contextmanager
    def new_folder(self, overwrite: bool) -> Iterator[str]:
        """A folder in the store. Afterwards either it or the store's earlier folders are gone."""
        store, folder = self.store, f"data-{uuid.uuid4().hex[:8]}"
        if not store.exists(MANIFEST):
            self._remove_all_but(folder)  # what killed ingests left may be filling the disk
        elif not overwrite:
            raise InputError(
                f"There is already a census store at {store}. Choose another path, or replace it "
                "with --overwrite (overwrite=True in Python)."
            )
        try:
            store.child(f"{folder}/spills").make()
            yield folder
        except BaseException:
            with contextlib.suppress(OSError):
                store.remove(folder)
            raise
        self._remove_all_but(folder)

    def _remove_all_but(self, folder: str) -> None:
        for name in set(filter(_DATA.fullmatch, self.store.names())) - {folder}:
            self.claim.confirm()
            self.store.remove(name)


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


def _contents(store: Folder) -> list[str]:
    return [name for name in store.names() if not CLAIM.fullmatch(name)]


def _remove_if_empty(store: Folder) -> None:
    with contextlib.suppress(OSError):
        if store.local:
            store.local.rmdir()
