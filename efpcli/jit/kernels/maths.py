"""Elementary functions on whole vectors. Numba's own are scalar calls into the C library."""

import math

from efpcli.jit.compiler.kernel import inline
from efpcli.jit.compiler.primitives import (
    bits,
    from_bits,
    is_double,
    maximum,
    minimum,
    splat,
    to_float32,
)
from efpcli.jit.compiler.signature import Vector

# Taylor coefficients, highest power first, cut where the remainder is below rounding.
_EXP_SINGLE = tuple(1 / math.factorial(n) for n in range(6, -1, -1))
_EXP_DOUBLE = tuple(1 / math.factorial(n) for n in range(12, -1, -1))
_ARTANH = tuple(1 / n for n in range(9, 0, -2))
_ARTANH_WIDE = tuple(1 / n for n in range(13, 0, -2))
_ARTANH_DOUBLE = tuple(1 / n for n in range(33, 0, -2))
_SINE = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(11, 0, -2))
_COSINE = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(12, -1, -2))

_LOG_2 = math.log(2)
_LOG_2_HEAD = 355 / 512  # so short that its product with an exponent is exact
_LOG_2_TAIL = -2.1219444005469058e-4
_BITS_OF_ROOT_HALF = 0x3F3504F3
EXP_RANGE = 60.0
"""Far enough inside float32's ±87 that a product with the result stays normal."""


@inline
def polynomial(x: Vector, coefficients: tuple[float, ...]) -> Vector:
    value = splat(coefficients[0], x)
    for index in range(1, len(coefficients)):
        value = value * x + coefficients[index]
    return value


@inline
def clip(x: Vector, low: float, high: float) -> Vector:
    return minimum(maximum(x, low), high)


@inline
def exp(x: Vector) -> Vector:
    """Return e^x, with x clipped to ±`EXP_RANGE`: nothing overflows, or slows down as a
    subnormal.
    """
    x = clip(x, -EXP_RANGE, EXP_RANGE)
    mantissa, bias = (52, 1023) if is_double(x) else (23, 127)
    # Adding this number rounds to a whole number, and leaves it in the lowest bits.
    rounder = 1.5 * (1 << mantissa)
    shifted = x * (1 / _LOG_2) + rounder
    power = shifted - rounder
    rest = x - power * _LOG_2_HEAD - power * _LOG_2_TAIL
    series = polynomial(rest, _EXP_DOUBLE) if is_double(x) else polynomial(rest, _EXP_SINGLE)
    return series * from_bits((bits(shifted) + bias) << mantissa)


@inline
def log(x: Vector) -> Vector:
    """Return the logarithm of positive, normal float32 values."""
    power = (bits(x) - _BITS_OF_ROOT_HALF) >> 23
    rest = from_bits(bits(x) - (power << 23))
    ratio = (rest - 1.0) / (rest + 1.0)
    return to_float32(power) * _LOG_2 + (ratio + ratio) * polynomial(ratio * ratio, _ARTANH)


@inline
def sine_cosine(angle: Vector) -> tuple[Vector, Vector]:
    """Return both, to float32 accuracy, for angles within ±π/2."""
    square = angle * angle
    return angle * polynomial(square, _SINE), polynomial(square, _COSINE)


@inline
def log1p(x: Vector) -> Vector:
    """Return log(1 + x) for x from 0 to 1, in both precisions."""
    ratio = x / (x + 2.0)
    square = ratio * ratio
    series = (
        polynomial(square, _ARTANH_DOUBLE) if is_double(x) else polynomial(square, _ARTANH_WIDE)
    )
    return (ratio + ratio) * series
