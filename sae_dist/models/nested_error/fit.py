"""The parameters of a fitted nested-error model: all that prediction needs of it.

T(welfare) = x'beta + u + b + k e,    u ~ N(0, sigma2_u), b ~ N(0, sigma2_b), e ~ N(0, sigma2_e)

Each level of regions above the areas adds a normal effect of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sae_dist.models.nested_error.moments import Variances
from sae_dist.models.transforms.transform import IDENTITY, Transform
from sae_dist.support.arrays import Array

# A fitted unit variance is at least this share of sigma2_e.
_LEAST_VARIANCE = 1e-3


@dataclass(frozen=True)
class ErrorScale:
    """k as a function of z'alpha, z being the terms of `error_scale`.

    Known k is exp(z'alpha). A fitted one is the alpha model of Elbers, Lanjouw and Lanjouw (2003):
    with p = logistic(z'alpha), k^2 = ceiling p (1 + residual_variance (1 - p) (1 - 2 p) / 2).
    In adaptive EB z is the mean's columns, and ln k is z'alpha + offset, held within `log_range`.
    """

    alpha: Array
    ceiling: float | None = None
    residual_variance: float = 0.0
    offset: float = 0.0
    log_range: tuple[float, float] | None = None

    @property
    def is_known(self) -> bool:
        return self.ceiling is None and self.log_range is None

    def k(self, linear: Array) -> Array:
        """`linear` includes the offset."""
        if self.log_range is not None:
            return np.exp(np.clip(linear, *self.log_range))
        if self.ceiling is None:
            return np.exp(linear)
        if linear.dtype == np.float32:  # census rows, of which every draw may need a new k
            from sae_dist.kernels.error_scales import logistic_scales

            numbers = map(np.float32, (self.ceiling, self.residual_variance / 2, _LEAST_VARIANCE))
            return logistic_scales(linear.ravel(), *numbers).reshape(linear.shape)
        p = 1 / (1 + np.exp(-np.clip(linear, -40, 40)))
        squared = self.ceiling * p * (1 + self.residual_variance / 2 * (1 - p) * (1 - 2 * p))
        return np.sqrt(np.maximum(squared, _LEAST_VARIANCE))


@dataclass(frozen=True)
class Level:
    """The surveyed regions of one level, the surveyed areas, or the surveyed subareas.

    Given the survey and the sum P of the effects above it, a group's own effect is
    N(gamma (residual - P), variance).
    """

    sigma2: float
    parent: Array  # each group's place in the level above; 0 at the top
    gamma: Array
    residual: Array  # the weighted mean of y - x'beta
    variance: Array


@dataclass(frozen=True)
class Fit:
    beta: Array
    # Beta's covariance is kept in the fit's basis: in the terms' own units it can lose every digit.
    to_beta: Array
    basis_covariance: Array
    sigma2_u: float
    sigma2_e: float
    loglik: float
    effect: Array  # (areas,) the best predictor of each area's effect, plus its regions'
    effect_variance: Array  # (areas,) its variance given the survey and the parameters
    transform: Transform = IDENTITY
    subareas: Level | None = None
    scale: ErrorScale | None = None
    areas: Level | None = None  # every fit of `NestedError` has it
    regions: tuple[Level, ...] = ()  # from coarse to fine

    @property
    def covariance(self) -> Array:
        """Of beta. Sound entry by entry, but not in products with x."""
        return self.to_beta @ self.basis_covariance @ self.to_beta.T

    @property
    def sigma2_b(self) -> float:
        return 0.0 if self.subareas is None else self.subareas.sigma2

    @property
    def variances(self) -> Variances:
        regions = tuple(level.sigma2 for level in self.regions)
        return Variances(self.sigma2_u, self.sigma2_b, self.sigma2_e, regions)

    @property
    def levels(self) -> list[Level]:
        """From coarse to fine: the regions, the areas, and any subareas."""
        return [level for level in (*self.regions, self.areas, self.subareas) if level]

    def own_effects(self) -> list[tuple[Array, Array]]:
        """By level, each group's predicted effect without those above it, and its variance."""
        found = []
        for level, (above, variance) in zip(self.levels, summed_down(self.levels), strict=False):
            own = level.gamma * (level.residual - above[level.parent])
            found.append((own, level.gamma**2 * variance[level.parent] + level.variance))
        return found


def summed_down(levels: Sequence[Level]) -> list[tuple[Array, Array]]:
    """The sum of each group's predicted effects and its variance: for the top, where both are 0,
    and then for each level."""
    sums = [(np.zeros(1), np.zeros(1))]
    for level in levels:
        above, variance = (each[level.parent] for each in sums[-1])
        effect = above + level.gamma * (level.residual - above)
        sums.append((effect, (1 - level.gamma) ** 2 * variance + level.variance))
    return sums
