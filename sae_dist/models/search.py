"""The bounded search for one parameter. Searches for several are nested."""

from collections.abc import Callable

import numpy as np

from sae_dist.support.arrays import Array

# The spacing of the differences, by which the function must exist beyond the grid's ends, and the
# last step. A rough search errs by some 1e-4, far less than an estimate's standard error.
_FINE, _ROUGH = (1e-3, 1e-3), (1e-2, 2e-2)
_MOST_STEPS = 60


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
