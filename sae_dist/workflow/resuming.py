"""The checkpoints in an output folder: a subfolder for each method, named after all it rests on."""

import contextlib
import hashlib
import json
import re
from typing import Any, Self

import pyarrow as pa

from sae_dist.census.formats import digest
from sae_dist.census.store import Census, fingerprint, manifest_of
from sae_dist.cluster.checkpoints import Checkpoints
from sae_dist.engine import is_open_file
from sae_dist.errors import Notes
from sae_dist.inputs.formula.conditioning import Conditioning
from sae_dist.inputs.survey import Survey, known_scale
from sae_dist.job import Job, describe, indicators_of, method_of
from sae_dist.methods.estimator import Estimator
from sae_dist.storage.location import PARTIAL, Folder
from sae_dist.storage.lock import Claim, Watch, claims, locked

FORMAT_VERSION = 1
# Raise it when a change moves the numbers of every job's checkpoints. See also `_corrections`.
_REVISION = 1
_KEY = re.compile(r"[0-9a-f]{32}")
_CHECKPOINT = re.compile(r"[0-9a-f]{16}\.\d+-\d+(_\d+-\d+)*\.\d+-\d+\.(tallies|open)\.npz")
_ANY = "any"  # claimed by a run that has yet to learn which checkpoints are its own
# Keys that change no saved number, or only through the data, which the key covers itself.
_ASIDE = {
    *("survey", "census", "store", "area_data", "read", "benchmark_targets", "domain_totals"),
    *("bootstrap", "keep_replicates"),
    *("shapes", "shapes_key", "cv_thresholds", "withhold_below"),
}


class Resumption:
    """A run claims the checkpoints that it uses, and no other run then removes them."""

    def __init__(self, output: Folder, job: Job, *, resumes: bool) -> None:
        self._output, self._root, self._resumes = output, output.child("checkpoints"), resumes
        self._claims, self._watch = contextlib.ExitStack(), Watch(self._root)
        # They hold every domain's replicates, so they go when those are not to be published.
        self._keep = job.keep_replicates and not job.withhold_below
        self._keys: set[str] = set()
        self._opened: list[Checkpoints] = []

    def __enter__(self) -> Self:
        with contextlib.suppress(OSError):
            names = self._root.names()
            self._watch.look(names)  # by the end of the run, a dead one's claims have lapsed
            if names and self._resumes:
                self._claim(_ANY)
        return self

    def __exit__(self, *exception: object) -> None:
        self._claims.close()

    def of(self, estimator: Estimator, census: Census | None) -> Checkpoints:
        key = _key(estimator, census)
        self._keys.add(key)
        self._claim(key)
        own = Checkpoints(self._root.child(key), estimator.job.bootstrap, estimator.notes)
        self._opened.append(own)
        self._claims.callback(own.close)  # its last files are written before its claim ends
        return own

    @property
    def counts(self) -> dict[str, int]:
        blocks, reused = ([c.blocks for c in self._opened], [c.reused for c in self._opened])
        return {"blocks": sum(blocks), "reused": sum(reused)}

    def tidy(self) -> None:
        """Once the result is saved, leave only what a longer bootstrap or another run could use."""
        self._claims.close()
        try:
            if self._root.kind() != "directory":
                return
            self._watch.living(self._root.names())  # any waiting is done without the lock
            with locked(self._output):
                left = self._remove_unused()
                self._output.prune("checkpoints")
        except OSError as error:
            Notes().warn(
                "Remove {folder} before you share the folder. {error}",
                folder=self._root,
                error=error,
            )
            return
        if left and not self._keep:
            Notes().warn(
                "Remove {folder} before you share the folder. Checkpoints remain there that "
                "another run is using, or that lie behind a link.",
                folder=self._root,
            )

    def _claim(self, key: str) -> None:
        # Under the lock, so that no other run is halfway through removing them.
        with contextlib.suppress(OSError), locked(self._output):
            self._claims.enter_context(Claim(self._root, key).staked())

    def _remove_unused(self) -> bool:
        """Says whether any checkpoint had to stay."""
        names, left = self._root.names(), False
        living = self._watch.living(names)
        # Behind a link may lie the checkpoints of other output folders.
        spares_others = bool(claims(living, _ANY)) or self._root.is_link()
        for key in filter(_KEY.fullmatch, names):
            own, is_own = self._root.child(key), key in self._keys
            if claims(living, key) or own.is_link() or (spares_others and not is_own):
                left = left or any(map(_CHECKPOINT.fullmatch, own.names()))
                continue
            unwanted = is_open_file if is_own and self._keep else _CHECKPOINT.fullmatch
            found = {file: file.removeprefix(f"{key}/") for file in self._root.files(key)}
            stale = set(filter(unwanted, filter(_CHECKPOINT.fullmatch, found.values())))
            stale |= set(filter(PARTIAL.fullmatch, found.values()))
            self._root.remove_files([file for file, name in found.items() if name in stale])
        return left


def _key(estimator: Estimator, census: Census | None) -> str:
    job, survey = estimator.job, estimator.survey
    # Without the defaults, a key that a later release adds leaves the name as it is.
    defaults = describe(Job())
    options = {k: v for k, v in describe(job).items() if k not in _ASIDE and v != defaults[k]}
    parts: list[Any] = [FORMAT_VERSION, _REVISION, options, _digests(survey.table), survey.areas]
    if census is not None:
        manifest = manifest_of(census)
        parts += [fingerprint(census), census.area, manifest.areas]
        parts += [list(map(int, partition.area_rows)) for partition in manifest.partitions]
    parts += _corrections(job, survey)
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


def _corrections(job: Job, survey: Survey) -> list[str]:
    """Those that move this job's numbers. They rename its checkpoints, so older ones are redone."""
    designs = [x for x in (survey.x, survey.scale_x) if x is not None]
    # These conditions name checkpoints that users hold, so they stay as they are.
    takes_logs = "transform" in method_of(job).options and job.transform == "log"
    applies = {
        "conditioning": not all(Conditioning.of(x, centred=True).is_slight for x in designs),
        "cells of the survey": job.census_count and survey.added_to_census,
        "unit of k": known_scale(job),
        "welfare of 0": (job.shift or not takes_logs)
        and any(each.needs_positive_welfare and each.exists_at_zero for each in indicators_of(job)),
    }
    return [name for name, moves in applies.items() if moves]


def _digests(table: pa.Table) -> dict[str, str]:
    def plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
        is_number = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
        return column if is_number else column.cast(pa.string())

    return {name: f"{table[name].type} {digest(plain(table[name]))}" for name in table.column_names}
