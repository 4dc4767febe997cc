"""Do ranks, differences and the chance of being among the poorest fifth mean what they say?

Each population is drawn anew, and its true ranks owe nothing to the estimators.
"""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

import sae_dist as sae
from pipelines.studies.experiment import Laboratory
from pipelines.studies.markdown import Row, section, table
from sae_dist.cluster import Graph
from sae_dist.support.arrays import Array

AREAS, LINE, SIGMA_U, SIGMA_E = 60, 12, 0.15, 0.5
SAMPLE_SIZES = np.resize([0, 10, 40], AREAS)
INDICATORS = {"fgt0": "head count", "mean": "mean"}
METHODS: dict[str, dict[str, Any]] = {
    "census-eb": {"name": "census-eb"},
    "hb": {"name": "hb"},
    "ell": {"name": "ell"},
    "fay-herriot": {"name": "fay-herriot", "fh_smoothing": "all"},
    "direct": {"name": "direct"},
}
BANDS = [0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1]
_PAIRS, _POPULATIONS_A_TASK = 10, 5
_STREAM = 9


@functools.cache
def sixty_areas() -> pd.DataFrame:
    """Of 100 to 400 households, with head counts from about 1% to 60%."""
    generator = np.random.default_rng(_STREAM)
    area = np.repeat(np.arange(AREAS), generator.integers(100, 401, AREAS))
    return pd.DataFrame(
        {
            "id": np.arange(area.size),
            "area": area,
            "schooled": generator.binomial(1, generator.uniform(0.05, 0.95, AREAS)[area]),
            "urban": generator.binomial(1, generator.uniform(0, 1, AREAS)[area]),
        }
    )


def draw(generator: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A survey, and each area's true indicators."""
    people = sixty_areas()
    area = people["area"].to_numpy()
    noise = generator.normal(0, SIGMA_U, AREAS)[area] + generator.normal(0, SIGMA_E, area.size)
    welfare = np.exp(2.5 + 0.6 * people["schooled"] + 0.5 * people["urban"] + noise)
    truth = pd.DataFrame({"fgt0": welfare < LINE, "mean": welfare}).groupby(area).mean()
    shuffled = people.assign(welfare=welfare).sample(frac=1, random_state=generator)
    surveyed = shuffled.groupby("area").cumcount() < SAMPLE_SIZES[shuffled["area"]]
    return shuffled[surveyed], truth


def trials(
    store: str, seed: int, numbers: range, methods: Sequence[str], replicates: int = 200
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """For some populations, a row for each ranked area and one for each pair that is compared."""
    areas, pairs = [], []
    for number in numbers:
        generator = np.random.default_rng([seed, _STREAM, number])
        survey, truth = draw(generator)
        result = _estimate(survey, store, methods, replicates, int(generator.integers(2**31)))
        for method in methods:
            for indicator in INDICATORS:
                keys = {"population": number, "method": method, "indicator": indicator}
                ranked = _rank(result, method, truth[indicator], generator)
                known = ranked.index[ranked["probability"].notna()].to_numpy()
                chosen = generator.choice(known, (_PAIRS, 2), replace=False)
                areas.append(ranked.reset_index().assign(**keys))
                pairs += [keys | _compare(result, method, truth[indicator], *p) for p in chosen]
    return pd.concat(areas, ignore_index=True), pd.DataFrame(pairs)


def _estimate(
    survey: pd.DataFrame, store: str, methods: Sequence[str], replicates: int, seed: int
) -> sae.Result:
    entries = [
        METHODS[name] | {"draws" if name in ("hb", "ell") else "bootstrap": replicates}
        for name in methods
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.InputWarning)
        return sae.estimate(
            survey=survey,
            census=store,
            formula="welfare ~ schooled + urban",
            area="area",
            poverty_line=LINE,
            indicators=list(INDICATORS),
            method=entries,
            seed=seed,
            threads=0,
        )


def _rank(
    result: sae.Result, method: str, truth: pd.Series, generator: np.random.Generator
) -> pd.DataFrame:
    found = result.ranks(str(truth.name), method=method).dropna(subset="rank")
    found = found.set_index(found["domain"].astype(int).rename("area")).drop(columns="domain")
    found = found.astype(float).sample(frac=1, random_state=generator)  # lots break true ties
    true_rank = rankdata(truth[found.index] * (1 if truth.name == "mean" else -1), "ordinal")
    covered = (found["rank_lower"] <= true_rank) & (true_rank <= found["rank_upper"])
    return found.assign(
        surveyed=SAMPLE_SIZES[found.index] > 0,
        fifth=(found["rank"] - 1) * 5 // len(found),
        among_poorest=true_rank <= len(found) // 5,
        covered=covered.astype(float).where(found["rank_lower"].notna()),
    )


def _compare(result: sae.Result, method: str, truth: pd.Series, a: int, b: int) -> dict[str, Any]:
    found = result.difference(a, b, str(truth.name), method=method)
    true = truth[a] - truth[b]
    return {
        "surveyed": bool(SAMPLE_SIZES[a] and SAMPLE_SIZES[b]),
        "covered": found["lower"] <= true <= found["upper"],
        "squared_error": (found["estimate"] - true) ** 2,
        "squared_se": found["se"] ** 2,
    }


def calibration(laboratory: Laboratory, populations: int) -> str:
    graph, store, numbers = Graph(), laboratory.store(sixty_areas), range(populations)
    batches = (numbers[n : n + _POPULATIONS_A_TASK] for n in numbers[::_POPULATIONS_A_TASK])
    tasks = [
        graph.task("targeting", trials, store, laboratory.seed, b, [*METHODS]) for b in batches
    ]
    parts = laboratory.cluster.gather(graph, tasks, "targeting")
    areas, pairs = (pd.concat(each, ignore_index=True) for each in zip(*parts, strict=True))
    areas.to_parquet(laboratory.folder / "targeting-areas.parquet")
    pairs.to_parquet(laboratory.folder / "targeting-pairs.parquet")
    return describe(areas, pairs)


def describe(areas: pd.DataFrame, pairs: pd.DataFrame) -> str:
    groups = ["method", "indicator"]
    head_counts = areas[areas["indicator"] == "fgt0"]
    return section(
        f"Targeting, over {areas['population'].nunique():,} populations",
        "The percentage of 95% rank intervals that hold the true rank:",
        table(_ranks_row(own) for _, own in areas.groupby(groups, sort=False)),
        "The same for differences, and their `se` over the true root mean squared error:",
        table(_differences_row(own) for _, own in pairs.groupby(groups, sort=False)),
        "The mean stated probability → how often the area was among the poorest fifth by head "
        "count, in percent:",
        table(_probability_rows(head_counts)),
    )


def _ranks_row(rows: pd.DataFrame) -> Row:
    return _name(rows) | {
        "all": _percent(rows["covered"]),
        "unsurveyed": _percent(rows["covered"][~rows["surveyed"]]),
        "ranked in the poorest fifth": _percent(rows["covered"][rows["fifth"] == 0]),
        "in the richest": _percent(rows["covered"][rows["fifth"] == 4]),
        "mean width": f"{(rows['rank_upper'] - rows['rank_lower']).mean():.0f}",
    }


def _differences_row(rows: pd.DataFrame) -> Row:
    squares = rows[["squared_se", "squared_error"]].dropna().sum()  # a direct rate of 0 has no `se`
    return _name(rows) | {
        "both surveyed": _percent(rows["covered"][rows["surveyed"]]),
        "one or neither": _percent(rows["covered"][~rows["surveyed"]]),
        "`se` / truth": f"{(squares['squared_se'] / squares['squared_error']) ** 0.5:.2f}",
    }


def _probability_rows(rows: pd.DataFrame) -> list[Row]:
    columns = {f"`{method}`": own for method, own in rows.groupby("method", sort=False)}
    first = next(iter(columns))
    columns[f"{first}, unsurveyed"] = columns[first][~columns[first]["surveyed"]]

    def cell(own: pd.DataFrame, band: int) -> str:
        own = own[band_of(own["probability"].to_numpy()) == band]
        return f"{_percent(own['probability'])} → {_percent(own['among_poorest'])}" * bool(len(own))

    return [
        {"stated": f"{100 * BANDS[band]:g} to {100 * BANDS[band + 1]:g}"}
        | {name: cell(own, band) for name, own in columns.items()}
        for band in range(len(BANDS) - 1)
    ]


def band_of(probability: Array) -> Array:
    """Its place among `BANDS`, or -1 where there is none."""
    return np.where(np.isnan(probability), -1, np.searchsorted(BANDS[1:-1], probability))


def _name(rows: pd.DataFrame) -> Row:
    method, indicator = rows[["method", "indicator"]].iloc[0]
    return {"method": f"`{method}`", "indicator": INDICATORS[indicator]}


def _percent(values: pd.Series) -> str:
    return f"{100 * values.mean():.1f}" if values.notna().any() else ""
