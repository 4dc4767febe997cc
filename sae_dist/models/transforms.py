"""Transformations from welfare to the scale on which the model is linear and normal."""

import math
from dataclasses import dataclass

import numpy as np

from sae_dist import codes
from sae_dist.arrays import Array
from sae_dist.errors import InputError, plural


@dataclass(frozen=True)
class Transform:
    name: str
    shift: float = 0.0  # under log-shift, the fitted one
    power: float | None = None  # lambda, of Box-Cox and the dual power
    cap: float = math.inf  # the most that `inverse` returns
    # Under ordernorm, the ascending (welfare, y) between which both directions interpolate.
    knots: tuple[Array, Array] | None = None

    @property
    def code(self) -> int:
        return codes.LOGARITHM if self.name == "log" else codes.IDENTITY

    @property
    def lowest_welfare(self) -> float:
        return 0.0 - self.shift if self.name == "log" else -math.inf

    def forward(self, welfare: Array) -> Array:
        shifted = welfare + self.shift
        return np.log(shifted) if self.name == "log" else shifted

    def inverse(self, y: Array) -> Array:
        return (np.exp(y) if self.name == "log" else y) - self.shift

    def check_domain(self, welfare: Array) -> None:
        if rows := int(np.count_nonzero(welfare <= self.lowest_welfare)):
            shifted = f" plus the shift of {self.shift:g}" if self.shift else ""
            raise InputError(
                f"The log needs positive values, but welfare{shifted} is not positive in "
                f"{plural(rows, 'survey row')}; the lowest welfare is {welfare.min():.6g}. "
                f"Set `shift` above {0.0 - welfare.min():.6g} (the log-shift transformation), or "
                'set `bottom_code`, for example to "15% median", or use transform = "none".'
            )
