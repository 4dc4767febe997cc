"""A job from start to end: check everything, then do the long work, then record how."""

import functools
import pkgutil
import platform
from contextlib import nullcontext
from importlib import metadata
from typing import Any

import pandas as pd

import sae_dist
from sae_dist.census.store import Census, fingerprint
from sae_dist.cluster import Cluster
from sae_dist.disclosure.withholding import check_withholding, choose_withheld
from sae_dist.engine.population.comparison import RunNotes
from sae_dist.engine.population.pieces import area_labels
from sae_dist.engine.population.population import Population
from sae_dist.errors import InputError, Notes
from sae_dist.job import METHODS, Job, check_runnable, describe, method_of, require, runs_of
from sae_dist.job.job import check_size
from sae_dist.methods.estimator import Estimator
from sae_dist.models.model import Model
from sae_dist.results.estimates import Estimates, long_table, report_undefined
from sae_dist.results.maps.boundaries import Boundaries
from sae_dist.results.result import Result
from sae_dist.results.stored.folder import FORMAT_VERSION, Contents
from sae_dist.results.withholding import publishable
from sae_dist.support.stopwatch import Stopwatch
from sae_dist.workflow.resuming import Resumption
from sae_dist.workflow.review import fitted_model, review_files
from sae_dist.workflow.sources import Sources

_LIBRARIES = ("dask", "distributed", "numba", "numpy", "pandas", "pyarrow", "scipy", "zarr")


def fit_job(job: Job, cluster: Cluster) -> Model:
    """The first model among the job's methods."""
    notes = Notes()
    with Sources(job, cluster, notes) as sources:
        for label, run in runs_of(job).items():
            require(run, "survey", "formula", "area")
            estimator = start(run, sources, notes)
            if run.method == "fay-herriot" and not estimator.model:
                METHODS[run.method].check(run)
                estimator.check(sources.census(run), cluster)  # its covariates are census means
            if estimator.model:
                return fitted_model(label, estimator)
    raise InputError(
        "None of the job's methods has a model that the survey alone can fit. Run the job "
        'instead, or set method = "census-eb".'
    )


def run_job(job: Job, cluster: Cluster, resumption: Resumption | None = None) -> Result:
    check_runnable(job)
    check_withholding(job)
    notes, clock, runs = RunNotes(), Stopwatch(), runs_of(job)
    cluster.warnings = notes.notices
    boundaries = Boundaries(job, notes)
    with Sources(job, cluster, notes) as sources:
        cluster.begin("Fitting the model")
        estimators = {label: start(run, sources, notes) for label, run in runs.items()}
        clock.finished("fit")
        cluster.begin("Opening the census")
        censuses = [sources.census(run) for run in runs.values()]
        clock.finished("ingest")
        cluster.begin("Checking the inputs")
        comparisons: dict[str, Any] = {}
        populations: dict[str, Population | None] = {}
        for (label, estimator), census in zip(estimators.items(), censuses, strict=True):
            notes.comparison = notes.population = None
            check(estimator, census, cluster)
            comparisons[label], populations[label] = notes.comparison, notes.population
        boundaries.check(_areas(censuses[0], next(iter(estimators.values()))))
        clock.finished("check")
        estimates = {}
        for (label, estimator), census in zip(estimators.items(), censuses, strict=True):
            cluster.begin(f"Estimating by {label}")
            with resumption.of(estimator, census, cluster, notes) if resumption else nullcontext():
                estimates[label] = estimator.estimate(cluster, clock)
            clock.finished("estimate")
        cluster.begin("Reviewing the results")
        withholding = choose_withheld(job, estimators, estimates, populations, cluster)
        attachments = review_files(estimators, estimates, withholding)
        attachments |= boundaries.files([each.domains for each in estimates.values()])

    models = {label: each.model for label, each in estimators.items() if each.model}
    first = next(iter(models.values()), None)
    files = {
        label: "fit.json" if model == first else f"fit-{label}.json"
        for label, model in models.items()
    }
    methods = {
        label: {"fit": files.get(label), "comparison": comparisons[label] or {}}
        | _describe(estimators[label], each, notes)
        for label, each in estimates.items()
    }
    table = pd.concat([long_table(e, label) for label, e in estimates.items()], ignore_index=True)
    record = {
        "format_version": FORMAT_VERSION,
        "job": describe(job),
        "versions": _versions(),
        "fingerprints": {
            "survey": next(iter(estimators.values())).survey.fingerprint,
            "census": None if censuses[0] is None else fingerprint(censuses[0]),
        },
        "read": sources.detected(),
        "seconds": clock.seconds,
        "tasks": cluster.tasks,
        "checkpoints": resumption and resumption.counts,
        "warnings": notes.messages,
        "levels": _merged_levels(list(estimates.values())),
        "methods": methods,
    }
    replicates = {label: each.replicates for label, each in estimates.items() if each.replicates}
    fits = {files[label]: model for label, model in models.items()}
    store = censuses[0].path if censuses[0] else None
    contents = Contents(table, record, fits, replicates, attachments, store)
    return Result(publishable(job, contents, estimates, withholding, notes))


def estimator_of(run: Job) -> type[Estimator]:
    return pkgutil.resolve_name(method_of(run).estimator)


def start(run: Job, sources: Sources, notes: Notes) -> Estimator:
    return estimator_of(run)(run, sources.survey(run), notes)


def check(estimator: Estimator, census: Census | None, cluster: Cluster) -> None:
    # For the methods that scan no census. The scan knows the domains of the others.
    check_size(estimator.job, len(estimator.survey.areas), estimator.survey.area.size)
    estimator.check(census, cluster)


def _areas(census: Census | None, estimator: Estimator) -> list[tuple[str, ...]]:
    areas = estimator.survey.areas if census is None else area_labels(estimator.job, census)
    return [tuple(area) for area in areas if all(area)]


def _describe(estimator: Estimator, estimates: Estimates, notes: Notes) -> dict[str, Any]:
    return {
        "poverty_lines": {line.text: line.value for line in estimates.lines},
        "error_measure": estimates.error_measure,
        "replicates": estimates.replicates.shape[2] if estimates.replicates else 0,
        "dropped": {"survey": estimator.survey.dropped, "census": estimates.domains.dropped},
        "defined_in_share_of_draws": report_undefined(estimates, notes),
    } | estimates.details


def _merged_levels(estimates: list[Estimates]) -> dict[str, Any]:
    """What it takes to turn each level's domain names back into the user's columns."""
    levels: dict[str, Any] = {}
    for domains in (each.domains for each in estimates):
        for level, columns in domains.columns.items():
            record = levels.setdefault(
                level, {"columns": columns, "integer": domains.integer[level], "ambiguous": {}}
            )
            pairs = zip(record["integer"], domains.integer[level], strict=True)
            record["integer"] = list(map(all, pairs))
            record["ambiguous"] |= domains.ambiguous(level)
    return levels


@functools.cache
def _versions() -> dict[str, str]:
    own = {"sae-dist": sae_dist.__version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in _LIBRARIES}
