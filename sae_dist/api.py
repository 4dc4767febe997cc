"""The functions that users call. Each imports only what it needs, as the engine is slow to load."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from sae_dist.errors import InputError, Notes
from sae_dist.job import Job, as_list, method_of, require, runs_of, with_keys
from sae_dist.job.reading import ReadOptions

if TYPE_CHECKING:
    from sae_dist.census.store import Census
    from sae_dist.cluster.connection import Given
    from sae_dist.models.model import Model
    from sae_dist.models.selection.terms import Selection
    from sae_dist.results.findings import Findings
    from sae_dist.results.result import Result
    from sae_dist.results.validation.validation import Validation
    from sae_dist.workflow.background import Run


def ingest(
    source: Any,
    out: str | os.PathLike[str],
    *,
    area: str | list[str],
    format: str = "parquet",
    partition_rows: int | None = None,
    overwrite: bool = False,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    missing_values: list[Any] | dict[str, list[Any]] | None = None,
    client: "Given" = None,
    threads: int | None = None,
) -> "Census":
    """Sort a census by area into a store at `out`, in bounded memory.

    `source` is a data file, a glob, a folder, a list of those, or a pandas or Dask DataFrame.
    `format` is "parquet" or "zarr". A partition holds at most `partition_rows` rows, 500,000 by
    default. The options from `encoding` to `missing_values` are those of a job's `read`, and are
    needed only where a file leaves them open. `client` and `threads` are as in `estimate`.
    """
    from sae_dist.census.ingest import PARTITION_ROWS, StoreOptions, build_store, find_sources
    from sae_dist.census.store import manifest_of
    from sae_dist.cluster import Cluster
    from sae_dist.inputs.files.finding import absolute_url

    rows = PARTITION_ROWS if partition_rows is None else partition_rows
    read = {"encoding": encoding, "separator": separator, "decimal": decimal, "sheet": sheet}
    given = ReadOptions.of(read | {"header_row": header_row, "missing_values": missing_values})
    options = StoreOptions(as_list(area), format, rows, overwrite, read=given)
    with Cluster(client, threads) as cluster:
        census = build_store(find_sources(source), absolute_url(out), options, cluster)
    manifest, notes = manifest_of(census), Notes()
    for warning in manifest.warnings:
        notes.warn("{text}", text=warning)
    for name, column in manifest.columns.items():
        if column.ambiguous:
            notes.warn(
                "The census's {name!r} has {doubt}. No job can use it as numbers unless you ingest "
                "again with `decimal` (--decimal).",
                name=name,
                doubt=column.ambiguous,
            )
    return census


def check(
    job: Job | None = None, /, *, client: "Given" = None, threads: int | None = None, **keys: Any
) -> "Findings":
    """Compare the survey with the census. Give a `Job`, its keys, or a job and keys to change.

    What is wrong with the data is returned, all at once, and not raised. `client` and `threads`
    are as in `estimate`.
    """
    whole = _job_from(job, keys)

    from sae_dist.cluster import Cluster
    from sae_dist.workflow.checkup import check_job

    with Cluster(client, threads) as cluster:
        return check_job(whole, cluster)


def fit(
    job: Job | None = None, /, *, client: "Given" = None, threads: int | None = None, **keys: Any
) -> "Model":
    """Fit the model on the survey. Give a `Job`, its keys, or a job and keys to change.

    With several methods, this is the first model among them. Only `census_means` reads the
    census, on the cluster that `client` and `threads` choose as in `estimate`.
    """
    whole = _job_from(job, keys)
    require(next(iter(runs_of(whole).values())), "survey", "formula", "area")

    from sae_dist.cluster import Cluster
    from sae_dist.models.diagnostics.influence import number_rows
    from sae_dist.workflow.run import fit_job
    from sae_dist.workflow.sources import read_survey

    survey = read_survey(whole)
    survey = replace(survey, table=number_rows(survey).table)
    with Cluster(client, threads) as cluster:
        return fit_job(with_keys(_for_survey_alone(whole), survey=survey), cluster)


def select(
    job: Job | None = None,
    /,
    *,
    keep: str | list[str] | None = None,
    max_p: float = 0.05,
    max_vif: float = 5,
    client: "Given" = None,
    threads: int | None = None,
    **keys: Any,
) -> "Selection":
    """Choose among the formula's terms. Give a `Job`, its keys, or a job and keys to change.

    A weighted lasso goes first. Terms then go one by one while their p-value under the mixed model
    is above `max_p`, or their variance inflation above `max_vif`. Those in `keep` always stay.
    `client` and `threads` are as in `fit`.
    """
    whole = _job_from(job, keys)
    run = _run_to_select_for(whole)
    if not 0 < max_p <= 1:
        raise InputError(f"`max_p` must be above 0 and at most 1, not {max_p}.")
    if not max_vif > 1:
        raise InputError(f"`max_vif` must be above 1, not {max_vif}.")

    from sae_dist.cluster import Cluster
    from sae_dist.models.selection.terms import select_terms
    from sae_dist.workflow.sources import Sources

    notes, alone = Notes(), _for_survey_alone(whole)
    with Cluster(client, threads) as cluster, Sources(alone, cluster, notes) as sources:
        survey = sources.survey(run)
    return select_terms(survey, run, as_list(keep), max_p, max_vif, notes)


def validate(
    job: Job | None = None,
    /,
    *,
    out: str | os.PathLike[str] | None = None,
    client: "Given" = None,
    threads: int | None = None,
    **keys: Any,
) -> "Validation":
    """Score the job's methods on held-out parts of the survey, and say which is best.

    Give a `Job`, its keys, or a job and keys to change. Only `census_means` reads the census. With
    `out` it is saved in that folder, where the report of the same job shows it. `client` and
    `threads` are as in `estimate`.
    """
    whole = _job_from(job, keys)

    from sae_dist.cluster import Cluster
    from sae_dist.results.validation.saving import check_folder
    from sae_dist.results.validation.validation import Validation
    from sae_dist.storage.location import open_folder
    from sae_dist.workflow.validation.run import validate_job

    if out is not None:
        check_folder(open_folder(out))
    with Cluster(client, threads) as cluster:
        validation = Validation(validate_job(whole, cluster))
    if out is not None:
        validation.save(out)
    return validation


def estimate(
    job: Job | None = None,
    /,
    *,
    out: str | os.PathLike[str] | None = None,
    report: bool = True,
    checkpoints: bool = True,
    client: "Given" = None,
    threads: int | None = None,
    performance_report: str | os.PathLike[str] | None = None,
    **keys: Any,
) -> "Result":
    """Estimate indicators and their MSE. Give a `Job`, its keys, or a job and keys to change.

    With `out`, the result is saved in that folder, with a `report`, and the same call resumes from
    the `checkpoints` there after an interruption.

    The work runs on `client`, a Dask client or cluster, or a scheduler's address or file; else on
    the current Dask client; else on a local cluster with a thread for each core. `threads` asks
    for a local cluster of that size, and `threads=0` for none: the calling thread then works.
    `performance_report` names a file for Dask's account of where the time went.
    """
    whole = _job_from(job, keys)

    from sae_dist.cluster import Cluster
    from sae_dist.workflow.destination import run_to_folder

    with Cluster(client, threads, performance_report=performance_report) as cluster:
        return run_to_folder(whole, cluster, out, report, checkpoints)


def submit(
    job: Job | None = None,
    /,
    *,
    out: str | os.PathLike[str] | None = None,
    report: bool = True,
    checkpoints: bool = True,
    client: "Given" = None,
    threads: int | None = None,
    performance_report: str | os.PathLike[str] | None = None,
    **keys: Any,
) -> "Run":
    """Start `estimate` with the same arguments, and return at once a `Run` to watch or cancel.

    A malformed job raises here, and whatever goes wrong later raises from `Run.result`.
    """
    whole = _job_from(job, keys)

    from sae_dist.cluster import Cluster
    from sae_dist.workflow.background import Run

    cluster = Cluster(client, threads, performance_report=performance_report, background=True)
    return Run(whole, cluster, out, report, checkpoints)


def _for_survey_alone(job: Job) -> Job:
    """Without its census, if that would be ingested only to learn how it spells the areas."""
    runs = runs_of(job).values()
    needs_census = job.census_means or any(method_of(run).traits.is_area_level for run in runs)
    return job if needs_census else with_keys(job, census=None, store=None)


def _run_to_select_for(job: Job) -> Job:
    """The first method that transforms welfare, or else the first, with welfare as it is."""
    runs = list(runs_of(job).values())
    transformed = [run for run in runs if "transform" in method_of(run).options]
    run = [*transformed, *runs][0]
    require(run, "survey", "formula", "area")
    return run if transformed else run.model_copy(update={"transform": "none"})


def _job_from(job: Job | None, keys: dict[str, Any]) -> Job:
    if job is None:
        return Job(**keys)
    if not isinstance(job, Job):
        raise InputError(
            f"The first argument must be a Job, not a {type(job).__name__}. Read a job file with "
            "Job.from_toml(path), or pass keys by name: survey=..., formula=..."
        )
    return with_keys(job, **keys)
