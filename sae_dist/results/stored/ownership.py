"""Which files of an output folder a save may replace: those that a run wrote, and no input."""

import fnmatch
import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from sae_dist.errors import InputError, Notes, listing
from sae_dist.inputs.files.source import ZARR_MARKERS
from sae_dist.job import as_list
from sae_dist.job.job import PATH_KEYS
from sae_dist.results.stored.record import method_tables
from sae_dist.results.stored.swap import CSV, REPLICATES, RUN, ObstructedError, State
from sae_dist.support.urls import absolute_url, public_url

TABLE = "estimates.parquet"
FIT = re.compile(r"fit(-[^/\\]+)?\.json")
REPORT, DOMAINS, REVIEW, SHAPES = "report.html", "domains.parquet", "review.json", "shapes.parquet"
ATTACHMENTS = (DOMAINS, REVIEW, SHAPES)
# Users may have files of these names, which the first release left alone. Ours then give way.
SECOND_NAMES = {name: f"sae-dist-{name}" for name in (REPORT, *ATTACHMENTS)}
_NAMES = (RUN, CSV, TABLE, REPLICATES, *SECOND_NAMES, *SECOND_NAMES.values())
OURS = re.compile("|".join([FIT.pattern, *map(re.escape, _NAMES)]))


def replaceable(state: State, job: Mapping[str, Any]) -> list[str]:
    """The earlier result's names. A user's file that a new result would overwrite is an error."""
    folder, written = state.folder, state.written
    present = list(filter(OURS.fullmatch, state.names))
    foreign = [name for name in present if _is_foreign(state, name)]
    # Windows and macOS take Estimates.csv for the same file.
    foreign += [
        name
        for name in set(state.names) - written
        if OURS.fullmatch(lower := name.lower())
        and lower not in {*state.names, *SECOND_NAMES}
        and folder.exists(lower)
    ]
    if foreign:
        raise ObstructedError(
            f"{folder} holds {listing(foreign)}, which no earlier run there wrote. Move that away, "
            "or choose another folder."
        )
    earlier = [name for name in present if name in written]
    _check_inputs_are_spared(state, earlier, job)
    return earlier


def _is_foreign(state: State, name: str) -> bool:
    own = state.folder.child(name)
    if name in state.written:
        return name != REPLICATES and own.kind() == "directory" and bool(own.names())
    if name == REPLICATES and own.kind() == "directory" and not own.is_link():
        # Otherwise it is no Zarr store, but what the user had put among earlier replicates.
        return bool(ZARR_MARKERS.intersection(own.names()))
    return name not in SECOND_NAMES


def _check_inputs_are_spared(state: State, earlier: Iterable[str], job: Mapping[str, Any]) -> None:
    """`job` is as run.json describes it."""
    places = {_resolved(str(state.folder.child(name)), follow=False): name for name in earlier}
    for key, path in _inputs(job):
        given = {_resolved(path, follow=False), _resolved(path, follow=True)}
        for place, name in places.items():
            if any(f"{own}/".startswith(f"{place}/") or _matches(place, own) for own in given):
                raise InputError(
                    f"The job's `{key}` is {state.folder.child(name)}, which saving the results "
                    "there would replace. Give the job a copy of it under another name, or choose "
                    "another folder for the results."
                )


def _inputs(job: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for table in (job, *method_tables(job).values()):
        for key in sorted(PATH_KEYS & table.keys()):
            yield from ((key, path) for path in as_list(table[key]) if isinstance(path, str))


def _resolved(path: str, *, follow: bool) -> str:
    """One spelling for a place. Unless `follow`, a link that is its last name stays a link."""
    path = path.removeprefix("file://")
    if "://" in path:
        return public_url(absolute_url(path)).rpartition("::")[2].replace("s3a://", "s3://")
    parent, name = (os.path.expanduser(path), "") if follow else os.path.split(absolute_url(path))
    whole = os.path.join(os.path.realpath(parent), name)
    return os.path.normcase(whole).replace(os.sep, "/").rstrip("/")


def _matches(place: str, pattern: str) -> bool:
    return place.count("/") == pattern.count("/") and fnmatch.fnmatchcase(place, pattern)


def keep_edited(state: State, names: Iterable[str]) -> None:
    """What a user has changed in a file of ours is that user's work."""
    folder = state.folder
    for name in sorted(set(names) - {RUN, REPLICATES}):
        try:
            content = folder.read(name)
        except FileNotFoundError:
            continue
        digest = hashlib.sha256(content).hexdigest()
        if digest != json.loads(state.run or b"")["files"][name]:
            copy = f"edited-{digest[:8]}-{name}"
            while folder.exists(copy) and folder.read(copy) != content:  # it was edited further
                copy = f"edited-{copy}"
            folder.write(copy, content)
            file = folder.child(name)
            Notes().warn(
                "{file} was edited after its run, and is kept as {to}.", file=file, to=copy
            )


def free_name(state: State, name: str) -> str:
    # Folded, since some disks take Report.html for the same file.
    theirs = {other.casefold() for other in set(state.names) - state.written}
    if name not in theirs:
        return name
    replaceable(state, {})
    Notes().warn(
        "{folder} holds a {name} that no run there wrote. It is left alone, and this result's is "
        "saved as {second_name}.",
        folder=state.folder,
        name=name,
        second_name=SECOND_NAMES[name],
    )
    return SECOND_NAMES[name]
