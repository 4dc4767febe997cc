"""What adaptive EB must say of welfare that is 0 or negative, or that hardly varies."""

from collections.abc import Sequence

import numpy as np

from sae_dist.errors import InputError, Notes, listing, plural
from sae_dist.indicators.definitions import Indicator
from sae_dist.inputs.survey import Survey
from sae_dist.models.adaptive.shift import lowest_kept
from sae_dist.support.arrays import Array

_MANY_TIED, _TOO_MANY_TIED = 0.1, 0.5
_FLOOR = 0.01  # of the median


def check_welfare(welfare: Array, notes: Notes) -> None:
    lowest = lowest_kept(welfare)
    bottom = max(float(welfare.min()), lowest)
    tied = int(np.count_nonzero(welfare <= bottom))
    if tied >= _TOO_MANY_TIED * welfare.size:
        raise InputError(
            f"Welfare is {bottom:g}, its lowest, in {tied:,} of {welfare.size:,} survey rows, "
            "which leaves too little to model. If that value means no answer, blank it and set "
            'missing = "drop". Otherwise use method = "fay-herriot", which models areas\' rates.'
        )
    if tied >= max(_MANY_TIED * welfare.size, 5):
        notes.warn(
            "Welfare is {bottom:g}, its lowest, in {share:.0%} of the survey's rows. The model "
            "spreads those over a range, so its estimates may be biased and its intervals too "
            'narrow. If that value means no answer, blank it and set missing = "drop". Otherwise '
            'add method "fay-herriot", which needs no such model, and compare the two.',
            bottom=bottom,
            share=tied / welfare.size,
        )
    if raised := int(np.count_nonzero(welfare < lowest)):
        notes.warn(
            "Welfare is below {lowest:g} in {rows}, which the model takes as {lowest:g}.",
            lowest=lowest,
            rows=plural(raised, "survey row"),
        )


def floor_for_logs(survey: Survey, indicators: Sequence[Indicator], notes: Notes) -> float:
    """What predicted welfare is raised to in the indicators that need it to be positive."""
    if (least := float(survey.welfare.min())) > 0:
        return least
    floor = _FLOOR * float(np.median(np.abs(survey.welfare[survey.welfare != 0])))
    if names := [each.name for each in indicators if each.needs_positive_welfare]:
        notes.warn(
            "Some welfare is 0 or less, so in {names} it counts as at least {floor:.4g}, which is "
            "1% of the median. They depend on that floor: set `bottom_code` to choose it.",
            names=listing(names),
            floor=floor,
        )
    return floor
