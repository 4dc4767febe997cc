"""What a method hands back, and the long table that users get from it."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from sae_dist.errors import Notes, Notice, domain_list
from sae_dist.indicators.measures import Measure
from sae_dist.inputs.domains import Domains
from sae_dist.inputs.survey import Survey
from sae_dist.models.sampling.intervals import is_yes_no
from sae_dist.results.stored.record import DefinedShare, MethodDetails
from sae_dist.results.stored.replicates import Replicates
from sae_dist.support.arrays import Array

_Z_95 = NormalDist().inv_cdf(0.975)

WHY_UNDEFINED = {
    "rmpg": "nobody is poor",
    "gini": "total welfare is not positive",
    "qsr": "the poorest fifth's welfare is not positive",
}


@dataclass(frozen=True)
class Estimates:
    """Arrays are shaped (domains, measures) unless they say otherwise."""

    domains: Domains
    measures: list[Measure]
    survey: Survey
    regional_lines: Array  # (domains, lines), NaN where a domain has several values
    estimate: Array
    mse: Array
    error_measure: str  # what `mse` is, in words
    lowest_welfare: float = -math.inf
    mc_se: Array | float = 0.0
    defined: Array | None = None  # the share of draws in which the measure existed
    interval: tuple[Array, Array] | None = None  # in place of the normal one from `mse`
    replicates: Replicates | None = None
    details: MethodDetails = field(default_factory=MethodDetails)


def long_table(estimates: Estimates, method: str) -> pd.DataFrame:
    domains, measures, lines = estimates.domains, estimates.measures, estimates.survey.lines
    count = len(domains.n_census)

    def by_domain(values: Any, dtype: str) -> Any:
        return pd.array(values, dtype=dtype).take(np.repeat(np.arange(count), len(measures)))

    def by_measure(values: Any) -> Any:
        return pd.array(values, dtype="str").take(np.tile(np.arange(len(measures)), count))

    line_values = np.full((count, len(lines) + 1), np.nan)
    for place, line in enumerate(lines):
        if not line.share:
            line_values[:, place] = line.value or _as_written(estimates.regional_lines[:, place])
    low, high = np.array([_bounds(measure, estimates.lowest_welfare) for measure in measures]).T
    # Single-precision sums can leave a share a hair outside its range.
    estimate = estimates.estimate
    for bound in (low, high):
        outside = (estimate < low) | (estimate > high)
        estimate = np.where(outside & (np.abs(estimate - bound) < 1e-5), bound, estimate)
    mse = np.where(np.isnan(estimate), np.nan, estimates.mse)
    error = np.sqrt(mse)
    with np.errstate(all="ignore"):
        cv = np.where(estimate == 0, np.nan, error / np.abs(estimate))
    lower, upper = estimates.interval or (estimate - _Z_95 * error, estimate + _Z_95 * error)
    # With negative welfare a gap or a Gini can pass 1, and then has no upper bound.
    high = np.where(estimate > high, np.inf, high)
    if is_yes_no(estimates.survey.welfare):
        # A linear model's share can lie outside 0 to 1, and its interval then ends at it.
        is_mean = np.array([measure.indicator.name == "mean" for measure in measures])
        low, high = np.where(is_mean, 0, low), np.where(is_mean, np.maximum(estimate, 1), high)
    return pd.DataFrame(
        {
            "method": by_measure([method] * len(measures)),
            "level": by_domain(domains.levels, "str"),
            "domain": by_domain(domains.names, "str"),
            "indicator": by_measure([measure.indicator.name for measure in measures]),
            "line": by_measure([lines[m.line].text if m.line >= 0 else None for m in measures]),
            "poverty_line": line_values[:, [measure.line for measure in measures]].ravel(),
            "estimate": estimate.ravel(),
            "mse": mse.ravel(),
            "cv": cv.ravel(),
            "lower": np.maximum(lower, np.minimum(low, estimate)).ravel(),
            "upper": np.minimum(upper, high).ravel(),
            "mc_se": np.where(np.isnan(estimate), np.nan, estimates.mc_se).ravel(),
            "n_survey": by_domain(domains.n_survey, "Int64"),
            "n_census": by_domain(np.rint(domains.n_census), "Int64"),
        }
    )


def report_undefined(estimates: Estimates, notes: Notes) -> list[DefinedShare]:
    """Warn of measures that did not exist in every draw, and list the shares in which they did."""
    if estimates.defined is None:
        return []
    listed: list[DefinedShare] = []
    names, levels = estimates.domains.names, estimates.domains.levels
    for measure, shares in zip(estimates.measures, np.nan_to_num(estimates.defined.T), strict=True):
        short = np.flatnonzero(shares < 1)
        if not short.size:
            continue
        indicator, name = measure.indicator, measure.indicator.name
        about = {"name": name, "where": domain_list(names[d] for d in short)}
        reason = Notice(WHY_UNDEFINED.get(name, "it is not a number"))
        if indicator.needs_positive_welfare:
            zero, lacking = (
                (" or 0", "below 0") if indicator.exists_at_zero else ("", "of 0 or less")
            )
            notes.warn(
                "{name!r} needs positive welfare{zero}, and is left empty in {where} where the "
                "model also gives welfare {lacking}. Set a positive `bottom_code`, or use the log "
                "with no shift.",
                **about | {"zero": Notice(zero), "lacking": Notice(lacking)},
            )
        elif not shares[short].any():  # always so for a method that draws nothing
            notes.warn(
                "{name!r} does not exist where {reason}, and is left empty in {where}.",
                **about,
                reason=reason,
            )
        else:
            notes.warn(
                "{name!r} does not exist where {reason}, as in some draws of {where}. It is "
                "averaged over the other draws, as few as {least:.0%} of them, and is empty where "
                "there are none; `run.json` lists the shares.",
                **about | {"reason": reason, "least": shares.min()},
            )
        line = estimates.survey.lines[measure.line].text if measure.line >= 0 else None
        listed += [
            DefinedShare(level=levels[d], domain=names[d], indicator=name, line=line, share=share)
            for d, share in zip(short, shares[short].tolist(), strict=True)
        ]
    return listed


def _bounds(measure: Measure, lowest_welfare: float) -> tuple[float, float]:
    return measure.indicator.bounds or (lowest_welfare, math.inf)


def _as_written(lines: Array) -> Array:
    """Lines pass through single precision; this gives 10885.33 back, and not 10885.330078."""
    return lines.astype(np.float32).astype(str).astype(float)
