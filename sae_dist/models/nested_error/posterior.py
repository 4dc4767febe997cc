"""The nested-error model's posterior, with no Markov chain (Molina, Nandram and Rao 2014).

The prior is 1 / sigma2_e, and flat in beta and in the intraclass correlation rho. The posterior
of rho is then its restricted likelihood, and given rho everything else has a closed form.
"""

import math
from dataclasses import dataclass

import numpy as np

from sae_dist.errors import InputError
from sae_dist.models.nested_error.fit import Fit
from sae_dist.models.nested_error.solver import NestedError, Response
from sae_dist.support.arrays import Array

_EPSILON = 1e-4  # rho stays this far from 0 and 1
# The bins are even in logit(rho), which resolves a posterior that is crowded against 0.
_BINS, _NEGLIGIBLE = 120, 25  # the second is a drop in log density
_NODE_STEP = 3  # cross-validation integrates over every third bin, as its integrand is smooth
_LEAST_FREEDOM = 4  # below this, a row left out has no predictive variance


def log_prior(logit: Array) -> Array:
    """A flat prior on rho, as a density of its logit."""
    return logit - 2 * np.log1p(np.exp(logit))


@dataclass(frozen=True)
class PosteriorDraws:
    """Parameters, and the law of the area effects given them. Each array runs over draws first."""

    beta: Array
    sigma2_e: Array
    sigma2_u: Array
    effect: Array
    effect_sd: Array


class Posterior:
    def __init__(self, solver: NestedError, y: Array) -> None:
        self._solver, self._response = solver, Response(solver, y)
        self._likelihood = self._response.likelihood()
        if self._response.freedom < _LEAST_FREEDOM:
            raise InputError(
                f"Method 'hb' needs {_LEAST_FREEDOM} more survey rows than coefficients, or its "
                "variances are infinite. Use fewer covariates."
            )
        # rho compares sigma2_u with the average error variance, so the unit of k does not matter.
        self._unit = float(np.mean(solver.k**2))
        high = math.log(1 / _EPSILON - 1)
        edges = np.linspace(-high, high, _BINS + 1)
        while True:
            self._edges, middles = edges, (edges[1:] + edges[:-1]) / 2
            self._ratios = self._unit * np.exp(middles)
            log_density = log_prior(middles) - self._likelihood.deviance(self._ratios) / 2
            held = np.flatnonzero(log_density > log_density.max() - _NEGLIGIBLE)
            if held[-1] - held[0] >= _BINS * 2 / 3:
                break
            ends = edges[[max(held[0] - 1, 0), min(held[-1] + 2, _BINS)]]
            edges = np.linspace(ends[0], ends[1], _BINS + 1)
        self._log_mass = log_density - np.logaddexp.reduce(log_density)

    def draw(self, generator: np.random.Generator, count: int) -> PosteriorDraws:
        mass = np.append(0, np.cumsum(np.exp(self._log_mass)))
        ratios = self._unit * np.exp(np.interp(generator.random(count), mass, self._edges))
        root, correction, squares = self._given(ratios)
        sigma2_e = squares / generator.chisquare(self._response.freedom, count)
        normals = generator.standard_normal(correction.shape) * np.sqrt(sigma2_e)[:, None]
        correction += np.einsum("lij,lj->li", root, normals)
        gamma, residual = self._areas(ratios, correction)
        sigma2_u = ratios * sigma2_e
        return PosteriorDraws(
            beta=self._response.beta(correction),
            sigma2_e=sigma2_e,
            sigma2_u=sigma2_u,
            effect=(gamma * residual).astype(np.float32),
            effect_sd=np.sqrt(sigma2_u[:, None] * (1 - gamma)).astype(np.float32),
        )

    def summary(self) -> Fit:
        """Posterior means and variances, by integration over the grid."""
        mass, ratios = np.exp(self._log_mass), self._ratios
        root, correction, squares = self._given(ratios)
        sigma2_e, beta = squares / (self._response.freedom - 2), self._response.beta(correction)
        spread = correction - mass @ correction
        covariance = np.einsum("l,lij,lkj->ik", mass * sigma2_e, root, root)
        gamma, residual = self._areas(ratios, correction)
        effect, x_means = gamma * residual, self._likelihood.means[:, :-1]
        leverage = np.array([((x_means @ each) ** 2).sum(axis=1) for each in root])
        variance = sigma2_e[:, None] * (ratios[:, None] * (1 - gamma) + gamma**2 * leverage)
        return Fit(
            beta=mass @ beta,
            to_beta=self._solver.to_beta,
            basis_covariance=covariance + (spread.T * mass) @ spread,
            sigma2_u=float(mass @ (ratios * sigma2_e)),
            sigma2_e=float(mass @ sigma2_e),
            loglik=math.nan,
            effect=mass @ effect,
            effect_variance=mass @ (variance + (effect - mass @ effect) ** 2),
        )

    def correlation(self) -> dict[str, float]:
        """The posterior mean of rho, and its equal-tailed 95% interval."""
        mass = np.exp(self._log_mass)
        ends = np.interp([0.025, 0.975], np.append(0, np.cumsum(mass)), self._edges)
        lower, upper = (1 / (1 + np.exp(-ends))).tolist()
        mean = mass @ (self._ratios / (self._unit + self._ratios))
        return {"mean": float(mean), "lower": lower, "upper": upper}

    def cross_validate(self) -> tuple[Array, Array]:
        """Each row's standardised residual and log density (CPO), given all the other rows.

        Given rho that law is a Student t, so no importance weights of draws are needed, which an
        outlier would make unstable. Both are NaN for a row that a term fits exactly.
        """
        nodes = slice(_NODE_STEP // 2, None, _NODE_STEP)
        log_mass = self._log_mass[nodes] - np.logaddexp.reduce(self._log_mass[nodes])
        ratios, freedom = self._ratios[nodes], self._response.freedom - 1
        roots, corrections, all_squares = self._given(ratios)
        gammas, residuals = self._areas(ratios, corrections)
        basis, area, c = self._solver.basis, self._solver.nesting.nests.of, self._solver.k**-2
        x_means, shares = self._likelihood.means[area, :-1], c / self._likelihood.totals[area]
        constant = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)

        miss, variance, log_weight = np.empty((3, ratios.size, c.size))
        for node, (root, squares) in enumerate(zip(roots, all_squares, strict=True)):
            gamma = gammas[node, area]
            white = (basis - gamma[:, None] * x_means) @ root
            free = 1 - gamma * shares - c * np.einsum("ij,ij->i", white, white)
            free[free < 1e-9] = np.nan
            error = self._response.residual - basis @ corrections[node]
            miss[node] = (error - gamma * residuals[node, area]) / free
            rest = np.maximum(squares - miss[node] ** 2 * c * free, 1e-15 * squares)
            width = rest / (c * free)  # the t's squared width, times its degrees of freedom
            variance[node] = width / (freedom - 2)
            log_density = constant - np.log(math.pi * width) / 2
            log_density -= (freedom + 1) / 2 * np.log(squares / rest)
            log_weight[node] = log_mass[node] - log_density
        largest = log_weight.max(axis=0)
        weight = np.exp(log_weight - largest)
        total = weight.sum(axis=0)
        mean = (weight * miss).sum(axis=0) / total
        spread = (weight * (variance + (miss - mean) ** 2)).sum(axis=0) / total
        return mean / np.sqrt(spread), -largest - np.log(total)

    def _given(self, ratios: Array) -> tuple[Array, Array, Array]:
        """At each ratio: a root of Q^-1, beta in the solver's basis, and the sum of squares."""
        lower = self._likelihood.factors(ratios)
        root = np.linalg.inv(lower[:, :-1, :-1]).transpose(0, 2, 1)
        return root, np.einsum("lij,lj->li", root, lower[:, -1, :-1]), lower[:, -1, -1] ** 2

    def _areas(self, ratios: Array, correction: Array) -> tuple[Array, Array]:
        """Each area's gamma and mean residual, shaped (ratios, areas)."""
        signal, means = ratios[:, None] * self._likelihood.totals, self._likelihood.means
        return signal / (1 + signal), means[:, -1] - correction @ means[:, :-1].T
