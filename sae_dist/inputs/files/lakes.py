"""Tables whose folder keeps superseded files: read Delta's log, and refuse the others by name."""

import io
import json
import posixpath
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as parquet

from sae_dist.errors import InputError, listing
from sae_dist.inputs.files.archives import slabs_of
from sae_dist.inputs.files.trees import Tree
from sae_dist.inputs.files.unpacking import open_bytes
from sae_dist.storage.access import StorageError

_DELTA = "Delta"
_LOG = "_delta_log"
_ACTIONS = ("protocol", "metaData", "add", "remove", "sidecar")
# These change nothing in how whole Parquet files are read, or are looked for where they are used.
_HARMLESS = {"timestampNtz", "typeWidening", "vacuumProtocolCheck", "variantType"}
_HARMLESS |= {"columnMapping", "deletionVectors", "v2Checkpoint"}
_EXPORT = (
    "Write its current rows to a new folder as plain Parquet, with the program that keeps the "
    "table, and name that folder."
)

Action = dict[str, Any]
Files = dict[str, dict[str, str | None]]  # by path: the values of its partition


class Lakes:
    """Remembers what it finds, as a list of thousands of files may all be in one folder."""

    def __init__(self) -> None:
        self._tables: dict[str, Files | None] = {}

    def table_of(self, tree: Tree, folder: str, top: str) -> Files | None:
        """The current files of the Delta table that the folder belongs to. Others are refused."""
        for root in _possible_roots(folder, top):
            if (address := tree.address(root)) not in self._tables:
                try:
                    kind = _kind(tree, root)
                except StorageError:  # one may be allowed a file, and not the list of its folder
                    kind = None
                self._tables[address] = _current_files(tree, root, kind) if kind else None
            if self._tables[address] is not None:
                return self._tables[address]
        return None


def _kind(tree: Tree, folder: str) -> str | None:
    """The kind of table that has its root here."""
    names = tree.names(folder)
    if _LOG in names:
        return _DELTA
    if ".hoodie" in names or any(name.startswith(".hoodie_partition") for name in names):
        return "Hudi"
    if "metadata" in names and tree.is_folder(f"{folder}/metadata"):
        found = tree.names(f"{folder}/metadata")
        if any(re.search(r"\.metadata\.json(\.gz)?$", name) for name in found):
            return "Iceberg"
    if {"snapshot", "manifest", "schema"} <= set(names):
        return "Paimon"
    return None


def _possible_roots(folder: str, top: str) -> Iterator[str]:
    """Where the root of a table could be, if this folder held some of its files.

    Above `top`, which the user named, only keys and the names that writers use lead further.
    """
    yield folder
    within = r".*(=|%3D).*|\w\w|[01]{4,8}|data|_change_data|bucket-\d+"
    while "/" in folder and (
        len(folder) > len(top) or re.fullmatch(within, posixpath.basename(folder))
    ):
        folder = folder.rpartition("/")[0]
        yield folder


def _current_files(tree: Tree, root: str, kind: str) -> Files:
    """The paths of the table's latest version, each with its partition's values."""
    where = f"the {kind} table {tree.name(root)}"
    if kind != _DELTA:
        raise InputError(
            f"Cannot read {where}: its folder may keep superseded and deleted rows, which only its "
            f"metadata tells from the current ones. {_EXPORT}"
        )
    try:
        state, added = _replay(tree, f"{root}/{_LOG}", where)
        feature = _unread_feature(state, added)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, pa.ArrowException):
        raise InputError(f"Cannot read {where}: its log is cut short or malformed.") from None
    if feature:
        raise InputError(f"Cannot read {where}: it uses {feature}. {_EXPORT}")
    spelt = {unquote(path) if tree.is_web else path: path for path in tree.walk(root)}
    base = unquote(root) if tree.is_web else root
    if lost := [name for name in added if f"{base}/{name}" not in spelt]:
        raise InputError(
            f"Cannot read {where}: it lacks {listing(lost, 3)}, which its log names. Copy the "
            "whole folder again."
        )
    return {
        spelt[f"{base}/{name}"]: {
            key: value or None for key, value in dict(add.get("partitionValues") or {}).items()
        }
        for name, add in added.items()
    }


def _replay(tree: Tree, log: str, where: str) -> tuple[Action, dict[str, Action]]:
    """The last action of each kind, and by name the files that were added and not removed."""
    state: Action = {}
    added: dict[str, Action] = {}
    for name in _history(tree.names(log), where):
        actions = list(_actions(tree, f"{log}/{name}"))
        # One commit may remove a file, and add it again with other rows marked as deleted.
        for action in actions:
            if "remove" in action and name.endswith(".json"):
                added.pop(unquote(action["remove"]["path"]), None)
        for action in actions:
            state |= action
            if "add" in action:
                added[unquote(action["add"]["path"])] = action["add"]
    return state, added


def _history(names: Collection[str], where: str) -> list[str]:
    """The latest whole checkpoint, and every commit after it."""
    commits = {int(name[:20]): name for name in names if re.fullmatch(r"\d{20}\.json", name)}
    parts = defaultdict(list)
    for name in names:
        if found := re.fullmatch(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet", name):
            parts[int(found[1]), int(found[2] or 1)].append(name)
    whole = {version: own for (version, count), own in parts.items() if len(own) == count}
    start = max(whole, default=-1)
    versions = (int(name[:20]) for name in names if re.match(r"\d{20}\.(json|che)", name))
    needed = range(start + 1, max(versions, default=0) + 1)
    if not all(version in commits for version in needed):
        raise InputError(
            f"Cannot read {where}: its log lacks a version, or begins with a V2 checkpoint. Copy "
            f"the whole folder again if this is a copy. Or else: {_EXPORT}"
        )
    return [*whole.get(start, []), *(commits[version] for version in needed)]


def _actions(tree: Tree, path: str) -> Iterator[Action]:
    with open_bytes(tree.file(path)) as stream:
        content = b"".join(slabs_of(stream))
    if path.endswith(".json"):
        rows = [json.loads(line) for line in content.splitlines() if line.strip()]
        if not rows:
            raise ValueError
    else:
        file = parquet.ParquetFile(io.BytesIO(content))
        kinds = [kind for kind in _ACTIONS if kind in file.schema_arrow.names]
        rows = file.read(kinds, use_threads=False).to_pylist()
    return ({kind: row[kind] for kind in _ACTIONS if row.get(kind)} for row in rows)


def _unread_feature(state: Action, added: dict[str, Action]) -> str | None:
    protocol, settings = state["protocol"], dict(state["metaData"].get("configuration") or {})
    if protocol["minReaderVersion"] > 3:
        return f"version {protocol['minReaderVersion']} of the protocol"
    if unknown := set(protocol.get("readerFeatures") or ()) - _HARMLESS:
        return f"the feature {listing(sorted(unknown))}"
    if settings.get("delta.columnMapping.mode", "none") != "none":
        return "column mapping"
    if "sidecar" in state:
        return "a V2 checkpoint"
    if any(add.get("deletionVector") for add in added.values()):
        return "deletion vectors"
    if any(re.match(r"/|\w+:/", name) for name in added):
        return "files in other folders, as a shallow clone does"
    return None
