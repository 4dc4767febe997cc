"""Ranks and differences of domains, with the uncertainty that the joint replicates give them."""

import math
from numbers import Real

import numpy as np
import pandas as pd

from sae_dist.errors import InputError, listing, suggest
from sae_dist.models.sampling.intervals import TAIL, student
from sae_dist.results.choice import Choice, high_is_poor
from sae_dist.results.ranking.ties import tied
from sae_dist.results.ranking.truths import PossibleTruths
from sae_dist.results.stored.folder import Contents
from sae_dist.results.withholding import withheld
from sae_dist.support.arrays import Array

_ENOUGH = 39  # the least and the greatest of this many replicates bound 95%
_VALUES_AT_ONCE = 2_000_000


def require_replicates(contents: Contents, choice: Choice) -> None:
    replicates = contents.replicates.get(choice.method)
    if replicates is not None and replicates.shape[2] > 1:
        return
    others = [label for label, own in contents.replicates.items() if own.shape[2] > 1]
    raise InputError(
        f"Ranks and differences take their errors from replicates, and the result has "
        f"{'none' if replicates is None else 'only one'} of {choice.method!r}. Run the job with "
        "`bootstrap` of 200 or so (`draws` for 'hb' and 'ell'), with `keep_replicates`, and by a "
        "method other than 'synthetic'." + f" Or name {listing(others)} in `method`." * bool(others)
    )


def ranks_of(contents: Contents, choice: Choice, share: float = 0.2) -> pd.DataFrame:
    """A row for each domain, in the table's order. With no replicates there is only `rank`."""
    if isinstance(share, bool) or not isinstance(share, Real) or not 0 < share < 1:
        raise InputError(f"`share` cannot be {share!r}: it is a fraction, such as 0.2 for a fifth.")
    estimate = choice.rows["estimate"].to_numpy()
    ranked = np.flatnonzero(np.isfinite(estimate))
    rank, lower, upper, probability = np.full((4, estimate.size), np.nan)
    if ranked.size:
        sign = -1 if high_is_poor(choice.indicator) else 1
        rank[ranked] = _places(sign * tied(estimate)[None, ranked])[0][0]
        if choice.method in contents.replicates:
            poorest = max(math.floor(share * ranked.size + 1e-9), 1)
            found = _rank_replicates(PossibleTruths(contents, choice, ranked), sign, poorest)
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


def _rank_replicates(truths: PossibleTruths, sign: int, poorest: int) -> Array:
    """The interval's ends and the probability, (3, domains). Only the tails of ranks are kept."""
    domains = truths.estimate.size
    kept, step = int(_tail_place(truths.count)) + 1, max(_VALUES_AT_ONCE // domains, 1)
    never = domains + 1  # beyond any rank, so it is the last to be kept
    tails = np.full((2, domains, kept), never, np.int32)
    among, total, squares = np.zeros((3, domains))
    count = np.zeros(domains, int)
    for start in range(0, truths.count, step):
        values = truths.values(slice(start, start + step)).T
        exists = np.isfinite(values)
        # A domain with no value here still takes up a place, at its estimate.
        first, last = _places(sign * np.where(exists, values, truths.estimate))
        # Tied domains share the places that are left.
        among += (exists * np.clip((poorest + 1 - first) / (last + 1 - first), 0, 1)).sum(axis=0)
        middle = exists * (first + last) / 2
        total, squares = total + middle.sum(axis=0), squares + (middle**2).sum(axis=0)
        count += exists.sum(axis=0)
        for tail, places in zip(tails, (first, -last), strict=True):
            both = np.hstack([tail, np.where(exists, places, never).T])
            tail[:] = np.sort(both, axis=1)[:, :kept]
    lower, upper = tails[:, np.arange(domains), _tail_place(count)] * [[1], [-1]]
    if (few := (count > 1) & (count < _ENOUGH)).any():
        n, mean = count[few], total[few] / count[few]
        variance = np.maximum(squares[few] - n * mean**2, 0) / (n - 1)
        reach = student(n - 1) * np.sqrt(variance * (1 + 1 / n))
        lower[few] = np.clip(np.rint(mean - reach), 1, lower[few])
        upper[few] = np.clip(np.rint(mean + reach), upper[few], domains)
    return np.where(count > 1, [lower, upper, among / np.maximum(count, 1)], np.nan)


def _tail_place(count: int | Array) -> Array:
    """Where an interval ends among ordered draws, which cut their law into count + 1 parts."""
    return np.maximum(np.floor(TAIL * (count + 1) + 1e-9).astype(int) - 1, 0)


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


def difference(contents: Contents, choice: Choice, a: object, b: object) -> pd.Series:
    """The indicator in `a` less that in `b`."""
    pair = np.array([_place_of(contents, choice, domain) for domain in (a, b)])
    truths = PossibleTruths(contents, choice, pair)
    estimate = truths.estimate[0] - truths.estimate[1]
    gaps = np.subtract(*truths.values())
    exists = np.isfinite(gaps)
    gaps = gaps[exists]
    names = choice.rows["domain"].iloc[pair].tolist()
    if gaps.size < 2:
        raise InputError(
            f"{choice.method!r} has no replicates of {choice.indicator!r} in both of "
            f"{listing(names)}, so the error of their difference is not known."
        )
    se = math.sqrt(np.mean(np.subtract(*truths.errors())[exists] ** 2))
    if gaps.size < _ENOUGH:
        spread = math.sqrt(np.mean(np.subtract(*truths.offsets())[exists] ** 2))
        lower, upper = estimate + np.array([-spread, spread]) * student(gaps.size)
    else:
        lower, upper = np.quantile(gaps, [TAIL, 1 - TAIL], method="weibull")
    poorer = (1 + np.mean(np.sign(gaps)) * (1 if high_is_poor(choice.indicator) else -1)) / 2
    found = {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "probability": poorer}
    return pd.Series(found, dtype=float, name=" - ".join(names))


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
