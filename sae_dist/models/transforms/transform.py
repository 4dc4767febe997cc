"""Transformations of welfare to a y that is linear and normal. `table.py` lists them all."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from sae_dist.errors import InputError, Notice, plural
from sae_dist.models.record import TransformRecord
from sae_dist.support import codes
from sae_dist.support.arrays import Array

InverseRow = tuple[float, float, float, float]  # ORIGIN, UNIT, FACTOR and CAP of `kernels.inverse`


@dataclass(frozen=True)
class Transform(ABC):
    shift: float = 0.0  # added to welfare first
    power: float = 0.0
    cap: float = math.inf  # the most that `inverse` returns
    least: float = -math.inf  # and under the log, the least

    name: ClassVar[str]  # the job's `transform`
    kernel: ClassVar[int]  # its branch in `kernels.inverse`
    as_box_cox: ClassVar[float | None] = None  # the power at which Box-Cox is the same model
    is_identity = is_table = False
    clips = False  # many values of y can have the lowest or the highest welfare
    can_overflow = True

    @classmethod
    def fitted(cls, welfare: Array, shift: float) -> Self:
        return cls(float(shift))

    def refitted(self, y: Array) -> tuple[Self, Array]:
        """The same fit to the welfare behind `y`, and that welfare's new y."""
        return self, y

    @abstractmethod
    def forward(self, welfare: Array) -> Array: ...

    @abstractmethod
    def inverse(self, y: Array) -> Array: ...

    def check_domain(self, welfare: Array) -> None:
        return None

    def describe(self, given_shift: float, given_lambda: float | str) -> TransformRecord:
        return {"name": self.name, "shift": self.shift, "lambda": None}

    @property
    def lowest_welfare(self) -> float:
        return max(0.0 - self.shift, self.least)

    @property
    def reaches_zero(self) -> bool:
        return self.lowest_welfare < 0 or self.lowest_welfare == self.least

    @property
    def is_power(self) -> bool:
        return bool(self.power)

    @property
    def has_light_tail(self) -> bool:
        return not self.is_table and self.power >= 0

    def clipping_fate(self) -> Notice | None:
        """What becomes of values that have no inverse, if users should be warned of them."""
        return None

    def frame(self, fitted: "Transform", median: float) -> tuple[float, float]:
        """The origin and the unit in y of the engine's y. See `engine.population.frames`."""
        return 0.0, 1.0

    def for_kernel(self, origin: float, unit: float, median: float, table: Array) -> InverseRow:
        """How the kernel inverts it in that frame. One that `is_table` also fills in `table`."""
        return origin, unit, 1.0, self.cap


class Identity(Transform):
    name, kernel, as_box_cox = "none", codes.IDENTITY, 1.0
    is_identity, can_overflow, lowest_welfare = True, False, -math.inf

    def forward(self, welfare: Array) -> Array:
        return welfare + self.shift

    def inverse(self, y: Array) -> Array:
        return y - self.shift


IDENTITY = Identity()


class Log(Transform):
    name, kernel, as_box_cox = "log", codes.LOGARITHM, 0.0
    subject = "The log"

    def forward(self, welfare: Array) -> Array:
        return self.from_log(np.log(welfare + self.shift))

    def from_log(self, log: Array) -> Array:
        """`forward`, given the log of shifted welfare."""
        return log

    def inverse(self, y: Array) -> Array:
        return np.clip(np.exp(y) - self.shift, self.least, self.cap)

    def check_domain(self, welfare: Array) -> None:
        if rows := np.count_nonzero(welfare <= self.lowest_welfare):
            shifted = f" plus the shift of {self.shift:g}" if self.shift else ""
            raise InputError(
                f"{self.subject} needs positive values, but welfare{shifted} is not positive in "
                f"{plural(int(rows), 'survey row')}; the lowest welfare is {welfare.min():.6g}. "
                'Use method = "adaptive-eb", which takes zeros and negatives and needs no '
                "`transform`. To keep this method: "
                f'set `shift` above {0.0 - welfare.min():.6g}, or let transform = "log-shift" '
                'choose a shift, or set `bottom_code`, for example to "15% median", or use '
                'transform = "none".'
            )

    def frame(self, fitted: Transform, median: float) -> tuple[float, float]:
        at, unit = np.array([median]), (median + self.shift) ** -1 / (median + fitted.shift) ** -1
        return self.forward(at)[0] - unit * fitted.forward(at)[0], unit


@dataclass(frozen=True, kw_only=True)
class OrderNorm(Transform):
    """Makes the survey's own welfare normal (Peterson and Cavanaugh 2020)."""

    welfare: Array  # with `y`, the ascending knots between which both directions interpolate
    y: Array

    name, kernel = "ordernorm", codes.TABLE
    is_table, clips, can_overflow = True, True, False

    @classmethod
    def fitted(cls, welfare: Array, shift: float = 0.0) -> Self:
        from scipy.special import ndtri

        distinct, counts = np.unique(welfare, return_counts=True)
        return cls(welfare=distinct, y=ndtri((np.cumsum(counts) - counts / 2) / welfare.size))

    def refitted(self, y: Array) -> tuple[Self, Array]:
        order, new_y = np.argsort(y), np.empty(y.size)
        welfare = self.inverse(y[order])  # interpolation is quicker in order
        transform = self.fitted(welfare)
        new_y[order] = transform.forward(welfare)
        return transform, new_y

    def forward(self, welfare: Array) -> Array:
        return np.interp(welfare, self.welfare, self.y)

    def inverse(self, y: Array) -> Array:
        return np.interp(y, self.y, self.welfare)

    @property
    def lowest_welfare(self) -> float:
        return float(self.welfare[0])

    def for_kernel(self, origin: float, unit: float, median: float, table: Array) -> InverseRow:
        table[:] = self.inverse(np.linspace(self.y[0], self.y[-1], table.size))
        step = (table.size - 1) / (self.y[-1] - self.y[0])
        return -self.y[0] * step, step, 1.0, self.welfare[-1]


@dataclass(frozen=True)
class CLogLog(Transform):
    ends: tuple[float, float] = (0.0, 1.0)  # what `forward` takes scores of 0 and of 1 to be

    name, kernel = "cloglog", codes.CLOGLOG

    @classmethod
    def fitted(cls, welfare: Array, shift: float) -> Self:
        """Scores of 0 and 1 move halfway to the nearest score between them."""
        if rows := np.count_nonzero((welfare < 0) | (welfare > 1)):
            raise InputError(
                f'transform = "cloglog" is for a score from 0 to 1, but welfare is outside that '
                f"range in {plural(int(rows), 'survey row')}. Rescale it, or choose another "
                "transformation."
            )
        inside = welfare[(welfare > 0) & (welfare < 1)]
        if not inside.size:
            raise InputError(
                'transform = "cloglog" needs scores between 0 and 1, and every survey row has 0 '
                "or 1."
            )
        highest = min((1 + inside.max()) / 2, np.nextafter(1, 0))
        return cls(ends=(float(inside.min() / 2), float(highest)))

    def forward(self, welfare: Array) -> Array:
        low, high = self.ends
        inside = np.where(welfare <= 0, low, np.where(welfare >= 1, high, welfare))
        return np.log(-np.log1p(-inside))

    def inverse(self, y: Array) -> Array:
        return -np.expm1(-np.exp(np.minimum(y, 40)))
