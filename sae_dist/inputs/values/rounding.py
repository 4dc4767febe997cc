"""Say where a float has rounded codes, so that several places may share one."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from sae_dist.errors import Notice
from sae_dist.inputs.values.columns import column_of
from sae_dist.inputs.values.kinds import EXACT_BELOW, Caution

_SURE_BITS = 20  # sound codes look rounded by chance once in 2**20 tables


def rounding_warning(
    table: str, name: str, cautions: Mapping[str, str], labels: Iterable[str]
) -> Notice | None:
    if held := cautions.get(Caution.ROUNDED):
        finding = Notice("is held as {held}", held=held)
    elif _were_single(labels):
        finding = Notice(
            "has only codes that a 4-byte float can hold, so it was probably once held as one, "
            "which rounds whole numbers above {exact:,}",
            exact=EXACT_BELOW[4],
        )
    else:
        return None
    return Notice(
        "{column} {finding}. Different codes may have been rounded into one. Make the column again "
        "from its source, as text or whole numbers (in Stata, str or long).",
        column=column_of(table, name),
        finding=finding,
    )


def _were_single(labels: Iterable[str]) -> bool:
    """Saving rounded codes in a wider type, or as text, hides the float but undoes nothing."""
    codes = np.array([int(text) for text in labels if re.fullmatch(r"\d{8,15}", text)], np.int64)
    codes = np.unique(codes[codes > EXACT_BELOW[4]])
    singles = codes.astype(np.float32)
    if codes.size < 2 or (singles.astype(np.int64) != codes).any():
        return False
    bits = np.log2(np.spacing(singles[1:]))
    # Codes that go up in tens, or in twos, are multiples of powers of 2 with no rounding.
    zeros = sum(np.diff(codes) % 10**power == 0 for power in range(1, 15))
    return bool(np.maximum(bits - np.maximum(zeros, 1), 0).sum() >= _SURE_BITS)
