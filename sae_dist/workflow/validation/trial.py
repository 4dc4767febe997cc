"""On a worker: one method in one fold, through the steps that every run takes."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sae_dist.census.ingest import StoreOptions, build_store
from sae_dist.cluster import Cluster
from sae_dist.engine import evaluate
from sae_dist.errors import Notes
from sae_dist.inputs.formula.parsing import parse_formula
from sae_dist.inputs.new_rows import NewRows, places
from sae_dist.inputs.survey import label_rows
from sae_dist.inputs.tables import TableFile
from sae_dist.inputs.values.columns import match_labels, numbers
from sae_dist.job import Job, as_list, method_of
from sae_dist.methods.estimator import Estimator
from sae_dist.results.estimates import Estimates
from sae_dist.storage.scratch import scratch_folder
from sae_dist.support.arrays import Array, one_blas_thread
from sae_dist.workflow.steps import check, scan_for, start
from sae_dist.workflow.validation.contenders import gist

# In the survey a household's size, and in the held-out census its size times its weight.
_PEOPLE = "(people)"
_PART, _HELD = "(part)", "held out"


@dataclass(frozen=True)
class HeldOut:
    training: Array  # for each row of the file
    rows: Array  # of the file
    people: Array  # that each of them stands for, in proportion
    amounts: Array  # of welfare, at which the predictive distribution is wanted


@dataclass(frozen=True)
class FoldPrediction:
    """Arrays are shaped (held-out areas in their labels' order, the method's measures)."""

    estimate: Array
    mse: Array
    mc_variance: Array
    cdf: Array | None  # (held-out rows, amounts)


def predict(job: Job, file: TableFile, held: HeldOut) -> FoldPrediction | str:
    """Or why the method failed, which must not cost the other folds their work."""
    try:
        return _predict(job, file, held)
    except (OSError, MemoryError):  # the machine's fault, and not the method's
        raise
    except Exception as error:
        return gist(error)


def _predict(job: Job, file: TableFile, held: HeldOut) -> FoldPrediction:
    table, area = file.table, as_list(job.area)
    size = np.ones(len(table))
    if job.household_size:
        size = numbers(table[job.household_size])[0].astype(float)
    training = _with_marks(table, size, np.zeros(size.size, bool)).filter(held.training)
    is_mixed = method_of(job).traits.needs_survey_in_census
    level = ":".join([*area, *[_PART] * is_mixed])  # whose domains are scored
    job = job.model_copy(
        update={"household_size": _PEOPLE, "levels": job.levels + [level] * is_mixed}
    )
    estimator = start(job, replace(file, table=training), Notes(shown=False))

    table = table.drop_columns(parse_formula(str(job.formula)).response)
    new = table.take(held.rows)
    others = np.flatnonzero(held.training)[estimator.survey.file_row - 1]
    if not is_mixed:  # one is enough, where the census would share no area with its survey
        others = others[: int((places(new, area, estimator.survey.areas) < 0).all())]
    rows, people = np.append(held.rows, others), np.append(held.people, size[others])
    census = _with_marks(table.take(rows), people, np.arange(rows.size) < held.rows.size)
    estimates = _estimate(estimator, census)

    domains = estimates.domains
    wanted = [(*label, *[_HELD] * is_mixed) for label in label_rows(new, area)[1]]
    found = match_labels(wanted, domains.labels[level])
    assert (found >= 0).all()
    own = domains.of_level(level).start + found
    mc_se = np.broadcast_to(np.nan_to_num(estimates.mc_se), estimates.estimate.shape)
    with one_blas_thread():
        cdf = estimator.predictive_cdf(NewRows.of(new, estimator.survey, job), held.amounts)
    return FoldPrediction(estimates.estimate[own], estimates.mse[own], mc_se[own] ** 2, cdf)


def _with_marks(table: pa.Table, people: Array, is_held: Array) -> pa.Table:
    part = pa.array(np.where(is_held, _HELD, "surveyed"))
    return table.append_column(_PEOPLE, pa.array(people)).append_column(_PART, part)


def _estimate(estimator: Estimator, rows: pa.Table) -> Estimates:
    options = StoreOptions(as_list(estimator.job.area), overwrite=True, stamps={})
    with Cluster(threads=0, background=True) as here, scratch_folder() as folder:
        census = build_store([rows.to_pandas()], str(folder), options, here)
        check(estimator, scan_for({"": estimator}, census, here).get(""))
        evaluate(estimator.requests(), here, "Estimating")
        return estimator.estimate(lambda requests, title: evaluate(requests, here, title))
