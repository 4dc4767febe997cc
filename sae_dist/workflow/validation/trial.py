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
from sae_dist.job import Job, as_list
from sae_dist.methods.estimator import Estimator
from sae_dist.results.estimates import Estimates
from sae_dist.storage.scratch import scratch_folder
from sae_dist.support.arrays import Array, one_blas_thread
from sae_dist.workflow.steps import check, scan_for, start
from sae_dist.workflow.validation.candidates import FILE_ROW, gist

# In the survey a household's size, and in the held-out census its size times its weight.
_PEOPLE = "(people)"


@dataclass(frozen=True)
class HeldOut:
    training: Array  # for each row of the file
    rows: Array  # of the file
    people: Array  # that each of them stands for, in proportion
    amounts: Array  # of welfare, at which the predictive distribution is wanted


@dataclass(frozen=True)
class Prediction:
    """Arrays are shaped (held-out areas in their labels' order, the method's measures)."""

    estimate: Array
    mse: Array
    mc_variance: Array
    cdf: Array | None  # (held-out rows, amounts)


def predict(job: Job, file: TableFile, held: HeldOut) -> Prediction | str:
    """Or why the method failed, which must not cost the other folds their work."""
    try:
        return _predict(job, file, held)
    except (OSError, MemoryError):  # the machine's fault, and not the method's
        raise
    except Exception as error:
        return gist(error)


def _predict(job: Job, file: TableFile, held: HeldOut) -> Prediction:
    table, area = file.table, as_list(job.area)
    size = table[job.household_size] if job.household_size else pa.array(np.ones(len(table)))
    training = table.append_column(_PEOPLE, size).filter(held.training)
    untyped = file.untyped | ({_PEOPLE} if job.household_size in file.untyped else set())
    job = job.model_copy(update={"household_size": _PEOPLE})
    estimator = start(job, replace(file, table=training, untyped=untyped), Notes(shown=False))

    table = table.drop_columns(parse_formula(str(job.formula)).response)
    new, rows, people = table.take(held.rows), held.rows, held.people
    if (places(new, area, estimator.survey.areas) < 0).all():
        # A census must share an area with its survey. This household's area is not scored.
        anchor = estimator.survey.table[FILE_ROW][0].as_py()
        rows, people = np.append(rows, anchor), np.append(people, 1)
    estimates = _estimate(estimator, table.take(rows).append_column(_PEOPLE, pa.array(people)))

    place = {label: number for number, label in enumerate(estimates.domains.areas)}
    areas = [place[label] for label in label_rows(new, area)[1]]
    mc_se = np.broadcast_to(np.nan_to_num(estimates.mc_se), estimates.estimate.shape)
    with one_blas_thread():
        cdf = estimator.predictive_cdf(NewRows.of(new, estimator.survey, job), held.amounts)
    return Prediction(estimates.estimate[areas], estimates.mse[areas], mc_se[areas] ** 2, cdf)


def _estimate(estimator: Estimator, rows: pa.Table) -> Estimates:
    options = StoreOptions(as_list(estimator.job.area), overwrite=True, stamps={})
    with Cluster(threads=0, background=True) as here, scratch_folder() as folder:
        census = build_store([rows.to_pandas()], str(folder), options, here)
        check(estimator, scan_for({"": estimator}, census, here).get(""))
        evaluate(estimator.requests(), here, "Estimating")
        return estimator.estimate(lambda requests, title: evaluate(requests, here, title))
