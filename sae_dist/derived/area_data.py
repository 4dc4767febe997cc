"""A table with a row for each area or cluster, joined by key to the survey and the census."""

import numpy as np
import pyarrow as pa

from sae_dist.census.store import Census
from sae_dist.cluster import Cluster
from sae_dist.derived import groups, twins
from sae_dist.derived.alignment import Alignment
from sae_dist.derived.doubts import check_table
from sae_dist.derived.names import Uses
from sae_dist.errors import InputError, Notes, Notice, listing, plural
from sae_dist.inputs.survey import label_rows
from sae_dist.inputs.tables import TableFile, read_coded, request_of
from sae_dist.inputs.values import kinds
from sae_dist.inputs.values.columns import factorise, require_columns, warn_of_lookalikes
from sae_dist.inputs.values.value_labels import distinct_labels
from sae_dist.job import as_list, census_area_columns

_SOURCE = "`area_data`"


class AreaData:
    def __init__(
        self, uses: Uses, alignment: Alignment, census: Census | None, notes: Notes
    ) -> None:
        """`census` is given where it has a say in how the keys are spelt."""
        job = uses.job
        given = [name for entry in as_list(job.area_data_key) for name in entry.split(":")]
        key = given or as_list(job.area)
        self._key, self._notes = groups.JoinKey(key, job, notes), notes
        file = read_coded(job.area_data, "area_data", request_of(job, "area_data", key))
        file = file.renamed([*uses.names, *census_area_columns(job)])
        self.detected, available = file.detected, file.table.column_names
        # The table may call the areas as either file does.
        other = dict(zip(as_list(job.area), census_area_columns(job), strict=True))
        own = [other[n] if n not in available and other.get(n) in available else n for n in key]
        require_columns(available, own, f"{_SOURCE}, joined by {self._key.name!r},")
        check_table(file, "area_data", uses, notes, own)
        for column, name in zip(own, key, strict=True):
            file = alignment.respell(file, "area_data", column, name, census)
        labels = (uses.factors_in(file) | uses.domains) - set(own)
        file = twins.join_in_table(file, "area_data", labels, None, uses, notes)
        for name in labels & file.value_labels.keys():
            values = factorise(file.table[name])[1]
            file = file.respelt(name, distinct_labels(file.value_labels[name], values))
        self._labels = _unique_labels(file.table, own, notes)
        offered = [name for name in available if name not in {*own, *other, *other.values()}]
        used = [name for name in offered if name in uses.named]
        self._values = TableFile(file.table.select(used), file.untyped & set(used))
        if not used:
            notes.warn(
                "The job names no column of `area_data`, so it changes nothing. To use its "
                "columns, add them to the formula. It has {offered}.",
                offered=listing(offered) if offered else Notice("only its key"),
            )

    def add_to_survey(self, survey: TableFile) -> TableFile:
        if not (names := self._values.table.column_names):
            return survey
        require_columns(survey.table.column_names, self._key.columns, "The survey")
        groups.refuse_clashes(names, survey.table.column_names, _SOURCE, "the survey")
        return self._key.join_to_survey(survey, self._labels, self._values, Notice("`area_data`"))

    def add_to_census(self, census: Census, cluster: Cluster) -> Census:
        if not (names := self._values.table.column_names):
            return census
        groups.refuse_clashes(names, census.columns, _SOURCE, "the census")
        found = self._key.groups(census, (), cluster)
        gap = Notice("`area_data` lacks some of the census's {key!r}", key=self._key.name)
        places = self._key.match(found.labels, found.rows, self._labels, gap)
        if (spare := np.setdiff1d(np.arange(len(self._labels)), places)).size:
            self._notes.warn(
                "No census row has the {key!r} of {rows} of `area_data`: {labels}.",
                key=self._key.name,
                rows=plural(spare.size, "row"),
                labels=listing(sorted(":".join(self._labels[i]) for i in spare)),
            )
        typed = pa.table({name: self._typed(name) for name in names})
        return groups.join_to_census(census, found, typed, places)

    def _typed(self, name: str) -> pa.ChunkedArray:
        """The column as a store would hold it."""
        column = self._values.table[name]
        if column.null_count == len(column):
            return kinds.convert(column, pa.string())
        return kinds.from_text(column).values if name in self._values.untyped else column


def _unique_labels(table: pa.Table, key: list[str], notes: Notes) -> list[groups.Label]:
    """Each row's key."""
    place, labels = label_rows(table, key)
    name, rows = ":".join(key), np.bincount(place)
    if blank := sum(n for label, n in zip(labels, rows.tolist(), strict=True) if not all(label)):
        raise InputError(
            f"{_SOURCE} has no {name!r} in {plural(blank, 'row')}. Fill them in or remove them."
        )
    if repeated := [":".join(labels[i]) for i in np.flatnonzero(rows > 1)]:
        raise InputError(
            f"{_SOURCE} must have one row for each {name!r}, and has several for "
            f"{plural(len(repeated), 'label')}: {listing(repeated)}. Remove the duplicates, or "
            "name all of the key's columns in `area_data_key`."
        )
    for column, own in zip(key, zip(*labels, strict=True), strict=True):
        warn_of_lookalikes(Notice("The {name!r} of `area_data`", name=column), own, notes)
    return [labels[i] for i in place]
