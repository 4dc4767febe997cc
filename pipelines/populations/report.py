"""The scores as Markdown."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pipelines.populations.scores import geometric_mean, national_bias, pool, score_picks
from pipelines.populations.truth import FEWEST_HOUSEHOLDS, GINI, INDICATORS
from pipelines.studies.markdown import Row, section, table


def all_populations(scores: pd.DataFrame, baseline: str) -> str:
    pooled, bias = pool(scores), national_bias(scores)["mean"]
    runs = scores.drop_duplicates(["method", "population", "sample"])["method"].value_counts()
    rows, partial = [], False
    for method, own in pooled.groupby("method", sort=False):
        coverage = own["coverage"].droplevel("method").unstack()
        linear, gini = coverage.drop(columns=GINI).mean(axis=1), coverage[GINI]
        lacks = own["estimated"].min() < 1 or runs[method] < runs.max()
        partial |= lacks
        rows.append(
            {
                "method": method + r" \*" * int(lacks),
                f"MSE over {baseline}'s": _number(geometric_mean(own["relative_mse"]), ".3f"),
                "national bias": _percent(bias.xs(method, level="method").abs().mean()),
                "coverage: head counts, gap, mean": _percent(linear.mean()),
                "in the lowest population": _percent(linear.min()),
                "coverage: Gini": _percent(gini.mean()),
            }
        )
    return section(
        "All populations",
        table(rows),
        "MSE is a geometric mean over the indicators and the populations. National bias is that of "
        "the extreme head count, without its sign, averaged over the populations. Coverage is that "
        "of the 95% intervals.",
        r"\* This method lacks some areas, indicators or samples, and is compared on the others."
        * int(partial),
    )


def each_population(scores: pd.DataFrame, baseline: str) -> Iterator[str]:
    for name, own in scores.groupby("population", sort=False):
        pooled, bias = pool(own).loc[name], national_bias(own).loc[name]
        errors: list[Row] = []
        coverages: list[Row] = []
        for method in bias.index:
            by_indicator, (mean, error) = pooled.loc[method].reindex(INDICATORS), bias.loc[method]
            errors.append(
                {"method": method}
                | {key: _number(100 * mse**0.5, ".2f") for key, mse in by_indicator["mse"].items()}
                | {
                    f"MSE over {baseline}'s": _number(
                        geometric_mean(by_indicator["relative_mse"]), ".3f"
                    ),
                    "national bias": _percent(mean, "+") + _number(100 * error, ".1f", " ± {}"),
                }
            )
            coverages.append(
                {"method": method}
                | {key: _percent(share) for key, share in by_indicator["coverage"].items()}
                | {"areas estimated": _percent(by_indicator["estimated"].max())}
            )
        areas = own.groupby("sample")["domains"].max()
        yield section(
            str(name),
            f"Samples: {len(areas)}. Areas that keep {FEWEST_HOUSEHOLDS} households or more: "
            f"{areas.mean():.0f} on average. RMSE is in points, and the mean's in % of the truth. "
            "National bias has its standard error over the samples.",
            table(errors),
            "The share of 95% intervals that cover the truth:",
            table(coverages),
        )


def validation(scores: pd.DataFrame, picks: pd.DataFrame) -> str:
    judged = score_picks(scores, picks)

    def row(name: str, chosen: pd.Series, best: str, over_best: float, hindsight: float) -> Row:
        return {
            "population": name,
            "picks": ", ".join(f"{label} ({n})" for label, n in Counter(chosen).most_common()),
            "best candidate": best,
            "picks' MSE over its": _number(over_best, ".3f"),
            "over each sample's best": _number(hindsight, ".3f"),
        }

    rows = [
        row(name, picks.loc[picks["population"] == name, "pick"], *own)
        for name, *own in judged.itertuples()
    ]
    means = judged["over_best"].mean(), judged["over_hindsight"].mean()
    return section(
        "What `validate` picks",
        table([*rows, row("on average", picks["pick"], "", *means)]),
        "MSE is the true one, as a geometric mean over the indicators. Each sample's best is "
        "chosen in hindsight, and so gains from luck.",
    )


def refusals(messages: dict[tuple[str, str], list[str]]) -> str:
    lines = [
        f"- {what}, in {len(own)} of the samples of {population}: {' '.join(own[0].split())}"
        for (population, what), own in messages.items()
    ]
    return section("Refused", "\n".join(lines))


def _percent(share: float, sign: str = "") -> str:
    return _number(100 * share, f"{sign}.1f", "{}%")


def _number(value: float, form: str, template: str = "{}") -> str:
    return "" if np.isnan(value) else template.format(format(value, form))
