"""From welfare to the terms of additive indicators."""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from sae_dist.kernels.arithmetic import exp32, log32
from sae_dist.kernels.jit import loop
from sae_dist.support import codes
from sae_dist.support.arrays import Array


class Terms(NamedTuple):
    """The unit terms to compute; each array has an entry for each term."""

    kind: Array
    parameter: Array
    line: Array  # which poverty line the term uses, or -1
    reference: float  # a typical welfare: dividing by it keeps logs and powers well conditioned
    floor: float  # terms that need positive welfare raise it to this first
    lowest: float  # the transformation's ends, for CLIPPED
    highest: float


@loop
def fill_term(
    terms: Terms, term: int, welfare: Array, lines: Array, out: Array, count: int
) -> None:
    """out[i] becomes the term of unit i, or NaN where it does not exist at that welfare."""
    kind, power, j = terms.kind[term], f32(terms.parameter[term]), max(terms.line[term], 0)
    zero, one, undefined = f32(0), f32(1), f32(np.nan)
    floor, per_reference = f32(terms.floor), f32(1 / terms.reference)
    if kind == codes.WELFARE:
        for i in range(count):
            out[i] = welfare[i]
    elif kind == codes.PEOPLE:
        for i in range(count):
            out[i] = one
    elif kind == codes.CLIPPED:
        for i in range(count):
            out[i] = zero if f32(terms.lowest) < welfare[i] < f32(terms.highest) else one
    elif kind == codes.POOR:
        for i in range(count):
            out[i] = one if welfare[i] < lines[j, i] else zero
    elif kind == codes.GAP:
        for i in range(count):
            out[i] = max(one - welfare[i] / lines[j, i], zero)
    elif kind == codes.SQUARED_GAP:
        for i in range(count):
            gap = max(one - welfare[i] / lines[j, i], zero)
            out[i] = gap * gap
    elif kind == codes.POWERED_GAP:
        for i in range(count):
            gap = one - welfare[i] / lines[j, i]
            out[i] = exp32(power * log32(gap)) if gap > 0 else zero
    elif kind == codes.LOG_GAP:
        for i in range(count):
            ratio = max(welfare[i], floor) / lines[j, i]
            out[i] = max(-log32(ratio), zero) if ratio > 0 else undefined
    else:
        at_zero = (
            zero if kind == codes.ENTROPY or (kind == codes.POWER and power > 0) else undefined
        )
        for i in range(count):
            ratio = max(welfare[i], floor) * per_reference
            value = log32(ratio)
            if kind == codes.ENTROPY:
                value *= ratio
            elif kind == codes.POWER:
                value = exp32(power * value)
            out[i] = value if ratio > 0 else at_zero if welfare[i] == 0 else undefined
