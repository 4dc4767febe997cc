"""On the driver: the groups that a key makes of the census, and joins by that key."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from difflib import SequenceMatcher

import numpy as np
import pyarrow as pa

from sae_dist.census.joins import Join, take_rows
from sae_dist.census.manifest import ColumnInfo
from sae_dist.census.store import Census, joined, manifest_of, partition_files
from sae_dist.cluster import Cluster, Graph
from sae_dist.derived.sums import Averaged, Sums, sum_partition
from sae_dist.errors import InputError, Notes, Notice, listing, plural
from sae_dist.inputs.domains import Label
from sae_dist.inputs.survey import label_rows
from sae_dist.inputs.tables import TableFile
from sae_dist.inputs.values.columns import factorise, is_text, match_labels, require_columns, tidy
from sae_dist.inputs.values.value_labels import Side
from sae_dist.job import Job, as_list, census_area_columns
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Groups:
    """A piece is the part of a group that lies in one area and one partition."""

    within: tuple[str, ...]  # the key's columns, but for those that make the areas
    labels: list[Label]  # "" stands for a missing label
    of_piece: Array
    piece_area: Array
    sums: list[Sums]  # by partition

    def total(self, by_partition: Iterable[Array]) -> Array:
        """Values of each partition's pieces, added up by group."""
        return np.bincount(self.of_piece, np.concatenate(list(by_partition)))

    @property
    def rows(self) -> Array:
        return self.total(sums.rows for sums in self.sums)


def stored_names(census: Census, key: Sequence[str], job: Job) -> list[str]:
    """The census may have other names for the area's columns."""
    own = census_area_columns(job)
    stored = own if set(own) == set(census.area) else census.area
    renamed = dict(zip(as_list(job.area), stored, strict=True))
    return [renamed.get(name, name) for name in key]


def stored_side(census: Census, name: str) -> Side:
    """A column's values and labels. One that is absent has none."""
    if (info := manifest_of(census).columns.get(name)) is None:
        return Side([], {})
    return Side(stored_values(census, name) or [], info.value_labels or {})


def stored_values(census: Census, name: str) -> list[str] | None:
    """The labels of a column's values, unless they are too many for the manifest."""
    manifest = manifest_of(census)
    if name in census.area:
        place = census.area.index(name)
        return sorted({labels[place] for labels in manifest.areas} - {""})
    return manifest.columns[name].levels or manifest.columns[name].values


class JoinKey:
    """The columns by which values are joined to the rows of both files."""

    def __init__(self, columns: list[str], job: Job, notes: Notes) -> None:
        self.columns, self.name, self._job, self._notes = columns, ":".join(columns), job, notes

    def groups(self, census: Census, averaged: tuple[Averaged, ...], cluster: Cluster) -> Groups:
        """One pass over the census, unless its manifest says all that is asked."""
        stored, count = stored_names(census, self.columns, self._job), self._job.census_count
        within = tuple(name for name in stored if name not in census.area)
        columns = [*within, *(each.column for each in averaged), *as_list(count)]
        require_columns(census.columns, columns, "The census")
        areas, parts = manifest_of(census).areas, manifest_of(census).partitions
        if within or averaged:
            graph, asked = Graph(), (within, averaged, count)
            tasks = [
                graph.task("sum-census", sum_partition, file, part.area_rows, *asked)
                for part, file in zip(parts, partition_files(census, columns), strict=True)
            ]
            sums = cluster.gather(graph, tasks, f"Grouping the census by {self.name}")
        else:
            sizes = [np.array(part.area_rows) for part in parts]
            sums = [Sums(np.arange(n.size), [()] * n.size, n, n, {}, 0) for n in sizes]

        by_partition = [part.first_area + own.area for part, own in zip(parts, sums, strict=True)]
        piece_area = np.concatenate(by_partition)
        order = [[*census.area, *within].index(name) for name in stored]
        numbers: dict[Label, int] = {}
        of_piece = []
        further = (labels for own in sums for labels in own.labels)
        for area, labels in zip(piece_area.tolist(), further, strict=True):
            both = (*areas[area], *labels)
            of_piece.append(numbers.setdefault(tuple(both[i] for i in order), len(numbers)))
        groups = Groups(within, list(numbers), np.array(of_piece), piece_area, sums)
        if len(within) == len(self.columns):
            self._warn_of_reused_codes(groups, areas)
        return groups

    def _warn_of_reused_codes(self, groups: Groups, areas: Sequence[Sequence[str]]) -> None:
        """Clusters are often numbered from 1 in every area, and then name no one place."""
        known = np.array(list(map(all, groups.labels)))[groups.of_piece]
        known &= np.array(list(map(all, areas)))[groups.piece_area]
        pairs = np.unique(groups.of_piece[known] * len(areas) + groups.piece_area[known])
        group, area = np.divmod(pairs, len(areas))
        crossing = (np.bincount(group)[group] > 1) & (np.bincount(area)[area] > 1)
        if crossing.any():
            self._notes.warn(
                "{groups} of {key!r} cut across the census's areas, and each is taken as one. If "
                "the codes start again in every area, cross them with it: {crossed!r}.",
                groups=plural(np.unique(group[crossing]).size, "group"),
                key=self.name,
                crossed=":".join([*as_list(self._job.area), *self.columns]),
            )

    def join_to_survey(
        self, survey: TableFile, labels: Sequence[Label], values: TableFile, source: Notice
    ) -> TableFile:
        """`values` has a row for each of `labels`, which `source` gave."""
        group, found = label_rows(survey.table, self.columns)
        gap = Notice("{source} lacks some of the survey's {key!r}", source=source, key=self.name)
        places = self.match(found, np.bincount(group), labels, gap)
        table, more = survey.table, take_rows(values.table, places[group])
        for name in more.column_names:
            table = table.append_column(name, more[name])
        return replace(survey, table=table, untyped=survey.untyped | values.untyped)

    def match(self, ours: list[Label], rows: Array, theirs: Sequence[Label], gap: Notice) -> Array:
        """The place of each of our groups among theirs, or -1. `gap` says who lacks whose rows."""
        places = match_labels(ours, theirs)
        whole = np.array(list(map(all, ours)))
        places[~whole] = -1  # these are reported with the other missing values
        if lost := np.flatnonzero(whole & (places < 0)).tolist():
            places[lost] = _match_twins([ours[i] for i in lost], theirs, gap, self._notes)
        if not (lost := np.flatnonzero(whole & (places < 0)).tolist()):
            return places
        names, count = sorted(":".join(ours[i]) for i in lost), plural(rows[lost].sum(), "row")
        problem = Notice("{gap}: {names}, in {rows}.", gap=gap, names=listing(names), rows=count)
        spare = (theirs[i] for i in np.setdiff1d(np.arange(len(theirs)), places).tolist())
        if unused := sorted(":".join(label) for label in spare if all(label)):
            unused.sort(key=lambda label: -SequenceMatcher(None, label, names[0]).quick_ratio())
            hint = Notice("Its own unmatched labels are {own}.", own=listing(unused))
            problem = Notice("{problem} {hint}", problem=problem, hint=hint)
        if self._job.missing != "drop" or (places < 0).all():
            raise InputError(
                f'{problem} Give both the same codes or names, or set missing = "drop" to leave '
                "those rows out."
            )
        self._notes.warn("{problem} Their values count as missing.", problem=problem)
        return places


def _match_twins(ours: list[Label], theirs: Sequence[Label], gap: Notice, notes: Notes) -> Array:
    """A padded label takes the values of its twin, though the two stay apart."""
    neat = [tuple(map(tidy, label)) for label in ours]
    distinct = list(dict.fromkeys(neat))
    place_of = dict(zip(distinct, match_labels(distinct, theirs).tolist(), strict=True))
    places = np.array([place_of[label] for label in neat])
    if twins := sorted(":".join(ours[i]) for i in np.flatnonzero(places >= 0).tolist()):
        notes.warn(
            "{gap} as they are spelt: {twins}. They are matched with the labels that differ from "
            "them only in spaces or in how accents are stored.",
            gap=gap,
            twins=listing(twins),
        )
    return places


def join_to_census(census: Census, groups: Groups, table: pa.Table, places: Array) -> Census:
    """`places` has each group's row in `table`, or -1."""
    ends = np.cumsum([sums.rows.size for sums in groups.sums])
    join = Join(groups.within, table, np.split(places[groups.of_piece], ends[:-1]))
    by_group, rows = take_rows(table, places), groups.rows
    columns = {
        name: ColumnInfo(
            type=str(column.type),
            missing=int(rows[column.is_null().to_numpy()].sum()),
            levels=sorted(factorise(column)[1]) if is_text(column) else None,
        )
        for name, column in zip(by_group.column_names, by_group.columns, strict=True)
    }
    return joined(census, join, columns)


def refuse_clashes(names: Iterable[str], taken: Sequence[str], source: str, file: str) -> None:
    if both := [name for name in names if name in taken]:
        raise InputError(
            f"{source} gives {listing(both)}, which {file} already has, so it is not clear which "
            "the job means. Rename or remove one of them."
        )
