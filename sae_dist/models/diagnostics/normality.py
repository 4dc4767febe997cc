"""How far a sample is from normal. scipy.stats has these tests, but takes long to import."""

import math

import numpy as np
from scipy.special import log_ndtr

from sae_dist.support.arrays import Array

_FEWEST = 8


def describe_shape(values: Array) -> dict[str, float] | None:
    """Moments and tests, or None for a sample too small or too uniform to have them."""
    n, spread = values.size, values.std()
    if n < _FEWEST or spread < 1e-9:
        return None
    z = np.sort(values - values.mean()) / spread
    squares = z * z
    skewness, kurtosis = float(np.mean(squares * z)), float(np.mean(squares * squares))
    jarque_bera = n * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24)
    t = z * math.sqrt((n - 1) / n)
    distance = float(-n - np.mean(np.arange(1, 2 * n, 2) * (log_ndtr(t) + log_ndtr(-t[::-1]))))
    return {
        "n": n,
        "skewness": skewness,
        "kurtosis": kurtosis,
        "tail_ratio": math.sqrt(2 / math.pi) / float(np.abs(z).mean()),
        "anderson_darling": distance,
        "anderson_darling_p": _anderson_darling_p(distance, n),
        "jarque_bera": jarque_bera,
        "jarque_bera_p": math.exp(-jarque_bera / 2),
    }


def _anderson_darling_p(distance: float, n: int) -> float:
    """D'Agostino and Stephens's approximation for an estimated mean and variance."""
    a = min(distance * (1 + 0.75 / n + 2.25 / n**2), 150)  # the last parabola turns beyond that
    if a < 0.2:
        return 1 - math.exp(-13.436 + 101.14 * a - 223.73 * a**2)
    if a < 0.34:
        return 1 - math.exp(-8.318 + 42.796 * a - 59.938 * a**2)
    if a < 0.6:
        return math.exp(0.9177 - 4.279 * a - 1.38 * a**2)
    return math.exp(1.2937 - 5.709 * a + 0.0186 * a**2)
