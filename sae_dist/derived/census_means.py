"""Means of census columns by area or cluster, as further columns of the survey and the census.

The mean of `age` by `district` is called age_by_district, and the share of a factor's level
roof_tin_by_district.
"""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sae_dist import errors
from sae_dist.census.manifest import ColumnInfo
from sae_dist.census.store import Census, manifest_of
from sae_dist.cluster import Cluster
from sae_dist.derived.groups import Groups, JoinKey, join_to_census, refuse_clashes, stored_names
from sae_dist.derived.names import averaged_column, model_columns
from sae_dist.derived.sums import Averaged
from sae_dist.errors import InputError, Notes, Notice, listing, plural
from sae_dist.inputs.tables import TableFile
from sae_dist.inputs.values.columns import MISSING_WORDS, NUMBER, natural_key, require_columns
from sae_dist.job import Job
from sae_dist.support.arrays import Array

_SOURCE = "`census_means`"
# A wild value lies this many times as far out as the farthest of nine groups in ten.
_WILD, _FEWEST_GROUPS = 10, 8


@dataclass(frozen=True)
class _Entry:
    by: str
    column: str
    as_factor: bool

    def name(self, level: str) -> str:
        return "_".join(filter(None, [self.column, level, "by", *self.by.split(":")]))

    def may_give(self, name: str) -> bool:
        ending = self.name("").removeprefix(self.column)
        return name.startswith(f"{self.column}_") and name.endswith(ending)


def add_census_means(
    survey: TableFile,
    open_census: Callable[[], Census | None],
    job: Job,
    cluster: Cluster,
    notes: Notes,
) -> tuple[TableFile, Census | None]:
    """Both files with the means that the job names. With none, the census stays unopened."""
    listed, named = (job.census_means or {}).items(), model_columns(job)
    entries = [_Entry(by, *averaged_column(text)) for by, texts in listed for text in texts]
    wanted = sorted(name for name in named if any(entry.may_give(name) for entry in entries))
    for name in sorted(named - {*wanted, *survey.table.column_names}):
        if "_by_" in name:
            raise _not_given(name, [entry.name("") for entry in entries])
    if not wanted:
        notes.warn(
            "The job names no column of `census_means`, so it changes nothing. To use them, add "
            "terms such as {term!r} to the formula.",
            term=entries[0].name(""),
        )
        return survey, None
    entries = [entry for entry in entries if any(map(entry.may_give, wanted))]
    keys = [column for entry in entries for column in entry.by.split(":")]
    require_columns(survey.table.column_names, keys, f"For {_SOURCE}, the survey")
    if (census := open_census()) is None:
        raise InputError(f"{_SOURCE} needs a `census`. Give one, or take {listing(wanted)} out.")

    given: list[str] = []
    for by in dict.fromkeys(entry.by for entry in entries):
        key, own = (
            JoinKey(by.split(":"), job, notes),
            [entry for entry in entries if entry.by == by],
        )
        stored = stored_names(census, [entry.column for entry in own], job)
        require_columns(census.columns, stored, f"For {_SOURCE}, the census")
        types = manifest_of(census).columns
        averaged = {
            Averaged(name, entry.as_factor or _holds_labels(types[name])): entry
            for name, entry in zip(stored, own, strict=True)
        }
        found = key.groups(census, tuple(averaged), cluster)
        means: dict[str, Array] = {}
        for each, entry in averaged.items():
            levels = {level for sums in found.sums for level in sums.totals[each].by_level}
            names = {entry.name(level): level for level in sorted(levels, key=natural_key)}
            refuse_clashes(named & names.keys(), given, _SOURCE, "another of its entries")
            given += names
            if used := {name: level for name, level in names.items() if name in named}:
                _check_values(found, each, census, job, notes)
                means |= {name: _mean(found, each, level) for name, level in used.items()}
                if not each.is_factor:
                    _warn_of_wild_values(found, each, entry.name(""), notes)
        if means:
            survey, census = _join(survey, census, key, found, means)
    for name in wanted:
        if name not in survey.table.column_names:
            raise _not_given(name, given)
    return survey, census


def _not_given(name: str, given: list[str]) -> InputError:
    return InputError(
        f"The survey has no column {name!r}, and {_SOURCE} does not give it. "
        f"{errors.suggest(name, given)} A number gives COLUMN_by_GROUP, and a factor or "
        "C(COLUMN) gives COLUMN_LEVEL_by_GROUP for each level."
    )


def _holds_labels(column: ColumnInfo) -> bool:
    """A store keeps short decimals as text, and codes with leading zeros too."""
    labels = [label.strip() for label in column.levels or ()]
    return any(
        re.match(r"0\d", label) or not (re.fullmatch(NUMBER, label) or label in MISSING_WORDS)
        for label in labels
    )


def _check_values(found: Groups, each: Averaged, census: Census, job: Job, notes: Notes) -> None:
    totals = [sums.totals[each] for sums in found.sums]
    if rows := sum(sums.faulty_counts for sums in found.sums):
        raise InputError(
            f"The census's {job.census_count!r} must be a count, and is not in "
            f"{plural(rows, 'row')}. Correct those rows."
        )
    if rows := sum(own.faulty for own in totals):
        raise InputError(
            f"{_SOURCE} takes the census's {each.column!r} as numbers, but it is text or infinite "
            f"in {plural(rows, 'row')}. Correct those rows, or list it as C({each.column})."
        )
    missing, areas = np.concatenate([own.missing for own in totals]), manifest_of(census).areas
    by_area: Counter[str] = Counter()
    for piece in np.flatnonzero(missing):
        by_area[":".join(areas[found.piece_area[piece]]) or "(no area)"] += int(missing[piece])
    if not by_area:
        return
    problem = Notice(
        "`census_means` needs {name!r}, which is missing in {rows}, by area {areas}.",
        name=each.column,
        rows=plural(by_area.total(), "census row"),
        areas=errors.counted_listing(by_area, 5),
    )
    if job.missing != "drop":
        raise InputError(f'{problem} Fill them in, or set missing = "drop" to average the rest.')
    notes.warn("{problem} Its means are those of the other rows.", problem=problem)


def _warn_of_wild_values(found: Groups, each: Averaged, name: str, notes: Notes) -> None:
    """A wild value that is averaged looks like a true difference between the groups."""
    totals, mean = [sums.totals[each] for sums in found.sums], _mean(found, each, "")
    if np.count_nonzero(np.isfinite(mean)) < _FEWEST_GROUPS:
        return
    low, middle, high = np.nanquantile(mean, [0.25, 0.5, 0.75])
    reach = np.zeros(mean.size)
    ends = np.hstack([own.ends for own in totals if own.ends is not None])
    np.fmax.at(reach, found.of_piece, np.abs(ends - middle).max(axis=0))
    units = found.total(own.units for own in totals)
    wild = (reach > _WILD * np.quantile(reach, 0.9, method="lower")) & (high > low)
    wild &= reach > (high - low) * np.maximum(units, 1)
    if domains := [":".join(found.labels[group]) for group in np.flatnonzero(wild)]:
        notes.warn(
            "A census value of {column!r} lies so far from the others that it alone decides "
            "{name!r} in {domains}, and so moves every estimate there. Check it for errors or a "
            "code that means missing. If it is true, average a capped or logged column instead.",
            column=each.column,
            name=name,
            domains=errors.domain_list(domains, most=8),
        )


def _mean(found: Groups, each: Averaged, level: str) -> Array:
    """NaN for a group that has no value."""
    totals = [sums.totals[each] for sums in found.sums]
    total = found.total(own.by_level.get(level, np.zeros(own.units.size)) for own in totals)
    units = found.total(own.units for own in totals)
    return np.divide(total, units, out=np.full(units.size, np.nan), where=units > 0)


def _join(
    survey: TableFile, census: Census, key: JoinKey, found: Groups, means: dict[str, Array]
) -> tuple[TableFile, Census]:
    refuse_clashes(means, survey.table.column_names, _SOURCE, "the survey")
    refuse_clashes(means, census.columns, _SOURCE, "the census")

    def table(nobody: float) -> pa.Table:
        empty = found.total(sums.units for sums in found.sums) == 0
        columns = {name: np.where(empty, nobody, mean) for name, mean in means.items()}
        return pa.table({name: pa.array(v, from_pandas=True) for name, v in columns.items()})

    values = TableFile(table(np.nan), frozenset())
    survey = key.join_to_survey(survey, found.labels, values, Notice("The census"))
    places = np.where(list(map(all, found.labels)), np.arange(len(found.labels)), -1)
    # Cells that count nobody have no mean, yet must not be reported as incomplete.
    return survey, join_to_census(census, found, table(0.0), places)
