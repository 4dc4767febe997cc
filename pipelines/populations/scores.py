"""Estimates against the truth: sums for each sample, and the measures that pool them."""

import numpy as np
import pandas as pd

from pipelines.populations.truth import AREA, MEAN, NATION

_DOMAIN = ["population", "sample", "level", "domain", "indicator"]
_CASE = ["population", "method", "sample", "level", "indicator"]


def beside_truth(estimates: pd.DataFrame, truths: pd.DataFrame) -> pd.DataFrame:
    """Every scored domain, for each method that ran on its sample, with or without an estimate."""
    ran = estimates[["population", "method", "sample"]].drop_duplicates()
    rows = ran.merge(truths).merge(estimates, how="left")
    error = rows["estimate"] - rows["truth"]
    is_relative = (rows["indicator"] == MEAN) | (rows["level"] == NATION)
    rows["error"] = error.where(~is_relative, error / rows["truth"])
    return rows[rows["truth"].notna()]


def score_samples(rows: pd.DataFrame, baseline: str) -> pd.DataFrame:
    """By population, method, sample, level and indicator. Means are over the `estimated`."""
    theirs = rows.loc[rows["method"] == baseline, [*_DOMAIN, "error"]]
    rows = rows.merge(theirs.rename(columns={"error": "baseline"}), how="left")
    has_estimate = rows["error"].notna()
    is_paired = has_estimate & rows["baseline"].notna()
    covers = (rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])
    terms = rows.assign(
        squared=rows["error"] ** 2,
        # In a run that gives intervals, an estimate without one is a miss.
        covers=covers.astype(float).where(has_estimate & _any_in_case(rows, "lower")),
        own=(rows["error"] ** 2).where(is_paired),
        theirs=(rows["baseline"] ** 2).where(is_paired),
    )
    scores = terms.groupby(_CASE, sort=False).agg(
        domains=("truth", "size"),
        estimated=("error", "count"),
        bias=("error", "mean"),
        mse=("squared", "mean"),
        coverage=("covers", "mean"),
        paired_squares=("own", "sum"),
        baseline_squares=("theirs", "sum"),
    )
    return scores.reset_index()


def pool(scores: pd.DataFrame) -> pd.DataFrame:
    """The areas of all samples together, by population, method and indicator."""
    areas = scores[scores["level"] == AREA]
    count = areas["estimated"]
    sums = (
        areas.assign(
            mse=areas["mse"] * count,
            coverage=areas["coverage"] * count,
            judged=count.where(areas["coverage"].notna(), 0),
        )
        .groupby(["population", "method", "indicator"], sort=False)
        .sum(numeric_only=True)
    )
    measures = {
        "estimated": sums["estimated"] / sums["domains"],
        "mse": sums["mse"] / sums["estimated"],
        "coverage": sums["coverage"] / sums["judged"],
        "relative_mse": sums["paired_squares"] / sums["baseline_squares"],
    }
    return pd.DataFrame(measures)


def national_bias(scores: pd.DataFrame) -> pd.DataFrame:
    """Its `mean` over the samples, and the standard error `sem`, by population and method."""
    nation = scores[scores["level"] == NATION]
    return nation.groupby(["population", "method"], sort=False)["bias"].agg(["mean", "sem"])


def geometric_mean(values: pd.Series) -> float:
    """Of those that exist."""
    with np.errstate(divide="ignore"):
        return float(np.exp(np.log(values).mean()))


def score_picks(scores: pd.DataFrame, picks: pd.DataFrame) -> pd.DataFrame:
    """By population: the true MSE of always taking the `pick`, over the best candidate's.

    The best candidate is the one with the least MSE over all samples, among those that estimate
    everything. The best in hindsight is chosen anew in each sample, and so gains from luck.
    """
    rows = {}
    for population, own in picks.groupby("population", sort=False):
        cases = scores[(scores["population"] == population) & (scores["level"] == AREA)]
        cases = cases[cases["sample"].isin(own["sample"])]
        picked = cases.merge(own.rename(columns={"pick": "method"}))
        estimated = cases.groupby("method")["estimated"].transform("sum")
        complete = cases[estimated == estimated.max()]
        overall = pd.Series({name: _overall(each) for name, each in complete.groupby("method")})
        by_sample = complete.groupby(["sample", "method"])["mse"].agg(geometric_mean)
        luckiest = complete.set_index(["sample", "method"]).loc[
            by_sample.groupby("sample").idxmin().tolist()
        ]
        rows[population] = {
            "best": overall.idxmin(),
            "over_best": _overall(picked) / overall.min(),
            "over_hindsight": _overall(picked) / _overall(luckiest),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def _overall(cases: pd.DataFrame) -> float:
    squares = cases.assign(mse=cases["mse"] * cases["estimated"])
    sums = squares.groupby("indicator")[["mse", "estimated"]].sum()
    return geometric_mean(sums["mse"] / sums["estimated"])


def _any_in_case(rows: pd.DataFrame, column: str) -> pd.Series:
    return rows.groupby(_CASE)[column].transform("count") > 0
