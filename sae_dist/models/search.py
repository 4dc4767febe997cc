"""Bounded searches: for one parameter, and for several whose derivatives are known."""

from collections.abc import Callable

import numpy as np

from sae_dist.support.arrays import Array

# The spacing of the differences, by which the function must exist beyond the grid's ends, and the
# last step. A rough search errs by some 1e-4, far less than an estimate's standard error.
_FINE, _ROUGH = (1e-3, 1e-3), (1e-2, 2e-2)
_MOST_STEPS = 60
# For several parameters: the spacing of differences, the longest step, how near a bound one may
# jump to it, and the gain below which a step is the last.
_SPACING, _LONGEST, _NEAR, _LAST_GAIN = 1e-5, 2.0, 0.05, 1e-8


def minimise(
    function: Callable[[Array], Array], grid: Array, start: float | None, *, rough: bool = False
) -> tuple[float, float]:
    """Where a smooth function is least between the ends of an even grid, and its value there.

    Newton's method runs from `start`, or else from the grid's best point, inside a bracket that
    bisection falls back on. It stops after a small step, whose square is then the
    order of the error. A minimum at an end is returned as exactly that end.
    """
    first, last, longest = float(grid[0]), float(grid[-1]), float(grid[1] - grid[0])
    at = float(grid[np.argmin(function(grid))]) if start is None else min(max(start, first), last)
    (spacing, tolerance), low, high = _ROUGH if rough else _FINE, -np.inf, np.inf
    for _ in range(_MOST_STEPS):
        left, middle, right = function(at + np.array([-spacing, 0, spacing])).tolist()
        slope = (right - left) / (2 * spacing)
        curvature = (left - 2 * middle + right) / spacing**2
        low, high = (low, at) if slope > 0 else (at, high)
        if abs(slope) < longest * curvature:
            target = at - slope / curvature
        else:
            target = at - longest if slope > 0 else at + longest
        target = min(max(target, first), last)
        enough = tolerance
        if not low <= target <= high or (target != at and target in (low, high)):
            target, enough = (low + high) / 2, tolerance**2
        step, at = target - at, target
        if abs(step) < enough:
            break
    return at, middle + step * (slope + step * curvature / 2)


def descend(
    function: Callable[[Array], tuple[float, Array]], start: Array, highest: Array
) -> tuple[Array, float]:
    """Where a deviance is least between 0 and `highest`, and its value there.

    `function` gives the value and its derivatives. Newton's method moves the parameters that no
    bound holds, and halves a step until it gains. A minimum at a bound is exactly that bound.
    """
    at, (value, slopes), curvature, gain = start, function(start), None, 0.0
    for _ in range(_MOST_STEPS):
        step = None if curvature is None else _newton_step(at, highest, slopes, curvature)
        # The last curvature serves for as long as the gains shrink quickly.
        if step is None or -slopes @ step > gain / 30:
            shifted = [function(at + shift)[1] for shift in _SPACING * np.eye(at.size)]
            curvature = (np.array(shifted) - slopes) / _SPACING
            curvature = (curvature + curvature.T) / 2
            step = _newton_step(at, highest, slopes, curvature)
        if (gain := float(-slopes @ step)) < _LAST_GAIN:
            return np.clip(at + step, 0, highest), value - gain / 2
        for share in 0.5 ** np.arange(30):
            target = np.clip(at + share * step, 0, highest)
            if (found := function(target))[0] < value:
                break
        else:
            break  # rounding hides any further gain
        if share < 1 or np.abs(step).max() > _LONGEST / 4:
            curvature = None
        at, (value, slopes) = target, found
    return at, value


def _newton_step(at: Array, highest: Array, slopes: Array, curvature: Array) -> Array:
    """Downhill even where the function bends the wrong way, and never through a bound it is at."""
    room = np.where(slopes > 0, at, highest - at)
    # What is nearly at the bound that it is pushed to goes there, and is left out of the rest.
    held = room <= np.minimum(_NEAR, np.abs(slopes) / (np.abs(np.diag(curvature)) + 1e-12))
    to_bound = np.where(held, -np.sign(slopes) * room, 0)
    while not held.all():
        values, vectors = np.linalg.eigh(curvature[np.ix_(~held, ~held)])
        along, step = slopes[~held] @ vectors, to_bound.copy()
        step[~held] = -vectors @ (along / np.maximum(abs(values), abs(along) / _LONGEST + 1e-12))
        blocked = ((at <= 0) & (step < 0)) | ((at >= highest) & (step > 0))
        if not blocked.any():
            return step
        held |= blocked
    return to_bound
