"""Random numbers in vector lanes: every particle has its own xoshiro128++ stream.

The generator is Blackman and Vigna's. Draws have float32 accuracy in both precisions, so a
float64 run sees the same noise as a float32 one. Normal draws reach 6.66 standard deviations.
"""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import inline
from efpcli.jit.compiler.primitives import bits, convert, from_bits, sqrt, to_float32
from efpcli.jit.compiler.signature import Ints, Packs, Streams, Vector
from efpcli.jit.kernels.cloud import BLOCK, PACKS, block_count, to_packs
from efpcli.jit.kernels.maths import log, sine_cosine

WORDS = 4
"""Vectors of state in a pack's streams."""


def new_streams(rng: np.random.Generator, count: int) -> Array:
    """Return streams for `count` particles, and for those that pad their last block."""
    words = rng.integers(1, 2**32, (block_count(count) * BLOCK, WORDS), np.uint32)
    return to_packs(words, np.uint32)


@inline
def next_word(state: Streams) -> Vector:
    a = state[0]
    b = state[1]
    c = state[2]
    d = state[3]
    mixed = a + d
    word = ((mixed << 7) | (mixed >> 25)) + a
    c ^= a
    d ^= b
    state[0] = a ^ d
    state[1] = b ^ c
    state[2] = c ^ (b << 9)
    state[3] = (d << 11) | (d >> 21)
    return word


@inline
def uniform(state: Streams) -> Vector:
    """Return a float32 draw from (0, 1] in each lane."""
    return to_float32(bits(next_word(state) >> 1)) * 2.0**-31 + 2.0**-32


@inline
def fill_normal(streams: Streams, out: Packs, count: int) -> None:
    """Make `count` standard normal draws for each particle of a block, by Box and Muller's
    method.
    """
    for j in range(0, count, 2):
        # Two short loops overlap better in the processor than one long one.
        for pack in range(PACKS):
            out[pack * count + j] = convert(log(uniform(streams + pack * WORDS)), out[0])
        for pack in range(PACKS):
            pair = out + (pack * count + j)
            radius = sqrt(pair[0] * -2.0)
            word = bits(next_word(streams + pack * WORDS))
            # The high bits choose an angle in the right half-plane; the lowest mirrors it.
            sine, cosine = sine_cosine(to_float32(word) * (math.pi * 2.0**-32))
            pair[0] = radius * convert(from_bits(bits(cosine) ^ (word << 31)), radius)
            if j + 1 < count:
                pair[1] = radius * convert(sine, radius)


@inline
def next_below(state: Ints, bound: int) -> int:
    """Return a whole number from [0, bound), by SplitMix64 on one word of state."""
    word = np.uint64(state[0]) + np.uint64(0x9E3779B97F4A7C15)
    state[0] = word
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return int(np.int64((word ^ (word >> np.uint64(31))) % np.uint64(bound)))
