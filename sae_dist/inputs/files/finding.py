"""Find the files that a path, glob, folder or URL stands for."""

import functools
import glob
import os
from collections.abc import Sequence
from dataclasses import replace

from sae_dist.errors import InputError
from sae_dist.inputs.files.account import Account
from sae_dist.inputs.files.folders import Search
from sae_dist.inputs.files.lakes import Lakes
from sae_dist.inputs.files.repeats import leftovers, mark_copies, refuse_twins
from sae_dist.inputs.files.signatures import WEB_PAGE, identify
from sae_dist.inputs.files.source import ENDINGS, STORE_MARKER, SourceFile, suffix_of
from sae_dist.inputs.files.trees import Tree
from sae_dist.inputs.files.unpacking import first_bytes
from sae_dist.storage.access import kind_of, reaching, retried
from sae_dist.support.urls import absolute_url, public_url

_MOST_RECORDED = 100


def find_files(sources: Sequence[str | os.PathLike[str]]) -> list[SourceFile]:
    whole, lakes = Account(), Lakes()
    for url in map(absolute_url, sources):
        with reaching(url, "read"):
            whole.add(retried(functools.partial(_expand, url, lakes, alone=len(sources) == 1)))
    refuse_twins(whole.files)
    files = mark_copies(whole.files, whole.logged)
    unlogged = [file for file in files if file.name not in whole.logged]
    warnings = (*whole.warnings(), *leftovers(unlogged, whole.times))
    recorded = {name: str(why) for name, why in list(whole.unread().items())[:_MOST_RECORDED]}
    if files:
        # A store repeats the warnings of its ingest, so it is out of date when they change.
        stamp = " ".join([files[0].stamp, *map(str, warnings)])
        files[0] = replace(files[0], stamp=stamp, passed_over=recorded, warnings=warnings)
    return files


def _expand(url: str, lakes: Lakes, alone: bool) -> Account:
    tree, account = Tree(url), Account()
    path, parts = tree.path, tree.path.split("/")
    kind = _kind(tree)
    if kind == "file":
        Search(tree, path.rpartition("/")[0], account, lakes).named(path, alone)
        return account
    if kind == "zarr":
        tree.do_without_index(path)
        Search(tree, path, account, lakes).zarr(path)
    elif kind == "directory":
        tree.expect_to_walk(path)
        if STORE_MARKER in tree.names(path):
            raise InputError(f"{public_url(url)} is a census store. Name the raw files instead.")
        Search(tree, path, account, lakes).folder(path)
    else:
        fixed = next((place for place, part in enumerate(parts) if glob.has_magic(part)), None)
        root = "/".join(parts[:fixed])
        is_pattern = fixed is not None and not (tree.is_web and "?" in url)  # and no query
        if not (is_pattern and Search(tree, root, account, lakes).pattern(parts[fixed:])):
            raise InputError(f"There is no file {public_url(url)}.")
    if not account.files:
        raise account.no_data(public_url(url))
    return account


def _kind(tree: Tree) -> str | None:
    """A web server calls everything a file, and may not list a folder at all."""
    path, suffix = tree.path, suffix_of(tree.name(tree.path))
    if not tree.is_web or "?" in path:
        return kind_of(tree.filesystem, path or "/")
    if "*" in path:
        return None
    if suffix == ".zarr":
        return "zarr"
    kind = kind_of(tree.filesystem, path)
    if kind and suffix not in ENDINGS:
        is_index = identify(first_bytes(tree.file(path))) is WEB_PAGE and tree.names(path)
        return "directory" if is_index else kind
    return kind
