"""How far the coefficients move without one household, or one area.

The variances, the weights and the transformation stay as they were fitted, which makes the
formulas exact (Christensen, Pearson and Johnson 1992).
"""

from dataclasses import dataclass
from typing import Final

import numpy as np
import pandas as pd
import pyarrow as pa

from sae_dist.inputs.tables import TableFile
from sae_dist.models.nested_error.fitted import FittedSurvey
from sae_dist.models.nested_error.moments import Grouping, ratio
from sae_dist.models.nested_error.precision import Precision
from sae_dist.support.arrays import Array

# Influence is measured only on a survey that has this column. A run's survey never has it, so no
# household's identifier can reach a saved file.
ROW = "(row)"
INFLUENCE: Final = "influence"  # its key in `FitRecord`

_ALONE = 1e-8  # this near to a leverage of 1, the other rows cannot estimate the coefficients


@dataclass(frozen=True)
class Influence:
    """`leverage` and `cooks_distance`, the most influential first."""

    households: pd.DataFrame
    areas: pd.DataFrame


def number_rows(survey: TableFile) -> TableFile:
    table = survey.table
    if table.num_columns == 1:  # a misread file, which its one column helps to explain
        return survey
    return TableFile(table.append_column(ROW, pa.array(np.arange(len(table)) + 1)), survey.untyped)


def measure_influence(fitted: FittedSurvey, unit_id: str | None) -> Influence:
    survey, (of_rows, of_areas) = fitted.survey, leverage_and_distance(fitted)
    households = {"row": survey.table[ROW].to_numpy()}
    if unit_id:
        households["unit_id"] = survey.table[unit_id].to_numpy()
    areas = {"area": list(map(":".join, survey.areas)), "n_survey": np.bincount(survey.area)}
    return Influence(
        _ranked(pd.DataFrame(households), *of_rows), _ranked(pd.DataFrame(areas), *of_areas)
    )


def leverage_and_distance(fitted: FittedSurvey) -> tuple[Array, Array]:
    """Leverage and Cook's distance, shaped (2, rows) and (2, areas)."""
    survey, fit, precision = fitted.survey, fitted.fit, Precision(fitted, fitted.weight)
    x, scores = fitted.solver.basis, precision.errors
    px = np.array([precision.times(column) for column in np.ascontiguousarray(x.T)]).T
    root = np.linalg.cholesky(x.T @ px).T
    inverse = np.linalg.inv(root)
    x, px = x @ inverse, px @ inverse  # in this basis X'PX is the identity
    metric = np.linalg.inv(root @ fit.basis_covariance @ root.T) / len(root)

    leverage = ratio(np.einsum("rt,rt->r", px, px), precision.of_rows)
    step = ratio(scores, precision.of_rows * (1 - leverage))
    distance = step**2 * np.einsum("rt,rt->r", px @ metric, px)
    distance[leverage > 1 - _ALONE] = np.inf

    areas, of_areas = Grouping(survey.area), np.empty((2, len(survey.areas)))
    x = precision.less_regions(x)
    for size in np.unique(areas.sizes):
        alike = np.flatnonzero(areas.sizes == size)
        rows = areas.starts[alike, None] + np.arange(size)
        of_areas[:, alike] = _without(metric, x[rows], px[rows], scores[rows])
    return np.array([leverage, distance]), of_areas


def _without(metric: Array, x: Array, px: Array, scores: Array) -> tuple[Array, Array]:
    """Each area's share of the information on the coefficients, and its Cook's distance.

    The areas have one size, and `x` and `px` are shaped (areas, rows, terms).
    """
    rows, terms = x.shape[1:]
    # (I - X'PX)^-1 X's = X' (I - PX X')^-1 s, so the smaller of the two systems will do.
    own = px @ x.mT if rows < terms else x.mT @ px
    share, rest = np.trace(own, axis1=1, axis2=2), np.eye(own.shape[1]) - own
    alone = share > 1 - _ALONE
    alone[alone] = np.linalg.eigvals(rest[alone]).real.min(axis=1) < _ALONE
    rest[alone] = np.eye(own.shape[1])
    if rows < terms:
        step = (x.mT @ np.linalg.solve(rest, scores[..., None]))[..., 0]
    else:
        step = np.linalg.solve(rest, x.mT @ scores[..., None])[..., 0]
    return share / terms, np.where(alone, np.inf, np.sum(step @ metric * step, axis=1))


def _ranked(table: pd.DataFrame, leverage: Array, distance: Array) -> pd.DataFrame:
    table = table.assign(leverage=leverage, cooks_distance=distance).set_index(table.columns[0])
    return table.sort_values("cooks_distance", ascending=False, kind="stable")
