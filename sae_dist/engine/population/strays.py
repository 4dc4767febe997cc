"""The census's fitted values. One row far beyond the survey's can decide its domain's mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sae_dist.engine.population.gauge import Gauge
from sae_dist.engine.population.totals import by_domain
from sae_dist.engine.population.units import Units
from sae_dist.errors import InputError, Notes, Notice, domain_list, plural
from sae_dist.inputs.domains import Domains
from sae_dist.support.arrays import Array

# In the survey's standard deviations. A row strays if it is predicted this far beyond every survey
# row, and is wild if it is predicted that far from their mean.
_STRAY_SDS, _WILD_SDS = 1.5, 12
_STRAY = Notice("far beyond every survey row")
_WILD = Notice("over {limit} standard deviations from the survey's mean", limit=_WILD_SDS)
_LARGEST_LOG = 40  # beyond this, the square of exp(x'beta) overflows single precision
_LEAST_MOVE = 0.05  # of a domain's mean


@dataclass(frozen=True)
class FittedValues:
    """By domain, of a piece or of the whole census."""

    # (domains, 6): two sums whose ratio tells how many equal households total welfare rests on;
    # people's x'beta within the survey's range; the rows that stray, and those that are wild; and
    # the welfare that they are given beyond that range.
    sums: Array
    lowest: Array
    highest: Array
    blame: Array  # by term: how far it carries the stray rows
    overflows: bool

    @classmethod
    @np.errstate(all="ignore")  # faulty rows are errors of their own
    def of(cls, units: Units, gauge: Gauge, count: int) -> Self:
        (low, high), margin = gauge.fitted_range, _STRAY_SDS * gauge.spread
        segments, fitted, lift = units.segments, gauge.fitted(units.x), _lift(units, gauge)
        level = fitted if lift is None else fitted + lift
        rows = np.flatnonzero((level < low - margin) | (level > high + margin))
        far = np.clip(level[rows].astype(float), -1e30, 1e30)
        excess = np.abs(_welfare(far, gauge) - _welfare(np.clip(far, low, high), gauge))
        is_wild = np.abs(far - gauge.middle) > _WILD_SDS * gauge.spread
        found = np.column_stack([np.ones(rows.size), is_wild, excess * units.weight[rows]])
        segment = np.searchsorted(segments.start, rows, "right") - 1
        by_segment = [
            *_welfare_sums(units, fitted, gauge),
            units.by_segment(units.weight * np.clip(fitted, low, high)),
            by_domain(found, segment[:, None], segments.length.size),
        ]
        lowest, highest = (
            by_domain(end.reduceat(fitted, segments.start[:-1]), segments.domains, count, end)
            for end in (np.minimum, np.maximum)
        )
        return cls(
            by_domain(np.column_stack(by_segment), segments.domains, count),
            lowest,
            highest,
            _blame(units.x[:, rows], far > high, None if lift is None else lift[rows], gauge),
            gauge.transform.can_overflow and bool((fitted[rows] > _LARGEST_LOG).any()),
        )

    @classmethod
    def joined(cls, pieces: Sequence[Self], ids: Array, count: int) -> Self:
        """`ids` (the pieces' domains in turn, 1) are their numbers in the whole census."""
        return cls(
            by_domain(np.concatenate([each.sums for each in pieces]), ids, count),
            by_domain(np.concatenate([each.lowest for each in pieces]), ids, count, np.minimum),
            by_domain(np.concatenate([each.highest for each in pieces]), ids, count, np.maximum),
            np.sum([each.blame for each in pieces], axis=0),
            any(each.overflows for each in pieces),
        )

    def rests_on(self, households: int) -> Array:
        """Whether each domain's total welfare rests on at least that many equal households."""
        return self.sums[:, 0] ** 2 >= households * self.sums[:, 1]


def _welfare_sums(units: Units, fitted: Array, gauge: Gauge) -> tuple[Array, Array]:
    if gauge.transform.is_identity:
        return units.by_segment(units.weight), units.by_segment(units.squared_weight)
    level = np.exp(fitted - np.float32(gauge.middle))
    squares = units.by_segment(units.squared_weight * level * level)
    return units.by_segment(units.weight * level), squares * np.exp(gauge.sigma**2)


def _lift(units: Units, gauge: Gauge) -> Array | None:
    """What a known error scale beyond the survey's adds to the log of expected welfare."""
    if not (gauge.scale and gauge.scale.is_known) or gauge.transform.is_identity:
        return None
    k = gauge.spec.error_scales(units.x, [gauge.scale])[0].astype(float)
    beyond = np.maximum(k**2 - np.exp(2 * gauge.term_range[1, -1]), 0)
    return (gauge.sigma / gauge.typical_k) ** 2 / 2 * beyond


def _welfare(level: Array, gauge: Gauge) -> Array:
    with np.errstate(all="ignore"):
        y = gauge.frames.origin[0] + gauge.frames.unit[0] * level
        return np.minimum(gauge.transform.inverse(y), 1e100)


def _blame(x: Array, is_high: Array, lift: Array | None, gauge: Gauge) -> Array:
    conditioning, blame = gauge.spec.conditioning, np.zeros(len(x))
    for term, beta in enumerate(gauge.beta[: len(conditioning)] / gauge.frames.unit[0]):
        deviation = conditioning.unit[term] * conditioning.unmixed(x, term).astype(float)
        low, high = gauge.term_range[:, term] - conditioning.centre[term]
        # Where no term is out of its own range, their rare combination is to blame.
        beyond = deviation - 0.999 * np.clip(deviation, low, high)
        blame[term] = np.nansum(np.maximum(beyond * np.where(is_high, beta, -beta), 0))
    if lift is not None:
        blame[-1] = lift.sum()
    return blame


def refuse_overflow(pieces: Sequence[FittedValues], gauge: Gauge) -> None:
    if any(each.overflows for each in pieces):
        raise InputError(str(_notice(_WILD, np.sum([each.blame for each in pieces], 0), gauge)))


def warn_of_strays(fitted: FittedValues, gauge: Gauge, domains: Domains, notes: Notes) -> None:
    _, _, usual, strays, wild, excess = fitted.sums.T
    usual, areas = np.abs(_welfare(usual / domains.people, gauge)), len(domains.areas)
    moves = excess / domains.people / np.maximum(usual, gauge.typical_welfare / 10)
    # The luck of its own households moves a small domain's mean by more than that.
    moved = np.flatnonzero(moves > np.maximum(_LEAST_MOVE, np.maximum(domains.n_census, 1) ** -0.5))
    if not (wild.any() or moved.size):
        return
    rows = plural(wild[:areas].sum() or strays[:areas].sum(), "row")
    effect = Notice(" That holds for {rows}.", rows=rows)
    if moved.size:
        most_first = moved[np.argsort(-moves[moved], kind="stable")]
        where = domain_list(np.array(domains.names)[most_first], most=8)
        effect = Notice(
            "{rows} The mean moves by over {share:.0%} in {where}.",
            rows=effect,
            share=_LEAST_MOVE,
            where=where,
        )
    notes.add(_notice(_WILD if wild.any() else _STRAY, fitted.blame, gauge, effect))


def _notice(how_far: Notice, blame: Array, gauge: Gauge, effect: Notice | str = "") -> Notice:
    return Notice(
        "Some census rows are predicted {how_far}, mostly because of {term!r}, which goes far "
        "beyond its range in the survey.{effect} Check it for other units, errors, or a code such "
        "as 9999999 that means missing. If the values are true, cap the column in the formula, as "
        "in minimum(x, 10).",
        how_far=how_far,
        term=gauge.spec.terms[int(np.argmax(blame))],
        effect=effect,
    )
