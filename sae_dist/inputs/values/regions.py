"""Make the files of one table agree, as regional files seldom do, on how they spell their codes."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from sae_dist.errors import Notes, Notice, listing
from sae_dist.inputs.formats.headers import respell_names, respellings, shared_names
from sae_dist.inputs.formats.reading import Reading
from sae_dist.inputs.values.columns import canonical, distinct_values, respell, with_column
from sae_dist.inputs.values.kinds import Caution, Kind, Typed, from_typed
from sae_dist.inputs.values.label_meanings import meaning, missing_among, says_missing
from sae_dist.inputs.values.missing_codes import blank, declared_missing
from sae_dist.inputs.values.value_labels import distinct_labels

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
    cautions: dict[str, dict[str, str]] = field(default_factory=dict)
    ambiguous: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, reading: Reading | None) -> "Region":
        if reading is None:
            return cls("The census")
        keys = {key.casefold() for key in reading.file.folder_keys}
        return cls(
            reading.file.name,
            value_labels=reading.value_labels,
            folder_keys=keys,
            ambiguous=reading.ambiguous,
        )

    def add(self, chunk: Mapping[str, Typed], *, alone: bool) -> None:
        self.columns = list(chunk)
        for name, column in chunk.items():
            if column.cautions:
                self.cautions[name] = self.cautions.get(name, {}) | column.cautions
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
    cautions: dict[str, dict[str, str]] = field(default_factory=dict)  # by column and `Caution`
    ambiguous: dict[str, str] = field(default_factory=dict)  # the first file's doubt of its marks
    notes: Notes = field(default_factory=lambda: Notes(shown=False))

    @property
    def changed(self) -> set[str]:
        return self.by_label | self.spellings.keys()

    def apply(self, table: pa.Table, reading: Reading | None) -> pa.Table:
        for own, name in respellings(table.column_names, self.names).items():
            if name in self.changed:
                column = table[own]
                column = column if column.type == pa.string() else from_typed(column).values
                texts = distinct_values(column, len(column)) or []
                labels = reading.value_labels.get(own, {}) if reading else {}
                spelt = distinct_labels(labels if name in self.by_label else {}, texts)
                usual = self.spellings.get(name, {})
                spelt = {value: usual.get(canonical(text), text) for value, text in spelt.items()}
                table = with_column(table, own, respell(column, spelt))
        if not (reading and self.changed):
            return table
        # Where the files' codes differ, a missing value is named as the table ends up having it.
        missing = declared_missing(table.column_names, reading.request, reading.file.name)
        return blank(table, missing, by_value=False)


def agree(regions: Sequence[Region]) -> Agreement:
    names = shared_names([(region.name, region.columns) for region in regions])
    agreement, own = Agreement(names), [region.own(names) for region in regions]
    for name in names:
        files = [(region, called[name]) for region, called in zip(regions, own, strict=True)]
        for region, called in files:
            if found := region.cautions.get(called):
                agreement.cautions[name] = agreement.cautions.get(name, {}) | found
            if called in region.ambiguous:
                agreement.ambiguous.setdefault(name, region.ambiguous[called])
        if any(called in region.value_labels for region, called in files):
            _merge_labels(name, files, agreement)
        is_settled = name in agreement.changed or name.casefold() in regions[0].folder_keys
        if len(files) > 1 and not is_settled:
            _unify_spellings(name, files, agreement)
    return agreement


def _merge_labels(name: str, files: list[tuple[Region, str]], agreement: Agreement) -> None:
    labels, clashes = dict[str, str](), set[str]()
    for region, own in files:
        for code, text in region.value_labels.get(own, {}).items():
            if not _mean_the_same(code, labels.setdefault(code, text), text):
                clashes.add(code)
    bare = [(r, own) for r, own in files if own not in r.value_labels and r.kinds[own]]
    words = {canonical(text) for region, own in bare for text in region.texts.get(own) or ()}
    spelt_out = bool(words & set(map(canonical, labels.values())))
    is_factor = not any(own in region.partly_labelled for region, own in files)
    if spelt_out or (clashes and is_factor):
        agreement.by_label.add(name)
    else:
        lists = [region.value_labels.get(own, {}) for region, own in files]
        moved = _renumbered(lists) if is_factor else {}
        gone = clashes | moved.keys()
        agreement.value_labels[name] = {c: text for c, text in labels.items() if c not in gone}
        if moved:
            agreement.spellings[name] = {canonical(old): new for old, new in moved.items()}
            agreement.notes.warn(
                "The files number the labels of {name!r} differently, so each label is given one "
                "code: {changes}. If they are different things, label them differently.",
                name=name,
                changes=listing(f"{labels[old]}: {old} to {new}" for old, new in moved.items()),
            )
    if dispute := _dispute(files):
        agreement.cautions[name] = agreement.cautions.get(name, {}) | {Caution.DISPUTED: dispute}
    if clashes:
        agreement.notes.warn(
            "The files label the codes {codes} of {name!r} differently, so that column is read by "
            "its {kept}. Check that this is right, or give all files the same codes and labels.",
            codes=listing(sorted(clashes)),
            name=name,
            kept=Notice("labels") if name in agreement.by_label else Notice("codes"),
        )


def _renumbered(lists: list[dict[str, str]]) -> dict[str, str]:
    """The code to take for each one that numbers the same short list of categories otherwise.

    Places that share a name are no such list: their files share no code, or each has names of its
    own, or the codes are long.
    """
    fullest, moved = max(lists, key=len), dict[str, str]()
    code_of = {meaning(code, text): code for code, text in fullest.items()}
    for labels in lists:
        senses = {code: meaning(code, text) for code, text in labels.items()}
        answers = labels.keys() - missing_among(labels)
        if len(set(senses.values())) < len(senses):  # this file tells them apart
            return {}
        own = {c: code_of[s] for c, s in senses.items() if s in code_of and c not in fullest}
        others = answers - fullest.keys()
        is_short = all(len(code) == len(own.get(code, "")) == 1 for code in others)
        if is_short and answers & fullest.keys():
            moved |= own
    return moved


def _mean_the_same(code: str, one: str, other: str) -> bool:
    if canonical(one) == canonical(other) or meaning(code, one) == meaning(code, other):
        return True
    return says_missing(code, one) and says_missing(code, other)


def _dispute(files: list[tuple[Region, str]]) -> str | None:
    """The first code that has two labels, or label that has two codes, in two files."""
    by_code, by_meaning = dict[str, tuple[str, str]](), dict[str, tuple[set[str], str]]()
    for region, own in files:
        labels, codes = region.value_labels.get(own, {}), defaultdict(set)
        for code, text in labels.items():
            earlier, file = by_code.setdefault(code, (text, region.name))
            if not _mean_the_same(code, earlier, text):
                return f"{code} is {earlier!r} in {file} and {text!r} in {region.name}"
            if not says_missing(code, text):
                codes[meaning(code, text)].add(code)
        for sense, ours in codes.items():
            theirs, file = by_meaning.setdefault(sense, (ours, region.name))
            if not ours & theirs:
                code = min(ours)
                return f"{labels[code]!r} is {min(theirs)} in {file} and {code} in {region.name}"
    return None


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
        agreement.notes.warn(
            "The files do not spell {name!r} alike. Labels such as {odd!r} and {usual!r} are taken "
            "as the same.",
            name=name,
            odd=min(others),
            usual=usual[canonical(min(others))],
        )
