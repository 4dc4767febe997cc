"""Estimates beside the truth in every replication, and the papers' measures of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from sae_dist.support.arrays import Array

COLUMNS = ["estimate", "mse", "lower", "upper", "truth"]
_JACKKNIFE_GROUPS = 50


@dataclass(frozen=True)
class Series:
    """One method and indicator. Arrays are by replication and area; NaN where there is no value."""

    estimate: Array
    mse: Array
    lower: Array
    upper: Array
    truth: Array

    @property
    def error(self) -> Array:
        return self.estimate - self.truth

    def area_mse(self) -> Array:
        return _mean(self.error**2)

    def true_mse(self) -> float:
        return float(_mean(self.area_mse()))

    def reported_mse(self) -> float:
        return float(_mean(_mean(self.mse)))

    def bias(self) -> float:
        """The areas' relative biases with their signs, averaged. All such measures are in %."""
        return self._relative(_mean(self.error))

    def arb(self) -> float:
        return self._relative(np.abs(_mean(self.error)))

    def rrmse(self) -> float:
        return self._relative(np.sqrt(self.area_mse()))

    def area_coverage(self) -> Array:
        """A replication with no interval counts as a miss."""
        return 100 * np.mean((self.lower <= self.truth) & (self.truth <= self.upper), axis=0)

    def coverage(self) -> float:
        return float(self.area_coverage().mean())

    def of(self, replications: Array) -> Self:
        return replace(self, **{name: getattr(self, name)[replications] for name in COLUMNS})

    def _relative(self, by_area: Array) -> float:
        return 100 * float(_mean(by_area / _mean(self.truth)))


def standard_error(measure: Callable[..., float], *series: Series) -> float:
    """The Monte Carlo error of `measure(*series)`, by a jackknife over groups of replications."""
    count = len(series[0].truth)
    groups = min(count, _JACKKNIFE_GROUPS)
    group = np.arange(count) % groups
    values = [measure(*(each.of(group != out) for each in series)) for out in range(groups)]
    return float(np.sqrt((groups - 1) * np.var(values)))


@dataclass(frozen=True)
class Outcomes:
    methods: Sequence[str]
    indicators: Sequence[str]
    values: Array  # by replication, method, indicator, area and `COLUMNS`
    warnings: Sequence[Sequence[str]]  # by replication

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, key: tuple[str, str]) -> Series:
        own = self.values[:, self.methods.index(key[0]), self.indicators.index(key[1])]
        return Series(*np.moveaxis(own, -1, 0))

    def warned(self, opening: str) -> float:
        """The percentage of replications with a warning that opens so."""
        found = [any(message.startswith(opening) for message in own) for own in self.warnings]
        return 100 * float(np.mean(found))

    def save(self, path: Path) -> None:
        axes = {
            "replication": range(len(self)),
            "method": self.methods,
            "indicator": self.indicators,
            "area": range(self.values.shape[3]),
        }
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        rows = pd.DataFrame(self.values.reshape(-1, len(COLUMNS)), index, COLUMNS, np.float32)
        rows.reset_index().to_parquet(path)


def _mean(values: Array) -> Array:
    """Over the first axis, of the values that exist."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=0) / np.sum(~np.isnan(values), axis=0)
