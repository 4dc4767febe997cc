"""Nested normal effects whose variances have a weak prior, and draws from their posterior.

Maximum likelihood often puts the variance of a few regions at 0, and an MSE that takes variances
as known is too small. Each standard deviation gets a half-t prior (Gelman 2006), and is estimated
by the mode of its log, which is never 0 (Chung et al. 2013).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from sae_dist.models.adaptive.groups import NestedGroups
from sae_dist.models.basis import draw_errors
from sae_dist.models.nested_error.fit import Fit, Level
from sae_dist.models.nested_error.moments import Ratios, Variances
from sae_dist.models.nested_error.solver import NestedError, Response
from sae_dist.support.arrays import Array

_PRIOR_FREEDOM, _PROPOSAL_FREEDOM = 3, 5
_LOG_SDS = (-9.0, 6.0)
_STEP, _WIDER, _PROPOSALS = 0.05, 1.15, 2


class Hierarchy:
    """One response on a solver's design."""

    def __init__(
        self,
        solver: NestedError,
        y: Array,
        prior_sd: float,
        start: Array | None = None,
        unit_variance: float | None = None,
    ) -> None:
        """`prior_sd` is the prior's scale over the errors' sd, and `start` an earlier `mode`."""
        from scipy.optimize import minimize

        self._solver, self._response = solver, Response(solver, y)
        self._prior_sd, self._unit_variance = prior_sd, unit_variance
        if start is None:
            start = np.full(len(solver.nesting.of_rows()), np.log(prior_sd / 2))
        bounds, options = [_LOG_SDS] * start.size, {"ftol": 0, "gtol": 1e-3, "maxiter": 60}
        found = minimize(self._cost, start, jac="3-point", bounds=bounds, options=options)
        self.mode: Array = found.x  # the logs of the effects' sd over the errors', coarse to fine
        self.cost, self.fit = float(found.fun), self._solved(self.mode)

    @classmethod
    def of_estimates(
        cls,
        groups: NestedGroups,
        values: Array,
        precisions: Array,
        prior_sd: float,
        start: Array | None = None,
    ) -> Self | None:
        """For an estimate of known precision in each of the finest groups. None if all agree."""
        if np.ptp(values) < 1e-9:
            return None
        # The solver wants several rows in a group, so each comes as two of half the precision.
        rows = np.repeat(np.unique(groups.codes[-1], return_index=True)[1], 2)
        own = replace(groups, codes=[codes[rows] for codes in groups.codes])
        solver = own.solver(np.ones((rows.size, 1)), ["Intercept"])
        k = np.repeat(np.sqrt(2 / np.maximum(precisions, 1e-9)), 2)
        return cls(solver.scaled(k), np.repeat(values, 2), prior_sd, start, unit_variance=1.0)

    @property
    def evidence(self) -> float:
        """The deviance that the effects save."""
        return self._deviance(np.full(self.mode.size, _LOG_SDS[0])) - self._deviance(self.mode)

    def levels_of(self, values: Array) -> list[Level]:
        """What the effects would be, were these the rows' residuals."""
        means = self._solver.group_means(values, self.fit.variances)
        return [
            replace(own, residual=mean) for own, mean in zip(self.fit.levels, means, strict=True)
        ]

    def levels_at(self, fit: Fit, beta: Array) -> list[Level]:
        """Those of one of its fits, given other coefficients."""
        moved = self._solver.group_means(self._solver.x @ (beta - fit.beta), fit.variances)
        pairs = zip(fit.levels, moved, strict=True)
        return [replace(level, residual=level.residual - by) for level, by in pairs]

    def drawn(self, generators: Sequence[np.random.Generator]) -> Iterator[tuple[Fit, Array]]:
        """For each generator, a fit at drawn variances, and coefficients drawn round its own.

        The variances follow a Metropolis-Hastings chain, whose proposals are independent draws
        from a t law fitted at the mode.
        """
        at, excess, size = self.mode, self.cost, self.mode.size
        for generator in generators:
            for _ in range(_PROPOSALS):
                stretch = (generator.chisquare(_PROPOSAL_FREEDOM) / _PROPOSAL_FREEDOM) ** -0.5
                away = stretch * generator.standard_normal(size)
                other, luck = self.mode + self._proposal @ away, generator.exponential()
                if _LOG_SDS[0] < other.min() and other.max() < _LOG_SDS[1]:
                    rarity = np.log1p(away @ away / _PROPOSAL_FREEDOM)
                    own = self._cost(other) - (_PROPOSAL_FREEDOM + size) / 2 * rarity
                    at, excess = (other, own) if own - excess < luck else (at, excess)
            fit = self._solved(at)
            yield fit, fit.beta + draw_errors(fit.to_beta, fit.basis_covariance, generator, 1)[0]

    @cached_property
    def _proposal(self) -> Array:
        """A root of the inverse of the curvature at the mode, a little wider."""
        steps, cost = _STEP * np.eye(self.mode.size), self._cost
        curvature = [
            [
                cost(self.mode + a + b)
                + cost(self.mode - a - b)
                - cost(self.mode + a - b)
                - cost(self.mode - a + b)
                for a in steps
            ]
            for b in steps
        ]
        values, vectors = np.linalg.eigh(np.array(curvature) / (2 * _STEP) ** 2)
        return _WIDER * vectors / np.sqrt(np.maximum(values, 0.5)) @ vectors.T

    def _cost(self, log_sds: Array) -> float:
        """Minus the log of the posterior density."""
        squares = np.exp(2 * log_sds) / self._prior_sd**2 / _PRIOR_FREEDOM
        prior = log_sds - (_PRIOR_FREEDOM + 1) / 2 * np.log1p(squares)
        return self._deviance(log_sds) / 2 - float(prior.sum())

    def _deviance(self, log_sds: Array) -> float:
        try:
            return self._response.deviance(self._ratios(log_sds), self._unit_variance)
        except np.linalg.LinAlgError:  # far out, where the errors vanish beside the effects
            return 1e30

    def _ratios(self, log_sds: Array) -> Ratios:
        return self._solver.nesting.as_ratios(np.exp(2 * log_sds[::-1]).tolist())

    def _solved(self, log_sds: Array) -> Fit:
        ratios, unit = self._ratios(log_sds), self._unit_variance
        variances = self._response.variances(ratios) if unit is None else Variances.of(ratios, unit)
        return self._solver.solve(self._response, variances)
