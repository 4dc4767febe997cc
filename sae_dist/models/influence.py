"""How far the coefficients move without one household, or one area.

The variances, the weights and the transformation stay as they were fitted, which makes the
formulas exact (Christensen, Pearson and Johnson 1992).
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from sae_dist.arrays import Array
from sae_dist.inputs.tables import TableFile
from sae_dist.models.fitted import FittedSurvey
from sae_dist.models.moments import ratio
from sae_dist.models.precision import Precision

# Influence is measured only on a survey that has this column. A run's survey never has it, so no
# household's identifier can reach a saved file.
ROW = "(row)"
INFLUENCE = "influence"  # its entry in the model's record, until `Model` takes it out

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


def measure_influence(fitted: FittedSurvey, weight: Array | None, unit_id: str | None) -> Influence:
    survey, fit, precision = fitted.survey, fitted.fit, Precision(fitted, weight)
    # In this basis X'PX is the identity.
    x, triangle = np.linalg.qr(survey.x)
    px = np.column_stack([precision.times(column) for column in x.T])
    root = np.linalg.cholesky(x.T @ px).T
    inverse, to_basis = np.linalg.inv(root), root @ triangle
    x, px = x @ inverse, px @ inverse
    metric = np.linalg.inv(to_basis @ fit.covariance @ to_basis.T) / len(root)
    scores = precision.times(fitted.y - survey.x @ fit.beta)

    leverage = ratio((px * px).sum(axis=1), precision.of_rows)
    step = ratio(scores, precision.of_rows * (1 - leverage))
    distance = np.where(leverage > 1 - _ALONE, np.inf, step**2 * (px @ metric * px).sum(axis=1))
    households = {"row": survey.table[ROW].to_numpy()}
    if unit_id:
        households["unit_id"] = survey.table[unit_id].to_numpy()

    cuts = np.cumsum(np.bincount(survey.area))[:-1]
    blocks = zip(*(np.split(each, cuts) for each in (x, px, scores)), strict=True)
    area_leverage, area_distance = np.array([_without(metric, *block) for block in blocks]).T
    areas = {"area": list(map(":".join, survey.areas)), "n_survey": np.bincount(survey.area)}
    return Influence(
        _ranked(pd.DataFrame(households), leverage, distance),
        _ranked(pd.DataFrame(areas), area_leverage, area_distance),
    )


def _without(metric: Array, x: Array, px: Array, scores: Array) -> tuple[float, float]:
    """An area's share of the information on the coefficients, and its Cook's distance."""
    own = x.T @ px
    share, rest = float(np.trace(own)), np.eye(len(own)) - own
    if share > 1 - _ALONE and np.linalg.eigvalsh(rest)[0] < _ALONE:
        return share / len(own), np.inf
    step = np.linalg.solve(rest, scores @ x)
    return share / len(own), float(step @ metric @ step)


def _ranked(table: pd.DataFrame, leverage: Array, distance: Array) -> pd.DataFrame:
    table = table.assign(leverage=leverage, cooks_distance=distance).set_index(table.columns[0])
    return table.sort_values("cooks_distance", ascending=False, kind="stable")
