"""The deprivation score's own model, and how its terms correlate with welfare's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sae_dist.errors import InputError, Notes
from sae_dist.inputs.survey import Survey
from sae_dist.job import Job
from sae_dist.job.model import TRANSFORM_OPTIONS
from sae_dist.models.nested_error.fit import Fit
from sae_dist.models.nested_error.fitted import FittedSurvey, SolvedSurvey
from sae_dist.support.arrays import Array

_STRONGEST = 0.999


def fit_score(survey: Survey, score: Array, job: Job, notes: Notes) -> FittedSurvey:
    inside = score[(score > 0) & (score < 1)]
    if not inside.size:
        raise InputError(
            "The deprivation score is only ever 0 or 1, so it cannot be modelled on the cloglog "
            "scale. Give `deprivation` more items, or items with more categories."
        )
    moved = np.clip(score, inside.min() / 2, (1 + inside.max()) / 2)
    defaults = {key: Job.model_fields[key].default for key in TRANSFORM_OPTIONS}
    own = job.model_copy(update=defaults | {"transform": "cloglog"})
    return FittedSurvey(replace(survey, welfare=moved), own, notes.about("The deprivation score"))


@dataclass(frozen=True)
class Correlation:
    """Between transformed welfare and the transformed score."""

    errors: float
    effects: float  # of areas, and of regions, which are often too few for one of their own

    @classmethod
    def of(cls, models: Sequence[SolvedSurvey], fits: list[Fit], responses: list[Array]) -> Self:
        """By moments. Each list holds welfare's entry, then the score's."""
        survey = models[0].survey
        group = survey.area if survey.subarea is None else survey.subarea
        within = []
        for model, fit, y in zip(models, fits, responses, strict=True):
            left, k = y - model.solver.x @ fit.beta, model.k(fit)
            mean = np.bincount(group, left / k**2) / np.bincount(group, 1 / k**2)
            within.append((left - mean[group]) / k)
        errors = within[0] @ within[1] / np.sqrt((within[0] @ within[0]) * (within[1] @ within[1]))
        effects = 0.0
        if fits[0].regions:
            effects = _pooled_over_levels(models, fits, responses, errors)
        elif fits[0].sigma2_u > 0 and fits[1].sigma2_u > 0:
            # A predicted effect is part true effect and part mean error, so theirs mix the two.
            signal, noise = _shares(fits[0], fits[1])
            spread = signal * np.sqrt(fits[0].sigma2_u * fits[1].sigma2_u)
            product = fits[0].effect * fits[1].effect / np.maximum(spread, 1e-300)
            effects = signal @ (product - noise * errors) / max(signal @ signal, 1e-300)
        return cls(*np.clip([errors, effects], -_STRONGEST, _STRONGEST).tolist())

    def with_errors(self, errors: float) -> Self:
        return replace(self, errors=float(np.clip(errors, -_STRONGEST, _STRONGEST)))

    def given_survey(self, first: Fit, second: Fit) -> list[Array]:
        """The correlation of what is drawn round the two predicted effects: in the surveyed
        regions of each level, and last in the surveyed areas.

        Each is predicted from its own outcome alone, so the predictions' covariance is not the
        effects'. This makes up the difference, or the two indices would overlap by too much.
        """
        found = []
        for signal, noise, of_effects, of_errors in _mixtures(first, second):
            predicted = signal * (of_effects * self.effects + of_errors * self.errors)
            found.append(np.clip((self.effects - predicted) / np.maximum(noise, 1e-9), -1, 1))
        return found


def _mixtures(first: Fit, second: Fit) -> list[tuple[Array, Array, Array, Array]]:
    """For each level down to the areas, by group: its `_shares`, and how much the correlations of
    the effects and of the errors count in that of its two mean residuals."""
    if not first.regions:
        return [(*_shares(first, second), *_shares(first, second))]
    found: list[tuple[Array, Array, Array, Array]] = []
    of_effects, of_errors = np.zeros(1), np.ones(1)
    for place in range(len(first.regions), -1, -1):
        one, other = first.levels[place], second.levels[place]
        signal = np.sqrt(one.gamma * other.gamma)
        noise = np.sqrt((1 - one.gamma) * (1 - other.gamma))
        own = signal + noise * of_effects, noise * of_errors
        found.insert(0, (signal, noise, *own))
        # A region's noise is the mean of what its groups hold.
        of_effects, of_errors = (np.bincount(one.parent, v) / np.bincount(one.parent) for v in own)
    return found


def _pooled_over_levels(
    models: Sequence[SolvedSurvey], fits: list[Fit], responses: list[Array], errors: float
) -> float:
    """The one correlation of regions' and areas' effects that gives their sums theirs.

    That is the correlation of the areas' mean residuals, less what subareas and errors add.
    """
    survey, rows = models[0].survey, np.bincount(models[0].survey.area)
    left = [y - m.solver.x @ fit.beta for m, fit, y in zip(models, fits, responses, strict=True)]
    means = np.array([np.bincount(survey.area, each) / rows for each in left])
    own = np.array([m.k(fit) * fit.sigma2_e**0.5 for m, fit in zip(models, fits, strict=True)])
    mates = 0 if survey.subarea is None else np.bincount(survey.subarea)[survey.subarea]
    of_subareas = np.sqrt([fit.sigma2_b for fit in fits])
    by_row = own[:, None] * own + np.outer(of_subareas, of_subareas)[..., None] * mates
    noise = np.add.reduceat(by_row, np.cumsum(rows) - rows, axis=2) / rows**2  # (2, 2, areas)
    sds = np.sqrt([[fit.sigma2_u, *fit.variances.regions] for fit in fits])
    shared = sds @ sds.T
    weight = 1 / ((shared[0, 0] + noise[0, 0]) * (shared[1, 1] + noise[1, 1]))
    found = (
        means[:, None] * means - np.array([[1, errors], [errors, 1]])[..., None] * noise
    ) @ weight
    if min(shared[0, 1], found[0, 0], found[1, 1]) <= 0:
        return 0.0
    of_sums = found[0, 1] / np.sqrt(found[0, 0] * found[1, 1])
    return float(of_sums * np.sqrt(shared[0, 0] * shared[1, 1]) / shared[0, 1])


def _shares(first: Fit, second: Fit) -> tuple[Array, Array]:
    """By area, the geometric means of the two fits' shrinkages gamma, and of their 1 - gamma."""
    unknown = [
        np.clip(fit.effect_variance / fit.sigma2_u, 0, 1) if fit.sigma2_u else 1 + 0 * fit.effect
        for fit in (first, second)
    ]
    return np.sqrt((1 - unknown[0]) * (1 - unknown[1])), np.sqrt(unknown[0] * unknown[1])
