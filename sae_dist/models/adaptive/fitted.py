"""A survey with the model of adaptive EB:

    ln(welfare + shift) = x'beta + bends + effects + tilt (index - centre) + k(x) exp(a) e

The effects and the log spread a have a normal part for each region, area, subarea and cluster, and
the tilt one for each region and area. e is a mixture of normals.

It is fitted in rounds of Fisher scoring. Each fits the nested-error model to a working response in
which a residual counts by its pull under the mixture, so that an outlier moves no effect. A part
is kept only if the survey asks for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from sae_dist.inputs.survey import Survey
from sae_dist.models.adaptive.bending import Bending
from sae_dist.models.adaptive.groups import Groups
from sae_dist.models.adaptive.hierarchy import Hierarchy
from sae_dist.models.adaptive.mixture import BinnedErrors, Mixture
from sae_dist.models.adaptive.shift import choose_shift, highest_welfare, lowest_kept
from sae_dist.models.adaptive.spread import Spread, SpreadDesign
from sae_dist.models.basis import Basis
from sae_dist.models.nested_error.fit import Fit, Level
from sae_dist.models.nested_error.moments import ratio
from sae_dist.models.nested_error.solver import NestedError
from sae_dist.models.transforms.transform import Log
from sae_dist.support.arrays import Array

_ROUNDS, _JUDGING_BENDS, _FINAL_STEPS = 7, 3, 150
# The priors' scales. Those of the effects and the tilts are over the errors' sd.
EFFECT_PRIOR, _TILT_PRIOR, _SPREAD_PRIOR = 0.5, 0.15, 0.15
# What it takes to leave the simple model while the errors look normal: a chance, and a deviance.
_CHANCE, _EVIDENCE = 0.005, 7.0
_MOST_LEVERAGE = 0.9


@dataclass(frozen=True)
class Parameters:
    """All that prediction needs. In each fit the levels have their roles for the census."""

    fit: Fit  # its beta has the bends' too, and its sigma2_e is the variance of e
    mixture: Mixture
    cluster_sd: float
    spreads: Fit | None  # its one coefficient is what all log spreads share
    cluster_spread_sd: float
    tilts: Fit | None


@dataclass
class WorkingModel:
    """The last round's nested-error model."""

    survey: Survey
    solver: NestedError
    y: Array
    fit: Fit

    def k(self, fit: Fit) -> Array:
        return self.solver.k


class AdaptiveFit:
    working: WorkingModel
    residuals: Array  # by row: y less its mean, effects and tilt, stretched to an error's size
    errors: Array  # those over `k`
    mixture: Mixture
    _mean: Hierarchy
    _unknown_spread: float  # the sd of what a has beyond its prediction

    def __init__(self, survey: Survey, groups: Groups, weight: Array | None) -> None:
        """`weight` is the survey's, for a weighted fit."""
        self.survey, self.groups, self._weight = survey, groups, weight
        # They add up to the number of equal rows that they are worth (Kish 1965).
        own = np.ones(survey.area.size) if weight is None else weight
        self.weights = own * (own.sum() / (own @ own))
        terms = list(survey.design.columns)
        self._solver = groups.solver(survey.x, terms, weight)
        self.lowest = lowest_kept(survey.welfare)
        welfare, basis = np.maximum(survey.welfare, self.lowest), Basis(survey.x, terms)
        self.transform = Log(choose_shift(welfare, self.lowest, basis.columns, self.weights))
        self.y = self.transform.forward(welfare)
        self.bending = Bending.of(survey.x, basis, self.y, self.weights)
        self.index, self.x = self.bending.index(survey.x), self.bending.extended(survey.x)
        self.terms = terms + self.bending.terms

        self.spread: Spread | None = None
        self.bends = bool(self.bending.knots)
        self._log_spread = np.zeros(self.y.size)  # the predicted a, but for the clusters' part
        self._spreads: Hierarchy | None = None
        self._candidates: list[Mixture] | None = None
        self._fit_in_rounds()
        self._tilts = self._fit_tilts()
        self.mixture = self._binned.fitted(self.mixture, self._unknown_spread, _FINAL_STEPS)
        if not self.is_normal or self._spreads:
            self.transform = replace(self.transform, cap=highest_welfare(welfare))
        spreads, tilts = (
            (own.fit, own.fit.beta) if own else None for own in (self._spreads, self._tilts)
        )
        mean = self._mean.fit, self._mean.fit.beta
        self.best = self._parameters(mean, spreads, tilts, self.mixture, None)

    @property
    def is_normal(self) -> bool:
        return len(self.mixture) == 1

    @property
    def k(self) -> Array:
        """By row, k(x) times the predicted exp(a) of its area."""
        return np.exp(self._log_spread) * (self.spread.k if self.spread else 1)

    @property
    def centres(self) -> Fit:
        """Its effects are the index of each group's typical household, on which a tilt turns."""
        return self.groups.as_known(self._mean.fit, self._mean.levels_of(self.index))

    def drawn(self, generators: Sequence[np.random.Generator]) -> list[Parameters]:
        """For each generator, parameters that the survey leaves as likely as `best`."""
        # Each generator is used in the same order, however many there are.
        means, spreads, tilts = (
            list(own.drawn(generators)) if own else [None] * len(generators)
            for own in (self._mean, self._spreads, self._tilts)
        )
        mixtures = self._binned.drawn(
            self.mixture, self._unknown_spread, generators, same_size=bool(self._spreads)
        )
        return [
            self._parameters(mean, spreads[r], tilts[r], mixtures.take(r), generators[r])
            for r, mean in enumerate(means)
            if mean
        ]

    def _fit_in_rounds(self) -> None:
        straight, basis = self._solver, Basis(self.x, self.terms)
        of_index = np.column_stack([self.index, self.bending.hinges(self.index).T])
        design = SpreadDesign.of(self.x, basis, of_index, self.weights)
        if self.bends:
            self._solver = self.groups.solver(self.x, self.terms, self._weight)
        working, k, start = self.y, np.ones(self.y.size), None
        for number in range(_ROUNDS):
            solver = self._solver.scaled(k * np.mean(k**-2) ** 0.5)
            self._mean = Hierarchy(solver, working, EFFECT_PRIOR, start)
            self.working = WorkingModel(self.survey, solver, working, self._mean.fit)
            located, stretch = self._locate()
            self.residuals = stretch * (self.y - located)
            self.spread = design.fit(self.residuals / np.exp(self._log_spread))
            self._fit_mixture()
            self._fit_spreads()
            pull, start = self.mixture.score(self.errors), self._mean.mode
            information = np.average(pull**2, weights=self.weights)
            working, k = located + self.k * pull / (information * stretch), self.k
            if self.is_normal:
                working = self.y
            if number == _JUDGING_BENDS and self.bends and not self._needs_bends():
                self._solver, self.bends = straight, False

    def _locate(self) -> tuple[Array, Array]:
        """Each row's fitted y, and what undoes the shrinking of its residual by the fit."""
        solver, fit = self.working.solver, self.working.fit
        effect, variance = self.groups.by_row(fit.levels)
        leverage = np.minimum(variance / (fit.sigma2_e * solver.k**2), _MOST_LEVERAGE)
        kept = (1 - leverage) * (1 - fit.beta.size / self.y.size)
        return solver.x @ fit.beta + effect, kept**-0.5

    def _fit_mixture(self) -> None:
        self.errors = self.residuals / self.k
        self._binned = BinnedErrors(self.errors, self.weights)
        self._candidates = self._binned.candidates(self._candidates)
        self.mixture = self._binned.choose(self._candidates)

    def _fit_spreads(self) -> None:
        """A step of Fisher scoring for a, whose score is e psi(e) - 1."""
        scores, finest = self.errors * self.mixture.score(self.errors) - 1, self.groups.codes[-1]
        information = np.average(scores**2, weights=self.weights)
        totals, squares = (np.bincount(finest, own) for own in (self.weights, self.weights**2))
        values = np.bincount(finest, self.weights * (self._log_spread + scores / information))
        values, precisions = ratio(values, totals), information * ratio(totals**2, squares)
        start = self._spreads.mode if self._spreads else None
        spreads = Hierarchy.of_estimates(self.groups, values, precisions, _SPREAD_PRIOR, start)
        self._spreads = spreads = self._if_needed(spreads)
        self._log_spread, self._unknown_spread = np.zeros(self.y.size), 0.0
        if spreads:
            levels, known = spreads.fit.levels, self.groups.known
            effect, variance = self.groups.by_row(levels[:known])
            self._log_spread = effect + spreads.fit.beta[0]
            of_clusters = sum(level.sigma2 for level in levels[known:])
            self._unknown_spread = float(variance.mean() + of_clusters) ** 0.5
        self.errors = self.residuals / self.k
        self._binned = BinnedErrors(self.errors, self.weights)

    def _needs_bends(self) -> bool:
        """By Wald's test, or once the errors are known not to be normal by Akaike's criterion."""
        fit, count = self._mean.fit, len(self.bending.knots)
        own = fit.beta[-count:]
        chi_square = own @ np.linalg.solve(fit.covariance[-count:, -count:], own)
        return bool(chi_square > (chdtri(count, _CHANCE) if self.is_normal else 2 * count))

    def _fit_tilts(self) -> Hierarchy | None:
        """From each area's score for a slope on the index, net of what the effects absorb."""
        working, area, groups = self.working, self.survey.area, self.groups
        of_index = self._mean.levels_of(self.index)
        within = self.index - groups.by_row(of_index)[0]
        turning = self.index - groups.by_row(of_index[: groups.known])[0]
        precision = 1 / (working.fit.sigma2_e * working.solver.k**2)
        left = (
            working.y - working.solver.x @ working.fit.beta - groups.by_row(working.fit.levels)[0]
        )
        scores, information, sums, squares = (
            np.bincount(area, self.weights * precision * own)
            for own in (turning * left, turning * within, within**2, self.weights * within**2)
        )
        informs = information > 1e-3 * np.bincount(area, self.weights * precision)
        if np.count_nonzero(informs) < 2:
            return None
        values = informs * ratio(scores, information)
        precisions, prior = informs * information * ratio(sums, squares), _TILT_PRIOR
        prior *= working.fit.sigma2_e**0.5
        areas = groups.down_to_areas()
        tilts = self._if_needed(Hierarchy.of_estimates(areas, values, precisions, prior))
        if tilts:
            self.residuals = self.residuals - within * areas.by_row(tilts.fit.levels)[0]
            self._fit_mixture()
        return tilts

    def _if_needed(self, effects: Hierarchy | None) -> Hierarchy | None:
        """Households whose errors are not normal are seldom alike otherwise. Effects that the
        survey can hardly see then still belong in the MSE."""
        return effects if effects and (not self.is_normal or effects.evidence > _EVIDENCE) else None

    def _parameters(
        self,
        mean: tuple[Fit, Array],
        spreads: tuple[Fit, Array] | None,
        tilts: tuple[Fit, Array] | None,
        mixture: Mixture,
        generator: np.random.Generator | None,
    ) -> Parameters:
        """Each pair is a fit and the coefficients at which its effects are wanted."""
        groups, (fit, beta) = self.groups, mean
        of_spreads, of_tilts, cluster_spread_sd = None, None, 0.0
        if self._spreads and spreads:
            levels = self._spreads.levels_at(*spreads)
            of_spreads = replace(groups.as_known(spreads[0], levels), beta=spreads[1])
            cluster_spread_sd = self._cluster_sd(levels)
        if self._tilts and tilts:  # what all areas share is in beta already
            levels = self._tilts.levels_at(tilts[0], np.zeros(1))
            of_tilts = groups.down_to_areas().as_known(tilts[0], levels)
        levels = self._mean.levels_at(fit, beta)
        fit = replace(
            groups.as_known(fit, levels),
            beta=beta,
            sigma2_e=mixture.variance,
            transform=self.transform,
            scale=self.spread.scale(generator) if self.spread else None,
        )
        cluster_sd = self._cluster_sd(levels)
        return Parameters(fit, mixture, cluster_sd, of_spreads, cluster_spread_sd, of_tilts)

    def _cluster_sd(self, levels: list[Level]) -> float:
        return levels[-1].sigma2 ** 0.5 if self.groups.has_clusters else 0.0
