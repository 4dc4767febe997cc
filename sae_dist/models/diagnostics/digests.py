"""What is kept of many values for a chart: group means and counts, and never one row's value."""

import math
from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtri

from sae_dist.models.record import Digest
from sae_dist.support.arrays import Array

FEWEST = 3  # households behind any figure that is kept
_POINTS, _BINS, _SLICES, _ROWS_IN_A_SLICE = 150, 40, 12, 15


def rounded(values: Any, digits: Any = 5) -> Any:
    """Nested lists for JSON, to so many significant digits, with None for what is not finite."""
    values = np.asarray(values, float)
    exists = np.isfinite(values)
    size = np.where(exists & (np.abs(values) > 1e-200), np.abs(values), 1)
    power = digits - 1 - np.floor(np.log10(size))
    up, down = 10 ** np.maximum(power, 0), 10 ** np.maximum(-power, 0)
    short = np.rint(np.where(exists, values, 0) * up / down) * down / up + 0.0
    return np.where(exists, short.astype(object), np.array(None)).tolist()


def normal_quantiles(values: Array, fewest: int) -> Digest | None:
    """A QQ plot. Each point is the mean of at least `fewest` neighbours in the ranking, and the
    groups are smallest in the tails. The band holds 95% of such points from normal data."""
    n = values.size
    if n < FEWEST * fewest:
        return None
    normal = ndtri((np.arange(n) + 0.625) / (n + 0.25))  # Blom's scores
    cuts, step = [0], np.ptp(normal) / _POINTS if n > _POINTS * fewest else 0
    while (start := cuts[-1]) + 2 * fewest <= n:
        end = int(np.searchsorted(normal, normal[start] + step))
        cuts.append(min(max(end, start + fewest), n - fewest))
    sizes = np.diff([*cuts, n])
    expected, observed = (np.add.reduceat(each, cuts) / sizes for each in (normal, np.sort(values)))
    middle = np.array(cuts) + (sizes + 1) / 2
    low, centre, high = ndtri(betaincinv(middle, n + 1 - middle, [[0.025], [0.5], [0.975]]))
    return {
        "n": n,
        "sizes": sizes.tolist(),
        "expected": rounded(expected),
        "observed": rounded(observed),
        "lower": rounded(expected + low - centre),
        "upper": rounded(expected + high - centre),
    }


def counts(x: Array, y: Array) -> Digest:
    """A scatter as a grid of counts, shaped (y, x), between round edges."""
    across, up = _edges(x), _edges(y)
    grid = np.histogram2d(y, x, [up, across])[0].astype(int)
    return {"x": rounded(across, 12), "y": rounded(up, 12), "counts": grid.tolist()}


def trend(x: Array, y: Array) -> Digest:
    """The mean and the standard deviation of y, in slices of x with about equal counts."""
    slices = int(np.clip(x.size // _ROWS_IN_A_SLICE, 2, _SLICES))
    level = np.round((x - x.min()) / (np.ptp(x) or 1), 9)  # equal values stay in one slice
    cuts = np.quantile(level, np.arange(1, slices) / slices)
    of_row = np.unique(np.searchsorted(cuts, level), return_inverse=True)[1]
    n = np.bincount(of_row)
    centre, mean = np.bincount(of_row, x) / n, np.bincount(of_row, y) / n
    sd = np.sqrt(np.bincount(of_row, (y - mean[of_row]) ** 2) / np.maximum(n - 1, 1))
    kept = n >= FEWEST
    figures = {"x": centre, "mean": mean, "sd": sd}
    return {"n": n[kept].tolist()} | {name: rounded(own[kept]) for name, own in figures.items()}


def _edges(values: Array) -> Array:
    low, high = float(values.min()), float(values.max())
    span = high - low if high - low > 1e-9 * abs(high) else abs(high) or 1.0
    unit = 10.0 ** math.floor(math.log10(span / _BINS))
    step = unit * math.ceil(span / _BINS / unit)
    return step * np.arange(math.floor(low / step - 1e-9), math.floor(high / step + 1e-9) + 2)
