"""Households that follow the textbook's model. `demo_country` must keep giving these very rows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sae_dist.cli.country_map import Island
from sae_dist.support.arrays import Array

_JOB_WITHOUT_SHAPES = """\
survey = "survey.csv"
census = "census.parquet"
formula = "income ~ schooling + employed + urban + log(members) + roof"
area = "district"
household_size = "members"
indicators = ["mean", "fgt0", "fgt1", "gini"]
poverty_line = 4000
levels = ["region", "national"]
"""
JOB = _JOB_WITHOUT_SHAPES + 'shapes = "districts.geojson"\n'
# By these, the demo knows a folder that an earlier release's demo wrote.
EARLIER_JOBS = (_JOB_WITHOUT_SHAPES,)

_ROOFS = np.array(["thatch", "tin", "tile"])
_SURVEYED_SHARE, _SURVEYED_HOUSEHOLDS = 0.7, 25


def districts(
    generator: np.random.Generator, island: Island, sizes: Array
) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """Each district's households, and those of them that are surveyed."""
    for place in zip(island.names, island.regions, sizes, island.prosperity, strict=True):
        rows = _district(generator, *place)
        if generator.random() < _SURVEYED_SHARE:
            yield rows, rows.sample(_SURVEYED_HOUSEHOLDS, random_state=generator)
        else:
            yield rows, rows.head(0)


def _district(
    generator: np.random.Generator, name: str, region: str, size: int, prosperity: float
) -> pd.DataFrame:
    members = 1 + generator.poisson(3.5 - 1.5 * prosperity, size)
    schooling = generator.binomial(16, 0.3 + 0.35 * prosperity, size)
    employed = generator.binomial(1, 0.55 + 0.2 * prosperity, size)
    urban = generator.binomial(1, prosperity, size)
    roof = generator.binomial(2, 0.25 + 0.5 * prosperity, size)
    expected = 8.1 + 0.06 * schooling + 0.2 * employed + 0.15 * urban - 0.2 * np.log(members)
    log_income = expected + 0.1 * roof + generator.normal(0, 0.12) + generator.normal(0, 0.5, size)
    return pd.DataFrame(
        {
            "region": region,
            "district": name,
            "members": members,
            "schooling": schooling,
            "employed": employed,
            "urban": urban,
            "roof": _ROOFS[roof],
            "income": np.exp(log_income).round(2),
        }
    )
