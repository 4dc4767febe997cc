"""Sums that let a cell of similar units stand in for them."""

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from sae_dist.kernels.arithmetic import TILE, dot
from sae_dist.kernels.jit import kernel
from sae_dist.support.arrays import Array


@kernel
def cell_sums(x: Array, weights: Array, cell: Array, cells: int) -> Array:
    """Weighted sums (cells, terms) of x (terms, rows)."""
    sums = np.zeros((cells, x.shape[0]))
    for row in range(cell.size):
        k, weight = u64(cell[row]), np.float64(weights[row])
        for term in range(x.shape[0]):
            sums[k, term] += weight * x[term, row]
    return sums


@kernel
def scatter_matrices(x: Array, weights: Array, start: Array, stop: Array) -> Array:
    """The weighted sum of x x' over each range of rows, shaped (ranges, terms, terms)."""
    terms = x.shape[0]
    result = np.zeros((start.size, terms, terms))
    weighted = np.empty(TILE, f32)
    for group in range(start.size):
        for base in range(start[group], stop[group], TILE):
            end = min(base + TILE, stop[group])
            weight = weights[base:end]
            for a in range(terms):
                column = x[a, base:end]
                for i in range(weight.size):
                    weighted[i] = weight[i] * column[i]
                for b in range(a + 1):
                    result[group, a, b] += dot(weighted, x[b, base:end], np.int64(0), weight.size)
                    result[group, b, a] = result[group, a, b]
    return result


@kernel
def quadratic_forms(matrices: Array, beta: Array) -> Array:
    """beta' S beta for each matrix S and each column of beta, shaped (matrices, scenarios)."""
    terms, scenarios = beta.shape
    result = np.zeros((matrices.shape[0], scenarios))
    for group in range(matrices.shape[0]):
        for a in range(terms):
            for b in range(a + 1):
                entry = matrices[group, a, b] * (1 if a == b else 2)
                for scenario in range(scenarios):
                    result[group, scenario] += entry * beta[a, scenario] * beta[b, scenario]
    return result
