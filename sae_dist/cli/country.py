"""A made-up country whose welfare is known, for the demo."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet

from sae_dist.cli import country_log_normal, country_realistic
from sae_dist.cli.country_map import make_island

POVERTY_LINE = 4000  # as in each kind's job
KINDS = {"log-normal": country_log_normal, "realistic": country_realistic}


def kind_of(job: str) -> str | None:
    """The incomes that go with a job file, if this release or an earlier one wrote it."""
    if job in country_log_normal.EARLIER_JOBS:
        return "log-normal"
    return next((name for name, kind in KINDS.items() if job == kind.JOB), None)


def write_country(folder: Path, households: int, incomes: str) -> pd.DataFrame:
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
    made = KINDS[incomes].districts(generator, island, sizes)
    for name, (rows, sample) in zip(island.names, made, strict=True):
        rates[name] = {"truth": _head_count(rows)}
        if len(sample):
            samples.append(sample)
            rates[name]["direct"] = _head_count(sample)
        table = pa.Table.from_pandas(rows.drop(columns="income"), preserve_index=False)
        writer = writer or parquet.ParquetWriter(folder / "census.parquet", table.schema)
        writer.write_table(table)
    assert writer is not None
    writer.close()
    pd.concat(samples).to_csv(folder / "survey.csv", index=False)
    (folder / "job.toml").write_text(KINDS[incomes].JOB, encoding="utf-8")
    return pd.DataFrame.from_dict(rates, orient="index")


def _head_count(rows: pd.DataFrame) -> float:
    people = rows["members"] * rows.get("weight", 1)
    return float(np.average(rows["income"] < POVERTY_LINE, weights=people))
