"""An indicator is a list of statistics of a domain and a formula that combines them."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from sae_dist.errors import InputError, suggest
from sae_dist.support import codes
from sae_dist.support.arrays import Array

UserFunction = Callable[[Array, Array], float]


@dataclass(frozen=True)
class Average:
    """The weighted average of one of the unit terms in `codes`."""

    kind: int
    parameter: float = 0.0

    @property
    def uses_line(self) -> bool:
        return codes.POOR <= self.kind <= codes.LOG_GAP

    @property
    def exists_at_zero(self) -> bool:
        return self.kind not in (codes.LOG_GAP, codes.LOG) and self.parameter >= 0

    @property
    def exists_below_zero(self) -> bool:
        return self.kind < codes.LOG_GAP or (self.kind == codes.POWER and self.parameter in (1, 2))


@dataclass(frozen=True)
class Rank:
    """A statistic of ranked welfare, or with `uses_line` of the poor's welfare over their line."""

    kind: int
    share: float = 0.0
    uses_line: bool = False


@dataclass(frozen=True)
class Custom:
    """The user's function of all of a domain's welfare and weights."""

    function: UserFunction
    uses_line: bool = False

    def of(self, welfare: Array, weights: Array) -> float:
        try:
            return float(self.function(welfare, weights)) if welfare.size else math.nan
        except Exception as error:
            name = getattr(self.function, "__name__", "?")
            raise InputError(
                f"The indicator function {name!r} failed with {error!r}. It is called with two "
                "arrays, welfare and weights, and must return one number."
            ) from error


@dataclass(frozen=True)
class Degree:
    """The weighted average of a fuzzy degree of poverty, which follows from national ranks."""

    kind: int
    uses_line: bool = False


Statistic = Average | Rank | Custom | Degree
FUZZY_RATIO = "fuzzy_ratio"


def _itself(value: Array) -> Array:
    return value


@dataclass(frozen=True)
class Indicator:
    name: str
    statistics: tuple[Statistic, ...]
    combine: Callable[..., Array] = _itself
    bounds: tuple[float, float] | None = (0, 1)  # None: those of welfare itself

    @property
    def uses_line(self) -> bool:
        return any(statistic.uses_line for statistic in self.statistics)

    @property
    def linear(self) -> bool:
        """Whether it is an average of unit terms, so that its expectation is a plain integral."""
        return self.combine is _itself and isinstance(self.statistics[0], Average)

    @property
    def is_fuzzy(self) -> bool:
        return isinstance(self.statistics[0], Degree)

    @property
    def ranks_welfare(self) -> bool:
        return any(isinstance(s, Degree) and s.kind != codes.SUPPLEMENTARY for s in self.statistics)

    @property
    def ranks_score(self) -> bool:
        return any(isinstance(s, Degree) and s.kind != codes.MONETARY for s in self.statistics)

    @property
    def needs_positive_welfare(self) -> bool:
        return any(isinstance(s, Average) and s.kind >= codes.LOG_GAP for s in self.statistics)

    @property
    def exists_at_zero(self) -> bool:
        return all(s.exists_at_zero for s in self.statistics if isinstance(s, Average))


_MEAN_RATIO = Average(codes.POWER, 1)
_QUINTILES = (Rank(codes.LORENZ, 0.2), Rank(codes.LORENZ, 0.8))
_GINI_OF_POOR = Rank(codes.GINI, uses_line=True)
_UNBOUNDED_ABOVE = (0, math.inf)


def _quintile_share(bottom: Array, below_top: Array) -> Array:
    return np.where(bottom > 0, (1 - below_top) / bottom, np.nan)


def _sen(head_count: Array, gap: Array, gini_of_poor: Array) -> Array:
    return np.where(head_count > 0, head_count * gini_of_poor + gap * (1 - gini_of_poor), 0)


def _theil(mean: Array, entropy: Array) -> Array:
    return entropy / mean - np.log(mean)


def _mean_log_deviation(mean: Array, log: Array) -> Array:
    return np.log(mean) - log


def _entropy(t: float, mean: Array, power: Array) -> Array:
    return np.where(mean > 0, (power / mean**t - 1) / (t * (t - 1)), np.nan)


def _atkinson(aversion: float, mean: Array, moment: Array) -> Array:
    return 1 - (np.exp(moment) if aversion == 1 else moment ** (1 / (1 - aversion))) / mean


def _fgt(name: str, alpha: float) -> Indicator:
    if alpha < 0:
        raise InputError(f"Indicator {name!r}: the exponent of FGT cannot be negative.")
    kinds: dict[float, int] = {0: codes.POOR, 1: codes.GAP, 2: codes.SQUARED_GAP}
    return Indicator(name, (Average(kinds.get(alpha, codes.POWERED_GAP), alpha),))


def _generalised_entropy(name: str, t: float) -> Indicator:
    combine: Callable[..., Array]
    if t == 0:
        term, combine = Average(codes.LOG), _mean_log_deviation
    elif t == 1:
        term, combine = Average(codes.ENTROPY), _theil
    else:
        term, combine = Average(codes.POWER, t), partial(_entropy, t)
    return Indicator(name, (_MEAN_RATIO, term), combine, _UNBOUNDED_ABOVE)


def _atkinson_index(name: str, aversion: float) -> Indicator:
    if aversion <= 0:
        raise InputError(f"Indicator {name!r}: the aversion to inequality must be above 0.")
    term = Average(codes.LOG) if aversion == 1 else Average(codes.POWER, 1 - aversion)
    return Indicator(name, (_MEAN_RATIO, term), partial(_atkinson, aversion))


def _quantile(name: str, percent: float) -> Indicator:
    return Indicator(name, (Rank(codes.QUANTILE, percent / 100),), bounds=None)


_NAMED = {
    indicator.name: indicator
    for indicator in (
        Indicator("mean", (Average(codes.WELFARE),), bounds=None),
        _quantile("median", 50),
        _fgt("fgt0", 0),
        _fgt("fgt1", 1),
        _fgt("fgt2", 2),
        Indicator("gini", (Rank(codes.GINI),)),
        Indicator("qsr", _QUINTILES, _quintile_share, (1, math.inf)),
        Indicator("rmpg", (Rank(codes.QUANTILE, 0.5, uses_line=True),), partial(np.subtract, 1)),
        Indicator("sen", (Average(codes.POOR), Average(codes.GAP, 1), _GINI_OF_POOR), _sen),
        Indicator("watts", (Average(codes.LOG_GAP),), bounds=_UNBOUNDED_ABOVE),
        _generalised_entropy("theil", 1),
        _generalised_entropy("mld", 0),
        Indicator("fuzzy_monetary", (Degree(codes.MONETARY),)),
        Indicator("fuzzy_supplementary", (Degree(codes.SUPPLEMENTARY),)),
        Indicator("fuzzy_manifest", (Degree(codes.MANIFEST),)),
        Indicator("fuzzy_latent", (Degree(codes.LATENT),)),
        Indicator(FUZZY_RATIO, (Degree(codes.MANIFEST), Degree(codes.LATENT)), np.divide),
    )
}
_FAMILIES = {"fgt": _fgt, "ge": _generalised_entropy, "atkinson": _atkinson_index}


def parse_indicator(entry: str | UserFunction) -> Indicator:
    """The indicator that an entry of the job's `indicators` stands for."""
    if callable(entry):
        name = getattr(entry, "__name__", type(entry).__name__).strip("<>")
        return Indicator(name, (Custom(entry),), bounds=(-math.inf, math.inf))
    if entry in _NAMED:
        return _NAMED[entry]
    if (match := re.fullmatch(r"q(\d{1,2}(\.\d+)?)", entry)) and float(match[1]) > 0:
        return _quantile(entry, float(match[1]))
    if (match := re.fullmatch(r"(\w+)\( *(-?\d*\.?\d+) *\)", entry)) and match[1] in _FAMILIES:
        return _FAMILIES[match[1]](entry, float(match[2]))
    known = [*_NAMED, "q10", "fgt(1.5)", "ge(2)", "atkinson(0.5)"]
    raise InputError(f"Unknown indicator {entry!r}. {suggest(entry, known)}")
