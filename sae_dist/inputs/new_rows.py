"""Households outside a survey, as a model that was fitted to that survey sees them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from sae_dist.inputs.formula.design import Design
from sae_dist.inputs.survey import Survey, label_rows
from sae_dist.inputs.values.columns import factorise, match_labels, numbers
from sae_dist.job import Job, as_list
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class NewRows:
    table: pa.Table  # the job's columns, without welfare
    x: Array  # (rows, terms), under the survey's design
    scale_x: Array | None
    area: Array  # each row's place in the survey's `areas`, or -1
    subarea: Array | None  # likewise in its `subareas`
    region: list[Array]  # likewise in each level of its `regions`

    @classmethod
    def of(cls, table: pa.Table, survey: Survey, job: Job) -> Self:
        """The rows are complete, and have only levels that the survey has."""
        area, subarea, region = as_list(job.area), job.subarea, as_list(job.region)
        return cls(
            table,
            _matrix(table, survey.design),
            _matrix(table, survey.scale_design) if survey.scale_design else None,
            places(table, area, survey.areas),
            places(table, [*area, subarea], survey.subareas) if subarea else None,
            [places(table, region[: n + 1], labels) for n, labels in enumerate(survey.regions)],
        )


def places(table: pa.Table, columns: list[str], labels: list[tuple[str, ...]]) -> Array:
    """Each row's place among the labels of a crossing, or -1."""
    place, found = label_rows(table, columns)
    return match_labels(found, labels)[place]


def _matrix(table: pa.Table, design: Design) -> Array:
    values = {name: numbers(table[name])[0].astype(float) for name in design.numeric_columns}
    labelled = {name: factorise(table[name]) for name in design.label_columns}
    return np.ascontiguousarray(design.matrix(values, labelled, len(table)).T)
