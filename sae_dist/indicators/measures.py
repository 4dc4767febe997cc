"""Indicators paired with their lines, and the distinct statistics that they need."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sae_dist.indicators.definitions import Average, Custom, Degree, Indicator, Rank
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Measure:
    """An indicator at one poverty line: one row of the output for each domain."""

    indicator: Indicator
    line: int = -1  # its place among the job's lines, if the indicator uses one


def measures_of(indicators: Sequence[Indicator], lines: int) -> list[Measure]:
    return [
        Measure(indicator, line)
        for indicator in indicators
        for line in (range(lines) if indicator.uses_line else [-1])
    ]


class Statistics:
    """What some measures need from a domain: (statistic, line) pairs, each listed once."""

    def __init__(self, measures: Sequence[Measure]) -> None:
        self.measures = list(measures)
        needs = [
            [(s, measure.line if s.uses_line else -1) for s in measure.indicator.statistics]
            for measure in measures
        ]
        distinct = list(dict.fromkeys(pair for pairs in needs for pair in pairs))
        self.averages = [(s, line) for s, line in distinct if isinstance(s, Average)]
        self.ranks = [(s, line) for s, line in distinct if isinstance(s, Rank)]
        self.customs = [(s, line) for s, line in distinct if isinstance(s, Custom)]
        self.degrees = [(s, line) for s, line in distinct if isinstance(s, Degree)]
        ordered: list[Any] = [*self.averages, *self.ranks, *self.customs, *self.degrees]
        self._places = [[ordered.index(pair) for pair in pairs] for pairs in needs]
        # What is ranked: welfare (-1), or the poor under a line.
        self.channels = sorted({line for _, line in [*self.ranks, *self.customs]})

    def __len__(self) -> int:
        return len(self.averages) + len(self.ranks) + len(self.customs) + len(self.degrees)

    def combine(self, values: Array) -> Array:
        """Measures (..., measures) from values (..., averages, ranks, customs and degrees)."""
        with np.errstate(all="ignore"):
            columns = [
                measure.indicator.combine(*(values[..., place] for place in places))
                for measure, places in zip(self.measures, self._places, strict=True)
            ]
        return np.stack(columns, axis=-1)
