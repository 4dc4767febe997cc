"""What a reviewer asks of a fitted model, and the warnings that follow from it."""

import math

import numpy as np

from sae_dist.errors import Notes, Notice
from sae_dist.inputs.values.columns import numbers
from sae_dist.job import Job
from sae_dist.models.diagnostics.influence import INFLUENCE, ROW, measure_influence
from sae_dist.models.diagnostics.normality import describe_shape
from sae_dist.models.diagnostics.remedies import remedy_for_shape
from sae_dist.models.nested_error.fitted import FittedSurvey, SolvedSurvey
from sae_dist.models.nested_error.precision import Precision
from sae_dist.models.record import FitRecord
from sae_dist.support.arrays import Array, one_blas_thread

# Each warning needs a fault that biases a head count of one in six by about 5% of itself, and
# that lies this many standard errors from none, which chance gives a few times in 100,000.
_LEAST_Z = 4.5
_LEAST_SHIFT = 0.03
_LEAST_TAIL_RATIO = 1.03
# A normal sample's mean absolute deviation over its standard deviation has this relative standard
# error, times the root of its size (Geary 1935).
_TAIL_ERROR = math.sqrt((math.pi - 3) / 2)


def diagnose(fitted: FittedSurvey, job: Job, notes: Notes) -> FitRecord:
    """Further entries of the model's record."""
    with one_blas_thread():
        precision = Precision(fitted)
        record = _shares_of_variance(fitted, precision.k)
        record["normality"] = {
            name: None if values is None else describe_shape(values)
            for name, values in precision.standardised().items()
        }
        freedom = precision.of_rows @ precision.k**2  # the rows, less what the effects absorb
        _warn_of_heavy_tails(record["normality"]["residuals"], freedom, job, notes)
        record |= diagnose_weights(fitted, job, notes)
        if ROW in fitted.survey.table.column_names:
            record[INFLUENCE] = measure_influence(fitted, job.unit_id)
    return record


def diagnose_weights(fitted: SolvedSurvey, job: Job, notes: Notes) -> FitRecord:
    ignored = None if job.pseudo_eb else job.survey_weight
    if not (ignored and (test := _test_weights(fitted, ignored, Precision(fitted)))):
        return {}
    _warn_of_weights(test, ignored, notes)
    return {"weights_test": test}


def _shares_of_variance(fitted: FittedSurvey, k: Array) -> FitRecord:
    """The R squared are those of Nakagawa and Schielzeth (2013)."""
    fit, weight, predicted = fitted.fit, fitted.weight, fitted.survey.x @ fitted.fit.beta
    centred = predicted - np.average(predicted, weights=weight)
    explained = float(np.average(centred**2, weights=weight))
    errors = fit.sigma2_e * float(np.average(k**2, weights=weight))
    random = fit.variances.effects + errors
    return {
        "icc": (fit.sigma2_u + sum(fit.variances.regions)) / random,
        "r2_marginal": explained / (explained + random),
        "r2_conditional": 1 - errors / (explained + random),
    }


def _warn_of_heavy_tails(
    shape: dict[str, float] | None, freedom: float, job: Job, notes: Notes
) -> None:
    if shape is None or shape["tail_ratio"] < _LEAST_TAIL_RATIO:
        return
    # Measured on the ratio's reciprocal, whose law is nearer to normal.
    if (1 - 1 / shape["tail_ratio"]) * math.sqrt(freedom) > _LEAST_Z * _TAIL_ERROR:
        notes.warn(
            "The residuals are heavy-tailed enough to bias estimates that assume normal errors: "
            "their kurtosis is {kurtosis:.1f} (normal is 3), and outliers inflate their standard "
            "deviation by {excess:.0%}. {remedy}",
            remedy=remedy_for_shape(job),
            kurtosis=shape["kurtosis"],
            excess=shape["tail_ratio"] - 1,
        )


def _test_weights(
    fitted: SolvedSurvey, column: str, precision: Precision
) -> dict[str, float] | None:
    """How far weighting moves the mean residual, in standard deviations, and a z for the cause.

    z is the score test of the weight's log as a further covariate. The weights themselves would
    give the test away to a few huge ones.
    """
    survey, fit, scores = fitted.survey, fitted.fit, precision.scores
    # No method may have needed this column, so it may have gaps.
    weight = numbers(survey.table[column])[0].astype(float)
    usable = np.isfinite(weight) & (weight > 0)
    if not usable.any():
        return None
    errors, logs = (scores * precision.k)[usable], np.log(weight[usable])
    shift = np.average(errors, weights=weight[usable]) - errors.mean()
    excess = np.zeros(weight.size)
    excess[usable] = (logs - logs.mean()) * precision.k[usable]
    basis = fitted.solver.basis
    excess -= basis @ (fit.basis_covariance @ (precision.times(excess) @ basis) / fit.sigma2_e)
    information = np.bincount(survey.area, excess * precision.times(excess))
    variance = information.sum()
    if variance < 1e-9 * weight.size:  # the weights are equal, or the covariates hold them
        return None
    by_area = np.bincount(survey.area, excess * scores)
    total = by_area.sum()
    # Clusters that the model lacks make the shift vary more than it says, as the areas then show.
    variance = max(variance, np.sum((by_area - total * information / variance) ** 2))
    # Rounded, as rows that differ only in this column come in the file's order.
    return {"shift": round(float(shift), 6), "z": round(float(total / math.sqrt(variance)), 4)}


def are_informative(test: dict[str, float]) -> bool:
    """Whether the weights are, by a record's `weights_test`."""
    return abs(test["z"]) > _LEAST_Z and test["shift"] * math.copysign(1, test["z"]) > _LEAST_SHIFT


def _warn_of_weights(test: dict[str, float], column: str, notes: Notes) -> None:
    if are_informative(test):
        effect = Notice("poorer than it predicts, so poverty will come out too low")
        if test["shift"] > 0:
            effect = Notice("richer than it predicts, so poverty will come out too high")
        notes.warn(
            "The survey weights look informative, and the model ignores them: households with a "
            "large {column!r} are {effect}. Weighting moves the mean residual by {shift:.2f} "
            "standard deviations (z = {z:.1f}). Set `pseudo_eb` = true, or add to the formula what "
            "the sampling depended on.",
            column=column,
            effect=effect,
            **test,
        )
