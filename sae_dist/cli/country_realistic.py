"""Households whose incomes are as untidy as real ones, and follow no method's model.

An income is earnings, which multiply, plus what a household grows or is given, which does not.
So its logarithm bends, and spreads more for some households than for others.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import expit

from sae_dist.cli.country_map import Island
from sae_dist.support.arrays import Array

JOB = """\
survey = "survey.csv"
census = "census.parquet"
formula = "income ~ schooling + employed + urban + log(members) + roof"
method = "adaptive-eb"
area = "district"
region = "region"
cluster = "village"
strata = "region"
survey_weight = "weight"
household_size = "members"
indicators = ["mean", "fgt0", "fgt1", "gini"]
poverty_line = 4000
levels = ["region", "national"]
shapes = "districts.geojson"
"""

_ROOFS = np.array(["thatch", "tin", "tile"])
# What each region's districts share beyond their covariates, in log earnings.
_FORTUNES = {"North": -0.2, "East": 0.05, "South": 0.15, "West": -0.1, "Centre": 0.1}
_VILLAGE_SIZE, _SMALLEST_VILLAGE = 50, 20
_VISITS_A_DISTRICT, _INTERVIEWS_A_VISIT = 2, 10


def districts(
    generator: np.random.Generator, island: Island, sizes: Array
) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """Each district's households, and those of them that are surveyed, with their weights."""
    counts = sizes // _VILLAGE_SIZE
    weights = _visit(generator, np.repeat(island.regions, counts), _VISITS_A_DISTRICT * len(sizes))
    for number, first in enumerate(np.cumsum(counts) - counts):
        shares = generator.dirichlet(np.full(counts[number], 6))
        spare = sizes[number] - _SMALLEST_VILLAGE * counts[number]
        village_sizes = _SMALLEST_VILLAGE + generator.multinomial(spare, shares)
        village = np.repeat(np.arange(counts[number]), village_sizes)
        region = island.regions[number]
        rows = _households(generator, village, island.prosperity[number])
        rows["income"] = _reported(generator, rows, _income(generator, rows, village, region))
        place = {"region": region, "district": island.names[number], "village": 1 + first + village}
        rows = pd.DataFrame(place).join(rows)
        weight = weights[first + village] * village_sizes[village] / _INTERVIEWS_A_VISIT
        visited = rows.assign(weight=weight.round(2))[weight > 0]
        shuffled = visited.sample(frac=1, random_state=generator)
        yield rows, shuffled.groupby("village").head(_INTERVIEWS_A_VISIT).sort_index()


def _visit(generator: np.random.Generator, regions: Array, visits: int) -> Array:
    """Each village's weight, or 0. Every region gives the same share of its villages."""
    weights = np.zeros(regions.size)
    for region in _FORTUNES:
        own = np.flatnonzero(regions == region)
        if count := min(max(round(visits * own.size / regions.size), 2), own.size):
            weights[generator.choice(own, count, replace=False)] = own.size / count
    return weights


def _households(generator: np.random.Generator, village: Array, prosperity: float) -> pd.DataFrame:
    size = village.size
    urban = generator.binomial(1, prosperity, village[-1] + 1)[village]
    standing = 2 * prosperity - 1.25 + 0.5 * urban + generator.normal(0, 0.7, size)
    return pd.DataFrame(
        {
            "members": 1 + generator.poisson(2.7 * np.exp(-0.25 * standing)),
            "schooling": generator.binomial(16, expit(0.8 * standing - 0.1)),
            "employed": generator.binomial(1, expit(0.8 + 0.4 * standing)),
            "urban": urban,
            "roof": _ROOFS[generator.binomial(2, expit(1.2 * standing))],
        }
    )


def _income(
    generator: np.random.Generator, rows: pd.DataFrame, village: Array, region: str
) -> Array:
    size = len(rows)
    members, schooling, employed, urban = (
        rows[name].to_numpy() for name in ("members", "schooling", "employed", "urban")
    )
    pay = 8.15 + 0.07 * schooling + 0.07 * np.maximum(schooling - 10, 0) - 0.4 * np.log(members)
    pay += employed * (0.3 + 0.15 * urban) + 0.1 * urban
    pay += 0.12 * (rows["roof"] != "thatch").to_numpy() + 0.18 * (rows["roof"] == "tile").to_numpy()
    pay += _FORTUNES[region] + generator.laplace(0, 0.07)
    pay += generator.normal(0, 0.15, village[-1] + 1)[village]
    spread = (0.36 + 0.01 * schooling + 0.12 * (1 - employed)) * generator.uniform(0.8, 1.2)
    luck = np.sqrt(generator.gamma(3, 1 / 3, size)) * generator.normal(size=size)
    besides = generator.gamma(4, (200 - 100 * urban))
    income = np.exp(pay + spread * luck) + besides
    has_bad_year = generator.random(size) < 0.05 - 0.025 * employed
    return income * np.where(has_bad_year, generator.uniform(0.1, 0.6, size), 1)


def _reported(generator: np.random.Generator, rows: pd.DataFrame, income: Array) -> Array:
    """A quarter of the households round their total to two digits, and a few report nothing."""
    members, employed = rows["members"].to_numpy(), rows["employed"].to_numpy()
    total = income * members
    step = 10 ** np.floor(np.log10(total) - 1)
    total = np.where(generator.random(total.size) < 0.25, step * np.round(total / step), total)
    total[generator.random(total.size) < 0.01 - 0.009 * employed] = 0
    return (total / members).round(2)
