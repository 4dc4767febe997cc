"""The census's sums of the model's columns. The scan makes them for every use."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sae_dist.engine.population.spec import ReadSpec
from sae_dist.engine.population.units import Units
from sae_dist.inputs.values.columns import combine_codes
from sae_dist.support.arrays import Array

_NEUTRAL: dict[np.ufunc, float] = {np.add: 0.0, np.minimum: np.inf, np.maximum: -np.inf}


def by_domain(values: Array, domains: Array, count: int, combine: np.ufunc = np.add) -> Array:
    """Combine each row of `values` into its `domains` (rows, levels), of which -1 is none."""
    result = np.full((count + 1, *values.shape[1:]), _NEUTRAL[combine])
    width, flat = result[0].size, values.astype(float).ravel()  # `at` is quick on one axis only
    for domain in domains.T:
        combine.at(result.ravel(), (domain[:, None] * width + np.arange(width)).ravel(), flat)
    return result[:-1]


def by_part(keys: Array, *values: Array) -> list[Array]:
    """The distinct rows of `keys`, and for those the sums of each array's rows."""
    part, first = combine_codes(list(keys.T), len(keys))
    return [keys[first], *(by_domain(own, part[:, None], first.size) for own in values)]


@dataclass(frozen=True)
class CovariateSums:
    """One piece's, of the centred columns. Rows are areas, or if people are summed, parts."""

    keys: Array  # the area, and for a part its further domains and whether it is linked
    sizes: Array  # (rows, 4): census rows, households, people, and squared household sizes
    of_households: Array  # (rows, terms)
    of_people: Array
    squares: Array  # by term, over the households of the surveyed areas
    nonzero: Array  # by term: for a factor's level, the rows that have it

    @classmethod
    @np.errstate(all="ignore")  # an undefined term is an error of its own
    def of(cls, units: Units, spec: ReadSpec, *, with_people: bool) -> Self:
        segments, conditioning, count = units.segments, spec.conditioning, units.count
        keys = np.column_stack([segments.domains, segments.linked])[:, : None if with_people else 1]
        row, first = combine_codes(list(keys.T), len(keys))
        terms, surveyed = len(conditioning), units.surveyed[segments.area]
        households, people = (np.zeros((first.size, n)) for n in (terms, terms * with_people))
        squares, nonzero, starts = np.zeros(terms), np.zeros(terms, int), segments.start[:-1]
        for k, parts in enumerate(spec.design.columns.values()):
            if not parts or not first.size:
                continue
            x, unit = conditioning.unmixed(units.x, k), conditioning.unit[k]
            counted = x if count is None else x * count
            households[:, k] = unit * np.bincount(row, np.add.reduceat(counted, starts))
            squares[k] = unit**2 * np.add.reduceat(counted * x, starts)[surveyed].sum(dtype=float)
            nonzero[k] = np.count_nonzero(x > float((0.5 - conditioning.centre[k]) / unit))
            if with_people:
                own = units.by_segment(units.weight.astype(float) * x)
                people[:, k] = unit * np.bincount(row, own)
        sizes = [segments.length, segments.length if count is None else units.by_segment(count)]
        sizes += [units.by_segment(units.weight), units.by_segment(units.squared_weight)]
        summed = by_domain(np.column_stack(sizes), row[:, None], first.size)
        return cls(keys[first], summed, households, people, squares, nonzero)


def household_means(
    pieces: Sequence[CovariateSums], domain_ids: Sequence[Array], areas: int
) -> Array:
    """By area, of the centred columns."""
    area = np.concatenate(
        [ids[own.keys[:, :1]] for own, ids in zip(pieces, domain_ids, strict=True)]
    )
    both = np.vstack([np.hstack([own.sizes[:, 1:2], own.of_households]) for own in pieces])
    sums = by_domain(both, area, areas)
    return sums[:, 1:] / sums[:, :1]


@dataclass(frozen=True)
class Totals:
    """Sums over parts: the sets of households that share their domain at every level."""

    domains: Array  # (parts, levels); the first is the area
    people: Array
    squared_sizes: Array
    x: Array  # (parts, terms): the model's columns, summed over people

    @classmethod
    def of(
        cls, pieces: Sequence[CovariateSums], domain_ids: Sequence[Array], centre: Array
    ) -> tuple[Self, Self]:
        """Of all households, and of those that are not linked to the survey."""
        pairs = zip(pieces, domain_ids, strict=True)
        domains = np.concatenate([ids[each.keys[:, :-1]] for each, ids in pairs])
        sums = np.concatenate([np.hstack([each.sizes[:, 2:], each.of_people]) for each in pieces])
        is_unlinked = np.concatenate([each.keys[:, -1:] == 0 for each in pieces])
        parts, *both = by_part(domains, sums, sums * is_unlinked)
        whole, rest = (cls(parts, s[:, 0], s[:, 1], s[:, 2:] + s[:, :1] * centre) for s in both)
        return whole, rest

    def by_domain(self, values: Array) -> Array:
        """Add an array whose first axis runs over parts into one that runs over domains."""
        return by_domain(values, self.domains, self.domains.max() + 1)
