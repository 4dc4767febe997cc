"""The largest job that is accepted. Each limit lies above real use, and below a crash."""

import shutil
import tempfile
from typing import Any

from sae_dist.errors import InputError

JOB_FILE_BYTES = 1_000_000
NESTING = 10  # of lists and tables in a key's value
LARGEST_NUMBER = 10**100
ENTRIES = 100  # of `method`, and of `levels`
MEASURES = 2_000  # indicators times lines
DRAWS_TIMES_REPLICATES = 10**8

FORMULA_CHARACTERS = 50_000
FORMULA_TERMS = 2_000
EXPRESSION_DEPTH = 100
INTERACTION_ORDER = 8
FACTOR_LEVELS = 1_000
MODEL_COLUMNS = 2_000
SURVEY_VALUES = 10**9  # rows times columns, and rows times replicates

DOMAINS = 2_000_000
ESTIMATES = 50_000_000  # domains times measures
KEPT_ERRORS = 5 * 10**10  # estimates times replicates, of 4 bytes each

# Smaller files of replicates are not worth a look at the disk.
_NOTICEABLE_BYTES = 10**8


def refuse_above(limit: int, count: int, what: str, remedy: str) -> None:
    """`what` has {} where the count goes."""
    if count > limit:
        raise InputError(f"{what.format(f'{count:,}')}, and the limit is {limit:,}. {remedy}")


def check_value(key: str, value: Any, depth: int = 0) -> None:
    if depth > NESTING:
        raise InputError(f"`{key}` has lists or tables nested more than {NESTING} deep.")
    if isinstance(value, int) and abs(value) > LARGEST_NUMBER:
        raise InputError(f"`{key}` has a number beyond the limit of {LARGEST_NUMBER:.0e}.")
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            check_value(key, item, depth + 1)


def check_keys(job: Any, measures: int) -> None:
    split = "Split them among several jobs."
    for key in ("method", "levels"):
        if isinstance(entries := getattr(job, key), list):
            refuse_above(ENTRIES, len(entries), f"`{key}` has {{}} entries", split)
    refuse_above(MEASURES, measures, "The indicators times their poverty lines make {}", split)
    draws, remedy = job.draws * job.bootstrap, "Lower one of them: 200 of each is usual."
    refuse_above(DRAWS_TIMES_REPLICATES, draws, "`draws` times `bootstrap` is {}", remedy)


def check_domains(count: int) -> None:
    remedy = "Is one of their columns an identifier? Use larger domains, or fewer levels."
    refuse_above(DOMAINS, count, "`area` and `levels` make at least {} domains", remedy)


def check_output(domains: int, measures: int, kept_replicates: int) -> None:
    check_domains(domains)
    estimates = domains * measures
    remedy = "Split the indicators or the levels among several jobs."
    what = f"{domains:,} domains times {measures:,} indicators and lines"
    refuse_above(ESTIMATES, estimates, what + " make {} estimates", remedy)
    errors = estimates * kept_replicates
    remedy = "Lower `bootstrap`, or set keep_replicates = false."
    what = f"{estimates:,} estimates times {kept_replicates:,} replicates"
    refuse_above(KEPT_ERRORS, errors, what + " make {} errors to keep", remedy)
    if 4 * errors > _NOTICEABLE_BYTES:
        folder = tempfile.gettempdir()
        if 4 * errors > (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"{what} need {4 * errors / 1e9:,.1f} GB in {folder}, which has "
                f"{free / 1e9:,.1f} GB free. {remedy} TMPDIR chooses another folder."
            )
