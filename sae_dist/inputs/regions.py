"""Make the files of one table agree, as regional files seldom do, on how they spell their codes."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from sae_dist.errors import listing
from sae_dist.inputs.columns import canonical, distinct_values, respell
from sae_dist.inputs.headers import respell_names, shared_names
from sae_dist.inputs.kinds import Kind, Typed
from sae_dist.inputs.reading import Reading
from sae_dist.inputs.value_labels import distinct_labels

_MOST_LABELS = 50_000


@dataclass
class Region:
    """What is known of one file. It holds no rows."""

    name: str
    columns: list[str] = field(default_factory=list)
    kinds: dict[str, set[Kind]] = field(default_factory=lambda: defaultdict(set))
    texts: dict[str, set[str] | None] = field(default_factory=dict)  # None: too many
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    partly_labelled: set[str] = field(default_factory=set)
    folder_keys: set[str] = field(default_factory=set)  # one writer spelt these for all files

    @classmethod
    def of(cls, reading: Reading | None) -> "Region":
        if reading is None:
            return cls("The census")
        keys = {key.casefold() for key in reading.file.folder_keys}
        return cls(reading.file.name, value_labels=reading.value_labels, folder_keys=keys)

    def add(self, chunk: Mapping[str, Typed], *, alone: bool) -> None:
        self.columns = list(chunk)
        for name, column in {} if alone else chunk.items():
            if column.kind != Kind.EMPTY:
                self.kinds[name].add(column.kind)
            known = self.texts.get(name, set())
            if column.kind == Kind.TEXT and known is not None:
                found = distinct_values(column.values, _MOST_LABELS)
                fits = found is not None and len(known := known | set(found)) <= _MOST_LABELS
                self.texts[name] = known if fits else None
            if name in self.value_labels and name not in self.partly_labelled:
                found = distinct_values(column.values, _MOST_LABELS)
                if found is None or not set(found) <= self.value_labels[name].keys():
                    self.partly_labelled.add(name)

    def own(self, names: Sequence[str]) -> dict[str, str]:
        """What this file calls each of the table's columns."""
        return dict(zip(respell_names(self.columns, names), self.columns, strict=True))


@dataclass
class Agreement:
    """How every file must be read to agree with the others. Columns go by the first's names."""

    names: list[str] = field(default_factory=list)
    by_label: set[str] = field(default_factory=set)  # codes give way to their labels
    spellings: dict[str, dict[str, str]] = field(default_factory=dict)  # by canonical label
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def changed(self) -> set[str]:
        return self.by_label | self.spellings.keys()

    def apply(self, table: pa.Table, reading: Reading | None) -> pa.Table:
        if not self.names:
            return table
        columns = {}
        for own, name in zip(
            table.column_names, respell_names(table.column_names, self.names), strict=True
        ):
            column = table[own]
            if name in self.changed:
                texts = distinct_values(column, len(column)) or []
                labels = reading.value_labels.get(own, {}) if reading else {}
                spelt = distinct_labels(labels if name in self.by_label else {}, texts)
                usual = self.spellings.get(name, {})
                column = respell(column, {v: usual.get(canonical(t), t) for v, t in spelt.items()})
            columns[own] = column.cast(pa.string()) if name in self.changed else column
        return pa.table(columns)


def agree(regions: Sequence[Region]) -> Agreement:
    names = shared_names([(region.name, region.columns) for region in regions])
    agreement, own = Agreement(names), [region.own(names) for region in regions]
    for name in names:
        files = [(region, called[name]) for region, called in zip(regions, own, strict=True)]
        if any(called in region.value_labels for region, called in files):
            _merge_labels(name, files, agreement)
        if len(files) > 1 and not (
            name in agreement.by_label or name.casefold() in regions[0].folder_keys
        ):
            _unify_spellings(name, files, agreement)
    return agreement


def _merge_labels(name: str, files: list[tuple[Region, str]], agreement: Agreement) -> None:
    labels, clashes = dict[str, str](), set[str]()
    for region, own in files:
        for code, text in region.value_labels.get(own, {}).items():
            if canonical(labels.setdefault(code, text)) != canonical(text):
                clashes.add(code)
    bare = [(r, own) for r, own in files if own not in r.value_labels and r.kinds[own]]
    words = {canonical(text) for region, own in bare for text in region.texts.get(own) or ()}
    spelt_out = bool(words & set(map(canonical, labels.values())))
    is_factor = not any(own in region.partly_labelled for region, own in files)
    if spelt_out or (clashes and is_factor):
        agreement.by_label.add(name)
    else:
        agreement.value_labels[name] = {c: t for c, t in labels.items() if c not in clashes}
    if clashes:
        agreement.warnings.append(
            f"The files label the codes {listing(sorted(clashes))} of {name!r} differently, so "
            f"that column is read by its {'labels' if name in agreement.by_label else 'codes'}. "
            "Check that this is right, or give all files the same codes and labels."
        )


def _unify_spellings(name: str, files: list[tuple[Region, str]], agreement: Agreement) -> None:
    """7 in one file is 007 in another. 1.1 and 1.10, or 07 and 007, may be two places."""
    usual, others, has_numbers = dict[str, str](), set[str](), False
    for region, own in files:
        if Kind.TEXT not in region.kinds[own]:
            has_numbers |= bool(region.kinds[own])
            continue
        texts = region.texts[own]
        if texts is None or len(region.kinds[own]) > 1:
            return
        forms = {canonical(text): text for text in texts}
        if len(forms) < len(texts):  # this file tells them apart
            return
        for form, text in forms.items():
            if not re.fullmatch(r"-?\d+\.\d+", form) and usual.setdefault(form, text) != text:
                if form.isdigit() and usual[form].strip() != text.strip():
                    return
                others.add(text)
    others |= {form for form, text in usual.items() if has_numbers and form != text}
    if others:
        agreement.spellings[name] = usual
        example = min(others)
        agreement.warnings.append(
            f"The files do not spell {name!r} alike. Labels such as {example!r} and "
            f"{usual[canonical(example)]!r} are taken as the same."
        )
