"""Counter-based random numbers: Philox 4x32-10 (Salmon et al. 2011) and Box-Muller.

A draw is a pure function of its stream (seed and purpose), its area's key, its position in the
area and its number. Nothing depends on the worker, the partition or the order of work.
"""

import hashlib
import math
from collections.abc import Iterable

import numpy as np
from numpy import float32 as f32
from numpy import uint32 as u32
from numpy import uint64 as u64

from sae_dist.kernels.arithmetic import log32
from sae_dist.kernels.jit import kernel, loop, scalar
from sae_dist.kernels.lanes import fma
from sae_dist.support.arrays import Array

# One counter gives this many numbers; they go to consecutive draws of one unit.
QUAD = 4


def label_keys(labels: Iterable[str]) -> Array:
    """A 64-bit key for each label."""
    digests = (hashlib.blake2b(label.encode(), digest_size=8).digest() for label in labels)
    return np.frombuffer(b"".join(digests), "<u8").astype(u64)


def stream_key(seed: int, purpose: str) -> u64:
    return u64(label_keys([f"{seed}/{purpose}"])[0])


@scalar
def philox(stream: u64, area: u64, position: u32, quad: u32) -> tuple[u32, u32, u32, u32]:
    """Four random words for the key `stream` and the counter (position, quad, area)."""
    low = u64(0xFFFFFFFF)
    half = u64(32)
    c0, c1, c2, c3 = u64(position), u64(quad), area & low, area >> half
    k0, k1 = stream & low, stream >> half
    # The words live in 64-bit lanes, whose upper halves are masked only where they matter.
    for _ in range(10):
        first = u64(0xD2511F53) * (c0 & low)
        second = u64(0xCD9E8D57) * (c2 & low)
        c0, c1, c2, c3 = (second >> half) ^ c1 ^ k0, second, (first >> half) ^ c3 ^ k1, first
        k0 += u64(0x9E3779B9)
        k1 += u64(0xBB67AE85)
    return u32(c0), u32(c1), u32(c2), u32(c3)


@scalar
def _normal_pair(first: u32, second: u32) -> tuple[f32, f32]:
    """Two independent standard normals from two words; the tails end at 6.66."""
    uniform = (f32(np.int32(first >> u32(1))) + f32(0.5)) * f32(2.0**-31)
    radius = np.sqrt(f32(-2) * log32(uniform))
    # The angle covers the right half of the circle, and a spare bit mirrors it.
    angle = f32(np.int32(second)) * f32(math.pi * 2.0**-32)
    q = angle * angle
    sine = fma(q, fma(q, f32(-1 / 39916800), f32(1 / 362880)), f32(-1 / 5040))
    sine = angle * fma(q, fma(q, fma(q, sine, f32(1 / 120)), f32(-1 / 6)), f32(1))
    cosine = fma(q, fma(q, f32(-1 / 3628800), f32(1 / 40320)), f32(-1 / 720))
    cosine = fma(q, fma(q, fma(q, cosine, f32(1 / 24)), f32(-1 / 2)), f32(1))
    return radius * sine, (radius if first & u32(1) else -radius) * cosine


@loop
def fill_words(stream: u64, areas: Array, positions: Array, quad: int, words: Array) -> None:
    """words[j, i] becomes the random word of unit i in draw 4 quad + j."""
    for i in range(positions.size):
        words[0, i], words[1, i], words[2, i], words[3, i] = philox(
            stream, areas[i], u32(positions[i]), u32(quad)
        )


@loop
def fill_normals(
    stream: u64, areas: Array, positions: Array, quad: int, words: Array, normals: Array
) -> None:
    """normals[j, i] becomes draw 4 quad + j of unit i. `words` is scratch of the same shape."""
    fill_words(stream, areas, positions, quad, words)
    for i in range(positions.size):
        # Both pairs in one loop, as each alone would wait on its own long chain of operations.
        first, second = (
            _normal_pair(words[0, i], words[1, i]),
            _normal_pair(words[2, i], words[3, i]),
        )
        normals[0, i], normals[1, i] = first
        normals[2, i], normals[3, i] = second


@kernel
def normals(stream: u64, areas: Array, positions: Array, first: int, count: int) -> Array:
    """Draws first, ..., first + count - 1 of each unit, shaped (count, units)."""
    result = np.empty((count, areas.size), f32)
    words = np.empty((QUAD, areas.size), u32)
    four = np.empty((QUAD, areas.size), f32)
    for draw in range(first, first + count):
        if draw == first or draw % QUAD == 0:
            fill_normals(stream, areas, positions, draw // QUAD, words, four)
        for i in range(areas.size):
            result[draw - first, i] = four[draw % QUAD, i]
    return result
