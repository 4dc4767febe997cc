"""The classes and colours of a map, which the page and the figures share."""

import itertools
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from sae_dist.results.choice import high_is_poor
from sae_dist.results.ranking.ties import tied
from sae_dist.support.arrays import Array

NO_ESTIMATE, WITHHELD = "#e2e2e2", "#9c9c9c"
# Its lightness falls evenly, so the order survives any colour blindness and a grey printer.
_RAMP = np.array(
    [(255, 244, 194), (253, 200, 114), (241, 143, 70), (206, 86, 62), (146, 45, 72), (84, 24, 66)]
)
_MOST_BREAKS = 6
_ROUND_STEPS = (1, 2, 2.5, 5)


@dataclass(frozen=True)
class Shading:
    breaks: list[float]  # each begins a class
    colours: list[str]
    labels: list[str]

    def classes(self, values: Any) -> Array:
        """Each value's place among the colours, or -1 where it is missing."""
        values = _settled(values)
        return np.where(np.isnan(values), -1, np.searchsorted(self.breaks, values, "right"))


def is_share(indicator: str) -> bool:
    """Whether it is written as a percentage."""
    pattern = r"fgt\d|fgt\(.*\)|rmpg|fuzzy_(monetary|supplementary|manifest|latent)"
    return bool(re.fullmatch(pattern, indicator))


def shading_of(values: Any, indicator: str) -> Shading:
    """Up to seven classes with round limits. Darker is poorer, or more unequal."""
    values = _settled(values)
    values = values[np.isfinite(values)]
    if not values.size:
        return Shading([], [], [])
    factor, unit = (100, "%") if is_share(indicator) else (1, "")
    limits = _limits(values * factor)
    colours = _colours(len(limits) + 1)
    return Shading(
        [_tidy(limit / factor) for limit in limits],
        colours if high_is_poor(indicator) else colours[::-1],
        _labels(limits, unit) if limits else [_written([_rounded(values[0] * factor)])[0] + unit],
    )


def _settled(values: Any) -> Array:
    """So that rounding neither parts equal estimates, nor takes a rate of 0.3 below that limit."""
    return np.array([_rounded(value, 7) for value in tied(values).tolist()])


def _limits(values: Array) -> list[float]:
    """Equal steps, which read best, unless they would paint most of the map in one colour."""
    low, high = values.min(), values.max()
    if high - low <= 1e-6 * max(abs(low), abs(high)):
        return []
    start, end = np.quantile(values, [0.02, 0.98], method="nearest")
    even = _equal_steps(start, end) if end - start > 1e-6 * (high - low) else []
    if even and (values.size < 20 or _largest_class(values, even) <= values.size / 2):
        return even
    quantiles = np.quantile(values, np.arange(1, _MOST_BREAKS) / _MOST_BREAKS)
    spread = sorted({limit for each in quantiles if low < (limit := _rounded(each, 2)) <= high})
    choices = [each for each in (even, spread) if len(each) > 1] or [_equal_steps(low, high)]
    return min(choices, key=lambda limits: _largest_class(values, limits))


def _equal_steps(low: float, high: float) -> list[float]:
    for power in itertools.count(math.floor(math.log10(high - low)) - 1):
        for step in (size * 10.0**power for size in _ROUND_STEPS):
            first, last = math.floor(_tidy(low / step)) + 1, math.ceil(_tidy(high / step))
            if last - first <= _MOST_BREAKS:
                return [_tidy(number * step) for number in range(first, last)]
    raise AssertionError


def _largest_class(values: Array, limits: list[float]) -> int:
    return int(np.bincount(np.searchsorted(limits, values, "right")).max())


def _rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def _tidy(value: float) -> float:
    """0.3, and not 0.30000000000000004."""
    return _rounded(value, 12)


def _written(limits: list[float]) -> list[str]:
    digits = [np.format_float_positional(limit, trim="-") for limit in limits]
    places = max(len(text.partition(".")[2]) for text in digits)
    return [f"{limit:,.{places}f}" for limit in limits]


def _labels(limits: list[float], unit: str) -> list[str]:
    texts = _written(limits)
    between = [f"{low} to {high}{unit}" for low, high in itertools.pairwise(texts)]
    return [f"under {texts[0]}{unit}", *between, f"{texts[-1]}{unit} or more"]


def _colours(count: int) -> list[str]:
    # Few classes keep to the middle, so that a small gap does not look like the widest.
    reach = min((count - 1) / 5, 1) / 2
    places = np.linspace(0.5 - reach, 0.5 + reach, count)
    stops = np.linspace(0, 1, len(_RAMP))
    channels = np.column_stack([np.interp(places, stops, channel) for channel in _RAMP.T])
    return ["#" + bytes(colour.tolist()).hex() for colour in channels.round().astype(int)]
