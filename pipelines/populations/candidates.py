"""The methods that can be compared, as entries of a job's `method`."""

import tomllib
from typing import Any

from pipelines.populations.population import CLUSTER, Population
from pipelines.populations.samples import WEIGHT, Sample
from sae_dist import InputError

Entry = dict[str, Any]

BASELINE = "log-shift"
DEFAULTS = ("log", BASELINE, "log-shift-region", "adaptive-eb")
_LOG_SHIFT = {"name": "census-eb", "transform": "log-shift"}
# `True` stands for the population's own column, and is left out where it has none.
CANDIDATES: dict[str, Entry] = {
    "log": {"name": "census-eb", "bottom_code": "1% median"},
    BASELINE: _LOG_SHIFT,
    "log-shift-region": _LOG_SHIFT | {"region": True},
    "adaptive-eb": {"name": "adaptive-eb", "region": True, "cluster": True},
    "ell": _LOG_SHIFT | {"name": "ell", "ell_form": "traditional", "subarea": True},
    "m-quantile": {"name": "m-quantile"},
    "fay-herriot": {
        "name": "fay-herriot",
        "fh_smoothing": "all",
        "cluster": True,
        "strata": True,
        "indicators": ["mean", "fgt0", "fgt1"],
    },
    "direct": {"name": "direct", "cluster": True, "strata": True, "levels": ["national"]},
}


def parse_candidate(text: str) -> tuple[str, Entry]:
    """A candidate's name, or `label={name = "census-eb", transform = "box-cox"}`."""
    if text in CANDIDATES:
        return text, CANDIDATES[text]
    label, _, table = text.partition("=")
    try:
        entry = tomllib.loads(f"entry = {table}")["entry"]
    except tomllib.TOMLDecodeError:
        entry = None
    if not label.strip() or not isinstance(entry, dict) or "name" not in entry:
        raise InputError(
            f"{text!r} is not a method. Give one of {', '.join(CANDIDATES)}, or a label and a "
            """method's table, as 'box-cox={name = "census-eb", transform = "box-cox"}'."""
        )
    return label.strip(), entry


def with_columns(entry: Entry, population: Population) -> Entry:
    region = population.columns.region
    columns = {"region": region, "strata": region, "cluster": CLUSTER, "subarea": CLUSTER}
    filled = {key: columns.get(key, own) if own is True else own for key, own in entry.items()}
    return {key: value for key, value in filled.items() if value is not None}


def job_keys(sample: Sample) -> dict[str, Any]:
    """What all methods share, but for the two files."""
    population = sample.population
    return {
        "formula": population.formula,
        "area": population.columns.area,
        "household_size": population.columns.household_size,
        "survey_weight": WEIGHT,
        "poverty_line": population.lines,
        "indicators": ["mean", "fgt0", "fgt1", "gini"],
        "seed": sample.job_seed,
        "keep_replicates": False,
    }
