"""Single-precision exp, log and sums that vectorise, which the C library's do not."""

import math

import numpy as np
from numpy import float32 as f32

from sae_dist.kernels.jit import kernel, scalar
from sae_dist.kernels.lanes import LANES, dot_lanes, fma
from sae_dist.support.arrays import Array, Index

# Rows handled at a time: a tile's scratch arrays stay in the first-level cache.
TILE = 1024

_LN2_HIGH = 355 / 512  # few enough bits that a multiple of it is exact
_LN2_LOW = math.log(2) - _LN2_HIGH
_BITS_OF_SQRT_HALF = int(f32(math.sqrt(0.5)).view(np.int32))


@scalar
def exp32(x: f32) -> f32:
    """exp(x) within 3e-7 relative; it saturates outside [-87, 88]."""
    x = min(max(x, f32(-87)), f32(88))
    exponent = np.floor(fma(x, f32(1 / math.log(2)), f32(0.5)))
    r = fma(exponent, f32(-_LN2_LOW), fma(exponent, f32(-_LN2_HIGH), x))
    series = fma(r, fma(r, fma(r, f32(1 / 720), f32(1 / 120)), f32(1 / 24)), f32(1 / 6))
    series = fma(r, fma(r, fma(r, series, f32(1 / 2)), f32(1)), f32(1))
    return series * np.int32((np.int32(exponent) + 127) << 23).view(f32)


@scalar
def log32(x: f32) -> f32:
    """ln(x) for positive x, within 3e-7 relative, by the series of 2 atanh."""
    bits = f32(x).view(np.int32)
    exponent = np.int32(np.int32(bits - _BITS_OF_SQRT_HALF) >> 23)
    mantissa = np.int32(bits - (exponent << 23)).view(f32)
    s = (mantissa - f32(1)) / (mantissa + f32(1))
    q = s * s
    series = fma(q, fma(q, fma(q, fma(q, f32(2 / 9), f32(2 / 7)), f32(2 / 5)), f32(2 / 3)), f32(2))
    return fma(s, series, f32(exponent) * f32(math.log(2)))


@scalar
def log1p32(x: f32) -> f32:
    """ln(1 + x) for x above -1. The quotient undoes the rounding of 1 + x."""
    rounded = f32(1) + x
    return x if rounded == 1 else log32(rounded) * (x / (rounded - f32(1)))


@scalar
def dot(left: Array, right: Array, start: Index, stop: Index) -> float:
    """Sum of products over [start, stop), in single precision: keep the range to a tile."""
    blocks = (stop - start) // LANES
    result = dot_lanes(left, right, start, blocks) if blocks else f32(0)
    for i in range(np.uint64(start + blocks * LANES), np.uint64(stop)):
        result = fma(left[i], right[i], result)
    return float(result)


@kernel
def linear_predictor(x: Array, beta: Array, offset: Array) -> Array:
    """x'beta + offset for x (terms, rows) and beta (scenarios, terms): (scenarios, rows).

    Unlike BLAS, it gives a row the same bits wherever the row sits.
    """
    rows = x.shape[1]
    result = np.zeros((beta.shape[0], rows), f32)
    for start in range(0, rows, TILE):
        stop = min(start + TILE, rows)
        for scenario in range(beta.shape[0]):
            for term in range(x.shape[0]):
                coefficient = beta[scenario, term]
                for i in range(np.uint64(start), np.uint64(stop)):
                    result[scenario, i] = fma(coefficient, x[term, i], result[scenario, i])
            for i in range(np.uint64(start), np.uint64(stop)):
                result[scenario, i] += offset[scenario]
    return result
