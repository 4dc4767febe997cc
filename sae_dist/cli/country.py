"""A made-up country whose welfare is known, for the demo."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet

from sae_dist.cli.country_map import make_island

POVERTY_LINE = 4000
_JOB_WITHOUT_SHAPES = f"""\
survey = "survey.csv"
census = "census.parquet"
formula = "income ~ schooling + employed + urban + log(members) + roof"
area = "district"
household_size = "members"
indicators = ["mean", "fgt0", "fgt1", "gini"]
poverty_line = {POVERTY_LINE}
levels = ["region", "national"]
"""
JOB = _JOB_WITHOUT_SHAPES + 'shapes = "districts.geojson"\n'
# By these, the demo knows a folder that an earlier release's demo wrote.
EARLIER_JOBS = (_JOB_WITHOUT_SHAPES,)

_ROOFS = np.array(["thatch", "tin", "tile"])
_SURVEYED_SHARE, _SURVEYED_HOUSEHOLDS = 0.7, 25


def write_country(folder: Path, households: int) -> pd.DataFrame:
    """Write job.toml, survey.csv, census.parquet and districts.geojson.

    Returns each district's true head count, and the survey's own.
    """
    generator = np.random.default_rng(2010)
    districts = int(np.clip(households // 1000, 20, 2000))
    shares = generator.lognormal(0, 0.6, districts)
    sizes = 100 + generator.multinomial(households - 100 * districts, shares / shares.sum())
    folder.mkdir(parents=True, exist_ok=True)
    samples, rates, writer = [], {}, None
    island = make_island(districts)
    (folder / "districts.geojson").write_text(island.geojson(), encoding="utf-8")
    for number, (name, size) in enumerate(zip(island.names, sizes, strict=True)):
        rows = _district(generator, name, island.regions[number], size, island.prosperity[number])
        rates[name] = {"truth": _head_count(rows)}
        if generator.random() < _SURVEYED_SHARE:
            samples.append(rows.sample(_SURVEYED_HOUSEHOLDS, random_state=generator))
            rates[name]["direct"] = _head_count(samples[-1])
        table = pa.Table.from_pandas(rows.drop(columns="income"), preserve_index=False)
        writer = writer or parquet.ParquetWriter(folder / "census.parquet", table.schema)
        writer.write_table(table)
    assert writer is not None
    writer.close()
    pd.concat(samples).to_csv(folder / "survey.csv", index=False)
    (folder / "job.toml").write_text(JOB, encoding="utf-8")
    return pd.DataFrame.from_dict(rates, orient="index")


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


def _head_count(rows: pd.DataFrame) -> float:
    return float(np.average(rows["income"] < POVERTY_LINE, weights=rows["members"]))
