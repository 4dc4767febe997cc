"""Warn where a job takes as numbers codes that are none, or that its files do not share."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import pyarrow as pa

from sae_dist.census.formats import PartitionFile
from sae_dist.census.manifest import ColumnInfo
from sae_dist.census.store import Census, manifest_of, partition_files
from sae_dist.cluster import Cluster, Graph
from sae_dist.derived.groups import stored_values
from sae_dist.derived.names import Uses
from sae_dist.errors import Notes, Notice, listing, plural
from sae_dist.inputs.formats.reading import ReadRequest
from sae_dist.inputs.tables import TableFile, request_of
from sae_dist.inputs.values import labelled_numbers, missing_codes
from sae_dist.inputs.values.columns import column_of, label_of, match_labels
from sae_dist.inputs.values.labelled_numbers import borrowed_labels, count_codes, no_amounts
from sae_dist.inputs.values.missing_codes import CodeCounts, code_warning, is_called_real
from sae_dist.job import Job


@dataclass(frozen=True)
class CodedNumbers:
    """A column of one file that the job takes as numbers."""

    key: str  # the job's, for the file
    name: str
    request: ReadRequest
    counts: CodeCounts
    labels: Mapping[str, str]  # with the borrowed ones
    borrowed: Mapping[str, str]  # the other file's, for missing values
    likely: Mapping[str, int]  # the rows of each value that looks like a code, labels aside

    @classmethod
    def in_table(
        cls, file: TableFile, key: str, name: str, other: Mapping[str, str], job: Job
    ) -> Self:
        """`other` has the census's labels for this column."""
        column, own = file.table[name], file.value_labels.get(name, {})
        borrowed, request = borrowed_labels(own, other), request_of(job, key, ())
        labels = own | borrowed
        likely = missing_codes.likely_codes([missing_codes.extremes(column)])
        return cls(key, name, request, count_codes(column, labels), labels, borrowed, likely)

    def check(self, uses: Uses, notes: Notes) -> None:
        name, counts, labels = self.name, self.counts, self.labels
        likely = {c: n for c, n in self.likely.items() if int(c) > 0 or name not in uses.positive}
        lender, labelled = "census" if self.key == "survey" else "survey", {}
        for code in no_amounts(counts, labels):
            form = "{label!r} in the {file}" if code in self.borrowed else "{label!r}"
            labelled[code] = counts.rows[code], Notice(form, label=labels[code], file=lender)
        if warning := code_warning(self.key, name, likely, self.request, labelled):
            notes.add(warning)
        odd = sorted(set(labelled_numbers.misnumbered(counts, labels)) - labelled.keys(), key=float)
        if odd and not is_called_real(name, self.request):
            notes.warn(
                "{column} is used by its codes, but its labels name other numbers: {labels}. If "
                "the labels are meant, make a column of them.",
                column=column_of(self.key, name),
                labels=listing((f"{code} = {labels[code]}" for code in odd), 4),
            )

    def question_term(self, values: int, notes: Notes) -> None:
        """A few codes with no label make numbers of a term that would be a factor."""
        name, bare = self.name, values - len(self.counts.rows)
        if len(labelled_numbers.category_codes(self.counts, self.labels)) >= 2 * bare > 0:
            notes.warn(
                "The {file}'s {name!r} has value labels, but is taken as numbers because it has "
                "{codes} with none. Write C({name}) if it is a factor, or I({name}) to confirm "
                "that it is numbers.",
                file=self.key,
                name=name,
                codes=plural(bare, "code"),
            )

    def compare(self, other: Self, uses: Uses, notes: Notes) -> None:
        """Warn of the other file's values that this file's labels leave no room for."""
        if labelled_numbers.are_categories(self.counts, self.labels):
            self._compare_categories(other, notes)
        if self.name in uses.uncapped:
            self._compare_top_code(other, notes)

    def _compare_categories(self, other: Self, notes: Notes) -> None:
        """Categories coded 1 and 2 in one file may be 0 and 1 in a file that has no labels."""
        low, high = other.counts.low, other.counts.high
        ends = dict.fromkeys(map(label_of, (low, high) if low <= high else ()))
        unknown = [end for end in ends if end not in {*self.labels, *other.likely}]
        if unknown and not is_called_real(self.name, other.request):
            notes.warn(
                "The job takes the codes of {name!r} as numbers, but the {files[1]} has codes with "
                "no label in either file, such as {unknown}. The {files[0]} has {known}. Give both "
                "files the same codes, or name those that mean missing in `missing_values`.",
                name=self.name,
                files=(self.key, other.key),
                unknown=listing(unknown),
                known=listing(f"{code} = {text}" for code, text in self.labels.items()),
            )

    def _compare_top_code(self, other: Self, notes: Notes) -> None:
        code = labelled_numbers.top_code(self.counts, self.labels)
        top = labelled_numbers.highest(other.counts, other.labels)
        if code and top > float(code) and label_of(top) not in other.likely:
            notes.warn(
                "The {files[0]}'s {name!r} stops at {code} ({label!r}), and the {files[1]}'s goes "
                "higher. Write minimum({name}, {code}) in its place, so that both mean the same.",
                files=(self.key, other.key),
                name=self.name,
                code=code,
                label=self.labels[code],
            )


def coded_texts(survey: TableFile, name: str, info: ColumnInfo) -> list[str]:
    """The texts in a census column that take their codes from the survey's value labels."""
    if not (info.levels and name in survey.value_labels and survey.is_factor(name)):
        return []
    places = match_labels(info.levels, list(survey.value_labels[name].values()))
    return [text for text, place in zip(info.levels, places, strict=True) if place >= 0]


def in_census(
    census: Census, names: Sequence[str], survey: TableFile, request: ReadRequest, cluster: Cluster
) -> Iterator[CodedNumbers]:
    """The census is read only for labelled columns of which its manifest says too little.

    Where that lists the values, and none needs a count, each stands for one row.
    """
    infos, labels, borrowed, counts, unread = manifest_of(census).columns, {}, {}, {}, {}
    for name in names:
        info, values = infos[name], stored_values(census, name)
        own = info.value_labels or {text: text for text in coded_texts(survey, name, info)}
        borrowed[name] = borrowed_labels(own, survey.value_labels.get(name, {}))
        labels[name] = own | borrowed[name]
        counts[name] = count_codes(pa.chunked_array([values or []], pa.string()), labels[name])
        is_labelled = bool(own) or name in survey.value_labels
        if is_labelled and (values is None or no_amounts(counts[name], labels[name])):
            unread[name] = list(labels[name])
    if unread:
        graph = Graph()
        codes, files = graph.data("codes", unread), partition_files(census, unread)
        tasks = [graph.task("count-codes", _count_partition, file, codes) for file in files]
        parts = cluster.gather(graph, tasks, "Counting the census's labelled codes")
        counts |= {name: CodeCounts.total([part[name] for part in parts]) for name in unread}
    for name in names:
        found = counts[name], labels[name], borrowed[name], infos[name].likely_codes
        yield CodedNumbers("census", name, request, *found)


def _count_partition(file: PartitionFile, codes: dict[str, list[str]]) -> dict[str, CodeCounts]:
    table = file.read()
    return {name: count_codes(table[name], own) for name, own in codes.items()}
