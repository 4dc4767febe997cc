"""From fits of the nested-error model to laws of the census (Molina and Rao 2010)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sae_dist import engine
from sae_dist.inputs.survey import Survey
from sae_dist.job import Job
from sae_dist.models.nested_error.fit import ErrorScale, Fit, Level
from sae_dist.models.nested_error.joint import Correlation
from sae_dist.support.arrays import Array

# The estimate's draws come in this many independent batches, whose spread is `mc_se`.
_STRATIFIED_BATCHES, _PLAIN_BATCHES = 10, 50


@dataclass(frozen=True)
class SurveyFits:
    """What one survey, real or drawn, says. Lists hold welfare's entry, then any for the score."""

    fits: list[Fit]
    observed: list[Array]  # the survey's values; empty where nothing needs them
    correlation: Correlation | None = None


class FittedLaws:
    def __init__(
        self,
        job: Job,
        survey: Survey,
        population: engine.Population,
        subsample: engine.Subsample | None = None,
    ) -> None:
        self.job, self.survey, self.population = job, survey, population
        self.groups, self._subsample = engine.survey_groups(survey, population.areas), subsample

    def given(self, surveys: Sequence[SurveyFits], purpose: str) -> engine.Scenarios:
        """The law of the census given a survey: a scenario for each."""
        job, plain = self.job, self.job.plain_monte_carlo
        effects = [effects_given(fits, self.survey, self.groups) for fits in _by_outcome(surveys)]
        found = [each.correlation.given_survey(*each.fits) for each in surveys if each.correlation]
        rho = [np.array(level, np.float32) for level in zip(*found, strict=True)]
        scenarios = for_both_outcomes(
            self._scenarios(surveys, purpose, effects, rho),
            draws=job.draws,
            batches=min(job.draws, _PLAIN_BATCHES if plain else _STRATIFIED_BATCHES),
            sampling=engine.Sampling.INDEPENDENT if plain else engine.Sampling.STRATIFIED,
            subsample=self._subsample,
        )
        is_kept = self.survey.kept_in_census and surveys[0].observed
        return with_observed(scenarios, surveys) if is_kept else scenarios

    def behind(self, surveys: Sequence[SurveyFits], purpose: str) -> engine.Scenarios:
        """One country drawn from each survey's fitted model, which knows nothing of its areas."""
        areas = len(self.survey.areas)
        effects = [effects_behind(fits) for fits in _by_outcome(surveys)]
        rho = np.array([each.correlation.effects for each in surveys if each.correlation])
        by_area = np.broadcast_to(rho[:, None], (rho.size, areas))
        by_region = [by_area[:, :0]] * len(self.survey.regions)
        scenarios = self._scenarios(surveys, purpose, effects, [*by_region, by_area])
        return for_both_outcomes(scenarios, wanted=engine.Wanted.TRUTH)

    def _scenarios(
        self,
        surveys: Sequence[SurveyFits],
        purpose: str,
        effects: list[engine.NormalEffects],
        rho: list[Array],
    ) -> engine.Scenarios:
        """`rho` correlates the two outcomes' effects in the surveyed regions of each level, and
        last in the surveyed areas."""
        (fits, *of_score), seed, score = _by_outcome(surveys), self.job.seed, None
        if of_score:
            own, correlations = of_score[0], [e.correlation for e in surveys if e.correlation]
            of_effects, of_errors = np.array([[c.effects, c.errors] for c in correlations]).T
            first = engine.FirstOutcome(purpose, rho[-1], of_effects, of_errors, tuple(rho[:-1]))
            law = engine.Law(
                engine.LinearMean(np.array([fit.beta for fit in own])),
                replace(effects[1], first=first),
                engine.CorrelatedErrors(_sigma(own), purpose, of_errors, scales=_scales(own)),
                engine.Frames.of([own[0].transform], own[0].transform, 0.5),
            )
            score = engine.Scenarios(law, seed=seed, purpose=f"{purpose}/score")
        law = engine.Law(
            engine.LinearMean(np.array([fit.beta for fit in fits])),
            effects[0],
            engine.NormalErrors(_sigma(fits), scales=_scales(fits)),
            self.population.gauge.frames_of([fit.transform for fit in fits]),
        )
        return engine.Scenarios(law, score=score, seed=seed, purpose=purpose)


def effects_given(
    fits: Sequence[Fit], survey: Survey, groups: engine.EffectGroups
) -> engine.NormalEffects:
    """A scenario for each fit of the survey's regions, areas and subareas, which are `groups`."""
    regions, first_rows = [], np.unique(survey.area, return_index=True)[1]
    for place, (of_row, of_area) in enumerate(zip(survey.region, groups.region_keys, strict=True)):
        keys = np.empty(len(survey.regions[place]), np.uint64)
        keys[of_row[first_rows]] = of_area
        sd, terms = _stacked([fit.regions[place] for fit in fits])
        regions.append(engine.RegionEffects(sd, keys, terms))
    subareas, own = None, [fit.subareas for fit in fits if fit.subareas]
    if own and groups.subarea_keys is not None:
        sd, terms = _stacked(own)
        subareas = engine.SubareaEffects(sd, groups.area, groups.subarea_keys, terms)
    # Without regions a fit's own effects serve, and HB's has no more than those.
    areas = [fit.areas for fit in fits if fit.areas and regions]
    means = [each.gamma * each.residual for each in areas] or [fit.effect for fit in fits]
    variances = [each.variance for each in areas] or [fit.effect_variance for fit in fits]
    return engine.NormalEffects(
        np.array(means, np.float32),
        np.sqrt(variances, dtype=np.float32),
        np.sqrt([fit.sigma2_u for fit in fits]),
        subareas,
        regions=tuple(regions),
        gamma=np.array([each.gamma for each in areas], np.float32) if regions else None,
    )


def effects_behind(fits: Sequence[Fit]) -> engine.NormalEffects:
    """A scenario for each fit's variances, which knows nothing of the survey's groups."""
    variances = [[fit.sigma2_u, fit.sigma2_b, *fit.variances.regions] for fit in fits]
    of_areas, of_subareas, *of_regions = np.sqrt(variances).T
    nested = of_subareas if fits[0].subareas else None
    return engine.NormalEffects.unconditional(of_areas, fits[0].effect.size, nested, of_regions)


def _stacked(levels: Sequence[Level]) -> tuple[Array, Array]:
    """One level in several fits: its unsurveyed sd, and its terms."""
    terms = np.array([[s.gamma, s.residual, np.sqrt(s.variance)] for s in levels], np.float32)
    return np.sqrt([each.sigma2 for each in levels]), terms.transpose(1, 0, 2)


def with_observed(scenarios: engine.Scenarios, surveys: Sequence[SurveyFits]) -> engine.Scenarios:
    """The same countries, whose linked households have these surveys' values."""
    welfare, *of_score = np.array([each.observed for each in surveys], np.float32).swapaxes(0, 1)
    score = None if scenarios.score is None else replace(scenarios.score, observed=of_score[0])
    return replace(scenarios, observed=welfare, score=score)


def for_both_outcomes(scenarios: engine.Scenarios, **changes: Any) -> engine.Scenarios:
    score = None if scenarios.score is None else replace(scenarios.score, **changes)
    return replace(scenarios, score=score, **changes)


def _by_outcome(surveys: Sequence[SurveyFits]) -> list[tuple[Fit, ...]]:
    return list(zip(*(each.fits for each in surveys), strict=True))


def _sigma(fits: Sequence[Fit]) -> Array:
    return np.sqrt([fit.sigma2_e for fit in fits])


def _scales(fits: Sequence[Fit]) -> tuple[ErrorScale, ...]:
    return tuple(fit.scale for fit in fits if fit.scale)
