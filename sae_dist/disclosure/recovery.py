"""What else must be withheld, so that no sum or difference of published values gives one away.

A domain's total is a sum over its parts. It can be worked out exactly when its row of 0s and 1s is
a linear combination of the published domains' rows. So domains are published one by one, the most
wanted first, and one is held back if it would complete such a combination. This is the Gaussian
elimination of Langsrud (2024), "Secondary cell suppression by Gaussian elimination".
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sae_dist.support.arrays import Array

_PRIME = 2**61 - 1  # arithmetic modulo a prime is exact, and its numbers do not grow
_MOST_PARTS, _PARTS_OF_A_DOMAIN = 200_000, 2
_ROUNDING = 1e-8


@dataclass(frozen=True)
class MakeUp:
    """How one set of values adds up. Survey rows and census households each have their own."""

    parts: Array  # (parts, levels): the domain that holds each part, or -1
    told: Array  # by domain: unless it is withheld, its sum over these parts is published
    # By a part's first domain: how many times it counts in its last. None: once.
    weights: Array | None = None


def further_domains(withheld: Array, order: Array, make_ups: Sequence[MakeUp]) -> dict[int, int]:
    """The domains to withhold as well, each with a withheld one that it would give away.

    `order` lists all domains, the most wanted first.
    """
    reasons: dict[int, int] = {}
    secret = withheld.copy()
    while secret.any():
        held, exposed = _publish_in_turn(secret, order, make_ups)
        if not exposed:
            return reasons | held
        reasons |= {domain: held[domain] for domain in exposed}
        secret[exposed] = True
    return reasons


def sharing_values(census: MakeUp, survey: MakeUp, groups: Array) -> MakeUp:
    """Both as one, where each of the `groups` has the same mean in the two.

    Its domains are the census's, the survey's, and then each group's difference, which is known
    to be 0. Random weights stand for the ratios of the groups' sizes.
    """
    count = groups.size
    shared = np.append(groups & np.isin(np.arange(count), survey.parts), False)
    width = max(census.parts.shape[1], survey.parts.shape[1]) + 1
    ratios, weights = np.random.default_rng(0).integers(2, _PRIME, count), np.ones(2 * count, int)
    blocks = []
    for first, parts in ((0, census.parts), (count, survey.parts)):
        group = np.where(shared[parts], parts, -1).max(axis=1)
        block = np.full((len(parts), width), -1)
        block[:, : parts.shape[1]] = np.where(parts < 0, -1, first + parts)
        block[:, -1] = np.where(group < 0, -1, 2 * count + group)
        weights[block[:, 0]] = ratios[group] if first else 1
        blocks.append(block)
    return MakeUp(np.vstack(blocks), np.concatenate([census.told, survey.told, groups]), weights)


def further_sharing(withheld: Array, order: Array, make_ups: Sequence[MakeUp]) -> dict[int, int]:
    """As `further_domains`, for `sharing_values`. `withheld` and `order` run over both halves."""
    if not make_ups:
        return {}
    count = withheld.size // 2
    secret = np.append(withheld, np.zeros(count, bool))
    held = further_domains(secret, np.append(2 * count + np.arange(count), order), make_ups)
    return {domain % count: other % count for domain, other in held.items()}


def _publish_in_turn(
    secret: Array, order: Array, make_ups: Sequence[MakeUp]
) -> tuple[dict[int, int], list[int]]:
    """Those held back, and those of them that must be secret from the start."""
    waiting = order[~secret[order]]
    doubts = [_Doubt(make_up, waiting, secret) for make_up in make_ups]
    held, exposed = {}, []
    for domain in waiting.tolist():
        given_away = (doubt.would_give_away(domain) for doubt in doubts)
        if (other := next((each for each in given_away if each is not None), None)) is None:
            for doubt in doubts:
                doubt.publish(domain)
            continue
        held[domain] = other
        # What one make-up holds back, another may have told already.
        in_time = [doubt.protect(domain) for doubt in doubts]
        if not all(in_time):
            exposed.append(domain)
    return held, exposed


class _Doubt:
    """The ways in which the parts' values could change, with no published domain changing.

    A domain can be worked out once none of them moves it.
    """

    def __init__(self, make_up: MakeUp, waiting: Array, secret: Array) -> None:
        parts = _thinned(make_up.parts)
        turn = np.full(secret.size + 1, secret.size)
        turn[waiting], turn[-1] = np.arange(waiting.size), -1
        # The part whose domains come last makes the best pivot, as it is seldom replaced.
        parts = parts[np.lexsort(np.sort(turn[parts], axis=1).T[::-1])]
        self._told, self._secret = make_up.told.tolist(), set(np.flatnonzero(secret).tolist())
        self._changes = [{d: 1 for d in part if d >= 0} for part in parts.tolist()]
        if make_up.weights is not None:
            for change, part in zip(self._changes, parts.tolist(), strict=True):
                if part[-1] >= 0:
                    change[part[-1]] = int(make_up.weights[part[0]])
        self._moved_by: dict[int, set[int]] = {}
        for place, change in enumerate(self._changes):
            for domain in change:
                self._moved_by.setdefault(domain, set()).add(place)

    def would_give_away(self, domain: int) -> int | None:
        """A secret domain that moves only in step with this one."""
        if not (self._told[domain] and (places := self._moved_by.get(domain))):
            return None
        pivot = self._changes[max(places)]
        for other in pivot:
            if other in self._secret and self._moved_by[other] == places:
                changes = (self._changes[place] for place in places)
                if not any(
                    (own[other] * pivot[domain] - own[domain] * pivot[other]) % _PRIME
                    for own in changes
                ):
                    return other
        return None

    def protect(self, domain: int) -> bool:
        """False if it is too late."""
        self._secret.add(domain)
        return domain not in self._moved_by or bool(self._moved_by[domain])

    def publish(self, domain: int) -> None:
        if not (self._told[domain] and (places := self._moved_by.get(domain))):
            return
        last = max(places)
        pivot, self._changes[last] = self._changes[last], {}
        for other in pivot:
            self._moved_by[other].remove(last)
        inverse = pow(pivot[domain], -1, _PRIME) if places else 0
        for place in list(places):
            change = self._changes[place]
            times = change[domain] * inverse % _PRIME
            for other, amount in pivot.items():
                if left := (change.get(other, 0) - times * amount) % _PRIME:
                    change[other] = left
                    self._moved_by[other].add(place)
                else:
                    del change[other]
                    self._moved_by[other].remove(place)


def _thinned(parts: Array) -> Array:
    """Of very many parts, some of each domain. Taking the rest as known errs on the safe side."""
    if len(parts) <= _MOST_PARTS:
        return parts
    parts = np.random.default_rng(0).permutation(parts)
    kept = np.zeros(len(parts), bool)
    for domain in parts.T:
        rows = np.argsort(domain, kind="stable")
        rank = np.arange(rows.size) - np.searchsorted(domain[rows], domain[rows])
        share = _MOST_PARTS // parts.shape[1] // np.count_nonzero(rank == 0)
        kept[rows[rank < max(share, _PARTS_OF_A_DOMAIN)]] = True
    return parts[kept]


def further_effects(x: Array, area: Array, withheld: Array, order: Array) -> Array:
    """The areas whose effects must go too. `x` are a model's columns, and `area` each row's area.

    Weighted by any covariate of whole areas, such as the intercept, fitted effects add up to 0.
    `order` lists the areas, the least wanted first.
    """
    rows, basis = np.bincount(area), np.linalg.qr(x).Q
    means = np.column_stack([np.bincount(area, column) for column in basis.T]) / rows[:, None]
    between, directions = np.linalg.eigh(means.T * rows @ means)
    sums = means @ directions[:, between > 1 - _ROUNDING] * np.sqrt(area.size)
    further = np.zeros(withheld.size, bool)
    if not (sums.size and withheld.any()):
        return further
    left, spread, _ = np.linalg.svd(sums[withheld], full_matrices=False)
    exposed = sums[withheld][np.sum(left[:, spread > _ROUNDING] ** 2, axis=1) > 1 - _ROUNDING]
    # Each exposed area is a combination of others, which can then hide it.
    spare = order[~withheld[order]]
    rest, chosen = sums[spare], []
    while exposed.size and (new := np.flatnonzero(np.sum(rest**2, axis=1) > _ROUNDING)).size:
        chosen.append(spare[new[0]])
        step = rest[new[0]] / np.linalg.norm(rest[new[0]])
        rest = rest - np.outer(rest @ step, step)
    if chosen:
        amounts = np.linalg.lstsq(sums[chosen].T, exposed.T)[0]
        further[chosen] = (np.abs(amounts) > _ROUNDING).any(axis=1)
    return further
