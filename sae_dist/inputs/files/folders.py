"""Account for every file that a path stands for: read it, refuse it, or say why not."""

import fnmatch
import hashlib
import posixpath
import re
import uuid
from dataclasses import replace
from urllib.parse import unquote

from sae_dist.errors import InputError
from sae_dist.inputs.files import source
from sae_dist.inputs.files.account import Account, Reason
from sae_dist.inputs.files.lakes import Files, Lakes
from sae_dist.inputs.files.signatures import TEXT, identify, looks_like_table
from sae_dist.inputs.files.source import ENDINGS, FORMAT_OF, SourceFile, is_part, suffix_of
from sae_dist.inputs.files.trees import LITTER, Tree, ZipTree, steps_to
from sae_dist.inputs.files.unpacking import first_bytes
from sae_dist.storage.access import StorageError

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# Passing over one of these in a folder could leave a region out of the census.
_OTHER_DATA = re.compile(r"\.(dbf|dat|orc|7z|rar|tar|tgz|gz|bz2|xz|zst)$")
_NO_TABLE = re.compile(
    r"(read[ _-]?me|licen([cs]e|cia|[cç]a|za)|lizenz|lisez[ _-]?moi|l[eé][ae]me|leia[ _-]?me"
    r"|lies[ _-]?mich|leggimi|lees[ _-]?mij).*|.*(schema|meta|manifest|package|run).*\.json"
    r"|.*\.(pdf|docx?|odt|rtf|pptx?|md|rst|html?|xml|png|jpe?g|svg|log|smcl|crc|md5|sha\d*|toml"
    r"|ya?ml|ini|lock|py|ipynb|r|rmd|rproj|do|dct|sps|sas|sas7bcat|sql|sh|bat|geojson|metadata)"
)


class Search:
    """Enters the files under `root` in an account. Folders below it may give keys."""

    def __init__(
        self, tree: Tree, root: str, account: Account, lakes: Lakes, keys: str = ""
    ) -> None:
        self._tree, self._root, self._account, self._keys = tree, root, account, keys
        self._lakes = lakes
        self._seen: set[str] = set()

    def named(self, path: str, alone: bool) -> None:
        """A file that was asked for by its name. A shell makes a list of those from a glob."""
        if not alone and not self._tree.is_web and self._is_superseded(path):
            raise InputError(
                f"{self._tree.name(path)} is in a Delta table, but not in its latest version. "
                "Name the table's folder instead."
            )
        file = self._tree.file(path)
        if suffix_of(file.name) not in ENDINGS:
            content = identify(first_bytes(file))
            if suffix_of(file.name) or not (content and content.endings) or content.packing:
                raise _unsupported(file)
            file = replace(file, ending=content.endings[0])
        self._take(path, file)

    def pattern(self, parts: list[str]) -> bool:
        """Whether anything fits the glob."""
        tree, found = self._tree, False
        asked = [part for part in parts if part.startswith((".", "_"))]
        if len(parts) > 1:
            tree.expect_to_walk(self._root)
        for path, other_case in sorted(set(tree.matches(self._root, parts))):
            found |= not other_case
            steps = [step for step in steps_to(path) if len(step) > len(self._root)]
            if any(self._is_set_aside(step, asked) for step in steps):
                continue
            if other_case:
                self._pass(path, Reason.CASE)
            elif group := next((s for s in [self._root, *steps[:-1]] if self._is_zarr(s)), None):
                self.folder(group)
            elif tree.is_folder(path):
                self.folder(path)
            else:
                self._found(path, by_ending=parts[-1].strip("*") != "")
        return found

    def folder(self, folder: str) -> None:
        tree = self._tree
        if folder in self._seen:
            return
        self._seen.add(folder)
        if self._is_zarr(folder):
            self.zarr(folder)
            return
        self._table_of(folder)
        for path in (f"{folder}/{name}" for name in tree.names(folder)):
            if not self._is_set_aside(path, []):
                self.folder(path) if tree.is_folder(path) else self._found(path, by_ending=False)

    def zarr(self, folder: str) -> None:
        tree = self._tree
        paths = (path for path in tree.walk(folder) if ".store/" not in path[len(folder) :])
        stamps = [f"{path[len(folder) :]} {tree.file(path).stamp}" for path in paths]
        if isinstance(tree, ZipTree):
            group = tree.file(folder)
        else:  # a server that lists nothing cannot show that the chunks are as they were
            stamps = stamps or [uuid.uuid4().hex]
            stamp = hashlib.sha256("\n".join(stamps).encode(errors="replace")).hexdigest()
            group = SourceFile(tree.address(folder), {}, stamp)
        self._take(folder, replace(group, ending=".zarr"))

    def _is_zarr(self, folder: str) -> bool:
        return any(marker in self._tree.names(folder) for marker in source.ZARR_MARKERS)

    def _is_set_aside(self, path: str, asked: list[str]) -> bool:
        """Stores, and whatever is hidden by its name, unless a glob spells out such a name."""
        tree, name = self._tree, posixpath.basename(path)
        is_hidden = name.startswith((".", "_")) and "=" not in unquote(name)
        if tree.name(path) in self._account.passed_over:  # as the folder of an earlier match
            return True
        if tree.odd_link(path) == "circular link" or LITTER.fullmatch(name):
            self._pass(path, Reason.BY_PRODUCT)
        elif name.endswith(".store") or (not is_hidden and self._is_store(path)):
            self._pass(path, Reason.STORE)
        elif is_hidden and not any(fnmatch.fnmatchcase(name, part) for part in asked):
            self._pass(path, self._why_hidden(path))
        elif tree.odd_link(path):
            self._pass(path, Reason.BROKEN)
        else:
            return False
        return True

    def _is_store(self, path: str) -> bool:
        names = self._tree.names(path) if self._tree.is_folder(path) else []
        # Copying can lose the hidden marker.
        is_whole = source.STORE_MANIFEST in names and any(map(source.STORE_COPY.fullmatch, names))
        return source.STORE_MARKER in names or is_whole

    def _why_hidden(self, path: str) -> Reason:
        tree = self._tree
        try:
            if self._table_of(path.rpartition("/")[0]) is not None or self._is_store(path):
                return Reason.BY_PRODUCT
            within = list(tree.walk(path)) if tree.is_folder(path) else [path]
        except StorageError:
            return Reason.HIDDEN
        if within and posixpath.basename(path).startswith(("_temporary", ".spark-staging")):
            return Reason.UNFINISHED
        may_be_data = any(suffix_of(each) in ENDINGS for each in within)
        return Reason.HIDDEN if may_be_data else Reason.BY_PRODUCT

    def _table_of(self, folder: str) -> Files | None:
        return self._lakes.table_of(self._tree, folder, self._root)

    def _is_superseded(self, path: str) -> bool:
        is_parquet = FORMAT_OF.get(suffix_of(path)) == "parquet"
        table = self._table_of(path.rpartition("/")[0]) if is_parquet else None
        return table is not None and path not in table

    def _found(self, path: str, by_ending: bool) -> None:
        """A file that was not named. `by_ending` says that a glob chose it by more than a star."""
        tree, name, suffix = self._tree, posixpath.basename(path).lower(), suffix_of(path)
        if path in self._seen:
            return
        self._seen.add(path)
        table = self._table_of(path.rpartition("/")[0])
        if table is not None and path in table:
            self._account.logged.add(tree.name(path))
            self._account.files.append(replace(tree.file(path), folder_keys=table[path]))
        elif table is not None and (not by_ending or self._is_superseded(path)):
            self._pass(path, Reason.SUPERSEDED)
        elif suffix == ".txt" and not by_ending and not _NO_TABLE.fullmatch(name):
            raise _doubtful(tree.file(path))
        elif suffix in ENDINGS and (suffix != ".txt" or by_ending):
            file = tree.file(path)
            # Spark leaves an empty file for a task that had no rows.
            is_idle = file.size == 0 and "_SUCCESS" in tree.names(path.rpartition("/")[0])
            self._pass(path, Reason.EMPTY) if is_idle else self._take(path, file)
        elif _NO_TABLE.fullmatch(name):
            self._pass(path, Reason.BY_PRODUCT)
        else:
            self._by_content(path, by_ending)

    def _by_content(self, path: str, by_ending: bool) -> None:
        """Hive, Athena and others write files with no ending."""
        file, name = self._tree.file(path), posixpath.basename(path).lower()
        if not re.fullmatch(r"(\.\d+|\.c\d+|\.snappy)?", suffix_of(name)):
            if _OTHER_DATA.search(name):
                raise _unsupported(file)
            self._pass(path, Reason.UNKNOWN)
            return
        start = first_bytes(file)
        content = identify(start)
        if content is TEXT and not looks_like_table(start):
            self._pass(path, Reason.BY_PRODUCT)
        elif content is TEXT and not (by_ending or is_part(name)):
            raise _doubtful(file)
        elif content and content.endings and not content.packing:
            self._take(path, replace(file, ending=content.endings[0]))
        elif file.packing or (content and is_part(name)):
            raise _unsupported(file)
        else:
            self._pass(path, Reason.UNKNOWN if start else Reason.EMPTY)

    def _take(self, path: str, file: SourceFile) -> None:
        folders = self._keys + posixpath.dirname(path)[len(self._root) :]
        if file.suffix != ".zip":
            self._account.files.append(replace(file, folder_keys=_folder_keys(folders)))
            if at := self._tree.modified(path):
                self._account.times[file.name] = at
            return
        if file.is_packed:
            raise InputError(
                f"{file.name} is a zip file within another packing. Unpack that first."
            )
        tree, before = ZipTree(file), len(self._account.files)
        members = [path for path in tree.walk("") if not re.search(r"/[._]|/~\$", path)]
        search = Search(tree, "", self._account, self._lakes, folders)
        if len(members) == 1 and suffix_of(members[0]) == ".txt":
            search.named(members[0], alone=True)
        else:
            search.folder("")
        if len(self._account.files) == before:
            raise self._account.no_data(file.name)

    def _pass(self, path: str, reason: Reason) -> None:
        self._account.passed_over[self._tree.name(path)] = reason


def _folder_keys(folders: str) -> dict[str, str | None]:
    pairs = (part.split("=", 1) for part in map(unquote, folders.split("/")) if "=" in part)
    return {key: None if value == _HIVE_NULL else value for key, value in pairs}


def _doubtful(file: SourceFile) -> InputError:
    unpack = " Unpack the zip file first, and name the folder that this gives." * bool(file.member)
    return InputError(
        f"{file.name} may or may not be part of the data.{unpack} If it is data, give it the "
        "ending .csv, and if not, move it away. Or name the files with a pattern, such as "
        "folder/*.csv or folder/*.txt."
    )


def _unsupported(file: SourceFile) -> InputError:
    content = identify(first_bytes(file))
    if content and content is not TEXT:
        return content.refusal(file.name)
    return InputError(
        f"Cannot read {file.name}: a file's name must end in one of {' '.join(FORMAT_OF)}, perhaps "
        f"with one of {' '.join(source.PACKINGS)}, or in .zip. Rename or convert it, or read it in "
        "Python and pass the DataFrame."
    )
