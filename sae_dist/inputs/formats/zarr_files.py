"""The files of a Zarr group, on any file system or in a zip file, as a store for `zarr`."""

import contextlib
import functools
import posixpath
from collections.abc import Callable, Iterator
from typing import Any

from zarr.abc.store import OffsetByteRequest, RangeByteRequest
from zarr.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from sae_dist.inputs.files.archives import open_zip, read_member
from sae_dist.inputs.files.source import SourceFile
from sae_dist.inputs.files.trees import Tree, ZipTree
from sae_dist.inputs.files.unpacking import check_growth
from sae_dist.storage.access import is_absent, open_to_read
from sae_dist.support.urls import public_url

Fetch = Callable[[str, slice], bytes | None]


class GroupFiles(MemoryStore):
    """It holds nothing, and fetches one file at a time, which is all that FTP allows.

    Zarr's own stores keep no record of the chunks that they do not find.
    """

    def __init__(self, fetch: Fetch, folders: list[str]) -> None:
        super().__init__(read_only=True)
        self._fetch, self.folders, self.absent = fetch, folders, set[str]()

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        if isinstance(byte_range, RangeByteRequest):
            span = slice(byte_range.start, byte_range.end)
        elif isinstance(byte_range, OffsetByteRequest):
            span = slice(byte_range.offset, None)
        else:
            span = slice(-byte_range.suffix if byte_range else None, None)
        content = self._fetch(key, span)
        if content is not None:
            return (prototype or default_buffer_prototype()).buffer.from_bytes(content)
        if not posixpath.basename(key).startswith((".z", "zarr.json")):
            self.absent.add(key)
        return None


@contextlib.contextmanager
def open_group_files(group: SourceFile) -> Iterator[GroupFiles]:
    if not public_url(group.url).lower().endswith(".zip"):
        tree = Tree(group.url)
        tree.do_without_index(tree.path)
        yield GroupFiles(functools.partial(_fetch, tree), _folders(tree, tree.path))
        return
    tree, root = ZipTree(SourceFile(group.url, {}, "")), f"/{group.member}".rstrip("/")
    members = {path: tree.file(path).member for path in tree.walk(root)}
    with open_to_read(group.url) as stream, open_zip(stream, group.name) as archive:

        def fetch(key: str, span: slice) -> bytes | None:
            if not (member := members.get(f"{root}/{key}")):
                return None
            entry = archive.getinfo(member)
            check_growth(entry.compress_size, entry.file_size, group.name)
            return read_member(archive, member, group.name)[span]

        yield GroupFiles(fetch, _folders(tree, root))


def _folders(tree: Tree, root: str) -> list[str]:
    names = [name for name in tree.names(root) if tree.is_folder(f"{root}/{name}")]
    return [name for name in names if not name.startswith(".") and not name.endswith(".store")]


def _fetch(tree: Tree, key: str, span: slice) -> bytes | None:
    path = f"{tree.path}/{key}"
    try:
        if tree.is_web or span == slice(None):  # a web server may ignore a range
            return bytes(tree.filesystem.cat_file(path))[span]
        with tree.filesystem.open(path, "rb", cache_type="none") as stream:
            start, stop, _ = span.indices(stream.seek(0, 2))
            stream.seek(start)
            return bytes(stream.read(stop - start))
    except OSError as error:
        if not is_absent(error):
            raise
        return None
