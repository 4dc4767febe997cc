"""`validation.json`: what it holds, and how it lies beside a result without being part of it.

No run lists it, so none removes it. It carries its own checksum, which proves it ours and unedited.
"""

import contextlib
import hashlib
import json
import sys
from typing import Any, NotRequired, TypedDict

from sae_dist.errors import InputError, Notes, listing
from sae_dist.storage.location import Folder
from sae_dist.storage.lock import locked

FORMAT_VERSION = 1
NAMES = ("validation.json", "sae-dist-validation.json")  # the second, if a user has the first


class MethodScore(TypedDict):
    method: str
    verdict: str  # "best", "close", "worse", "not ranked" or "not judged"
    reason: NotRequired[str]
    excess: NotRequired[float]
    excess_lower: NotRequired[float]
    excess_upper: NotRequired[float]
    likelihood: NotRequired[float]
    likelihood_se: NotRequired[float]
    coverage: NotRequired[float]
    coverage_se: NotRequired[float]


class MeasureScore(TypedDict, total=False):
    method: str
    indicator: str
    line: str | None
    relative: bool
    rmse: float
    rmse_se: float
    rmse_surveyed: float
    rmse_unsurveyed: float
    bias: float
    bias_se: float
    coverage: float
    coverage_se: float


class ValidationRecord(TypedDict):
    """docs/validation.md says what each key means. None names a domain or holds a level."""

    format_version: int
    basis: str  # as a run's fingerprint of its survey and methods
    seed: int
    best: str
    households: int
    areas: int
    clusters: int | None
    folds: int
    area_folds: int
    compared_on: list[list[str | None]]
    reach: float  # of a 95% interval, in standard errors
    methods: list[MethodScore]
    table: list[MeasureScore]
    remarks: list[str]


def read_validation(folder: Folder) -> ValidationRecord | None:
    found = filter(None, (_ours(folder, name) for name in NAMES))
    return next((each for each in found if each["format_version"] <= FORMAT_VERSION), None)


def name_in(folder: Folder) -> str:
    """That of an earlier validation, or else one that is free."""
    taken = {name.casefold() for name in folder.names()}  # as some disks ignore case
    usable = [name for name in NAMES if _ours(folder, name)] + [n for n in NAMES if n not in taken]
    if not usable:
        raise InputError(
            f"{folder} holds {listing(NAMES)}, which `validate` did not write or which were "
            "edited. Move one away, or choose another folder."
        )
    return usable[0]


def write_validation(folder: Folder, record: ValidationRecord) -> None:
    content = json.dumps({**record, "checksum": _checksum(record)}, indent=2, ensure_ascii=False)
    with locked(folder):
        name = name_in(folder)
        if folder.exists(name):
            print(f"Replacing the earlier validation in {folder}", file=sys.stderr)
        elif name != NAMES[0]:
            Notes().warn(
                "{folder} holds a {name} that `validate` did not write, or that was edited. It is "
                "left alone, and this validation is saved as {second_name}.",
                folder=folder,
                name=NAMES[0],
                second_name=name,
            )
        folder.write(name, f"{content}\n".encode())


def _ours(folder: Folder, name: str) -> ValidationRecord | None:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        record = json.loads(folder.read(name))
        if record.pop("checksum") == _checksum(record):
            return record
    return None


def _checksum(record: Any) -> str:
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()
