"""The table that every export holds, and what its columns mean."""

import numpy as np
import pandas as pd

from sae_dist.results.choice import choices
from sae_dist.results.ranking.targeting import ranks_of
from sae_dist.results.stored.folder import Contents
from sae_dist.results.summary import summary

# Stata's labels take 80 characters.
MEANINGS = {
    "method": "Method of estimation",
    "level": "Kind of domain",
    "domain": "Name or code of the domain",
    "indicator": "What is estimated",
    "line": "Poverty line, as the job wrote it",
    "poverty_line": "Value of the poverty line",
    "estimate": "Estimate; shares are fractions",
    "mse": "Mean squared error",
    "cv": "Coefficient of variation, as a fraction",
    "lower": "Lower end of the estimate's 95% interval",
    "upper": "Upper end of the estimate's 95% interval",
    "mc_se": "Monte Carlo error of the estimate",
    "n_survey": "Survey rows in the domain",
    "n_census": "Census households in the domain",
    "reliability": "Reliability by the coefficient of variation, or withheld",
    "people": "People in the domain; with no household_size, each census unit is one",
    "poor": "Number of poor people: the head count times the people",
    "poor_lower": "Lower end of the 95% interval of the number of poor",
    "poor_upper": "Upper end of the 95% interval of the number of poor",
    "rank": "Rank in the level; 1 is the poorest or most unequal",
    "rank_lower": "Lower end of the rank's 95% interval",
    "rank_upper": "Upper end of the rank's 95% interval",
    "probability": "Probability of being among the poorest fifth of the level's domains",
    "count_note": "Rows with missing values that people and poor leave out, if any",
}
POOR = ["poor", "poor_lower", "poor_upper"]
_RANKS = ["rank", "rank_lower", "rank_upper"]
TARGETING = [*_RANKS, "probability"]


def exported_table(contents: Contents) -> pd.DataFrame:
    """The summary, with the ranks in each level that has more than one domain."""
    values = np.full((len(contents.table), len(TARGETING)), np.nan)
    for choice in choices(contents):
        if len(choice.rows) > 1:
            found = ranks_of(contents, choice)[TARGETING]
            values[choice.rows.index] = found.to_numpy(float, na_value=np.nan)
    ranks = pd.DataFrame(values, columns=TARGETING).astype(dict.fromkeys(_RANKS, "Int64"))
    table = summary(contents).join(ranks)
    return table[[name for name in MEANINGS if name in table]]
