"""Find the files of a table that would count the same rows twice."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xxhash

from sae_dist.errors import InputError, Notice, plural
from sae_dist.inputs.files.archives import slabs_of
from sae_dist.inputs.files.source import SourceFile, stem_of
from sae_dist.inputs.files.unpacking import first_bytes, open_bytes
from sae_dist.storage.access import attempt, is_damage

_COPY = re.compile(r"(?i)( ?\(\d+\)|[ _-]+(copy|copie|copia|kopie|old|backup|bak)( ?\(?\d+\)?)?)$")
# Spark and Arrow put one random name for the whole write into each file's name.
_WRITE = re.compile(r"part-\d+-(?:tid-\d+-)?([0-9a-f-]{36})[-.]|([0-9a-f]{32})-\d+\.")
_NUMBERED = re.compile(r"(.*/part[.-])(\d+)(\.\w+)")
_LONG_BEFORE = 60  # seconds


def refuse_twins(files: Sequence[SourceFile]) -> None:
    """One file that is named twice, or two whose names differ only in their endings."""
    seen: dict[str, str] = {}
    loose = {stem_of(file.url): file.name for file in files if not file.member}
    for file in files:
        stem = stem_of(f"{file.url}/{file.member}" if file.member else file.url)
        # A zip file may have been unpacked where it lies, or into a folder of its name.
        homes = (posixpath.dirname(file.url), stem_of(file.url)) if file.member else ()
        twins = [seen.get(stem), *(loose.get(stem_of(f"{home}/{file.member}")) for home in homes)]
        if twin := next(filter(None, twins), None):
            again = "is named twice" if twin == file.name else f"repeats {twin}"
            raise InputError(
                f"{file.name} {again}, which would count its rows twice. "
                "Name only one, or rename one if they hold different rows."
            )
        seen[stem] = file.name


def mark_copies(files: Sequence[SourceFile], exempt: set[str]) -> list[SourceFile]:
    """Files with no rows are rightly alike, so it is for their reader to refuse a copy."""
    groups = [[file for file in files if file.size and file.name not in exempt]]
    for key in (_outline, _start, _digest):  # each costs more, and is asked of fewer files
        groups = [alike for group in groups for alike in _alike(group, key)]
    originals = {id(file): first.name for first, *others in groups for file in others}
    return [replace(file, copy_of=originals.get(id(file), "")) for file in files]


def leftovers(files: Sequence[SourceFile], times: Mapping[str, float]) -> Iterator[Notice]:
    """Warnings of files whose names or ages suggest that they are not part of the table."""
    stems = {stem_of(file.name): file.name for file in files}
    for stem, name in stems.items():
        if (original := stems.get(_COPY.sub("", stem), name)) != name:
            yield Notice(
                "{name} is named like a copy of {original}, and both are read. If it is one, its "
                "rows count twice: move it away. If not, rename it.",
                name=name,
                original=original,
            )
    if pairs := list(_in_two_formats(files)):
        more = Notice(", as are {files}", files=plural(len(pairs) - 1, "other such file"))
        yield Notice(
            "{pair[0]} is named like {pair[1]} in another format, and both are read{more}. If they "
            "hold one table, its rows count twice: name only the files of one format, unpacking "
            "any zip file first. If not, rename one.",
            pair=pairs[0],
            more=more if len(pairs) > 1 else "",
        )
    writes: dict[str, set[str]] = defaultdict(set)
    numbered: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
    for file in files:
        folder, name = posixpath.split(file.name)
        if found := _WRITE.match(name):
            writes[folder].add(found[1] or found[2])
        elif (found := _NUMBERED.fullmatch(file.name)) and file.name in times:
            numbered[found[1], found[3]][int(found[2])] = file.name
    if folder := next((folder for folder, own in writes.items() if len(own) > 1), ""):
        yield Notice(
            "{folder} holds the files of {writes} separate writes, and all are read. If a later "
            "one was to replace an earlier one, rows count twice: write the table to an empty "
            "folder.",
            folder=folder,
            writes=len(writes[folder]),
        )
    for parts in numbered.values():
        if stale := _first_stale([parts[number] for number in sorted(parts)], times):
            yield Notice(
                "{part} and any later parts are older than the parts before, and all are read. "
                "If they are left from an earlier write, rows count twice: remove them.",
                part=stale,
            )
            break


def _in_two_formats(files: Sequence[SourceFile]) -> Iterator[tuple[str, str]]:
    """Regions' folders may each hold a `data.csv`, but seldom in different formats."""
    seen: dict[Hashable, SourceFile] = {}
    for file in files:
        stem = stem_of(posixpath.basename(file.name)).casefold()
        first = seen.setdefault((stem, *file.folder_keys.items()), file)
        if first.suffix != file.suffix:
            yield file.name, first.name


def _first_stale(names: Sequence[str], times: Mapping[str, float]) -> str | None:
    """A write of fewer parts than the one before replaces only the first of them."""
    ages = np.array([times[name] for name in names])
    oldest_before = np.minimum.accumulate(ages)[:-1]
    newest_after = np.maximum.accumulate(ages[::-1])[::-1][1:]
    places = np.flatnonzero(oldest_before - newest_after > _LONG_BEFORE)
    return names[places[0] + 1] if places.size else None


def _alike(files: list[SourceFile], key: Callable[..., Hashable]) -> list[list[SourceFile]]:
    groups = defaultdict(list)
    for file in files:
        groups[key(file)].append(file)
    return [group for group in groups.values() if len(group) > 1]


def _outline(file: SourceFile) -> Hashable:
    return file.size, tuple(file.folder_keys.items())


def _start(file: SourceFile) -> Hashable:
    return xxhash.xxh3_128_digest(attempt(file.url, "read", lambda: first_bytes(file)))


def _digest(file: SourceFile) -> Hashable:
    def read() -> Hashable:
        hasher = xxhash.xxh3_128()
        try:
            with open_bytes(file) as stream:
                for slab in slabs_of(stream):
                    hasher.update(slab)
        except Exception as error:
            if not is_damage(error):
                raise
            return file.name  # its reader will say what is wrong with it
        return hasher.digest()

    return attempt(file.url, "read", read)
