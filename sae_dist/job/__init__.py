"""The one description of a run. Each file holds one group of its keys."""

from sae_dist.job.job import (
    METHODS,
    NATIONAL,
    Job,
    as_list,
    census_area_columns,
    check_runnable,
    describe,
    indicators_of,
    levels_of,
    require,
    runs_of,
    with_keys,
)

__all__ = [
    "METHODS",
    "NATIONAL",
    "Job",
    "as_list",
    "census_area_columns",
    "check_runnable",
    "describe",
    "indicators_of",
    "levels_of",
    "require",
    "runs_of",
    "with_keys",
]
