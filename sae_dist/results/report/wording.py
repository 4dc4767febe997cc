"""Indicators, methods and numbers, in words that need no training."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sae_dist.results.choice import high_is_poor
from sae_dist.results.maps.scale import is_share
from sae_dist.results.stored.domains import method_names
from sae_dist.support.arrays import Array

_POOREST, _UNEQUAL = "poorest", "most unequal"
_EVEN = "It is 0 where everyone has the same, and rises with inequality."
# By name, or by the stem of a family: its title, its meaning, and what the first in rank are.
_INDICATORS = {
    "fgt0": ("Poverty rate", "The share who live below the poverty line.", _POOREST),
    "fgt1": (
        "Poverty gap",
        "The average shortfall from the poverty line, as a share of it. Those above it count as 0.",
        _POOREST,
    ),
    "fgt2": (
        "Poverty severity",
        "The poverty gap, with more weight on the poorest.",
        _POOREST,
    ),
    "fgt(": ("Poverty index", "The average of a power of the shortfall from the line.", _POOREST),
    "mean": ("Mean welfare", "Average income or consumption, in the survey's units.", _POOREST),
    "median": ("Median welfare", "Half have less than this, in the survey's units.", _POOREST),
    "rmpg": ("Median poverty gap", "How far the typical poor fall below the line.", _POOREST),
    "sen": ("Sen index", "Joins how many are poor, how poor, and how unequal.", _POOREST),
    "watts": ("Watts index", "The depth of poverty, with more weight on the poorest.", _POOREST),
    "gini": ("Gini coefficient", _EVEN, _UNEQUAL),
    "theil": ("Theil index", _EVEN, _UNEQUAL),
    "mld": ("Mean log deviation", _EVEN, _UNEQUAL),
    "ge(": ("Generalised entropy", _EVEN, _UNEQUAL),
    "atkinson(": ("Atkinson index", _EVEN, _UNEQUAL),
    "qsr": ("Quintile share ratio", "The richest fifth's welfare over the poorest's.", _UNEQUAL),
    "fuzzy_monetary": ("Fuzzy monetary poverty", "Poverty by degree, with no line.", _POOREST),
    "fuzzy_supplementary": ("Fuzzy deprivation", "Deprivation by degree, with no line.", _POOREST),
    "fuzzy_manifest": ("Manifest poverty", "The degree of being poor and deprived.", _POOREST),
    "fuzzy_latent": ("Latent poverty", "The degree of being poor or deprived.", _POOREST),
    "fuzzy_ratio": ("Overlap of poverty and deprivation", "Manifest over latent.", "highest"),
}
_LEARNS = "A model learns from the survey how welfare goes with what the census records"
_MODELLED = f"{_LEARNS}, and predicts it for the census's households."
_METHODS = {
    "census-eb": _MODELLED,
    "eb": f"{_LEARNS}, and predicts it for every household that was not surveyed.",
    "fast-eb": f"{_LEARNS}, and predicts it for samples of the census.",
    "hb": f"{_LEARNS}, and predicts it, allowing for doubt about the model's own numbers.",
    "ell": f"{_LEARNS}, and predicts it, with no correction from an area's own survey.",
    "synthetic": f"{_LEARNS}, and predicts it, with no correction from an area's own survey.",
    "eblup": f"{_LEARNS}, and predicts each area's mean.",
    "m-quantile": f"{_LEARNS}, giving extreme households less say.",
    "direct": "Each estimate uses only the area's own surveyed households, and no model.",
    "fay-herriot": "Each area's survey estimate is blended with that of a model of the areas.",
    "percentile-adjusted": f"{_LEARNS}. Its predictions are stretched to the survey's spread.",
    "frequency-calibrated": "The survey's households are reweighted to match each area's totals.",
}


def method_in_words(job: dict[str, Any], label: str) -> str:
    return _METHODS[method_names(job)[label]]


@dataclass(frozen=True)
class Wording:
    title: str
    meaning: str
    first: str  # what the domains that rank first are


def wording_of(indicator: str) -> Wording:
    stem, bracket, rest = indicator.partition("(")
    if known := _INDICATORS.get(stem + bracket):
        title, meaning, first = known
        return Wording(f"{title} {bracket}{rest}".strip(), meaning, first)
    if not high_is_poor(indicator):
        percent = indicator.removeprefix("q")
        meaning = f"{percent}% have less than this, in the survey's units."
        return Wording(f"Welfare at percentile {percent}", meaning, _POOREST)
    return Wording(indicator, "An indicator that the analyst defined.", "highest")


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
