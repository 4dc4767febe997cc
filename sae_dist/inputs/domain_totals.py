"""Read a table of each area's population, and of how many of them are in each category."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sae_dist.errors import InputError, listing
from sae_dist.inputs.survey import label_rows
from sae_dist.inputs.tables import read_table
from sae_dist.inputs.values.columns import natural_key, numbers, require_columns
from sae_dist.job import Job, as_list
from sae_dist.support.arrays import Array

POPULATION = "population"


@dataclass(frozen=True)
class DomainTotals:
    areas: list[tuple[str, ...]]  # in their natural order
    totals: Array  # (areas, terms), the population first


def read_domain_totals(job: Job, categories: list[str]) -> DomainTotals:
    """`categories` are the model's terms after the intercept."""
    table: pa.Table = read_table(job.domain_totals, "domain_totals", job).table
    names = [POPULATION, *categories]
    require_columns(table.column_names, as_list(job.area), "`domain_totals`")
    if absent := [name for name in names if name not in table.column_names]:
        raise InputError(
            f"`domain_totals` lacks the columns {listing(absent, 50)}. It needs {POPULATION!r}, "
            "and for each term of the model how many people of the area are in that category."
        )
    place, distinct = label_rows(table, as_list(job.area))
    areas = [distinct[each] for each in place]
    if not all(map(all, areas)):
        raise InputError("Some rows of `domain_totals` have no area. Name or remove them.")
    if repeated := [":".join(area) for area, rows in Counter(areas).items() if rows > 1]:
        raise InputError(f"`domain_totals` takes one row an area, but repeats {listing(repeated)}.")

    totals = np.column_stack([numbers(table[name])[0].astype(float) for name in names])
    for name, column in zip(names, totals.T, strict=True):
        if name == POPULATION:
            valid, rule = (column > 0) & (column < np.inf), "above 0"
        else:
            valid = (column >= 0) & (column <= totals[:, 0] * (1 + 1e-9))
            rule = f"from 0 to {POPULATION!r}"
        if not valid.all():
            wrong = (":".join(areas[row]) for row in np.flatnonzero(~valid))
            raise InputError(
                f"In `domain_totals`, {name!r} must be a number {rule}, and is not for "
                f"{listing(wrong)}. Correct those rows."
            )
    if categories and totals[:, 1:].max() <= 1 < totals[:, 0].min() and (totals[:, 1:] % 1).any():
        raise InputError(
            f"The categories of `domain_totals` look like shares. Multiply them by {POPULATION!r}."
        )
    order = sorted(range(len(areas)), key=lambda row: list(map(natural_key, areas[row])))
    return DomainTotals([areas[row] for row in order], totals[order])
