"""Transformations from welfare to the scale on which the model is linear and normal."""

import math
from dataclasses import dataclass

import numpy as np

from sae_dist.errors import InputError, Notice, plural
from sae_dist.support.arrays import Array

_OF_POSITIVE_VALUES = ("log", "log-shift", "box-cox", "dual")


@dataclass(frozen=True)
class Transform:
    name: str
    shift: float = 0.0  # under log-shift, the fitted one
    power: float | None = None  # lambda, of Box-Cox and the dual power
    cap: float = math.inf  # the most that `inverse` returns
    # Under ordernorm, the ascending (welfare, y) between which both directions interpolate.
    knots: tuple[Array, Array] | None = None
    # Under cloglog, what `forward` takes scores of 0 and of 1 to be.
    ends: tuple[float, float] = (0.0, 1.0)

    @property
    def lowest_welfare(self) -> float:
        if self.knots is not None:
            return float(self.knots[0][0])
        return -math.inf if self.name == "none" else 0.0 - self.shift

    is_identity = property(lambda self: self.name == "none")
    is_table = property(lambda self: self.knots is not None)
    is_power = property(lambda self: bool(self.power))
    has_light_tail = property(lambda self: self.knots is None and (self.power or 0) >= 0)
    can_overflow = property(lambda self: self.name not in ("none", "ordernorm"))
    reaches_zero = property(lambda self: self.lowest_welfare < 0 or self.name == "box-cox")
    clips = property(lambda self: self.name in ("box-cox", "ordernorm"))

    def clipping_fate(self) -> Notice | None:
        """What becomes of values that have no inverse, if users should be warned of them."""
        if self.name != "box-cox":
            return None
        if (self.power or 0) > 0:
            return Notice(
                "have no inverse under Box-Cox, and get welfare {lowest:g}", lowest=0 - self.shift
            )
        return Notice(
            "are capped at {cap:.6g}, ten times the survey's highest welfare, as Box-Cox with a "
            "negative lambda has no finite mean. Means and inequality depend on that cap",
            cap=self.cap,
        )

    def forward(self, welfare: Array) -> Array:
        if self.knots is not None:
            return np.interp(welfare, *self.knots)
        if self.name == "cloglog":
            low, high = self.ends
            inside = np.where(welfare <= 0, low, np.where(welfare >= 1, high, welfare))
            return np.log(-np.log1p(-inside))
        shifted = welfare + self.shift
        return shifted if self.name == "none" else self.from_log(np.log(shifted))

    def from_log(self, log: Array) -> Array:
        """`forward`, given the log of shifted welfare."""
        if not self.power:
            return log
        bend = np.expm1 if self.name == "box-cox" else np.sinh
        return bend(self.power * log) / self.power

    def inverse(self, y: Array) -> Array:
        """Beyond the range of Box-Cox lies `lowest_welfare`, or with a negative power `cap`."""
        if self.knots is not None:
            return np.interp(y, self.knots[1], self.knots[0])
        if self.name == "none":
            return y - self.shift
        if self.name == "cloglog":
            return -np.expm1(-np.exp(np.minimum(y, 40)))
        if not self.power:
            return np.exp(y) - self.shift
        if self.name == "dual":
            return np.exp(np.arcsinh(self.power * y) / self.power) - self.shift
        with np.errstate(divide="ignore", over="ignore"):
            shifted = np.exp(np.log1p(np.maximum(self.power * y, -1)) / self.power)
        return np.minimum(shifted - self.shift, self.cap)

    def check_domain(self, welfare: Array) -> None:
        if self.name == "cloglog" and (rows := np.count_nonzero((welfare < 0) | (welfare > 1))):
            raise InputError(
                f'transform = "cloglog" is for a score from 0 to 1, but welfare is outside that '
                f"range in {plural(int(rows), 'survey row')}. Rescale it, or choose another "
                "transformation."
            )
        if self.name not in _OF_POSITIVE_VALUES:
            return
        if rows := np.count_nonzero(welfare <= self.lowest_welfare):
            subject = "The log" if "log" in self.name else f"The {self.name} transformation"
            shifted = f" plus the shift of {self.shift:g}" if self.shift else ""
            raise InputError(
                f"{subject} needs positive values, but welfare{shifted} is not positive in "
                f"{plural(int(rows), 'survey row')}; the lowest welfare is {welfare.min():.6g}. "
                f'Set `shift` above {0.0 - welfare.min():.6g}, or let transform = "log-shift" '
                'choose a shift, or set `bottom_code`, for example to "15% median", or use '
                'transform = "none".'
            )


IDENTITY = Transform("none")


def ordered_quantiles(welfare: Array) -> tuple[Transform, Array]:
    """The transformation that makes these values normal (Peterson and Cavanaugh 2020), and y."""
    from scipy.special import ndtri

    distinct, place, counts = np.unique(welfare, return_inverse=True, return_counts=True)
    scores = ndtri((np.cumsum(counts) - counts / 2) / welfare.size)
    return Transform("ordernorm", knots=(distinct, scores)), scores[place]


def complementary_log_log(score: Array) -> Transform:
    """Scores of 0 and 1 move halfway to the nearest score between them."""
    Transform("cloglog").check_domain(score)
    inside = score[(score > 0) & (score < 1)]
    if not inside.size:
        raise InputError(
            'transform = "cloglog" needs scores between 0 and 1, and every survey row has 0 or 1.'
        )
    highest = min((1 + inside.max()) / 2, np.nextafter(1, 0))
    return Transform("cloglog", ends=(float(inside.min() / 2), float(highest)))
