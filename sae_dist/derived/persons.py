"""Tell a survey of persons, whose rows repeat their household's welfare, from heaped incomes."""

import re

import numpy as np
import pyarrow as pa

from sae_dist.derived.left_side import words_of
from sae_dist.errors import Notes, Notice, plural
from sae_dist.inputs.values.columns import combine_codes, factorise, numbers
from sae_dist.job import Job, as_list, method_of
from sae_dist.support.arrays import Array

HOUSEHOLD_KEY = (
    r"^(id_?)?(hhd?|hous[a-z]*hold|hog(ar)?|menage|haushalt|domicilio|fam(il[a-z]*)?|folio[a-z]*)"
    r"_?(id|no|nr|num|number|code|key)?$|^(hid|idh|serial(no)?|directorio|db030)$"
)
_FEWEST_REPEATS, _SHARE_OF_ROWS = 30, 0.2
_SHARE_OF_VALUES = 0.35  # in every country, more households than this have several members
_LARGEST_HOUSEHOLD = 60


def check_persons(name: str, table: pa.Table, run: Job, notes: Notes) -> None:
    area = as_list(run.area)
    if not set(area) <= set(table.column_names):
        return
    design_based = method_of(run).traits.is_design_based
    # A household's members can lie in several areas of a crossing, such as district by sex.
    area = [max(area, key=lambda column: len(factorise(table[column])[1]))]
    clustered = design_based and run.cluster and run.direct_variance == "design"
    if (clustered and not run.household_size) or not (rows := repeated_rows(table, name, area)):
        return
    many_times = Notice("`household_size` then counts each person many times")
    too_small = Notice("Taken as independent, they make every error far too small")
    other = Notice(
        " Or name the households or their clusters in `cluster`, with no `household_size`."
    )
    notes.warn(
        "The survey looks like a file of persons: {rows} repeat the {name!r} of another in their "
        "area, as the members of a household do. {harm}. Keep one row for each household, in the "
        "census too, and name its number of members in `household_size`.{other}",
        rows=plural(rows, "row"),
        name=name,
        harm=many_times if clustered else too_small,
        other=other if design_based else "",
    )


def repeated_rows(table: pa.Table, name: str, area_columns: list[str]) -> int:
    """How many rows repeat their household's welfare. It is 0 unless that is the file's habit."""
    welfare = numbers(table[name])[0].astype(float)
    table, welfare = table.filter(np.isfinite(welfare)), welfare[np.isfinite(welfare)]
    area = combine_codes([factorise(table[column])[0] for column in area_columns], welfare.size)[0]
    value = np.unique(welfare, return_inverse=True)[1]
    tie, first = combine_codes([area, value], welfare.size)
    enough = max(_FEWEST_REPEATS, _SHARE_OF_ROWS * welfare.size)
    if (repeats := tie.size - first.size) < enough:
        return 0
    for column in table.column_names:
        if column != name and column not in area_columns:
            found = _by_identifier(column, table[column], area, tie) or _by_size(table[column], tie)
            if found >= enough:
                return found
    if np.mean(np.bincount(tie) > 1) < _SHARE_OF_VALUES:  # such as each area's own top code
        return 0
    # Round figures, and top or bottom codes, recur in every area alike. A household is in one.
    elsewhere = np.random.default_rng(0).permutation(np.sort(area))
    excess = repeats - _repeats(elsewhere, np.sort(value))
    ties = np.bincount(tie), np.abs(welfare[first]), area[first]
    return repeats if excess >= enough and not _are_deflated_heaps(*ties) else 0


def _repeats(*codes: Array) -> int:
    """The rows that have all the codes of an earlier row."""
    return codes[0].size - combine_codes(codes, codes[0].size)[1].size


def _by_identifier(name: str, column: pa.ChunkedArray, area: Array, tie: Array) -> int:
    """The repeats, if this names households whose rows agree."""
    if not re.search(HOUSEHOLD_KEY, words_of(name)):
        return 0
    code = factorise(column)[0]
    agreeing = _repeats(tie, code)
    return agreeing if agreeing >= 0.95 * _repeats(area, code) else 0


def _by_size(column: pa.ChunkedArray, tie: Array) -> int:
    """The repeats, if this is a size, and equal rows come in sets of just that size."""
    size = numbers(column)[0].astype(float)
    if not ((size >= 1) & (size <= _LARGEST_HOUSEHOLD) & (size == np.rint(size))).all():
        return 0
    group, first = combine_codes([tie, size.astype(int)], tie.size)
    rows, size = np.bincount(group), size[first]
    whole = (rows % size == 0)[size > 1]
    if whole.size < _FEWEST_REPEATS or whole.mean() < 0.9:
        return 0
    return int(np.sum(rows - np.ceil(rows / size)))


def _are_deflated_heaps(rows: Array, value: Array, area: Array) -> bool:
    """Round figures over an area's own prices recur in no other area. Arrays run over ties.

    They are still simple fractions of each other, and most figures still occur once.
    """
    if np.bincount(rows).argmax() > 1 and np.median(rows) <= 8 and np.mean(rows > 20) < 0.02:
        return False
    rows, value, area = (each[(rows > 1) & (value > 0)] for each in (rows, value, area))
    order = np.lexsort([-rows, area])
    value, area = value[order], area[order]
    commonest = value[np.searchsorted(area, area)]
    value, commonest = value[value != commonest], commonest[value != commonest]
    if not value.size:
        return True
    steps = (10.0**-places for places in range(4))
    step = next((s for s in steps if np.allclose(value / s, np.rint(value / s), 0, 1e-6)), 0)
    ratio = value / commonest
    slack = ratio * (step / 2 / value + step / 2 / commonest + 2e-7)
    simple = np.zeros(ratio.size, bool)
    for below in range(1, 201):
        # By chance, a ratio is this near to a fraction so simple once in ten times.
        possible = below**2 * slack < 0.16
        simple |= possible & (np.abs(ratio * below - np.rint(ratio * below)) <= below * slack)
    return bool(simple.mean() > 0.35)
