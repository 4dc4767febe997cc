"""The standard workload, behind every figure of speed."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet

from sae_dist.support.arrays import Array

BINARY = [f"b{number}" for number in range(14)]
CONTINUOUS = [f"c{number}" for number in range(6)]
COVARIATES = BINARY + CONTINUOUS
INTERCEPT, SIGMA_U, SIGMA_E, POVERTY_LINE = 8.0, 0.15, 0.5, 2000
BETA = np.array([0.12, -0.12] * 7 + [0.1, -0.1] * 3)
SURVEY_ROWS = 20_000
DRAWS = REPLICATES = 200
INDICATORS = {
    "poverty": ["mean", "fgt0", "fgt1", "fgt2"],
    "full": ["mean", "fgt0", "fgt1", "fgt2", "gini", "qsr"],
}
CLUSTER_HOUSEHOLDS, CLUSTER_SURVEY_ROWS, SIGMA_CLUSTER = 100, 10, 0.1
ITEMS = ["item0", "item1", "item2"]
_CHUNK_ROWS = 500_000


@dataclass(frozen=True)
class Workload:
    households: int
    equal_areas: int | None = None  # in place of the usual areas of log-normal size
    # Adds `cluster` and the error scale `k`, which also enter welfare, and to the survey `weight`
    # and the deprivation items. They are kept out of the standard files, whose ingest is timed.
    extended: bool = False

    @property
    def name(self) -> str:
        shape = f"-in-{self.equal_areas}-areas" if self.equal_areas else ""
        return f"{self.households}{shape}{'-extended' * self.extended}"

    def area_shares(self) -> Array:
        if self.equal_areas:
            return np.full(self.equal_areas, 1 / self.equal_areas)
        areas = np.clip(self.households // 2000, 6, 5000)
        sizes = np.random.default_rng(1).lognormal(0, 1, areas)
        return sizes / sizes.sum()

    def write(self, folder: Path) -> None:
        """census.parquet, its rows in random order, survey.csv, and a job file for each set."""
        folder.mkdir(parents=True, exist_ok=True)
        generator, shares = np.random.default_rng(2), self.area_shares()
        wealth = generator.uniform(-1, 1, shares.size)
        clusters = np.maximum(np.rint(shares * self.households / CLUSTER_HOUSEHOLDS), 1).astype(int)

        def census_rows(rows: int) -> pa.Table:
            area = generator.choice(shares.size, rows, p=shares)
            frame = _households(generator, area, wealth)
            if self.extended:
                cluster = (np.cumsum(clusters) - 1)[area] - generator.integers(clusters[area])
                frame = frame.assign(cluster=cluster.astype(np.int32), k=_scales(generator, rows))
            return pa.Table.from_pandas(frame)

        with parquet.ParquetWriter(folder / "census.parquet", census_rows(1).schema) as writer:
            for start in range(0, self.households, _CHUNK_ROWS):
                writer.write_table(census_rows(min(_CHUNK_ROWS, self.households - start)))

        surveyed = np.arange(shares.size) % 3 > 0
        if self.extended:
            survey = _clustered_survey(generator, clusters, surveyed, wealth)
        else:
            survey = _simple_survey(generator, shares * surveyed, wealth)
        survey.to_csv(folder / "survey.csv", index=False)
        for name, indicators in INDICATORS.items():
            (folder / f"{name}.toml").write_text(_job(indicators))


def fitted_values(households: pd.DataFrame) -> Array:
    return INTERCEPT + households[COVARIATES].to_numpy(float) @ BETA


def _simple_survey(generator: np.random.Generator, shares: Array, wealth: Array) -> pd.DataFrame:
    area = generator.choice(shares.size, SURVEY_ROWS, p=shares / shares.sum())
    survey = _households(generator, area, wealth)
    effects = generator.normal(0, SIGMA_U, shares.size)[area]
    errors = generator.normal(0, SIGMA_E, SURVEY_ROWS)
    return survey.assign(income=np.exp(fitted_values(survey) + effects + errors))


def _clustered_survey(
    generator: np.random.Generator, clusters: Array, surveyed: Array, wealth: Array
) -> pd.DataFrame:
    """`clusters` counts each area's. A small census has too few, so each then gets more rows."""
    area_of = np.repeat(np.arange(clusters.size), clusters)
    eligible = np.flatnonzero(surveyed[area_of])
    count = min(SURVEY_ROWS // CLUSTER_SURVEY_ROWS, eligible.size * 3 // 4)
    cluster = generator.choice(generator.choice(eligible, count, replace=False), SURVEY_ROWS)
    area, k = area_of[cluster], _scales(generator, SURVEY_ROWS)
    survey = _households(generator, area, wealth)
    log_income = (
        fitted_values(survey)
        + generator.normal(0, SIGMA_U, clusters.size)[area]
        + generator.normal(0, SIGMA_CLUSTER, area_of.size)[cluster]
        + generator.normal(0, SIGMA_E * k)
    )
    weight = generator.lognormal(0, 0.4, SURVEY_ROWS)
    weight *= eligible.size * CLUSTER_HOUSEHOLDS / weight.sum()
    survey = survey.assign(cluster=cluster, k=k, weight=weight, income=np.exp(log_income))
    for item in ITEMS:  # from 0, not deprived, to 3
        want = generator.normal(0, SIGMA_E, SURVEY_ROWS) - log_income
        survey[item] = np.digitize(want, np.quantile(want, [0.5, 0.75, 0.9]))
    return survey


def _scales(generator: np.random.Generator, rows: int) -> Array:
    return generator.uniform(0.7, 1.3, rows).astype(np.float32)


def _households(generator: np.random.Generator, area: Array, wealth: Array) -> pd.DataFrame:
    area, rows = area.astype(np.int32), area.size
    tilt = wealth[area].astype(np.float32)
    columns = {"area": area, "size": (1 + generator.poisson(2.5, rows)).astype(np.int8)}
    for number, name in enumerate(BINARY):
        chance = 0.2 + 0.04 * number + 0.08 * tilt * np.sign(BETA[number])
        columns[name] = (generator.random(rows, np.float32) < chance).astype(np.int8)
    for name in CONTINUOUS:
        columns[name] = generator.standard_normal(rows, np.float32)
    return pd.DataFrame(columns)


def _job(indicators: list[str]) -> str:
    return f"""\
survey = "survey.csv"
census = "census.store"
formula = "income ~ {" + ".join(COVARIATES)}"
area = "area"
household_size = "size"
indicators = {indicators}
poverty_line = {POVERTY_LINE}
draws = {DRAWS}
bootstrap = {REPLICATES}
"""
