"""What `run.json` holds, apart from `files`. docs/outputs.md says what each key means."""

from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict

from sae_dist.inputs.survey import TermMeans
from sae_dist.job import as_list
from sae_dist.models.fuzzy import FuzzyRecord

DroppedRows = dict[str, dict[str, int]]  # by column and area


class PathRecord(TypedDict):
    path: str
    indicators: list[str]
    domains: int


class DefinedShare(TypedDict):
    level: str
    domain: str
    indicator: str
    line: str | None
    share: float


class GapRecord(TypedDict):
    """It has no figures in a run that withholds any domain."""

    level: str
    domain: str
    indicator: str
    line: str | None
    model: float | None
    direct: float | None
    allowed: float | None
    flagged: bool


class DirectCheck(TypedDict, total=False):
    level: str
    compared: int
    gaps: list[GapRecord]
    otherwise: str  # why there is none


class MethodDetails(TypedDict, total=False):
    direct_check: DirectCheck
    paths: dict[str, list[PathRecord]]  # by stage
    outside_domain: dict[str, float]
    benchmark_targets: dict[str, list[float | None]]
    held_in_range: dict[str, int]  # census rows, by covariate
    explained_by_area_means: float  # a share of the variance between areas
    assumed_cluster_size: int
    fuzzy: FuzzyRecord
    interval: str
    degrees_of_freedom: dict[str, dict[str, int]]  # by level and domain
    variances_not_estimable: int
    rast_factor: float
    share_of_zeros: float
    power_by_percentiles: dict[str, float]
    uncalibrated_areas: list[str]
    share_of_negative_weights: float


class MethodRecord(MethodDetails):
    fit: str | None
    comparison: dict[str, TermMeans]  # by term
    poverty_lines: dict[str, float | None]
    error_measure: str
    replicates: int
    dropped: dict[str, DroppedRows]  # by file
    defined_in_share_of_draws: list[DefinedShare]


class LevelRecord(TypedDict):
    columns: list[str]
    integer: list[bool]
    ambiguous: dict[str, list[str]]


class RunRecord(TypedDict):
    format_version: int
    job: dict[str, Any]  # as `describe` gives it; an earlier release's has fewer keys
    versions: dict[str, str]
    fingerprints: dict[str, str | None]
    read: dict[str, Any]
    seconds: dict[str, float]
    tasks: int
    checkpoints: NotRequired[dict[str, int] | None]
    warnings: list[str]
    levels: dict[str, LevelRecord]  # the areas come first
    methods: dict[str, MethodRecord]  # by label


class DirectRecord(TypedDict, total=False):
    """In `review.json`, the direct estimates that one method is compared with."""

    method: str  # the label of the job's own method that has them
    levels: dict[str, Any]  # else by level their columns, or why there are none
    weighted: bool


def method_tables(job: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """By label, the `name` and the own keys of each method of a stored job."""
    tables = (e if isinstance(e, dict) else {"name": e} for e in as_list(job.get("method")))
    return {table.get("label") or table["name"]: table for table in tables}
