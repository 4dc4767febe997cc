"""Poverty lines and bottom codes: fixed, a share of the survey's median, or a column."""

import re
from dataclasses import dataclass

import numpy as np

from sae_dist.errors import InputError
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Line:
    text: str  # as the job wrote it
    value: float | None  # None: the line is the column named `text`
    share: float | None = None  # of each simulated census's median, which then replaces `value`


def share_of_median(entry: object) -> float | None:
    """0.6 for "60% median"; None for anything of another form."""
    match = re.fullmatch(r" *(\d*\.?\d+) *% *(of +)?(the +)?median *", str(entry))
    return float(match[1]) / 100 if match else None


def weighted_median(values: Array, weights: Array) -> float:
    """The first value that reaches half the weight; midway to the next if it does so exactly."""
    order = np.argsort(values, kind="stable")
    ranked, cumulated = values[order], np.cumsum(weights[order])
    half = cumulated[-1] / 2
    reaches, passes = np.searchsorted(cumulated, [half * (1 - 1e-12), half * (1 + 1e-12)])
    return float((ranked[reaches] + ranked[passes]) / 2)


def resolve_line(entry: float | str, median: float, *, follows_census: bool = False) -> Line:
    if not isinstance(entry, str):
        return Line(str(entry), float(entry))
    share = share_of_median(entry)
    if share is not None and share * median <= 0:
        raise InputError(f"The poverty line {entry!r} is {share * median:g}, and must be above 0.")
    return Line(entry, None if share is None else share * median, share if follows_census else None)
