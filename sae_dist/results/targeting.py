"""Ranks and differences of domains, with the uncertainty that the joint replicates give them."""

import math
from numbers import Real

import numpy as np
import pandas as pd

from sae_dist.arrays import Array
from sae_dist.errors import InputError, suggest
from sae_dist.results.choice import Choice, choose, high_is_poor
from sae_dist.results.folder import Contents
from sae_dist.results.plausible import Plausible
from sae_dist.results.withholding import withheld

__all__ = ["difference", "high_is_poor", "ranks"]

_TAIL = 0.025
_VALUES_AT_ONCE = 2_000_000


def ranks(
    contents: Contents,
    indicator: str,
    *,
    level: str | None = None,
    method: str | None = None,
    line: str | float | None = None,
    share: float = 0.2,
) -> pd.DataFrame:
    """A row for each domain of the level, in the table's order."""
    if isinstance(share, bool) or not isinstance(share, Real) or not 0 < share < 1:
        raise InputError(f"`share` cannot be {share!r}: it is a fraction, such as 0.2 for a fifth.")
    choice = choose(contents, indicator, level, method, line)
    estimate = choice.rows["estimate"].to_numpy()
    ranked = np.flatnonzero(np.isfinite(estimate))
    rank, lower, upper, probability = np.full((4, estimate.size), np.nan)
    if ranked.size:
        sign = -1 if high_is_poor(indicator) else 1
        rank[ranked] = _places(sign * estimate[None, ranked])[0][0]
        if choice.method in contents.replicates:
            poorest = max(math.floor(share * ranked.size + 1e-9), 1)
            found = _rank_replicates(Plausible(contents, choice, ranked), sign, poorest)
            lower[ranked], upper[ranked], probability[ranked] = found
    return pd.DataFrame(
        {
            "domain": choice.rows["domain"].array,
            "estimate": estimate,
            "rank": pd.array(rank, dtype="Int64"),
            "rank_lower": pd.array(np.minimum(lower, rank), dtype="Int64"),
            "rank_upper": pd.array(np.maximum(upper, rank), dtype="Int64"),
            "probability": probability,
        }
    )


def _rank_replicates(plausible: Plausible, sign: int, poorest: int) -> Array:
    """The interval's ends and the probability, (3, domains). Only the tails of ranks are kept."""
    domains = plausible.estimate.size
    kept, step = int(_tail_place(plausible.count)) + 1, max(_VALUES_AT_ONCE // domains, 1)
    never = domains + 1  # beyond any rank, so it is the last to be kept
    tails = np.full((2, domains, kept), never, np.int32)
    among, count = np.zeros(domains), np.zeros(domains, int)
    for start in range(0, plausible.count, step):
        values = plausible.values(slice(start, start + step)).T
        exists = np.isfinite(values)
        # A domain with no value here still takes up a place, at its estimate.
        first, last = _places(sign * np.where(exists, values, plausible.estimate))
        # Tied domains share the places that are left.
        among += (exists * np.clip((poorest + 1 - first) / (last + 1 - first), 0, 1)).sum(axis=0)
        count += exists.sum(axis=0)
        for tail, places in zip(tails, (first, -last), strict=True):
            both = np.hstack([tail, np.where(exists, places, never).T])
            tail[:] = np.sort(both, axis=1)[:, :kept]
    lower, upper = tails[:, np.arange(domains), _tail_place(count)]
    return np.where(count > 1, [lower, -upper, among / np.maximum(count, 1)], np.nan)


def _tail_place(count: int | Array) -> Array:
    """Where an interval ends among ordered draws, which cut their law into count + 1 parts."""
    return np.maximum(np.floor(_TAIL * (count + 1) + 1e-9).astype(int) - 1, 0)


def _places(values: Array) -> tuple[Array, Array]:
    """In each row, the first and last place from 1 that a value and its equals take, ascending."""
    order = np.argsort(values, axis=1)
    ordered = np.take_along_axis(values, order, axis=1)
    place = np.arange(1, values.shape[1] + 1, dtype=np.int32)
    steps = np.ones((len(values), place.size + 1), bool)
    steps[:, 1:-1] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.maximum.accumulate(np.where(steps[:, :-1], place, 0), axis=1)
    ends = np.minimum.accumulate(np.where(steps[:, 1:], place, place.size)[:, ::-1], axis=1)
    first, last = np.empty((2, *values.shape), np.int32)
    np.put_along_axis(first, order, starts, axis=1)
    np.put_along_axis(last, order, ends[:, ::-1], axis=1)
    return first, last


def difference(
    contents: Contents,
    a: str,
    b: str,
    indicator: str,
    *,
    level: str | None = None,
    method: str | None = None,
    line: str | float | None = None,
) -> pd.Series:
    """The indicator in `a` less that in `b`."""
    choice = choose(contents, indicator, level, method, line)
    pair = np.array([_place_of(contents, choice, name) for name in (a, b)])
    if choice.method not in contents.replicates:
        raise InputError(
            f"The result has no replicates of {choice.method!r}, so the error of a difference is "
            "not known. It needs `bootstrap` above 0, `keep_replicates`, and a method other than "
            "'synthetic'."
        )
    plausible = Plausible(contents, choice, pair)
    estimate = plausible.estimate[0] - plausible.estimate[1]
    errors, gaps = (np.subtract(*each) for each in (plausible.errors(), plausible.values()))
    errors, gaps = errors[np.isfinite(gaps)].astype(float), gaps[np.isfinite(gaps)]
    se = lower = upper = probability = math.nan
    if gaps.size > 1:
        se = math.sqrt(np.mean(errors**2))
        lower, upper = np.quantile(gaps, [_TAIL, 1 - _TAIL], method="weibull")
        probability = (1 + np.mean(np.sign(gaps)) * (1 if high_is_poor(indicator) else -1)) / 2
    figures = dict(estimate=estimate, se=se, lower=lower, upper=upper, probability=probability)  # noqa: C408
    return pd.Series(figures, dtype=float, name=f"{a} - {b}")


def _place_of(contents: Contents, choice: Choice, domain: object) -> int:
    name = ":".join(map(str, domain)) if isinstance(domain, tuple | list) else str(domain)
    names = choice.rows["domain"]
    if not (found := (names == name).to_numpy()).any():
        raise InputError(f"{choice.level!r} has no domain {name!r}. {suggest(name, names)}")
    if np.isnan(choice.rows["estimate"].to_numpy()[found][0]):
        is_withheld = name in withheld(contents)[choice.level]
        reason = "is withheld" if is_withheld else f"has no estimate by {choice.method!r}"
        raise InputError(f"{choice.indicator!r} {reason} in {name!r}.")
    return int(found.argmax())
