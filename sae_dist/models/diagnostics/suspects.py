"""Survey rows whose welfare looks like an error, such as other units or a code for no answer."""

import math

import numpy as np

from sae_dist.errors import Notes, Notice, joined, plural
from sae_dist.inputs.formula.conditioning import least_squares
from sae_dist.inputs.survey import Survey
from sae_dist.support.arrays import Array

_LEAST_FACTOR = 60  # real incomes reach some 45 times what their covariates predict
# Its welfare must be unusual in itself too, or else a covariate is what is odd.
_OF_MEDIAN = 10
# Real incomes trail off towards 0 with no limit, so low rows must lie this far below all others.
_APART = 20
_NINES = 10.0 ** np.arange(5, 13) - 1  # codes for no answer, which need not lie so far out
_MOST_NAMED = 5


def log_residuals(survey: Survey) -> Array:
    """Of the log of welfare's size, whatever the method's own scale. NaN where welfare is 0."""
    residuals, rows = np.full(survey.welfare.size, np.nan), survey.welfare != 0
    if rows.any():
        x, y = survey.x[rows], np.log(np.abs(survey.welfare[rows]))
        residuals[rows] = y - x @ least_squares(x, y)
    return residuals


def suspect_rows(survey: Survey, residuals: Array) -> Array:
    """Their numbers in the survey's file, the oddest first.

    `residuals` are on a scale like the log's, not standardised, and NaN where a row has none.
    """
    known = np.flatnonzero(np.isfinite(residuals))
    if not known.size:
        return known
    own, size = residuals[known] - np.median(residuals[known]), np.abs(survey.welfare[known])
    limit, median = max(math.log(_LEAST_FACTOR), _end_of_tail(own)), np.median(size)
    found = (own > np.where(np.isin(size, _NINES), math.log(_OF_MEDIAN), limit)) & (
        size > _OF_MEDIAN * median
    )
    # Where welfare can be 0, it can be anything near 0.
    if (survey.welfare > max(survey.bottom_code or 0, 0)).all():
        ordered = np.sort(own)
        apart = ordered[:-1][(np.diff(ordered) > math.log(_APART)) & (ordered[:-1] < -limit)]
        found |= (own <= apart.max(initial=-np.inf)) & (size < median / _OF_MEDIAN)
    return survey.file_row[known[found][np.argsort(-np.abs(own[found]), kind="stable")]]


def _end_of_tail(residuals: Array) -> float:
    """Pareto's tail through the 80th and 95th percentiles passes this in one survey of 20."""
    inner, outer = np.quantile(residuals, [0.8, 0.95], method="lower")
    return float(outer + (outer - inner) / math.log(4) * math.log(residuals.size))


def warn_of_suspects(survey: Survey, residuals: Array, notes: Notes) -> None:
    """No saved file identifies a household, so the rows' numbers are only shown."""
    if not (rows := suspect_rows(survey, residuals)).size:
        return
    notice = Notice(
        "Welfare looks like an error in {rows}: it is far larger or smaller than "
        "the covariates predict. Look for other units, or a code such as 9999999 that means "
        "missing, and correct or blank it. `sae-dist fit` names the rows.",
        rows=plural(rows.size, "survey row"),
    )
    aside = Notice(
        "For the publisher only: see {noun} {rows}{more}, counted from 1 without the header.",
        noun=Notice("rows") if rows.size > 1 else Notice("row"),
        rows=joined(", ", sorted(rows[:_MOST_NAMED].tolist())),
        more=Notice(" first") if rows.size > _MOST_NAMED else "",
    )
    notes.add(notice, aside=aside)
