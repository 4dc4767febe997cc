"""Find the name that a misspelt one probably means, among very many."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from sae_dist.support.arrays import Array

_SEARCHED = 200  # names that get the slow search; case, accents and punctuation are tried for all
_SHORTLIST, _LEAST_SIMILARITY = 20, 0.75
_LETTER_BINS = 32


def near_spellings(names: Sequence[str], known: Sequence[str]) -> dict[str, str]:
    """For those of `names` that have one, the nearest of `known`. Ties go to the first.

    Names with other numbers in them are never near: district 12 is no slip for district 13.
    """
    spelt: dict[str, str] = {}
    for name in known if names else ():
        spelt.setdefault(_fold(name), name)
    near = {name: spelt[plain] for name in names if (plain := _fold(name)) and plain in spelt}
    sought = defaultdict(list)
    for name in [name for name in names if name not in near][:_SEARCHED]:
        sought[_numbers(_fold(name))].append(name)
    rivals = defaultdict(list)
    for plain in spelt if sought else ():
        rivals[_numbers(plain)].append(plain)
    for numbers in sought.keys() & rivals.keys():
        candidates = rivals[numbers]
        letters = _letter_counts(candidates)
        for name in sought[numbers]:
            plain = _fold(name)
            distance = np.abs(letters - _letter_counts([plain])).sum(axis=0, dtype=np.int16)
            shortlist = [candidates[i] for i in np.argsort(distance, kind="stable")[:_SHORTLIST]]
            scores = [difflib.SequenceMatcher(None, plain, each).ratio() for each in shortlist]
            if plain and max(scores) >= _LEAST_SIMILARITY:
                near[name] = spelt[shortlist[int(np.argmax(scores))]]
    return {name: near[name] for name in names if name in near}


def _fold(name: str) -> str:
    """Letters and numbers alone, with no case, accents or leading zeros."""
    letters = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name).casefold())
    return re.sub(r"0*(\d+)|[\W_]+", lambda m: f"{m[1]} " if m[1] else "", letters)


def _numbers(plain: str) -> tuple[str, ...]:
    return tuple(re.findall(r"\d+", plain))


def _letter_counts(names: Sequence[str]) -> Array:
    """(bins, names). Names that are spelt alike have nearly the same counts."""
    letters = np.frombuffer("".join(names).encode("utf-32-le"), np.uint32) % _LETTER_BINS
    owner = np.repeat(np.arange(len(names)), list(map(len, names)))
    counts = np.bincount(letters * len(names) + owner, minlength=_LETTER_BINS * len(names))
    return counts.clip(max=127).astype(np.int8).reshape(_LETTER_BINS, -1)
