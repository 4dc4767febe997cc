"""The nested-error model y = x'beta + u + b + k e (Battese, Harter and Fuller 1988).

The variances come first, by REML, ML or Henderson's method III. Given them, beta and the effects
solve equations with the row weights g = w k^-2. Without survey weights w these are generalised
least squares and the best predictors; with them, the pseudo-EB of You and Rao (2002).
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
from sae_dist.models.nested_error.fit import Fit, Subareas
from sae_dist.models.nested_error.henderson import Henderson
from sae_dist.models.nested_error.likelihood import Likelihood, Ratios
from sae_dist.models.nested_error.moments import Moments, Nesting, Shrinkage, Variances, scatter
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
    ) -> None:
        """`area` and `subarea` number each row's group from 0, in ascending order."""
        estimable.check_enough_data(len(x), x.shape[1], np.bincount(area))
        self.x, self.nesting, self._method = x, Nesting(area, subarea), method
        self.weight = None if weight is None else weight / weight.mean()
        basis = Basis(x, terms)
        if weight is not None and not weight.all():
            Basis(x * (weight > 0)[:, None], terms, " of positive weight")
        self.basis, self.to_beta, self._log_det = basis.columns, basis.to_beta, basis.log_det
        self._sums = _ScaledSums(self, np.ones(len(x)))
        estimable.check_room_for_effects(self.basis, self.nesting, self._sums.unweighted)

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
            variances = self._sums.henderson.variances(response.residual)
            estimable.check_household_error(variances, self.k)
            area_ratio, subarea_ratio = variances.ratios
            likelihood = response.likelihood(subarea_ratio)
            deviance = likelihood.deviance(np.array([area_ratio]), variances.unit)[0]
        else:
            (area_ratio, subarea_ratio), deviance = response.best_ratios(near)
            likelihood = response.likelihood(subarea_ratio)
            root = likelihood.factors(np.array([area_ratio]))[0, -1, -1]
            unit = float(root**2 / likelihood.freedom)
            variances = Variances(area_ratio * unit, subarea_ratio * unit, unit)
            estimable.check_household_error(variances, self.k)
        return self.solve(response, variances, float(-deviance / 2))

    def solve(self, response: "Response", variances: Variances, loglik: float = math.nan) -> Fit:
        """The coefficients and effects, given the variances."""
        sums = self._sums
        shrink = Shrinkage(self.nesting, sums.weighted.totals, sums.noise, variances)
        within, nests = response.moments
        if self.weight is not None:
            within, nests = sums.weighted.with_response(response.residual)
        areas = shrink.area_means(nests)
        whole = within + scatter(areas, shrink.area_weight * (1 - shrink.area_gamma))
        if self.nesting.two_fold:
            whole += self.nesting.areas.scatter_about(areas, nests, shrink.nest_weight)
        inverse = np.linalg.inv(whole[:-1, :-1])
        correction = inverse @ whole[-1, :-1]
        to_residual = np.append(-correction, 1)
        covariance = variances.unit * inverse
        if self.weight is not None:
            covariance = inverse @ self._score_variance(shrink, areas[:, :-1], variances) @ inverse
        subareas = None
        if self.nesting.two_fold:
            gamma, residual = shrink.nest_gamma, nests @ to_residual
            subareas = Subareas(variances.subarea, gamma, residual, shrink.nest_variance)
        return Fit(
            beta=self.to_beta @ (response.least_squares + correction),
            to_beta=self.to_beta,
            basis_covariance=covariance,
            sigma2_u=variances.area,
            sigma2_e=variances.unit,
            loglik=loglik,
            effect=shrink.area_gamma * (areas @ to_residual),
            effect_variance=shrink.area_variance,
            subareas=subareas,
        )

    def residuals(self, y: Array, fit: Fit) -> Array:
        """y less x'beta and the predicted effects, over k."""
        effects = fit.effect[self.nesting.areas.of]
        if fit.subareas is not None:
            effects = effects + fit.subareas.gamma * (fit.subareas.residual - effects)
        return (y - self.x @ fit.beta - effects[self.nesting.nests.of]) / self.k

    def _score_variance(self, shrink: Shrinkage, areas: Array, variances: Variances) -> Array:
        """The variance under the model of the weighted equations for beta, sum g (x - shrunk) y."""
        sums, of_nest = self._sums, self.nesting.areas.of
        nests = sums.weighted.x_means - (shrink.area_gamma[:, None] * areas)[of_nest]
        # x - shrunk is x's deviation from its nest's mean, plus this much in every row of the nest.
        common = (1 - shrink.nest_gamma)[:, None] * nests
        own, by_nest = sums.noise_scatter
        cross = by_nest.T @ common
        return (
            variances.unit * (own + cross + cross.T + scatter(common, sums.noise))
            + variances.subarea * scatter(nests, shrink.nest_weight**2)
            + variances.area * scatter(areas, (shrink.area_weight * (1 - shrink.area_gamma)) ** 2)
        )


class _ScaledSums:
    """The sums that depend on k. Each is made when first needed."""

    def __init__(self, model: NestedError, k: Array) -> None:
        self._basis, self._nesting, self._weight = model.basis, model.nesting, model.weight
        self.k, self.log_det = k, 2 * np.log(k).sum()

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

    @cached_property
    def henderson(self) -> Henderson:
        return Henderson(self._basis, self._nesting, self.weighted, self.k)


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

    def likelihood(self, subarea_ratio: float = 0.0) -> Likelihood:
        nesting = self._model.nesting
        if nesting.two_fold:
            return self._by_nest.folded(nesting.areas, subarea_ratio)
        return self._by_nest

    def best_ratios(self, near: Ratios | None) -> tuple[Ratios, float]:
        """The variance ratios with the least deviance, and that deviance."""
        if self._model.nesting.two_fold:
            return self._by_nest.best_ratios(self._model.nesting.areas, near)
        best, deviance = self._by_nest.best_ratio(near and near[0], rough=bool(near))
        return (best, 0.0), deviance

    def beta(self, correction: Array) -> Array:
        """The coefficients of y, from those of `residual` in the likelihood's basis."""
        return (self.least_squares + correction) @ self._model.to_beta.T
