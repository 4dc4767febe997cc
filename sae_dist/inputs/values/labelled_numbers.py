"""Judge by their labels the codes of a column that a job takes as numbers."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pyarrow as pa

from sae_dist.errors import InputError, Notes, listing
from sae_dist.inputs.values import label_meanings
from sae_dist.inputs.values.columns import NUMBER, factorise, is_text, numbers
from sae_dist.inputs.values.label_meanings import meaning, missing_among, number_in, says_top
from sae_dist.inputs.values.missing_codes import CodeCounts
from sae_dist.inputs.values.value_labels import Side, warn_of_rewording


def count_codes(column: pa.ChunkedArray, codes: Collection[str]) -> CodeCounts:
    values = numbers(column)[0]
    by_value = {float(code): code for code in codes if _is_number(code)}
    is_code = np.isin(values, list(by_value))
    found = zip(*np.unique(values[is_code], return_counts=True), strict=True)
    rows = Counter({by_value[float(value)]: int(count) for value, count in found})
    if is_text(column) and len(by_value) < len(codes):
        places, texts = factorise(column)
        counts = np.bincount(places + 1, minlength=len(texts) + 1)[1:].tolist()
        rows |= Counter({t: n for t, n in zip(texts, counts, strict=True) if t in codes})
    others = values[~is_code & np.isfinite(values)].astype(float)
    return CodeCounts(dict(rows), others.min(initial=np.inf), others.max(initial=-np.inf))


def borrowed_labels(own: Mapping[str, str], other: Mapping[str, str]) -> dict[str, str]:
    """The other file's labels for missing values, unless this file has other codes for them."""
    ours, theirs = missing_among(own), missing_among(other)
    if ours and not ours & theirs:
        return {}
    return {code: other[code] for code in theirs if code not in own}


def no_amounts(counts: CodeCounts, labels: Mapping[str, str]) -> list[str]:
    """The codes that are labelled as missing, or that stand apart from the column's values."""
    missing = counts.rows.keys() & missing_among(labels)
    rest = {code: float(code) for code in counts.rows.keys() - missing if _is_number(code)}
    low, high, has_amounts = counts.low, counts.high, counts.low <= counts.high
    if not has_amounts:  # all are categories, of which only 9, 98, -1 and the like are suspect
        usual = [value for code, value in rest.items() if not _is_reserved(code)]
        low, high = min(usual, default=0), max(usual, default=0)

    def stands_apart(code: str, value: float) -> bool:
        if low >= high or value == 0 or number_in(code, labels[code]) == value:
            return False
        if value < 0 <= low:
            return value < -1 or low > 0 or high >= 10
        gap = max(value - high, low - value)
        return gap > (2 if _is_reserved(code) and value > 0 else 2 * (high - low))

    while near := [code for code, value in rest.items() if not stands_apart(code, value)]:
        taken = [rest.pop(code) for code in near]
        low, high = min(low, *taken), max(high, *taken)
    return [code for code in labels if code in missing or code in rest]


def category_codes(counts: CodeCounts, labels: Mapping[str, str]) -> list[str]:
    """The codes whose labels name neither a missing value nor their own amount."""
    codes = filter(_is_number, counts.rows.keys() - missing_among(labels))
    return [code for code in codes if number_in(code, labels[code]) != float(code)]


def are_categories(counts: CodeCounts, labels: Mapping[str, str]) -> bool:
    return counts.low > counts.high and len(category_codes(counts, labels)) > 1


def misnumbered(counts: CodeCounts, labels: Mapping[str, str]) -> list[str]:
    """The codes whose labels are other numbers, as Stata's encode makes of numbers in text."""
    used = {code: labels[code] for code in counts.rows if _is_number(code)}
    named = {code: number_in(code, text) for code, text in used.items()}
    if counts.low <= counts.high:  # among amounts, as 7 for "10 or more"
        suspects = [c for c, text in used.items() if says_top(text) and not _is_over(c, text)]
    else:
        plain = [code for code, text in used.items() if _is_number(text.strip())]
        suspects = plain if 2 * len(plain) > len(used) else []
    return [code for code in suspects if named[code] not in (None, float(code))]


def top_code(counts: CodeCounts, labels: Mapping[str, str]) -> str | None:
    """The code that stands for its own amount and all above it."""
    top = highest(counts, labels)
    for code in filter(_is_number, counts.rows):
        text = labels[code]
        is_amount = number_in(code, text) in (top, None) or _is_over(code, text)
        if float(code) == top and says_top(text) and is_amount:
            return code if counts.low <= counts.high or re.search(r"\d", text) else None
    return None


def highest(counts: CodeCounts, labels: Mapping[str, str]) -> float:
    amounts = filter(_is_number, counts.rows.keys() - set(no_amounts(counts, labels)))
    return max([counts.high, *map(float, amounts)])


def recode(
    ours: Side, theirs: Side, name: str, files: tuple[str, str], notes: Notes
) -> dict[str, str]:
    """Their code for each of ours that they have under another, judging by both files' labels."""
    is_whole = ours.is_fully_labelled and theirs.is_fully_labelled
    own, other = (
        {
            code: meaning(code, text)
            for code, text in side.labels.items()
            if is_whole or not (label_meanings.says_missing(code, text) or says_top(text))
        }
        for side in (ours, theirs)
    )
    times = Counter(other.values())
    code_of = {text: code for code, text in other.items() if times[text] == 1}
    unlike = [code for code in ours.values if own.get(code) != other.get(code)]
    moved = {code: code_of[own[code]] for code in unlike if own.get(code) in code_of}
    missing = missing_among(ours.labels) & missing_among(theirs.labels)
    staying = [code for code in unlike if code in other and code not in {*moved, *missing}]

    def pairs(codes: Iterable[str]) -> list[str]:
        return [f"{ours.labels.get(code, code)} = {theirs.labels[code]}" for code in codes]

    is_taken = any(other[code] in own.values() for code in staying)
    is_reordered = moved.keys() - missing_among(ours.labels) or is_taken
    if is_reordered and staying:
        raise InputError(
            f"The job takes the codes of {name!r} as numbers, but the {files[0]} and the "
            f"{files[1]} number its labels differently, and these share a code: "
            f"{listing(pairs(staying))}. Give both files the same codes and labels."
        )
    if moved:
        notes.warn(
            "The job takes the codes of {name!r} as numbers, and the two files number its labels "
            "differently. The {files[0]}'s codes are changed to the {files[1]}'s: {changes}. "
            "Check that the job is written for the {files[1]}'s codes.",
            name=name,
            files=files,
            changes=listing(f"{ours.labels[old]}: {old} to {new}" for old, new in moved.items()),
        )

    def is_one_amount(code: str) -> bool:
        named = {number_in(code, side.labels[code]) for side in (ours, theirs)}
        return _is_number(code) and (named == {float(code)} or (code == "0" and not is_whole))

    reworded = (code for code in staying if code in own and not is_one_amount(code))
    warn_of_rewording(name, pairs(reworded), notes)
    return moved


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(NUMBER, text))


def _is_reserved(code: str) -> bool:
    return bool(re.fullmatch(r"-\d+|[89]|9+[5-9]|77+|88+", code))


def _is_over(code: str, label: str) -> bool:
    """As 6 is for "more than 5"."""
    return number_in(code, label) == float(code) - 1
