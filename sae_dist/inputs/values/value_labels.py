"""Match labelled codes, such as Stata's and SPSS's, with another file's codes or labels."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sae_dist.errors import Notes, Notice, listing
from sae_dist.inputs.values.columns import factorise, match_labels, respell, with_column
from sae_dist.inputs.values.label_meanings import meaning
from sae_dist.support.arrays import Array


def distinct_labels(labels: Mapping[str, str], values: Iterable[str] = ()) -> dict[str, str]:
    """A text for each code: its label, with the code added where labels repeat, or else itself."""
    texts = {value: value for value in values} | dict(labels)
    counts = Counter(texts.values())
    return {
        code: f"{text} ({code})" if counts[text] > 1 and code in labels else text
        for code, text in texts.items()
    }


@dataclass(frozen=True)
class Side:
    """A column of one file."""

    values: list[str]  # the distinct ones, as stored
    labels: Mapping[str, str]
    shows_labels: bool = True  # or else its codes

    @property
    def texts(self) -> list[str]:
        texts = distinct_labels(self.labels, self.values)
        return [texts[value] for value in self.values]

    @property
    def shown(self) -> list[str]:
        return self.texts if self.shows_labels else self.values

    @property
    def spellings(self) -> dict[str, str]:
        return dict(zip(self.values, self.shown, strict=True))

    @property
    def is_fully_labelled(self) -> bool:
        return bool(self.labels) and set(self.values) <= self.labels.keys()


def show_labels(table: pa.Table, value_labels: Mapping[str, Mapping[str, str]]) -> pa.Table:
    """Labels in place of codes, in the columns whose every value has one."""
    for name, labels in value_labels.items():
        if (side := Side(factorise(table[name])[1], labels)).is_fully_labelled:
            table = with_column(table, name, respell(table[name], side.spellings))
    return table


def _match_texts(ours: Side, theirs: Side) -> Array:
    """Between two sets of value labels, case, accents and punctuation do not matter either."""
    places = match_labels(ours.texts, theirs.texts)
    if ours.labels and theirs.labels and (places < 0).any():
        own, other = (list(map(meaning, side.values, side.texts)) for side in (ours, theirs))
        ours_have, theirs_have = Counter(own), Counter(other)
        place_of = {text: place for place, text in enumerate(other)}
        for i in np.flatnonzero(places < 0):
            if ours_have[own[i]] == theirs_have[own[i]] == 1:
                places[i] = place_of[own[i]]
    return places


def translate(ours: Side, theirs: Side, name: str, notes: Notes) -> dict[str, str]:
    """Each of our values as they show it, or as we do if they lack it.

    Labels say what a code means, so they match first: two files may number them differently.
    """
    by_text = _match_texts(ours, theirs)
    by_code = match_labels(ours.values, theirs.values)
    found = by_text >= 0
    if ours.labels and theirs.labels:
        same_coding = (by_text[found] == by_code[found]).all()
        rest = ~found & (by_code >= 0) & same_coding
        places = by_code * rest + by_text * ~rest
        pairs, texts = zip(ours.texts, places.tolist(), rest, strict=True), theirs.texts
        warn_of_rewording(name, [f"{own} = {texts[p]}" for own, p, odd in pairs if odd], notes)
    else:
        places = by_text if found.sum() >= (by_code >= 0).sum() else by_code
        if (found & (by_code >= 0) & (by_text != by_code)).any():
            notes.warn(
                "{name!r} has labels that are themselves numbers, so one file's values could be "
                "codes or labels. They are taken as {taken}.",
                name=name,
                taken=Notice("labels") if places is by_text else Notice("codes"),
            )
    shown, taken = theirs.shown, set(theirs.shown)
    spelt = {}
    for value, own, place in zip(ours.values, ours.shown, places.tolist(), strict=True):
        # What has no partner must not fall in with one by its spelling.
        spelt[value] = shown[place] if place >= 0 else f"{own} ({value})" if own in taken else own
    return spelt


def warn_of_rewording(name: str, pairs: list[str], notes: Notes) -> None:
    if pairs:
        notes.warn(
            "{name!r} has codes that the two files label differently, and they are matched by "
            "code: {pairs}. Check that they mean the same.",
            name=name,
            pairs=listing(pairs),
        )
