"""A job from start to end: check everything, then do the long work, then record how."""

import platform
from importlib import metadata
from typing import Any

import pandas as pd

import sae_dist
from sae_dist.census.automatic import census_of
from sae_dist.census.store import Census, fingerprint, manifest_of
from sae_dist.cluster import Cluster
from sae_dist.engine.population import Population, scan_census
from sae_dist.errors import InputError, Notes, listing
from sae_dist.inputs.survey import prepare_survey, read_survey
from sae_dist.job import Job, check_runnable, describe, levels_of, runs_of
from sae_dist.methods.unit_level import estimate_unit_level
from sae_dist.models.model import FittedSurvey
from sae_dist.results.estimates import long_table, report_undefined
from sae_dist.results.folder import FORMAT_VERSION, Contents
from sae_dist.results.result import Result
from sae_dist.stopwatch import Stopwatch

_LIBRARIES = ("dask", "distributed", "numba", "numpy", "pandas", "pyarrow", "scipy", "zarr")


def run_job(job: Job, cluster: Cluster) -> Result:
    check_runnable(job)
    notes, clock, runs = Notes(), Stopwatch(), runs_of(job)
    file = read_survey(job.survey)
    fitted = {
        label: FittedSurvey(prepare_survey(file, run, notes), run, notes)
        for label, run in runs.items()
    }
    clock.finished("fit")
    with census_of(job, cluster, notes) as census:
        clock.finished("ingest")
        populations = {
            label: scan_census(run, fitted[label], census, cluster, notes)
            for label, run in runs.items()
        }
        levels = {
            level: record
            for label, run in runs.items()
            for level, record in _describe_levels(run, populations[label], census).items()
        }
        clock.finished("check")
        estimates = {
            label: estimate_unit_level(run, fitted[label], populations[label], cluster, clock)
            for label, run in runs.items()
        }

    models = {label: each.model.to_dict() for label, each in fitted.items()}
    first = next(iter(runs))
    files = {
        label: "fit.json" if model == models[first] else f"fit-{label}.json"
        for label, model in models.items()
    }
    methods = {
        label: {
            "fit": files[label],
            "poverty_lines": {line.text: line.value for line in each.lines},
            "paths": each.paths,
            "replicates": each.replicates.shape[2] if each.replicates else 0,
            "dropped": {
                "survey": fitted[label].survey.dropped,
                "census": populations[label].dropped,
            },
            "defined_in_share_of_draws": report_undefined(each, notes),
        }
        for label, each in estimates.items()
    }
    table = pd.concat([long_table(e, label) for label, e in estimates.items()], ignore_index=True)
    record = {
        "format_version": FORMAT_VERSION,
        "job": describe(job),
        "versions": {"sae-dist": sae_dist.__version__, "python": platform.python_version()}
        | {name: metadata.version(name) for name in _LIBRARIES},
        "fingerprints": {"survey": fitted[first].survey.fingerprint, "census": fingerprint(census)},
        "seconds": clock.seconds,
        "warnings": notes.messages,
        "levels": levels,
        "methods": methods,
    }
    replicates = {label: each.replicates for label, each in estimates.items() if each.replicates}
    fits = {files[label]: model for label, model in models.items()}
    return Result(Contents(table, record, fits, replicates))


def _describe_levels(job: Job, population: Population, census: Census) -> dict[str, Any]:
    """What it takes to turn each level's domain names back into the user's columns."""
    types, stored = manifest_of(census).columns, population.recipe.stored_names
    levels = {}
    for level, columns in levels_of(job).items():
        labels = population.labels[level] if len(columns) > 1 else []
        ambiguous = [label for label in labels if any(":" in part for part in label)]
        if len({":".join(label) for label in ambiguous}) < len(ambiguous):
            raise InputError(
                f"Two domains of {level!r} get the same name when their labels are joined by ':'. "
                f"Take the colons out of the labels in {listing(columns)}."
            )
        levels[level] = {
            "columns": columns,
            "integer": [types[stored.get(name, name)].type.startswith("int") for name in columns],
            "ambiguous": {":".join(label): list(label) for label in ambiguous},
        }
    return levels
