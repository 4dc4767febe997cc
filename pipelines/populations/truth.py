"""The indicators that are scored, in plain NumPy, so that the truth owes nothing to the product."""

import numpy as np
import pandas as pd

from pipelines.populations.samples import Sample
from sae_dist import InputError

EXTREME, HEAD_COUNT, GAP, GINI, MEAN = "extreme head count", "head count", "gap", "Gini", "mean"
# The product's name for each, and which of the population's lines it takes.
INDICATORS: dict[str, tuple[str, int | None]] = {
    EXTREME: ("fgt0", 0),
    HEAD_COUNT: ("fgt0", 1),
    GAP: ("fgt1", 1),
    GINI: ("gini", None),
    MEAN: ("mean", None),
}
FEWEST_HOUSEHOLDS = 50
AREA, NATION = "area", "national"


def true_values(sample: Sample) -> pd.DataFrame:
    """Of the census: every indicator in the areas that are scored, and the nation's `EXTREME`."""
    population, rows = sample.population, sample.others
    welfare, people = rows[population.welfare].to_numpy(float), population.people(rows)
    values = [
        (AREA, area, indicator, value)
        for area, own in rows.groupby(population.columns.area).indices.items()
        if own.size >= FEWEST_HOUSEHOLDS
        for indicator, value in _measure(welfare[own], people[own], *population.lines).items()
    ]
    if not values:
        raise InputError(
            f"{population.name}: no area keeps {FEWEST_HOUSEHOLDS} households outside the survey, "
            "so none can be scored. Choose larger areas."
        )
    nation = NATION, NATION, EXTREME, _measure(welfare, people, *population.lines)[EXTREME]
    return pd.DataFrame([*values, nation], columns=["level", "domain", "indicator", "truth"])


def _measure(
    welfare: np.ndarray, people: np.ndarray, extreme: float, line: float
) -> dict[str, float]:
    order = np.argsort(welfare)
    welfare, share = welfare[order], people[order] / people.sum()
    mean, rank = share @ welfare, np.cumsum(share) - share / 2
    return {
        EXTREME: share @ (welfare < extreme),
        HEAD_COUNT: share @ (welfare < line),
        GAP: share @ np.maximum(1 - welfare / line, 0),
        GINI: share @ (welfare * (2 * rank - 1)) / mean if mean > 0 else np.nan,
        MEAN: mean if mean > 0 else np.nan,  # its error is relative
    }
