"""A column as `init` sees it: its name, and its values in the first rows."""

import re
from functools import cached_property

import numpy as np
import pyarrow as pa

from sae_dist.derived.left_side import is_logarithm, words_of, yes_no_codes
from sae_dist.derived.persons import HOUSEHOLD_KEY
from sae_dist.inputs.values.columns import factorise, match_labels, numbers
from sae_dist.support.arrays import Array

# Patterns for a name in lower case with _ between its words, the likeliest first.
_AREA = (
    r"^(small_?)?(area|domain)(_?(id|code|name))?$",
    r"munic|(^|_)(mun|mpio)(_|$)|comm?un[ea]|gemeinde|(^|_)ward|parish|canton",
    r"distri|county|kreis|bezirk|depart",
    r"(^|_)prov",
    r"region|(^|_)state(_|$)|nuts",
)
_CODE = r"(^|_)(id|key|code|cod|no|nr)$|^id_|^(hh|p|h)id$|^.?num$|_num$|name$|^geo_?cod"
_DESIGN = r"(^|_)(psu|upm|e?strat(a|o|um)?|cluster|fpc\d?)(_|$)"
_SETTLEMENT = r"^(small_?)?(area|zon[ae]|milieu|sector|ambito|domain|dominio)$"
_URBAN_OR_RURAL = r"(?i)\W*((semi|peri).?)?(urb|rur)(a[nil]+[aeo]?s?)?\W*|[ur]"


class Excerpt:
    """One column of a file, or of its start."""

    def __init__(self, name: str, column: pa.ChunkedArray) -> None:
        self.name, self._column = name, column
        self.words = words_of(name)

    @cached_property
    def labelled(self) -> tuple[Array, list[str]]:
        return factorise(self._column)

    @cached_property
    def values(self) -> Array | None:
        """None unless it holds amounts. Codes with leading zeros are none."""
        values, unreadable = numbers(self._column)
        if unreadable or any(re.match(r"0\d", label) for label in self.labelled[1]):
            return None
        return values.astype(float)

    @property
    def distinct(self) -> int:
        return len(self.labelled[1])

    @property
    def has_gaps(self) -> bool:
        if self.values is None:
            return bool((self.labelled[0] < 0).any())
        return not np.isfinite(self.values).all()

    @property
    def is_code(self) -> bool:
        return bool(self.rank((_CODE, _DESIGN, HOUSEHOLD_KEY)))

    @property
    def is_logarithm(self) -> bool:
        return self.values is not None and is_logarithm(self.name, self.values)

    @property
    def is_yes_no(self) -> bool:
        return self.values is not None and yes_no_codes(self.values) is not None

    @property
    def is_urban_or_rural(self) -> bool:
        """In Spanish and Portuguese, such a flag is usually named `area`."""
        labels = self.labelled[1]
        if len(labels) <= 6 and any(re.fullmatch(_URBAN_OR_RURAL, label) for label in labels):
            return True
        # A third code is for villages, or for estates.
        is_few = len(labels) <= 3 or (len(labels) <= 6 and re.search("(?i)urb|rural", str(labels)))
        return bool(is_few and self.rank((_SETTLEMENT,)))

    @property
    def is_named_as_place(self) -> bool:
        return bool(self.rank(_AREA))

    @property
    def place_rank(self) -> int:
        """Higher for the name of a smaller kind of place, and 0 for none."""
        if self.is_urban_or_rural:
            return 0
        # So few are the kinds of a place, or else its largest parts.
        return min(self.rank(_AREA), 1) if self.distinct <= 4 else self.rank(_AREA)

    def rank(self, patterns: tuple[str, ...]) -> int:
        """Higher for an earlier pattern, and 0 for none."""
        hits = (len(patterns) - i for i, p in enumerate(patterns) if re.search(p, self.words))
        return next(hits, 0)

    def share_in(self, other: "Excerpt") -> float:
        """Of its labels."""
        found = match_labels(self.labelled[1], other.labelled[1]) >= 0
        return float(found.mean()) if found.size else 0.0


Columns = dict[str, Excerpt]
