"""A survey with the model of adaptive EB:

    ln(welfare + shift) = x'beta + bending + effects + tilt (index - centre) + k(x) exp(a) e

The effects and the log spread a have a normal part for each region, area, subarea and cluster, and
the tilt one for each region and area. e is a mixture of normals.

It is fitted in rounds of Fisher scoring. Each fits the nested-error model to a working response in
which a residual counts by its pull under the mixture, so that an outlier moves no effect. A part
is kept only if the survey asks for it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from sae_dist.inputs.survey import Survey
from sae_dist.models.adaptive.bending import EVIDENCE, Bending
from sae_dist.models.adaptive.groups import NestedGroups
from sae_dist.models.adaptive.hierarchy import Hierarchy
from sae_dist.models.adaptive.mixture import BinnedErrors, Mixture
from sae_dist.models.adaptive.shift import choose_shift, highest_welfare, lowest_kept
from sae_dist.models.adaptive.spread import FittedSpread, SpreadDesign
from sae_dist.models.adaptive.tilts import fit_tilts
from sae_dist.models.basis import Basis
from sae_dist.models.nested_error.fit import Fit
from sae_dist.models.nested_error.fitted import SolvedSurvey
from sae_dist.models.nested_error.moments import ratio
from sae_dist.models.nested_error.solver import NestedError
from sae_dist.models.transforms.transform import Log
from sae_dist.support.arrays import Array

_ROUNDS, _JUDGING_BENDS, _FINAL_STEPS = 7, 3, 150
EFFECT_PRIOR, _SPREAD_PRIOR = 0.5, 0.15  # the priors' scales, the first over the errors' sd
_CHANCE = 0.005  # of bending a straight mean, while the errors are the textbook's
_MOST_LEVERAGE = 0.9


@dataclass
class _WorkingModel:
    survey: Survey
    solver: NestedError
    y: Array
    fit: Fit

    def k(self, fit: Fit) -> Array:
        return self.solver.k


class AdaptiveFit:
    working: SolvedSurvey  # the last round's
    residuals: Array  # by row: y less its mean, effects and tilt, stretched to an error's size
    errors: Array  # those over `k`
    mixture: Mixture
    binned: BinnedErrors
    mean: Hierarchy
    tilts: Hierarchy | None
    unknown_spread: float  # the sd of what a has beyond its prediction

    def __init__(self, survey: Survey, groups: NestedGroups, weight: Array | None) -> None:
        """`weight` is the survey's, for a weighted fit."""
        self.survey, self.groups, self._weight = survey, groups, weight
        # They add up to the number of equal rows that they are worth (Kish 1965).
        own = np.ones(survey.area.size) if weight is None else weight
        self.weights = own * (own.sum() / (own @ own))
        terms = list(survey.design.columns)
        lowest = lowest_kept(survey.welfare)
        welfare = np.maximum(survey.welfare, lowest)
        self.basis = basis = Basis(survey.x, terms)
        shift = choose_shift(welfare, lowest, basis.columns, self.weights)
        self.transform = Log(shift, least=lowest) if shift else Log()
        self.y = self.transform.forward(welfare)
        self.bending, columns = Bending.fitted(basis, self.y, self.weights, survey.area)
        self.index, self.x = columns[:, -1], np.column_stack([survey.x, columns[:, :-1]])
        self.terms = terms + self.bending.terms

        self.spread: FittedSpread | None = None
        self._log_spread = np.zeros(self.y.size)  # the predicted a, but for the clusters' part
        self.spreads: Hierarchy | None = None
        self._candidates: list[Mixture] | None = None
        self._fit_in_rounds()
        self._fit_tilts()
        self.mixture = self.binned.fitted(self.mixture, self.unknown_spread, _FINAL_STEPS)
        if not self.is_normal or self.spreads:
            self.transform = replace(self.transform, cap=highest_welfare(welfare))

    @property
    def is_normal(self) -> bool:
        return len(self.mixture) == 1

    @property
    def has_textbook_errors(self) -> bool:
        """While it has, a further part needs strong evidence. Households that depart from the
        textbook in one way seldom follow it in the others, and what the survey can hardly see
        then still belongs in the MSE."""
        return self.is_normal and self.spread is None

    @property
    def k(self) -> Array:
        """By row, k(x) times the predicted exp(a) of its area."""
        return np.exp(self._log_spread) * (self.spread.k if self.spread else 1)

    @property
    def centres(self) -> Fit:
        """Its effects are the index of each group's typical household, on which a tilt turns."""
        return self.groups.as_known(self.mean.fit, self.mean.levels_of(self.index))

    def _fit_in_rounds(self) -> None:
        straight = len(self.terms) - len(self.bending.knots)
        unscaled = self.groups.solver(self.x, self.terms, self._weight)
        of_index = np.column_stack([self.index, self.x[:, straight:]])
        design = SpreadDesign.of(self.x, Basis(self.x, self.terms), of_index, self.weights)
        working, k, start = self.y, np.ones(self.y.size), None
        for number in range(_ROUNDS):
            solver = unscaled.scaled(k * np.mean(k**-2) ** 0.5)
            self.mean = Hierarchy(solver, working, EFFECT_PRIOR, start)
            self.working = _WorkingModel(self.survey, solver, working, self.mean.fit)
            located, stretch = self._locate()
            self.residuals = stretch * (self.y - located)
            self.spread = design.fit(self.residuals / np.exp(self._log_spread))
            self._fit_mixture()
            self._fit_spreads()
            pull, start = self.mixture.score(self.errors), self.mean.mode
            information = np.average(pull**2, weights=self.weights)
            working, k = located + self.k * pull / (information * stretch), self.k
            if self.is_normal:
                working = self.y
            if number == _JUDGING_BENDS and self.bending.knots and not self._needs_bends():
                x, terms = self.x[:, :straight], self.terms[:straight]
                unscaled = self.groups.solver(x, terms, self._weight)

    def _locate(self) -> tuple[Array, Array]:
        """Each row's fitted y, and what undoes the shrinking of its residual by the fit."""
        solver, fit = self.working.solver, self.working.fit
        effect, variance = self.groups.by_row(fit.levels)
        leverage = np.minimum(variance / (fit.sigma2_e * solver.k**2), _MOST_LEVERAGE)
        kept = (1 - leverage) * (1 - fit.beta.size / self.y.size)
        return solver.x @ fit.beta + effect, kept**-0.5

    def _fit_mixture(self) -> None:
        self.errors = self.residuals / self.k
        self.binned = BinnedErrors(self.errors, self.weights)
        self._candidates = self.binned.candidates(self._candidates)
        self.mixture = self.binned.choose(self._candidates)

    def _fit_spreads(self) -> None:
        """A step of Fisher scoring for a, whose score is e psi(e) - 1."""
        scores, finest = self.errors * self.mixture.score(self.errors) - 1, self.groups.codes[-1]
        information = np.average(scores**2, weights=self.weights)
        totals, squares = (np.bincount(finest, own) for own in (self.weights, self.weights**2))
        values = np.bincount(finest, self.weights * (self._log_spread + scores / information))
        values, precisions = ratio(values, totals), information * ratio(totals**2, squares)
        start = self.spreads.mode if self.spreads else None
        spreads = Hierarchy.of_estimates(self.groups, values, precisions, _SPREAD_PRIOR, start)
        self.spreads = spreads = self._if_needed(spreads)
        self._log_spread, self.unknown_spread = np.zeros(self.y.size), 0.0
        if spreads:
            levels, known = spreads.fit.levels, self.groups.known
            effect, variance = self.groups.by_row(levels[:known])
            self._log_spread = effect + spreads.fit.beta[0]
            of_clusters = sum(level.sigma2 for level in levels[known:])
            self.unknown_spread = float(variance.mean() + of_clusters) ** 0.5
        self.errors = self.residuals / self.k
        self.binned = BinnedErrors(self.errors, self.weights)

    def _needs_bends(self) -> bool:
        """By Wald's test, or by Akaike's criterion."""
        fit, count = self.mean.fit, len(self.bending.knots)
        own = fit.beta[-count:]
        chi_square = own @ np.linalg.solve(fit.covariance[-count:, -count:], own)
        return bool(
            chi_square > (chdtri(count, _CHANCE) if self.has_textbook_errors else 2 * count)
        )

    def _fit_tilts(self) -> None:
        groups, of_index = self.groups, self.mean.levels_of(self.index)
        within = self.index - groups.by_row(of_index)[0]
        turning = self.index - groups.by_row(of_index[: groups.known])[0]
        self.tilts = self._if_needed(fit_tilts(self.working, groups, within, turning, self.weights))
        if self.tilts:
            self.residuals -= within * groups.down_to_areas().by_row(self.tilts.fit.levels)[0]
            self._fit_mixture()

    def _if_needed(self, effects: Hierarchy | None) -> Hierarchy | None:
        is_doubted = self.has_textbook_errors
        return None if effects and is_doubted and effects.evidence < EVIDENCE else effects
