"""Which withheld domains a reader could work out from the published ones, by subtraction."""

from collections.abc import Iterator, Mapping
from itertools import permutations

import numpy as np

from sae_dist.arrays import Array
from sae_dist.results.estimates import Domains


def recoverable(domains: Domains, withheld: Mapping[str, set[str]]) -> list[tuple[str, str, str]]:
    """The level and name of each, and the level of the total that gives it away.

    A total and its parts make an equation, which is solved once it has a single unknown.
    """
    levels, names = domains.levels, domains.names
    unknown = np.array([name in withheld[at] for at, name in zip(levels, names, strict=True)])
    equations, found = list(_equations(domains)), dict[int, int]()
    while True:
        before = len(found)
        for total, members in equations:
            unknowns = np.bincount(total, unknown[members], unknown.size)
            solved = unknown[members] & (unknowns[total] == 1)
            found |= dict(zip(members[solved].tolist(), total[solved].tolist(), strict=True))
            unknown[members[solved]] = False
        if len(found) == before:
            return [(levels[d], names[d], levels[total]) for d, total in sorted(found.items())]


def _equations(domains: Domains) -> Iterator[tuple[Array, Array]]:
    """For each pair of levels: the equations, named by their totals, and their members."""
    size = domains.n_survey if np.isnan(domains.n_census).any() else domains.n_census
    for fine, coarse in permutations(domains.labels, 2):
        total = _totals(domains, fine, coarse)
        parts = np.arange(size.size)[domains.of_level(fine)][total >= 0]
        total = total[total >= 0]
        # The parts must fill the total. Sizes that are unknown cannot show that they do not.
        short = np.bincount(total, size[parts], size.size) < size * (1 - 1e-9)
        parts, total = parts[~short[total]], total[~short[total]]
        whole = np.unique(total)
        yield np.append(total, whole), np.append(parts, whole)


def _totals(domains: Domains, fine: str, coarse: str) -> Array:
    """For each domain of `fine` the domain of `coarse` that is known to hold it, or -1."""
    by_labels, order = _by_labels(domains, fine, coarse), list(domains.labels)
    if by_labels is not None:
        return by_labels
    total = np.full(len(domains.labels[fine]), -1)
    if domains.enclosing is None:
        return total
    of_area = domains.enclosing[:, order.index(coarse)]
    if (area := _by_labels(domains, fine, order[0])) is not None:
        return np.where(area < 0, -1, of_area[area])
    own = domains.enclosing[:, order.index(fine)] - domains.of_level(fine).start
    if (own >= 0).all():
        total[own] = of_area
        total[own[total[own] != of_area]] = -1
    return total


def _by_labels(domains: Domains, fine: str, coarse: str) -> Array | None:
    """The same, if the columns of `fine` include those of `coarse`."""
    columns = domains.columns[fine]
    if not set(domains.columns[coarse]) <= set(columns):
        return None
    picked = [columns.index(column) for column in domains.columns[coarse]]
    first = domains.of_level(coarse).start
    place = {label: first + d for d, label in enumerate(domains.labels[coarse])}
    return np.array([place.get(tuple(own[i] for i in picked), -1) for own in domains.labels[fine]])
