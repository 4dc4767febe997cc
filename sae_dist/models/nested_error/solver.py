"""The nested-error model y = x'beta + u + b + k e (Battese, Harter and Fuller 1988).

The variances come first, by REML, ML or Henderson's method III. Given them, beta and the effects
solve equations with the row weights g = w k^-2. Without survey weights w these are generalised
least squares and the best predictors; with them, the pseudo-EB of You and Rao (2002).
Regions above the areas add effects, which are eliminated level by level as the subareas' are.
"""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from sae_dist.errors import InputError
from sae_dist.models import estimable
from sae_dist.models.basis import Basis
from sae_dist.models.nested_error.fit import Fit, Level
from sae_dist.models.nested_error.henderson import Henderson
from sae_dist.models.nested_error.likelihood import Likelihood
from sae_dist.models.nested_error.moments import (
    Moments,
    Nesting,
    Ratios,
    Shrinkage,
    Variances,
    ratio,
    scatter,
)
from sae_dist.support.arrays import Array


class NestedError:
    """A survey's design, reduced once so that each response costs milliseconds to fit."""

    def __init__(
        self,
        x: Array,
        area: Array,
        terms: Sequence[str],
        method: str,
        *,
        subarea: Array | None = None,
        weight: Array | None = None,
        regions: Sequence[Array] = (),
    ) -> None:
        """`area` and `subarea` number each row's group from 0, in ascending order.

        `regions` do so in any order, from coarse to fine. Each holds whole groups of the next.
        """
        estimable.check_enough_data(len(x), x.shape[1], np.bincount(area))
        self.x, self.nesting, self._method = x, Nesting(area, subarea, regions), method
        self.weight = None if weight is None else weight / weight.mean()
        basis = Basis(x, terms)
        if weight is not None and not weight.all():
            Basis(x * (weight > 0)[:, None], terms, " of positive weight")
        self.basis, self.to_beta, self._log_det = basis.columns, basis.to_beta, basis.log_det
        self._sums = _ScaledSums(self, np.ones(len(x)))
        estimable.check_room_for_effects(self.basis, self.nesting, self._sums.unweighted)
        self._free = estimable.levels_with_room(self.basis, self.nesting, self._sums.unweighted)

    @property
    def idle_regions(self) -> list[int]:
        """The places in `regions` of those whose variance cannot be estimated, and is held at 0."""
        return np.flatnonzero(~self._free[::-1]).tolist()

    def scaled(self, k: Array) -> Self:
        """The same model, with errors of variance k^2 sigma2_e."""
        other = copy.copy(self)
        other._sums = _ScaledSums(self, k)
        return other

    @property
    def k(self) -> Array:
        return self._sums.k

    @cached_property
    def has_constant(self) -> bool:
        return bool(np.allclose(self.basis @ self.basis.sum(0), 1))

    def fit(self, y: Array, near: Ratios | None = None) -> Fit:
        """`near` is where the search for the variance ratios starts, in place of a grid."""
        response = Response(self, y)
        if self._method == "h3":
            variances = self._sums.henderson(self._free).variances(response.residual)
            estimable.check_household_error(variances, self.k)
            deviance = response.deviance(variances.ratios, variances.unit)
        else:
            ratios, deviance = response.best_ratios(near)
            variances = response.variances(ratios)
            estimable.check_household_error(variances, self.k)
        return self.solve(response, variances, float(-deviance / 2))

    def solve(self, response: "Response", variances: Variances, loglik: float = math.nan) -> Fit:
        """The coefficients and effects, given the variances."""
        sums, nesting, shrink = self._sums, self.nesting, self._shrinkage(variances)
        within, nests = response.moments
        if self.weight is not None:
            within, nests = sums.weighted.with_response(response.residual)
        means, tiers = shrink.means(nests), shrink.tiers
        whole = within + scatter(means[-1], tiers[-1].weight)
        for i, step in list(enumerate(nesting.steps))[not nesting.two_fold :]:
            whole += step.scatter_about(means[i + 1], means[i], tiers[i].weight)
        inverse = np.linalg.inv(whole[:-1, :-1])
        correction = inverse @ whole[-1, :-1]
        residuals = [each @ np.append(-correction, 1) for each in means]
        covariance = variances.unit * inverse
        if self.weight is not None:
            x_means = [sums.weighted.x_means, *(each[:, :-1] for each in means[1:])]
            covariance = inverse @ self._score_variance(shrink, x_means, variances.unit) @ inverse
        parents = [*(step.of for step in nesting.steps), np.zeros(len(means[-1]), np.int8)]
        subareas, areas, *regions = (
            Level(tier.sigma2, parent, tier.gamma, residual, tier.variance)
            for tier, parent, residual in zip(tiers, parents, residuals, strict=True)
        )
        return Fit(
            beta=self.to_beta @ (response.least_squares + correction),
            to_beta=self.to_beta,
            basis_covariance=covariance,
            sigma2_u=variances.area,
            sigma2_e=variances.unit,
            loglik=loglik,
            effect=shrink.effects(residuals)[1],
            effect_variance=shrink.variances()[1],
            subareas=subareas if nesting.two_fold else None,
            areas=areas,
            regions=tuple(reversed(regions)),
        )

    def group_means(self, values: Array, variances: Variances) -> list[Array]:
        """For each of `Fit.levels`, the means of `values` by row that its residuals are made of.

        So with those of x, the residuals at another beta are `residual - means @ (other - beta)`.
        """
        weighted, nests = self._sums.weighted, self.nesting.nests
        own = nests.weighted_sums(values, ratio(weighted.g, weighted.totals[nests.of]))
        return self._shrinkage(variances).means(own)[not self.nesting.two_fold :][::-1]

    def _shrinkage(self, variances: Variances) -> Shrinkage:
        return Shrinkage(self.nesting, self._sums.weighted.totals, self._sums.noise, variances)

    def residuals(self, y: Array, fit: Fit) -> Array:
        """y less x'beta and the predicted effects, over k."""
        effects = fit.effect[self.nesting.areas.of]
        if fit.subareas is not None:
            effects = effects + fit.subareas.gamma * (fit.subareas.residual - effects)
        return (y - self.x @ fit.beta - effects[self.nesting.nests.of]) / self.k

    def _score_variance(self, shrink: Shrinkage, x_means: list[Array], unit: float) -> Array:
        """The variance under the model of the weighted equations for beta, sum g (x - shrunk) y."""
        sums, above = self._sums, shrink.above(shrink.effects(x_means))
        left = [own - outer for own, outer in zip(x_means, above, strict=True)]
        # x - shrunk is x's deviation from its nest's mean, plus this much in every row of the nest.
        common = (1 - shrink.tiers[0].gamma)[:, None] * left[0]
        own, by_nest = sums.noise_scatter
        cross = by_nest.T @ common
        total = unit * (own + cross + cross.T + scatter(common, sums.noise))
        for tier, means in zip(shrink.tiers, left, strict=True):
            total += tier.sigma2 * scatter(means, tier.weight**2)
        return total


class _ScaledSums:
    """The sums that depend on k. Each is made when first needed."""

    def __init__(self, model: NestedError, k: Array) -> None:
        self._basis, self._nesting, self._weight = model.basis, model.nesting, model.weight
        self.k, self.log_det = k, 2 * np.log(k).sum()
        self._henderson: Henderson | None = None

    @cached_property
    def unweighted(self) -> Moments:
        return Moments(self._basis, self._nesting.nests, self.k**-2)

    @cached_property
    def weighted(self) -> Moments:
        if self._weight is None:
            return self.unweighted
        return Moments(self._basis, self._nesting.nests, self._weight / self.k**2)

    @cached_property
    def noise(self) -> Array:
        return self._nesting.nests.sums((self.weighted.g * self.k) ** 2)

    @cached_property
    def noise_scatter(self) -> tuple[Array, Array]:
        """Under the weights (g k)^2: the scatter of x about its nests' means, and its nest sums."""
        x, weights = self.weighted.x_within, (self.weighted.g * self.k) ** 2
        return scatter(x, weights), self._nesting.nests.weighted_sums(x, weights)

    def henderson(self, free: Array) -> Henderson:
        if self._henderson is None:
            self._henderson = Henderson(self._basis, self._nesting, self.weighted, self.k, free)
        return self._henderson


class Response:
    """One response on a model's design, as its least-squares residuals: these keep G accurate."""

    def __init__(self, model: NestedError, y: Array) -> None:
        self._model, self.least_squares = model, y @ model.basis
        self.residual = y - model.basis @ self.least_squares
        if math.sqrt(self.residual @ self.residual / y.size) <= 1e-12 * np.abs(y).max():
            raise InputError(
                "The covariates explain welfare exactly, so there is no error to model. Is welfare "
                "constant, or is a copy of it among the covariates?"
            )
        sums, restricted = model._sums, model._method != "ml"
        self.moments = sums.unweighted.with_response(self.residual)
        self.freedom = y.size - restricted * self.least_squares.size
        constant = sums.log_det + restricted * model._log_det
        self._by_nest = Likelihood(
            *self.moments, sums.unweighted.totals, self.freedom, restricted, constant
        )

    def likelihood(self, ratios: Ratios = (0.0, 0.0)) -> Likelihood:
        """That of the coarsest level's ratio, given the others."""
        nesting = self._model.nesting
        return self._by_nest.levels(nesting.folds, nesting.upwards(ratios))[-1]

    def deviance(self, ratios: Ratios, unit_variance: float | None = None) -> float:
        """-2 ln L, by default at the best sigma2_e for these ratios."""
        return float(self.likelihood(ratios).deviance(self._coarsest(ratios), unit_variance)[0])

    def variances(self, ratios: Ratios) -> Variances:
        """Those with these ratios, and the best sigma2_e for them."""
        root = self.likelihood(ratios).factors(self._coarsest(ratios))[0, -1, -1]
        return Variances.of(ratios, float(root**2 / self.freedom))

    def _coarsest(self, ratios: Ratios) -> Array:
        return np.array(self._model.nesting.upwards(ratios)[-1:])

    def best_ratios(self, near: Ratios | None) -> tuple[Ratios, float]:
        """The variance ratios with the least deviance, and that deviance."""
        nesting = self._model.nesting
        if nesting.regions:
            start = None if near is None else nesting.upwards(near)
            found, deviance = self._by_nest.best_of_many(nesting.folds, self._model._free, start)
            return nesting.as_ratios(found), deviance
        if nesting.two_fold:
            return self._by_nest.best_ratios(nesting.areas, near)
        best, deviance = self._by_nest.best_ratio(near[0] if near else None, rough=bool(near))
        return (best, 0.0), deviance

    def beta(self, correction: Array) -> Array:
        """The coefficients of y, from those of `residual` in the likelihood's basis."""
        return (self.least_squares + correction) @ self._model.to_beta.T
