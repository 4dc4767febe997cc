"""Indicators, methods and numbers, in words that need no training."""

import math
from dataclasses import dataclass

import numpy as np

from sae_dist.results.choice import high_is_poor
from sae_dist.results.maps.shading import is_share
from sae_dist.support.arrays import Array

_POOREST, _UNEQUAL = "poorest", "most unequal"
_EVEN = "It is 0 where everyone has the same, and rises with inequality."
# By name, or by the stem of a family: its name in a sentence, its meaning, and the first in rank.
_INDICATORS = {
    "fgt0": ("poverty rate", "The share who live below the poverty line.", _POOREST),
    "fgt1": (
        "poverty gap",
        "The average shortfall from the poverty line, as a share of it. Those above it count as 0.",
        _POOREST,
    ),
    "fgt2": ("poverty severity", "The poverty gap, with more weight on the poorest.", _POOREST),
    "fgt(": ("poverty index", "The average of a power of the shortfall from the line.", _POOREST),
    "mean": ("mean welfare", "Average income or consumption, in the survey's units.", _POOREST),
    "median": ("median welfare", "Half have less than this, in the survey's units.", _POOREST),
    "rmpg": ("median poverty gap", "How far the typical poor fall below the line.", _POOREST),
    "sen": ("Sen index", "Joins how many are poor, how poor, and how unequal.", _POOREST),
    "watts": ("Watts index", "The depth of poverty, with more weight on the poorest.", _POOREST),
    "gini": ("Gini coefficient", _EVEN, _UNEQUAL),
    "theil": ("Theil index", _EVEN, _UNEQUAL),
    "mld": ("mean log deviation", _EVEN, _UNEQUAL),
    "ge(": ("generalised entropy", _EVEN, _UNEQUAL),
    "atkinson(": ("Atkinson index", _EVEN, _UNEQUAL),
    "qsr": ("quintile share ratio", "The richest fifth's welfare over the poorest's.", _UNEQUAL),
    "fuzzy_monetary": ("fuzzy monetary poverty", "Poverty by degree, with no line.", _POOREST),
    "fuzzy_supplementary": ("fuzzy deprivation", "Deprivation by degree, with no line.", _POOREST),
    "fuzzy_manifest": ("manifest poverty", "The degree of being poor and deprived.", _POOREST),
    "fuzzy_latent": ("latent poverty", "The degree of being poor or deprived.", _POOREST),
    "fuzzy_ratio": ("overlap of poverty and deprivation", "Manifest over latent.", "highest"),
}


@dataclass(frozen=True)
class Wording:
    title: str
    name: str  # the same, as it stands inside a sentence
    meaning: str
    first: str  # what the domains that rank first are


def wording_of(indicator: str) -> Wording:
    stem, bracket, rest = indicator.partition("(")
    if known := _INDICATORS.get(stem + bracket):
        name, meaning, first = known
        name = f"{name} {bracket}{rest}".strip()
    elif not high_is_poor(indicator):
        percent = indicator.removeprefix("q")
        name, first = f"welfare at percentile {percent}", _POOREST
        meaning = f"{percent}% have less than this, in the survey's units."
    else:
        return Wording(indicator, indicator, "An indicator that the analyst defined.", "highest")
    return Wording(name[0].upper() + name[1:], name, meaning, first)


def line_in_words(line: str, values: Array) -> str:
    """A line as the job wrote it, with its amount where all domains share one."""
    amounts = np.unique(values)
    if len(amounts) > 1 or math.isnan(amounts[0]):
        return line
    amount = np.format_float_positional(amounts[0], 7, fractional=False, trim="-")
    try:
        return f"{float(line):,}".removesuffix(".0")
    except ValueError:
        return f"{line} = {float(amount):,}".removesuffix(".0")


@dataclass(frozen=True)
class Notation:
    """How one indicator's values are written."""

    percent: bool
    decimals: int

    @classmethod
    def of(cls, indicator: str, values: Array) -> "Notation":
        """Three digits of a typical value, and of a percentage two with at least one decimal."""
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        magnitude = math.floor(math.log10(np.median(sizes))) if sizes.size else 0
        if is_share(indicator):
            return cls(True, min(max(-1 - magnitude, 1), 3))
        return cls(False, min(max(2 - magnitude, 0), 12))

    @property
    def places(self) -> int:
        return self.decimals + 2 * self.percent

    def __call__(self, value: float) -> str:
        return f"{value:,.{self.decimals}{'%' if self.percent else 'f'}}"
