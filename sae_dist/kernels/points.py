"""Sums and ranks of known welfare whose weights may differ from draw to draw."""

import numpy as np
from numpy import float32 as f32

from sae_dist.kernels.arithmetic import TILE
from sae_dist.kernels.jit import kernel
from sae_dist.kernels.ranks import PADDING, pack, unpack
from sae_dist.kernels.terms import Terms, fill_term
from sae_dist.support.arrays import Array


@kernel
def sum_terms(welfare: Array, weight: Array, start: Array, lines: Array, terms: Terms) -> Array:
    """Weighted sums (segments, draws, terms) of welfare (draws, rows)."""
    sums = np.zeros((lines.shape[0], welfare.shape[0], terms.kind.size))
    values, own_lines = np.empty(TILE, f32), np.empty((lines.shape[1], TILE), f32)
    for segment in range(lines.shape[0]):
        for base in range(start[segment], start[segment + 1], TILE):
            count = min(TILE, start[segment + 1] - base)
            for j in range(lines.shape[1]):
                for i in range(count):
                    own_lines[j, i] = lines[segment, j]
            for draw in range(welfare.shape[0]):
                people = weight[draw, base:]
                for term in range(terms.kind.size):
                    fill_term(terms, term, welfare[draw, base:], own_lines, values, count)
                    total = 0.0
                    for i in range(count):
                        # A term may be undefined in a row that stands for nobody.
                        total += np.float64(people[i]) * values[i] if people[i] > 0 else 0.0
                    sums[segment, draw, term] += total
    return sums


@kernel
def pack_points(values: Array, weights: Array) -> Array:
    """Pack flat arrays for sorting. Points that weigh nothing sort last."""
    packed = np.empty(values.size, np.uint64)
    for i in range(values.size):
        packed[i] = pack(values[i], weights[i]) if weights[i] > 0 else PADDING
    return packed


@kernel
def cut_lowest(packed: Array, start: Array, length: Array, share: Array) -> Array:
    """Take share[domain, draw] of the weight, and all zeros, from sorted packed[draw, start:].

    Returns (domains, draws, 2): the value at the cut, and the share of its ties that was taken.
    """
    cuts = np.zeros((start.size, packed.shape[0], 2))
    for domain in range(start.size):
        for draw in range(packed.shape[0]):
            row = packed[draw, start[domain] : start[domain] + length[domain]]
            values, weights = unpack(row)
            count, owed = 0, 0.0
            for i in range(row.size):
                count += row[i] != PADDING
                owed += weights[i] * share[domain, draw]
            first = stop = 0
            tied = 0.0
            while stop < count:
                first, tied = stop, 0.0
                while stop < count and (stop == first or values[stop] == values[first]):
                    tied += weights[stop]
                    stop += 1
                if values[first] > 0 and tied > owed + 1e-6 * tied:
                    break
                owed, first = max(owed - tied, 0.0), stop
            cuts[domain, draw, 0] = values[first] if first < count else np.inf
            cuts[domain, draw, 1] = taken = owed / tied if first < count else 1.0
            for i in range(first, count):
                row[i - first] = pack(values[i], f32(weights[i] * (1 - taken * (i < stop))))
            for i in range(count - first, count):
                row[i] = PADDING
    return cuts
