"""Fuzzy poverty in a made-up country: EB, fast EB and direct estimates beside the truth."""

import tempfile
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

import sae_dist as sae

JOB = """\
survey = "survey.csv"
census = "census.parquet"
formula = "income ~ schooling + employed + urban + log(members)"
area = "district"
household_size = "members"
survey_weight = "weight"
unit_id = "household"
method = ["eb", "fast-eb", "direct"]
indicators = [
    "fuzzy_monetary", "fuzzy_supplementary", "fuzzy_manifest", "fuzzy_latent", "fuzzy_ratio",
]

# A higher value must mean less deprived, and a minus turns an item round.
[deprivation]
housing = ["water", "rooms", "-damp"]
goods = ["fridge", "phone", "vehicle"]
"""

_DISTRICTS, _SURVEYED, _ROWS_SHOWN = 40, 30, 8
# Where a household's standard of living passes from one category of an item to the next.
_STEPS = {
    "water": [-1.0, 0.0],
    "rooms": [-1.2, -0.3, 0.6, 1.5],
    "damp": [-0.6],
    "fridge": [-0.3],
    "phone": [-1.0, 0.5],
    "vehicle": [0.3, 1.5],
}


def make_population(households: int) -> pd.DataFrame:
    """Everybody's income and items, of which a real office sees only a sample."""
    generator = np.random.default_rng(2011)
    district = np.arange(households) * _DISTRICTS // households
    prosperity = generator.beta(2, 2, _DISTRICTS)[district]
    people = pd.DataFrame(
        {
            "household": np.arange(1, households + 1),
            "district": [f"D{number + 1:02}" for number in district],
            "members": 1 + generator.poisson(3.5 - 1.5 * prosperity),
            "schooling": generator.binomial(16, 0.3 + 0.35 * prosperity),
            "employed": generator.binomial(1, 0.55 + 0.2 * prosperity),
            "urban": generator.binomial(1, prosperity),
        }
    )

    def chance(between_districts: float, within: float) -> np.ndarray:
        effects = generator.normal(0, between_districts, _DISTRICTS)
        return effects[district] + generator.normal(0, within, households)

    expected = people.eval("0.07 * schooling + 0.2 * employed + 0.15 * urban - 0.2 * log(members)")
    log_income = 8.1 + expected + chance(0.12, 0.5)
    people["income"] = np.exp(log_income).round(2)
    standard = log_income - 8.6 + 0.4 * (people["urban"] - 0.5) + chance(0.12, 0.4)
    for item, steps in _STEPS.items():
        people[item] = np.digitize(standard + generator.normal(0, 0.6, households), steps)
    return people.assign(damp=1 - people["damp"])


def write_inputs(people: pd.DataFrame, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    districts = people.groupby("district")
    weight = districts["household"].transform("size") / _SURVEYED
    survey = districts.sample(_SURVEYED, random_state=np.random.default_rng(1))
    survey.assign(weight=weight).to_csv(folder / "survey.csv", index=False)
    people.drop(columns=["income", *_STEPS]).to_parquet(folder / "census.parquet")
    (folder / "job.toml").write_text(JOB, encoding="utf-8")
    return folder / "job.toml"


def true_values(job: sae.Job, people: pd.DataFrame) -> pd.Series:
    """The direct estimate from a survey of everybody is the truth."""
    keys: dict[str, Any] = {"census": None, "survey_weight": None, "unit_id": None, "bootstrap": 0}
    result = sae.estimate(
        job, survey=people, method="direct", draws=sae.Job().draws, threads=0, **keys
    )
    return result.table.set_index(["indicator", "domain"])["estimate"].rename("truth")


def compare(result: sae.Result, truth: pd.Series) -> str:
    rows = result.table.join(truth, on=["indicator", "domain"])
    rows["error"] = 100 * (rows["estimate"] - rows["truth"]).abs()
    covered = rows["truth"].between(rows["lower"], rows["upper"])
    rows["covered"] = (100.0 * covered).where(rows["mse"].notna())
    tables = {}
    for name in ("fuzzy_monetary", "fuzzy_supplementary"):
        own = rows[rows["indicator"] == name]
        table = own.pivot_table("estimate", "domain", "method", sort=False).join(truth[name])
        title = f"{name} in per cent, in {_ROWS_SHOWN} of {_DISTRICTS} districts"
        tables[title] = 100 * table.head(_ROWS_SHOWN)
    for title, column in (
        ("Mean absolute error over all districts, in percentage points", "error"),
        ("Per cent of 95% intervals that hold the truth", "covered"),
    ):
        if rows[column].notna().any():
            tables[title] = rows.pivot_table(column, "indicator", "method", sort=False)
    return "\n\n".join(
        f"{title}\n{table.to_string(index_names=False, float_format='{:.2f}'.format)}"
        for title, table in tables.items()
    )


@click.command(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.option("--households", type=click.IntRange(4000), default=40_000)
@click.option("--draws", type=click.IntRange(1), default=50)
@click.option("--bootstrap", type=click.IntRange(0), default=50)
@click.option("--threads", type=click.IntRange(0), help="Size of the local cluster; 0 for none.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="my-results",
    help="Gets the folders fuzzy-inputs, with the job file, and fuzzy, with the results.",
)
def main(households: int, out: Path, threads: int | None, **keys: int) -> None:
    """Make up a country with deprivation items, and estimate its fuzzy indices in three ways."""
    people = make_population(households)
    job = sae.Job.from_toml(write_inputs(people, out / "fuzzy-inputs"), **keys)
    with tempfile.TemporaryDirectory() as store:
        result = sae.estimate(job, store=store, threads=threads)
    result.save(out / "fuzzy")
    click.echo(compare(result, true_values(job, people)))


if __name__ == "__main__":
    main()
