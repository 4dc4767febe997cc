"""The outcomes that a first pass ranks over the whole country."""

import numpy as np

from sae_dist.engine import SCORE, WELFARE, Gauge, RankedOutcome
from sae_dist.errors import Notes
from sae_dist.inputs.survey import Survey
from sae_dist.models.fuzzy import FuzzySurvey
from sae_dist.models.nested_error.fitted import FittedSurvey


def ranked_outcomes(
    gauge: Gauge, survey: Survey, fuzzy: FuzzySurvey, score: FittedSurvey | None, notes: Notes
) -> dict[int, RankedOutcome]:
    has_floor = gauge.floor > 0 or survey.bottom_code is not None
    if fuzzy.monetary_alpha and gauge.transform.lowest_welfare < 0 and not has_floor:
        notes.warn(
            "The model can give negative welfare, which the fuzzy indices count as 0. Set "
            "`bottom_code` to choose that floor, or use the log with no shift."
        )
    mean, alpha = float(np.abs(survey.welfare).mean()), fuzzy.monetary_alpha or 2
    outcomes = {WELFARE: RankedOutcome(gauge.middle, gauge.spread, mean, gauge.floor, alpha)}
    if score is not None and fuzzy.supplementary_alpha:
        centre, spread = float(score.y.mean()), float(score.y.std())
        mean = float(score.survey.welfare.mean())
        outcomes[SCORE] = RankedOutcome(centre, spread, mean, alpha=fuzzy.supplementary_alpha)
    return outcomes
