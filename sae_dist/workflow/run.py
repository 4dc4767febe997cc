"""A job from start to end: check everything, then do the long work, then record how."""

import functools
import platform
import time
from collections.abc import Iterable
from dataclasses import replace
from importlib import metadata

import pandas as pd

import sae_dist
from sae_dist.census.store import Census, fingerprint
from sae_dist.cluster import Cluster
from sae_dist.cluster.checkpoints import Checkpoints
from sae_dist.disclosure.withholding import check_withholding, choose_withheld
from sae_dist.engine import CensusFindings, Request, area_labels, evaluate
from sae_dist.errors import InputError, Notes
from sae_dist.job import Job, check_runnable, describe, method_of, require, runs_of
from sae_dist.methods.estimator import Estimator
from sae_dist.methods.expectations import paths_of
from sae_dist.models.model import Model
from sae_dist.results.estimates import Estimates, long_table, report_undefined
from sae_dist.results.maps.boundaries import Boundaries
from sae_dist.results.result import Result
from sae_dist.results.stored.folder import BASIS, FORMAT_VERSION, Contents
from sae_dist.results.stored.record import LevelRecord, MethodRecord, RunRecord
from sae_dist.results.withholding import publishable
from sae_dist.workflow.resuming import Resumption
from sae_dist.workflow.review import DirectChecks, fitted_model, review_files
from sae_dist.workflow.sources import Sources
from sae_dist.workflow.steps import check, scan_for, start
from sae_dist.workflow.validation.basis import basis_of

_LIBRARIES = ("dask", "distributed", "numba", "numpy", "pandas", "pyarrow", "scipy", "zarr")


class _Stopwatch:
    """Wall seconds by stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._last = time.perf_counter()

    def finished(self, stage: str) -> None:
        now = time.perf_counter()
        self.seconds[stage] = round(now - self._last, 3)
        self._last = now


def fit_job(job: Job, cluster: Cluster) -> Model:
    """The first model among the job's methods."""
    notes = Notes()
    with Sources(job, cluster, notes) as sources:
        for label, run in runs_of(job).items():
            require(run, "survey", "formula", "area")
            estimator = start(run, sources.survey(run), notes)
            if estimator.traits.is_area_level and not estimator.model:  # it needs census means
                method_of(run).check(run)
                check(estimator, scan_for({label: estimator}, sources.census, cluster).get(label))
            if estimator.model:
                return fitted_model(label, estimator)
    raise InputError(
        "None of the job's methods has a model that the survey alone can fit. Run the job "
        'instead, or set method = "census-eb".'
    )


def run_job(job: Job, cluster: Cluster, resumption: Resumption | None = None) -> Result:
    check_runnable(job)
    check_withholding(job)
    notes, clock, runs = Notes(), _Stopwatch(), runs_of(job)
    cluster.warnings = notes.notices
    boundaries = Boundaries(job, notes)
    with Sources(job, cluster, notes) as sources:
        cluster.begin("Fitting the model")
        estimators = {label: start(run, sources.survey(run), notes) for label, run in runs.items()}
        clock.finished("fit")
        cluster.begin("Opening the census")
        census = sources.census
        clock.finished("ingest")
        cluster.begin("Checking the inputs")
        findings = scan_for(estimators, census, cluster)
        for label, estimator in estimators.items():
            check(estimator, findings.get(label))
        boundaries.check(_areas(census, next(iter(estimators.values()))))
        clock.finished("check")
        kept = {k: resumption.of(e, census) for k, e in estimators.items()} if resumption else {}
        checks = DirectChecks(estimators)
        estimates = _estimate(estimators, checks, kept, cluster, clock)
        cluster.begin("Reviewing the results")
        populations = {label: each.population for label, each in findings.items()}
        withholding = choose_withheld(job, estimators, estimates, populations)
        checks.conclude(estimates, withholding)
        attachments = review_files(estimators, estimates, withholding)
        attachments |= boundaries.files([each.domains for each in estimates.values()])

    models = {label: each.model for label, each in estimators.items() if each.model}
    first = next(iter(models.values()), None)
    files = {
        label: "fit.json" if model == first else f"fit-{label}.json"
        for label, model in models.items()
    }
    methods = {
        label: _describe(estimators[label], each, files.get(label), findings.get(label))
        for label, each in estimates.items()
    }
    table = pd.concat([long_table(e, label) for label, e in estimates.items()], ignore_index=True)
    record: RunRecord = {
        "format_version": FORMAT_VERSION,
        "job": describe(job),
        "versions": _versions(),
        "fingerprints": {
            "survey": next(iter(estimators.values())).survey.fingerprint,
            "census": None if census is None else fingerprint(census),
            BASIS: basis_of(job, sources),
        },
        "read": sources.detected(),
        "seconds": clock.seconds,
        "tasks": cluster.tasks,
        "checkpoints": resumption.counts if resumption else None,
        "warnings": notes.messages,
        "levels": _merged_levels(list(estimates.values())),
        "methods": methods,
    }
    replicates = {label: each.replicates for label, each in estimates.items() if each.replicates}
    fits = {files[label]: model for label, model in models.items()}
    store = census.path if census else None
    contents = Contents(table, record, fits, replicates, attachments, store)
    return Result(publishable(job, contents, estimates, withholding, notes))


def _estimate(
    estimators: dict[str, Estimator],
    checks: DirectChecks,
    checkpoints: dict[str, Checkpoints],
    cluster: Cluster,
    clock: _Stopwatch,
) -> dict[str, Estimates]:
    """One graph answers the requests of all methods."""

    def with_checkpoints(label: str, requests: Iterable[Request]) -> list[Request]:
        return [replace(request, checkpoints=checkpoints.get(label)) for request in requests]

    def evaluate_for(label: str, requests: Iterable[Request], title: str) -> None:
        evaluate(with_checkpoints(label, requests), cluster, title)

    requests, estimates, in_graph = {}, {}, []
    for label, estimator in estimators.items():
        cluster.begin(f"Estimating by {label}")
        requests[label] = with_checkpoints(label, estimator.requests())
        in_graph += requests[label] + with_checkpoints(
            label, checks.requests(label, requests[label])
        )
    clock.finished("refit")
    evaluate(in_graph, cluster, "Estimating")
    for label, estimator in estimators.items():
        cluster.begin(f"Estimating by {label}")
        own = estimates[label] = estimator.estimate(functools.partial(evaluate_for, label))
        if requests[label]:
            own.details["paths"] = paths_of(requests[label])
        if estimator.fuzzy and (record := estimator.fuzzy.record()):
            own.details["fuzzy"] = record
    clock.finished("estimate")
    return estimates


def _areas(census: Census | None, estimator: Estimator) -> list[tuple[str, ...]]:
    areas = estimator.survey.areas if census is None else area_labels(estimator.job, census)
    return [tuple(area) for area in areas if all(area)]


def _describe(
    estimator: Estimator, estimates: Estimates, fit: str | None, findings: CensusFindings | None
) -> MethodRecord:
    return {
        "fit": fit,
        "comparison": findings.means if findings else {},
        "poverty_lines": {line.text: line.value for line in estimates.survey.lines},
        "error_measure": estimates.error_measure,
        "replicates": estimates.replicates.shape[2] if estimates.replicates else 0,
        "dropped": {"survey": estimator.survey.dropped, "census": estimates.domains.dropped},
        "defined_in_share_of_draws": report_undefined(estimates, estimator.notes),
        **estimates.details,
    }


def _merged_levels(estimates: list[Estimates]) -> dict[str, LevelRecord]:
    """What it takes to turn each level's domain names back into the user's columns."""
    levels: dict[str, LevelRecord] = {}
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
