"""Veijanen and Lehtonen (2011): inequality from samples with and without contaminated incomes.

Their population, Amelia, is replaced by a made-up one, so the figures are not expected to match.
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pipelines.studies.experiment import Experiment, Laboratory, Truth
from pipelines.studies.markdown import Row, section, table
from pipelines.studies.outcomes import Outcomes, Series
from sae_dist.support.arrays import Array

PEOPLE, REGIONS, SAMPLE_SIZE = 60_000, 40, 2000
_CONTAMINATED, _WINDFALL, _WINDFALL_SD = 0.01, 500_000, 10_000
_INDICATORS = {"qsr": "S20/S80", "gini": "Gini", "rmpg": "median gap"}
_METHODS: dict[str, dict[str, Any]] = {
    "Direct": {"name": "direct"},
    "Ordinary": {"name": "percentile-adjusted", "adjustment": "none"},
    "Percentile-adjusted": {"name": "percentile-adjusted"},
    "Frequency-calibrated": {"name": "frequency-calibrated"},
    "Census EB": {"name": "census-eb", "draws": 10},
    "M-quantile": {"name": "m-quantile", "draws": 10},
}
# ARB / RRMSE on Amelia, in the order of `_INDICATORS`.
_PUBLISHED = {
    "clean": {
        "Direct": "4.4/41.3 2.1/11.7 5.5/48.8",
        "Ordinary": "122.2/125.7 22.9/23.7 38.2/46.4",
        "Percentile-adjusted": "8.9/13.7 8.9/9.8 19.6/41.6",
        "Frequency-calibrated": "11.9/29.1 4.7/9.4 15.7/58.4",
    },
    "contaminated": {
        "Direct": "9.2/41.7 8.7/20.7 5.2/48.7",
        "Percentile-adjusted": "9.5/14.8 10.8/11.6 18.7/41.6",
        "Frequency-calibrated": "9.6/27.5 6.4/10.5 15.7/58.6",
    },
}


@functools.cache
def _population() -> pd.DataFrame:
    """Incomes are not log-normal, and regions differ in inequality by more than covariates show."""
    generator = np.random.default_rng(0)
    share = generator.uniform(1, 3, REGIONS)
    area = np.sort(generator.choice(REGIONS, PEOPLE, p=share / share.sum()))
    age, sex = generator.integers(0, 4, PEOPLE), generator.integers(0, 2, PEOPLE)
    urban = generator.binomial(1, generator.uniform(0.2, 0.8, REGIONS)[area])
    education = generator.binomial(2, 0.35 + 0.2 * urban)
    working = generator.binomial(1, np.array([0.5, 0.85, 0.75, 0.15])[age])
    mean = np.array([0, 0.1, 0.25, 0.2])[age] - 0.05 * sex * age
    mean += 9.3 + 0.3 * education + 0.45 * working + 0.15 * urban
    # The log of a Dagum variable, a usual law for incomes: both tails are long, the left one more.
    error = -np.log(generator.random(PEOPLE) ** (-1 / 0.7) - 1) / 4.5
    spread = generator.uniform(0.85, 1.15, REGIONS)[area]
    income = np.exp(mean + generator.normal(0, 0.15, REGIONS)[area] + spread * error)
    columns = {"age": age, "sex": sex, "education": education, "working": working, "urban": urban}
    scale = generator.choice([1, 1.5, 1.8, 2.1, 2.6], PEOPLE)
    return pd.DataFrame({"area": area, **columns, "scale": scale, "income": income})


def forty_regions() -> pd.DataFrame:
    return _population().drop(columns=["scale", "income"])


@functools.cache
def truth() -> Truth:
    income = _population()["income"]
    line, regions = 0.6 * income.median(), income.groupby(_population()["area"])
    values = [_inequality(np.sort(own), line) for _, own in regions]
    return dict(zip(_INDICATORS, np.transpose(values), strict=True))


def _inequality(ordered: Array, line: float) -> tuple[float, float, float]:
    people = np.linspace(0, 1, ordered.size + 1)
    lorenz = np.append(0, ordered.cumsum()) / ordered.sum()
    bottom, below_top = np.interp([0.2, 0.8], people, lorenz)
    gini = 1 - 2 * float(np.trapezoid(lorenz, people))
    return (1 - below_top) / bottom, gini, 1 - float(np.median(ordered[ordered < line])) / line


def _sample(generator: np.random.Generator, contaminated: float) -> tuple[pd.DataFrame, Truth]:
    """A person's windfall is shared by the household, so it is divided by its equivalence scale."""
    survey = _population().iloc[generator.choice(PEOPLE, SAMPLE_SIZE, replace=False)]
    lucky = generator.permutation(SAMPLE_SIZE) < contaminated * SAMPLE_SIZE
    windfall = lucky * generator.normal(_WINDFALL, _WINDFALL_SD, SAMPLE_SIZE) / survey["scale"]
    return survey.assign(income=survey["income"] + windfall, weight=PEOPLE / SAMPLE_SIZE), truth()


EXPERIMENTS = {
    kind: Experiment(
        f"{kind}-incomes",
        forty_regions,
        functools.partial(_sample, contaminated=share),
        _METHODS,
        {
            "formula": "income ~ C(age) * sex + C(education) + working + urban",
            "survey_weight": "weight",
            "indicators": list(_INDICATORS),
            "poverty_line": "60% median",
            "bootstrap": 0,
        },
        stream="incomes",
    )
    for kind, share in (("clean", 0), ("contaminated", _CONTAMINATED))
}


def contamination(laboratory: Laboratory, samples: int) -> str:
    tables = []
    for kind, experiment in EXPERIMENTS.items():
        outcomes = laboratory.run(experiment, samples)
        tables.append(table(_row(outcomes, method, kind) for method in outcomes.methods))
    return section(
        "Veijanen and Lehtonen (2011): inequality, with contaminated incomes",
        f"{samples:,} samples of {SAMPLE_SIZE:,} from a made-up population of {PEOPLE:,} in "
        f"{REGIONS} regions. ARB / RRMSE in %. The published figures, in brackets, are for another "
        "population, and for the gap other domains: compare patterns, not numbers.",
        *tables,
    )


def as_published(outcomes: Outcomes, method: str, indicator: str) -> Series:
    """The paper's quintile share ratio is the inverse of ours."""
    series = outcomes[method, indicator]
    if indicator != "qsr":
        return series
    return replace(series, estimate=1 / series.estimate, truth=1 / series.truth)


def _row(outcomes: Outcomes, method: str, kind: str) -> Row:
    row, published = {f"{kind} samples": method}, _PUBLISHED[kind].get(method, "").split()
    for place, (indicator, title) in enumerate(_INDICATORS.items()):
        series = as_published(outcomes, method, indicator)
        row[title] = f"{series.arb():.1f} / {series.rrmse():.1f}"
        if published:
            row[title] += f" ({published[place].replace('/', ' / ')})"
        if (empty := np.isnan(series.estimate).mean()) > 0:
            row[title] += f", {empty:.1%} empty"
    return row
