"""The regions of the job key `region`, each of which must hold whole areas in both files."""

import json
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from sae_dist.errors import InputError, counted_listing, listing, plural
from sae_dist.inputs.values.columns import canonical, combine_codes
from sae_dist.job import Job, as_list, census_area_columns
from sae_dist.support.arrays import Array


def commonest_regions(area: Array, codes: Iterable[Array]) -> tuple[Array, Array]:
    """For each area that has rows: a row in its commonest region, and how many rows that has."""
    pair, first = combine_codes([area, *codes], area.size)
    rows = np.bincount(pair)
    order = np.lexsort([-rows, area[first]])
    best = order[np.unique(area[first][order], return_index=True)[1]]
    return first[best], rows[best]


def refuse_split_areas(file: str, outside: dict[str, int], job: Job) -> None:
    """`outside` counts each area's rows that are not in its commonest region."""
    if not (split := {name: int(rows) for name, rows in outside.items() if rows}):
        return
    area = as_list(job.area)
    more = [name for name in as_list(job.region) if name not in area]
    keys = f"area = {json.dumps([*more, *area], ensure_ascii=False)}"
    if job.census_area:
        in_census = json.dumps([*more, *census_area_columns(job)], ensure_ascii=False)
        keys += f" and census_area = {in_census}"
    raise InputError(
        f"`region` must group whole areas, but the {file} has several values of {listing(more)} "
        f"in {plural(len(split), 'area')}. Outside their area's commonest are "
        f"{plural(sum(split.values()), 'row')}, by area {counted_listing(split, 5)}. Correct "
        f"those rows. If area codes repeat across regions, or areas do straddle them, set {keys}."
    )


def refuse_lookalikes(file: str, labels: Iterable[tuple[str, ...]]) -> None:
    """Regions are matched by their canonical spelling, which must not merge two of one file."""
    spellings = defaultdict(set)
    for label in set(labels):
        for depth in range(1, len(label) + 1):
            spellings[tuple(map(canonical, label[:depth]))].add(":".join(label[:depth]))
    if alike := sorted(name for own in spellings.values() if len(own) > 1 for name in own):
        raise InputError(
            f"The {file}'s regions {listing(alike)} differ only in zeros or spaces. Spell each "
            "region one way."
        )


def refuse_wrong_order(columns: list[str], labels: list[list[tuple[str, ...]]]) -> None:
    """`labels` are each level's regions, crossed with the coarser columns."""
    own = [len({label[-1] for label in level}) for level in labels]
    for place in range(1, len(columns)):
        if len(labels[place]) == len(labels[place - 1]) and 1 < own[place] < own[place - 1]:
            raise InputError(
                f"`region` runs from coarse to fine, but {columns[place]!r} groups the values of "
                f"{columns[place - 1]!r}. Put it first."
            )
