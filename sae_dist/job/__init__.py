"""The one description of a run. Each file holds one group of its keys."""

from sae_dist.job.job import (
    METHODS,
    NATIONAL,
    Job,
    census_area_columns,
    check_runnable,
    columns_of,
    describe,
    indicators_of,
    levels_of,
    method_of,
    regional_lines,
    require,
    runs_of,
    with_keys,
)
from sae_dist.job.keys import as_list

__all__ = [
    "METHODS",
    "NATIONAL",
    "Job",
    "as_list",
    "census_area_columns",
    "check_runnable",
    "columns_of",
    "describe",
    "indicators_of",
    "levels_of",
    "method_of",
    "regional_lines",
    "require",
    "runs_of",
    "with_keys",
]
