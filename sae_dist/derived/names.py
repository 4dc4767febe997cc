"""Which columns a job names, so that only those are derived."""

from collections.abc import Iterator
from typing import Any

from sae_dist.inputs.formula import parse_formula
from sae_dist.job import Job, runs_of

_NO_COLUMNS = {"survey", "census", "store", "area_data", "indicators", "method"}


def model_columns(job: Job) -> set[str]:
    """The columns in the `formula` and `error_scale` of any of the job's methods."""
    names = set()
    for run in runs_of(job).values():
        formula, scale = run.formula, run.error_scale or ""
        if formula:
            names |= {parse_formula(formula).response, *parse_formula(formula).columns}
        if scale.lstrip().startswith("~"):
            names |= set(parse_formula(f"`(welfare)` {scale}").columns)
        elif scale:
            names.add(scale)
    return names


def named_columns(job: Job) -> set[str]:
    """Those, and any other text of the job that may be a column, alone or in a crossing."""
    values = [
        getattr(run, key)
        for run in runs_of(job).values()
        for key in run.model_fields_set - _NO_COLUMNS
    ]
    parts = {part for text in _texts(values) for part in [text, *text.split(":")]}
    return model_columns(job) | parts


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.items() if isinstance(value, dict) else value:
            yield from _texts(item)
