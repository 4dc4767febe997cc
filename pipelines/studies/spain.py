"""Molina and Rao's (2010) application: provinces by sex, from a survey and no census.

Their microdata is restricted. This is the synthetic survey of the R package sae, so there is
neither a truth nor a published figure to compare with.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from pipelines.studies.experiment import Laboratory, estimate_quietly
from pipelines.studies.markdown import INDICATORS, Row, section, table

SURVEY = Path("spain", "incomedata.csv.gz")
REPLICATES = 500
_METHODS = {"direct": "direct", "eb": "EB"}
_PUBLISHABLE_CV = 0.2


def application(laboratory: Laboratory, data: Path, replicates: int = REPLICATES) -> str:
    survey = pd.read_csv(data / SURVEY)
    survey = survey.assign(
        province=survey["provlab"], sex=survey["gen"].map({1: "men", 2: "women"})
    )
    result = estimate_quietly(
        survey=survey,
        census=survey,
        census_count="weight",
        census_is_sample=True,
        formula="income ~ age2 + age3 + age4 + age5 + nat1 + educ1 + educ3 + labor1 + labor2",
        area=["province", "sex"],
        method=[{"name": "direct", "bootstrap": 0}, {"name": "eb", "bootstrap": replicates}],
        survey_weight="weight",
        shift=3500,  # some incomes are negative
        indicators=["fgt0", "fgt1"],
        poverty_line="60% median",
        seed=laboratory.seed,
    )
    result.table.to_parquet(laboratory.folder / "spain.parquet")
    wide = {
        name: own.pivot(index="domain", columns="method", values=["estimate", "cv", "n_survey"])
        for name, own in result.table.groupby("indicator", observed=True)
    }
    by_size = wide["fgt0"].sort_values(("n_survey", "eb"), kind="stable")
    quartiles = np.linspace(0, len(by_size) - 1, 5).round().astype(int)
    return section(
        "Molina and Rao (2010): Spanish provinces by sex, with no census",
        f"{len(survey):,} people in {len(by_size)} domains, and {replicates} bootstrap replicates. "
        "The survey's weights estimate the covariates' cells. The data is synthetic, and not the "
        "paper's.",
        table(_summary(name, own) for name, own in wide.items()),
        "The head count of the domains with the least, quartile and greatest sample sizes:",
        table(_domain(*each) for each in by_size.iloc[quartiles].iterrows()),
        "The run's warnings:",
        "\n".join(f"- {message}" for message in result.warnings),
    )


def _summary(indicator: str, domains: pd.DataFrame) -> Row:
    cv, row = domains["cv"].astype(float), {"indicator": INDICATORS[indicator]}
    for method, title in _METHODS.items():
        row[f"median CV, {title}"] = f"{cv[method].median():.1%}"
    for method, title in _METHODS.items():
        unusable = ~(cv[method] <= _PUBLISHABLE_CV)
        row[f"CV over {_PUBLISHABLE_CV:.0%} or none, {title}"] = str(unusable.sum())
    return row | {
        "EB's CV is lower": f"{(cv['eb'] < cv['direct']).sum()} of {cv['direct'].count()}"
    }


def _domain(name: str, own: pd.Series) -> Row:
    row = {"domain": name, "surveyed": f"{own['n_survey', 'eb']:.0f}"}
    for method, title in _METHODS.items():
        for column, heading in (("estimate", title), ("cv", f"CV, {title}")):
            value = own[column, method]
            row[heading] = "" if pd.isna(value) else f"{value:.1%}"
    return row
