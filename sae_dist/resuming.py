"""The checkpoints in an output folder: a subfolder for each method, named after all it rests on."""

import contextlib
import hashlib
import json
import re
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from sae_dist.census.formats import digest
from sae_dist.census.store import Census, fingerprint, manifest_of
from sae_dist.cluster import Cluster
from sae_dist.cluster.checkpoints import Checkpoints
from sae_dist.engine.saved import is_open_file
from sae_dist.errors import Notes
from sae_dist.job import Job, describe
from sae_dist.methods.estimator import Estimator
from sae_dist.storage.location import Folder

FORMAT_VERSION = 1
# Raise it whenever a change moves any number that a checkpoint holds. Older ones are then redone.
_REVISION = 1
_KEY = re.compile(r"[0-9a-f]{32}")
# Keys that change no saved number, or only through the data, which the key covers itself.
_ASIDE = {
    *("survey", "census", "store", "area_data", "read", "benchmark_targets", "domain_totals"),
    *("bootstrap", "keep_replicates"),
    *("shapes", "shapes_key", "cv_thresholds", "withhold_below"),
}


class Resumption:
    def __init__(self, output: Folder, job: Job) -> None:
        self._root = output.child("checkpoints")
        # They hold every domain's replicates, so they go when those are not to be published.
        self._keep = job.keep_replicates and not job.withhold_below
        self._keys: set[str] = set()
        self.counts = {"blocks": 0, "reused": 0}

    @contextlib.contextmanager
    def of(
        self, estimator: Estimator, census: Census | None, cluster: Cluster, notes: Notes
    ) -> Iterator[None]:
        """Meanwhile, the cluster's graphs reuse and add to this method's checkpoints."""
        key = _key(estimator, census)
        self._keys.add(key)
        checkpoints = Checkpoints(self._root.child(key), estimator.job.bootstrap, notes)
        cluster.checkpoints = checkpoints
        try:
            yield
        finally:
            cluster.checkpoints = None
            checkpoints.close()
        self.counts["blocks"] += checkpoints.blocks
        self.counts["reused"] += checkpoints.reused

    def tidy(self) -> None:
        """Once the result is saved, leave only what a longer bootstrap could use."""
        try:
            names = self._root.names()
            kept = self._keys if self._keep else set()
            for key in filter(_KEY.fullmatch, names):
                if key not in kept:
                    self._root.remove(key)
                    continue
                own = self._root.child(key)
                own.sweep()
                for name in filter(is_open_file, own.names()):
                    own.remove(name)
            if names and self._root.local:
                with contextlib.suppress(OSError):
                    self._root.local.rmdir()  # only if it is empty
        except OSError as error:
            Notes().warn(f"Remove {self._root} before you share the folder. {error}")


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
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


def _digests(table: pa.Table) -> dict[str, str]:
    def plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
        is_number = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
        return column if is_number else column.cast(pa.string())

    return {name: f"{table[name].type} {digest(plain(table[name]))}" for name in table.column_names}
