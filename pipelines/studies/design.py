"""The population of Molina and Rao (2010), and the ways in which later papers sample or spoil it.

The truth is computed here in plain NumPy, so that it owes nothing to the estimators.
"""

import functools

import numpy as np
import pandas as pd

from pipelines.studies.experiment import Truth
from sae_dist.support.arrays import Array

AREAS, AREA_SIZE, SAMPLE_SIZE, CLUSTER_SIZE = 80, 250, 50, 25
SIGMA_U, SIGMA_E, LINE = 0.15, 0.5, 12
KEYS = {
    "formula": "welfare ~ x1 + x2",
    "survey_weight": "weight",
    "poverty_line": LINE,
    "indicators": ["fgt0", "fgt1"],
    "bootstrap": 0,
}
_UNITS = AREAS * AREA_SIZE
# What is fixed over the replications has a stream of its own.
_COVARIATES, _SAMPLE, _POPULATION = range(3)

Draw = tuple[pd.DataFrame, Truth]


@functools.cache
def eighty_areas() -> pd.DataFrame:
    generator, unit = np.random.default_rng(_COVARIATES), np.arange(_UNITS)
    area = unit // AREA_SIZE
    return pd.DataFrame(
        {
            "id": unit,
            "area": area,
            "cluster": unit // CLUSTER_SIZE,  # has no effect of its own
            # Molina and Rao print d / 20 for d / 80, which gives chances above 1.
            "x1": generator.binomial(1, 0.3 + 0.5 * (area + 1) / AREAS),
            "x2": generator.binomial(1, 0.2, _UNITS),
        }
    )


def unsurveyed_rows() -> pd.DataFrame:
    """A census for `new_population` that needs no linking, and so saves a sixth of the time."""
    return eighty_areas().drop(_simple_sample(np.random.default_rng(_SAMPLE)))


def new_population(
    generator: np.random.Generator, outliers: float = 0, variance_ratio: float = 1
) -> Draw:
    """The same rows are surveyed each time. A share of errors has so many times the variance."""
    errors = generator.normal(0, SIGMA_E, _UNITS)
    errors[generator.random(_UNITS) < outliers] *= variance_ratio**0.5
    sample = _simple_sample(np.random.default_rng(_SAMPLE))
    return _survey(_welfare(generator, errors), sample, AREA_SIZE / SAMPLE_SIZE)


def new_sample(generator: np.random.Generator) -> Draw:
    """The population is the same each time."""
    fixed = np.random.default_rng(_POPULATION)
    welfare = _welfare(fixed, fixed.normal(0, SIGMA_E, _UNITS))
    return _survey(welfare, _simple_sample(generator), AREA_SIZE / SAMPLE_SIZE)


def informative_sample(
    generator: np.random.Generator, level: float, slope: float, a: float, b: float
) -> Draw:
    """A new population, and a Poisson sample that favours rows with low errors."""
    errors = generator.normal(0, SIGMA_E, _UNITS)
    t = np.maximum(level + slope * errors, 1e-9)
    chance = np.exp(-a * generator.gamma(5 * t, 0.25 * t)) / b
    sample = np.flatnonzero(generator.random(_UNITS) < chance)
    return _survey(_welfare(generator, errors), sample, 1 / chance[sample])


def fuzzy_monetary(welfare: Array) -> Array:
    """With alpha = 2 and no ties: the share of others who are richer, times their share of all."""
    order = np.argsort(-welfare)
    richer, theirs = np.arange(welfare.size), np.cumsum(welfare[order]) - welfare[order]
    degree = np.empty(welfare.size)
    degree[order] = richer / (welfare.size - 1) * theirs / welfare.sum()
    return degree


def _welfare(generator: np.random.Generator, errors: Array) -> Array:
    area, x1, x2 = eighty_areas()[["area", "x1", "x2"]].to_numpy().T
    return np.exp(3 + 0.03 * x1 - 0.04 * x2 + generator.normal(0, SIGMA_U, AREAS)[area] + errors)


def _simple_sample(generator: np.random.Generator) -> Array:
    units = np.arange(_UNITS).reshape(AREAS, AREA_SIZE)
    return generator.permuted(units, axis=1)[:, :SAMPLE_SIZE].ravel()


def _survey(welfare: Array, sample: Array, weight: Array | float) -> Draw:
    terms = {
        "fgt0": welfare < LINE,
        "fgt1": np.maximum(1 - welfare / LINE, 0),
        "fuzzy_monetary": fuzzy_monetary(welfare),
    }
    survey = eighty_areas().iloc[sample].assign(welfare=welfare[sample], weight=weight)
    return survey, {name: own.reshape(AREAS, -1).mean(axis=1) for name, own in terms.items()}
