"""The standard workload, behind every figure of speed."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet

from sae_dist.arrays import Array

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
_CHUNK_ROWS = 500_000


@dataclass(frozen=True)
class Workload:
    households: int
    equal_areas: int | None = None  # in place of the usual areas of log-normal size

    def area_shares(self) -> Array:
        if self.equal_areas:
            return np.full(self.equal_areas, 1 / self.equal_areas)
        sizes = np.random.default_rng(1).lognormal(0, 1, min(self.households // 2000, 5000))
        return sizes / sizes.sum()

    def write(self, folder: Path) -> None:
        """census.parquet, its rows in random order, survey.csv, and a job file for each set."""
        folder.mkdir(parents=True, exist_ok=True)
        generator, shares = np.random.default_rng(2), self.area_shares()
        wealth = generator.uniform(-1, 1, shares.size)
        schema = pa.Table.from_pandas(_households(generator, shares, wealth, 1)).schema
        with parquet.ParquetWriter(folder / "census.parquet", schema) as writer:
            for start in range(0, self.households, _CHUNK_ROWS):
                rows = min(_CHUNK_ROWS, self.households - start)
                writer.write_table(
                    pa.Table.from_pandas(_households(generator, shares, wealth, rows))
                )

        surveyed = shares * (np.arange(shares.size) % 3 > 0)
        survey = _households(generator, surveyed / surveyed.sum(), wealth, SURVEY_ROWS)
        effects = generator.normal(0, SIGMA_U, shares.size)[survey["area"]]
        errors = generator.normal(0, SIGMA_E, SURVEY_ROWS)
        survey["income"] = np.exp(fitted_values(survey) + effects + errors)
        survey.to_csv(folder / "survey.csv", index=False)
        for name, indicators in INDICATORS.items():
            (folder / f"{name}.toml").write_text(_job(indicators))


def fitted_values(households: pd.DataFrame) -> Array:
    return INTERCEPT + households[COVARIATES].to_numpy(float) @ BETA


def _households(
    generator: np.random.Generator, shares: Array, wealth: Array, rows: int
) -> pd.DataFrame:
    area = generator.choice(shares.size, rows, p=shares).astype(np.int32)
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
