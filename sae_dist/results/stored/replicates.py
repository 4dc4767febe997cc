"""Each bootstrap replicate's error. They can outgrow memory, so they wait in a temporary file."""

import contextlib
import hashlib
import json
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
import pandas as pd

from sae_dist.errors import InputError
from sae_dist.storage.access import StorageError, reaching
from sae_dist.storage.location import Folder
from sae_dist.support.arrays import Array

_CHUNK_VALUES = 2_000_000


class Replicates:
    """Errors (domains, measures, replicates), which arrive in any order."""

    def __init__(self, domains: int, measures: int, count: int) -> None:
        self.shape = (domains, measures, count)
        with _keeping():
            self._file = tempfile.TemporaryFile()  # noqa: SIM115 - closed with this object
        weakref.finalize(self, _close, self._file)
        # The file's first row stands for whatever is never put.
        self._append(np.full(count, np.nan))
        self._row = np.zeros((domains, measures), np.int64)
        self._rows = 1

    def put(self, domains: Array, measures: Sequence[int], errors: Array) -> None:
        added = np.arange(errors.size // self.shape[2]).reshape(errors.shape[:2])
        self._row[domains[:, None], measures] = self._rows + added
        self._rows += added.size
        self._append(errors)

    def _append(self, errors: Array) -> None:
        with _keeping():
            self._file.seek(0, 2)
            self._file.write(np.ascontiguousarray(errors, np.float32).data)
            self._file.flush()

    def get(self, domains: slice | Array, measures: slice | int = slice(None)) -> Array:
        rows = np.memmap(self._file, np.float32, "r", shape=(self._rows, self.shape[2]))
        return np.array(rows[self._row[domains, measures]])

    def keep_first(self, domains: int) -> None:
        self.shape, self._row = (domains, *self.shape[1:]), self._row[:domains]

    def write(self, path: Path, label: str, table: pd.DataFrame) -> str:
        """Add a group for one method, whose rows of estimates are `table`. Returns a digest."""
        import zarr

        group = zarr.open_group(path, mode="a").create_group(label)
        measures = self.shape[1]
        for name, axis, rows in (
            ("level", "domain", table[::measures]),
            ("domain", "domain", table[::measures]),
            ("indicator", "indicator", table[:measures]),
            ("line", "indicator", table[:measures]),
        ):
            values = rows[name].fillna("").to_numpy(object)
            array = group.create_array(name, shape=values.shape, dtype=str, dimension_names=[axis])
            array[:] = values
        errors = group.create_array(
            "error",
            shape=self.shape,
            chunks=(min(self._step, self.shape[0]), *self.shape[1:]),
            dtype="float32",
            fill_value=np.nan,
            compressors=None,  # noise does not compress
            dimension_names=["domain", "indicator", "replicate"],
            config={"write_empty_chunks": True},
        )
        digest = hashlib.sha256()
        for domains in self.chunks():
            errors[domains] = values = self.get(domains)
            digest.update(values.data)
        return digest.hexdigest()

    @classmethod
    def read(cls, store: Folder, label: str, expected: str) -> Self:
        """The chunks are plain floats. Zarr would read a missing one as NaN, without a word."""
        damaged = InputError(
            f"{store} is incomplete, or is not what this run wrote. Restore it, or run again."
        )
        array, digest = store.child(f"{label}/error"), hashlib.sha256()
        try:
            layout = json.loads(array.read("zarr.json"))
            domains, measures, count = layout["shape"]
            step = layout["chunk_grid"]["configuration"]["chunk_shape"][0]
            replicates = cls(domains, measures, count)
            for number, start in enumerate(range(0, domains, step)):
                chunk = np.frombuffer(array.read(f"c/{number}/0/0"), "<f4")
                values = chunk.reshape(step, measures, count)[: domains - start]
                digest.update(values.data)
                replicates.put(np.arange(len(values)) + start, range(measures), values)
        except StorageError:
            raise
        except (FileNotFoundError, ValueError, LookupError, TypeError):
            raise damaged from None
        if digest.hexdigest() != expected:
            raise damaged
        return replicates

    def __getstate__(self) -> Array:
        return self.get(slice(None))

    def __setstate__(self, errors: Any) -> None:
        Replicates.__init__(self, *errors.shape)
        self.put(np.arange(len(errors)), range(errors.shape[1]), errors)

    @property
    def _step(self) -> int:
        return max(_CHUNK_VALUES // (self.shape[1] * self.shape[2]), 1)

    def chunks(self) -> Iterator[slice]:
        return (slice(start, start + self._step) for start in range(0, self.shape[0], self._step))


def _keeping() -> contextlib.AbstractContextManager[None]:
    return reaching(tempfile.gettempdir(), "keep the replicates in the temporary folder (TMPDIR)")


def _close(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # on a full disk, closing tries to write once more
        file.close()
