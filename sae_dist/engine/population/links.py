"""On a worker: find the survey's households among a piece's rows, or add them to it.

However the census relates to the survey, it ends as rows of which some carry a link.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sae_dist.engine.population.rows import Piece, Problems, Rows, SurveyRows, make_rows, parsed
from sae_dist.engine.population.spec import ReadSpec
from sae_dist.inputs.values.columns import combine_codes
from sae_dist.support.arrays import Array

# Added rows take positions that no census row has.
_FIRST_ADDED_POSITION = 2**31
_NEAR = 0.01  # in the survey's standard deviations, or as a share of a size or a line


def link_by_id(rows: Rows, ids: pa.ChunkedArray, survey: SurveyRows, *, trim: bool) -> Rows:
    """Match on area and id. The survey's only column holds its ids in the census's form.

    With `trim`, ids that have no exact match are tried again without the spaces around them.
    """
    wanted = survey.table.column(0).combine_chunks()
    ids = ids.cast(wanted.type)
    link = _match_ids(rows.area, ids, wanted, survey)
    if not trim or wanted.type != pa.string():
        return replace(rows, link=link)
    if not (is_linked := np.isin(np.arange(len(wanted)), link[link >= 0])).all():
        wanted = pc.if_else(is_linked, None, pc.utf8_trim_whitespace(wanted))
        padded = _match_ids(rows.area, pc.utf8_trim_whitespace(ids), wanted, survey)
        link = np.where(link >= 0, link, padded)
    return replace(rows, link=link)


def _match_ids(area: Array, ids: pa.ChunkedArray, wanted: pa.Array, survey: SurveyRows) -> Array:
    """Each row's place among the survey's, or -1. An id that two survey rows have finds neither."""
    if survey.table.column_names == ["unpadded"]:
        ids = pc.replace_substring_regex(ids, r"^0+(\d+)$", r"\1")
    distinct = wanted.drop_null().unique()
    found = pc.index_in(ids, distinct).fill_null(-1).to_numpy().astype(np.int64)
    sought = pc.index_in(wanted, distinct).fill_null(-1).to_numpy().astype(np.int64)
    candidates, usable = np.flatnonzero(found >= 0), np.flatnonzero(sought >= 0)
    index = pd.Index(survey.area[usable] * len(distinct) + sought[usable])
    is_single = ~index.duplicated(keep=False)
    matches = index[is_single].get_indexer(area[candidates] * len(distinct) + found[candidates])
    link = np.full(area.size, -1)
    link[candidates] = np.append(usable[is_single], -1)[matches]
    return link


def add_survey(
    rows: Rows, piece: Piece, spec: ReadSpec, problems: Problems, *, subtract: bool
) -> Rows:
    """Append the survey's rows. With `subtract`, take each off the count of its kind."""
    survey = piece.survey_rows
    assert survey is not None
    columns = dict(zip(survey.table.column_names, survey.table.columns, strict=True))
    if spec.count:
        columns[spec.count] = pa.chunked_array([np.ones(survey.area.size)])
    rank = np.arange(survey.area.size) - np.searchsorted(survey.area, survey.area)
    position = (_FIRST_ADDED_POSITION + rank).astype(np.uint32)
    values, labelled = parsed(columns, spec, problems)
    added = make_rows(survey.area, position, values, labelled, spec, problems)
    both = _concatenate(rows, added)
    if subtract:
        both = _subtract_from_counts(both, piece, problems)
    return both.take(np.argsort(both.area, kind="stable"))


def _concatenate(rows: Rows, added: Rows) -> Rows:
    level_labels, codes = [], added.level_codes.copy()
    for row, ours, theirs in zip(codes, rows.level_labels, added.level_labels, strict=True):
        level_labels.append(list(dict.fromkeys(ours + theirs)))
        row[:] = pd.Index(level_labels[-1]).get_indexer(theirs)[row]
    rows = replace(rows, link=np.full(rows.area.size, -1))
    added = replace(added, link=np.arange(added.area.size), level_codes=codes)
    joined: dict[str, Any] = {
        name: np.concatenate([value, getattr(added, name)], axis=-1)
        for name, value in vars(rows).items()
        if isinstance(value, np.ndarray)
    }
    return replace(rows, level_labels=level_labels, **joined)


def _subtract_from_counts(rows: Rows, piece: Piece, problems: Problems) -> Rows:
    assert rows.count is not None
    assert rows.link is not None
    kind, first = _find_kinds(rows)
    surveyed = rows.link >= 0
    taken = np.bincount(kind, surveyed, first.size)
    held = np.bincount(kind, rows.count * ~surveyed, first.size)
    for short in np.flatnonzero(taken > held * (1 + 1e-9)):
        area = piece.first_area + int(rows.area[first[short]])
        problems.overdrawn[area] += int(np.ceil(taken[short] - held[short]))
    # Rows that differ only in columns that the job ignores are one kind: its first row keeps all.
    count = np.where(surveyed, 1.0, 0.0)
    count[first] += np.maximum(held - taken, 0)
    return replace(rows, count=count).take(np.flatnonzero(count > 1e-9))


def _find_kinds(rows: Rows) -> tuple[Array, Array]:
    """Each row's kind, and a first row of each. Only equal rows of the census share one."""
    assert rows.link is not None
    group = combine_codes([rows.area, *rows.level_codes], rows.area.size)[0]
    measured = [*rows.x, rows.size, *rows.lines]
    codes = (pd.factorize(column + 0.0, use_na_sentinel=False)[0] for column in measured)
    kind, first = combine_codes([group, *codes], group.size)
    lost = np.flatnonzero(rows.link[first[kind]] >= 0)
    if not lost.size:
        return kind, first
    from scipy.spatial import KDTree

    # One file may hold a column with fewer digits, so a survey row takes a kind that is very near.
    kinds = first[(rows.link[first] < 0) & np.isin(group[first], group[lost])]
    with np.errstate(all="ignore"):
        amounts = np.log([rows.size, *rows.lines])
    points = np.nan_to_num(np.column_stack([group, *rows.x, *amounts]), posinf=0, neginf=0)
    nearest = KDTree(points[kinds]).query(points[lost], p=np.inf, distance_upper_bound=_NEAR)[1]
    found = nearest < kinds.size
    kind[lost[found]] = kind[kinds[nearest[found]]]
    return kind, first
