"""The functions of a traced formula, on vectors, over their whole range and in both precisions.

Each is named as in NumPy, and is right to a few units in the last place. The exception is that
`exp` gives 0 where its result would be subnormal, since those slow a processor a hundredfold.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from efpcli.jit.compiler import tape
from efpcli.jit.compiler.lanes import Lanes
from efpcli.jit.tracing.graph import Node, cost_of, reached

_PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494")
_LOG_2 = Fraction("0.69314718055994530941723212145817656807550013436025525412068")


def _format(x: Lanes) -> tuple[int, int]:
    """Return the bits of the mantissa, and the bias of the exponent."""
    return (52, 1023) if x.is_double else (23, 127)


def _polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Evaluate a polynomial. The lowest power comes first."""
    value = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


@functools.cache
def _fit(function: Callable[[Any], Any], degree: int) -> list[float]:
    """Return the polynomial that meets a function at Chebyshev's points in [−1, 1]."""
    u = np.polynomial.chebyshev.chebpts1(degree + 1)
    series = np.polynomial.chebyshev.chebfit(u, function(u), degree)
    return list(np.polynomial.chebyshev.cheb2poly(series).tolist())


def _clip(x: Lanes, low: float, high: float) -> Lanes:
    """Clip to a range. NaN passes."""
    x = (x < low).select(low, x)
    return (x > high).select(high, x)


def _nearest(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return the nearest whole number: as a float, and in the low bits of an integer."""
    rounder = 1.5 * 2 ** _format(x)[0]
    shifted = x + rounder
    return shifted - rounder, shifted.bits()


def _less_multiple(x: Lanes, count: Lanes, unit: Fraction, parts: int) -> Lanes:
    """Return x − count × unit, after Cody and Waite: in parts so short that their products are
    exact.
    """
    for part in range(parts):
        mantissa, exponent = math.frexp(unit)
        scale = 2 ** (30 if x.is_double else 11)
        head = math.ldexp(round(mantissa * scale) / scale, exponent)
        x = x - count * (head if part < parts - 1 else float(unit))
        unit -= Fraction(head)
    return x


def _exp_ratio(u: Any) -> Any:
    t = u * math.log(2) / 2
    return np.where(t == 0, 1, np.expm1(t) / np.where(t == 0, 1, t))


def _exp_parts(x: Lanes) -> tuple[Lanes, Lanes, list[float]]:
    """Return s, t and a polynomial p, with e^x = 2 s (1 + t p(t)).

    s is 0 at the bottom of the range.
    """
    mantissa, bias = _format(x)
    rounder = 1.5 * 2**mantissa + (bias - 1)
    shifted = x * float(1 / _LOG_2) + rounder
    rest = _less_multiple(x, shifted - rounder, _LOG_2, 2)
    series = [1 / math.factorial(n) for n in range(1, 14)]
    if not x.is_double:
        series = [term / (math.log(2) / 2) ** n for n, term in enumerate(_fit(_exp_ratio, 4))]
    return (shifted.bits() << mantissa).from_bits(x), rest, series


def exp(x: Lanes) -> Lanes:
    bias = _format(x)[1]
    scale, rest, series = _exp_parts(_clip(x, (1 - bias) * math.log(2), (bias + 1.4) * math.log(2)))
    return _polynomial(rest, [2 * term for term in (1, *series)]) * scale


def _expm1_near(x: Lanes) -> Lanes:
    scale, rest, series = _exp_parts(x)
    scale = scale + scale
    return scale * rest * _polynomial(rest, series) + (scale - 1)


def expm1(x: Lanes) -> Lanes:
    return (x > 40).select(exp(x), _expm1_near(_clip(x, -40, 40)))


def tanh(x: Lanes) -> Lanes:
    grown = _expm1_near(_clip(x + x, -40, 40))
    return grown / (grown + 2)


def expit(x: Lanes) -> Lanes:
    return 1 / (1 + exp(-x))


def cosh(x: Lanes) -> Lanes:
    root = exp(abs(x) * 0.5)
    return root * (root * 0.5) + 0.5 / (root * root)


def sinh(x: Lanes) -> Lanes:
    return tanh(x) * cosh(x)


def log(x: Lanes) -> Lanes:
    mantissa, bias = _format(x)
    tiny = x < 2.0 ** (1 - bias)
    bits = tiny.select(x * 2.0**mantissa, x).bits()
    power = (bits - x.like(math.sqrt(0.5)).bits()) >> mantissa
    rest = (bits - (power << mantissa)).from_bits(x)
    ratio = (rest - 1) / (rest + 1)
    series = _polynomial(ratio * ratio, [2 / n for n in range(1, 23 if x.is_double else 11, 2)])
    exponent = power.to_float(x) - tiny.select(x.like(mantissa), 0)
    edge = x.equals(0).select(-math.inf, (x < 0).select(math.nan, x))
    return ((x > 0) & (x < math.inf)).select(exponent * math.log(2) + ratio * series, edge)


def log1p(x: Lanes) -> Lanes:
    """Return log(1 + x). The second term makes up for the rounding of 1 + x."""
    u = 1 + x
    return log(u) + ((u > 0) & (u < 4)).select((x - (u - 1)) / u, 0)


def power(x: Lanes, y: Lanes) -> Lanes:
    size = exp(y * log(abs(x)))
    half = y * 0.5
    signed = half.equals(half.intrinsic("floor")).select(size, -size)
    negative = y.equals(y.intrinsic("floor")).select(signed, math.nan)
    return (y.equals(0) | x.equals(1)).select(1, (x < 0).select(negative, size))


def _wave(x: Lanes, shift: float, exact: Callable[[Lanes], Lanes]) -> Lanes:
    """Return sin(x + shift π). Far out, where the reduction fails, the C library takes over."""
    turns, low_bits = _nearest(x * float(1 / _PI) + shift if shift else x * float(1 / _PI))
    rest = _less_multiple(x, turns - shift, _PI, 3)
    series = [(-1) ** n / math.factorial(2 * n + 1) for n in range(11 if x.is_double else 6)]
    value = (rest * _polynomial(rest * rest, series)).bits()
    value = (value ^ (low_bits << (63 if x.is_double else 31))).from_bits(x)
    return (abs(x) > (1e6 if x.is_double else 3000)).rarely(exact, x, value)


def _far_sin(x: Lanes) -> Lanes:
    return x.intrinsic("sin")


def _far_cos(x: Lanes) -> Lanes:
    return x.intrinsic("cos")


def sin(x: Lanes) -> Lanes:
    return _wave(x, 0.0, _far_sin)


def cos(x: Lanes) -> Lanes:
    return _wave(x, 0.5, _far_cos)


def arctan2(y: Lanes, x: Lanes) -> Lanes:
    steep = abs(y) > abs(x)
    small = steep.select(abs(x), abs(y))
    large = steep.select(abs(y), abs(x))
    turned = small > large * math.tan(math.pi / 8)
    t = turned.select(small - large, small) / turned.select(small + large, large)
    t = large.equals(0).select(small, t)
    series = [(-1) ** n / (2 * n + 1) for n in range(20 if x.is_double else 8)]
    angle = t * _polynomial(t * t, series) + turned.select(x.like(math.pi / 4), 0)
    angle = steep.select(math.pi / 2 - angle, angle)
    return (x < 0).select(math.pi - angle, angle).intrinsic("copysign", y)


def _cosine_of(sine: Lanes) -> Lanes:
    return ((1 - sine) * (1 + sine)).intrinsic("sqrt")


def _log_of_large(size: Lanes, small: Lanes) -> Lanes:
    """Return log 2x where x² would overflow, and log(1 + small) elsewhere."""
    large = size > 1e9
    return log1p(large.select(size, small)) + large.select(math.log(2) - 1 / size, 0)


def arcsinh(x: Lanes) -> Lanes:
    small = abs(x) + x * x / (1 + (1 + x * x).intrinsic("sqrt"))
    return _log_of_large(abs(x), small).intrinsic("copysign", x)


def arccosh(x: Lanes) -> Lanes:
    small = (x - 1) + ((x - 1) * (x + 1)).intrinsic("sqrt")
    return _log_of_large(x, (x < 1).select(math.nan, small))


def _scaled_erfc(u: Any) -> Any:
    from scipy.special import erfcx

    x = 3 * (1 + u) / (1 - u)
    return erfcx(x) * (1 + 2 * x)


def _scaled_tail(size: Lanes) -> Lanes:
    """Return (1 + 2x) erfcx x for x ≥ 0, in Shepherd and Laframboise's variable."""
    return _polynomial((size - 3) / (size + 3), _fit(_scaled_erfc, 24 if size.is_double else 10))


def _tail(x: Lanes) -> Lanes:
    """Return erfc |x|."""
    size = _clip(abs(x), 0, 30)
    return exp(-size * size) * _scaled_tail(size) / (1 + 2 * size)


def erfcx(x: Lanes) -> Lanes:
    right = _scaled_tail(_clip(abs(x), 0, 1e30)) * 0.5 / (0.5 + abs(x))
    return (x < 0).select(2 * exp(x * x) - right, right)


def _scaled_bessel(order: int, x: Lanes) -> Lanes:
    """Return e^(−|x|) I(x), of the order 0 or 1.

    Without its leading terms at 0 and at infinity, it is a Chebyshev series in (x − 6)/(x + 6).
    """
    from scipy.special import ive

    u = np.polynomial.chebyshev.chebpts1(44 if x.is_double else 20)
    at = 6 * (1 + u) / (1 - u)
    smooth = ive(order, at) * np.sqrt(at + 6) * ((at + 6) / at) ** order
    size = _clip(abs(x), 0, 1e30)
    terms = np.polynomial.chebyshev.chebfit(u, smooth, len(u) - 1)
    twice = (size - 6) / (size + 6) * 2
    value = x.like(0)
    before = x.like(0)
    for term in terms[:0:-1].tolist():
        value, before = twice * value + (term - before), value
    value = twice * 0.5 * value + (float(terms[0]) - before)
    value = value / (abs(x) + 6).intrinsic("sqrt")
    return (value * (size / (size + 6))).intrinsic("copysign", x) if order else value


def erfc(x: Lanes) -> Lanes:
    tail = _tail(x)
    return (x < 0).select(2 - tail, tail)


def erf(x: Lanes) -> Lanes:
    terms = range(13 if x.is_double else 6)
    series = [(-1) ** n * 2 / math.sqrt(math.pi) / math.factorial(n) / (2 * n + 1) for n in terms]
    far = (1 - _tail(x)).intrinsic("copysign", x)
    return (abs(x) < 0.5).select(x * _polynomial(x * x, series), far)


def _as_number(compare: Callable[[Lanes, Lanes], Lanes]) -> Callable[..., Lanes]:
    return lambda a, b: compare(a, b).select(a.like(1), 0)


FUNCTIONS: dict[str, Callable[..., Lanes]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "absolute": abs,
    "frozen": lambda a: a,
    "less": _as_number(operator.lt),
    "less_equal": _as_number(operator.le),
    "equal": _as_number(Lanes.equals),
    "where": lambda condition, yes, no: condition.equals(0).select(no, yes),
    "larger": lambda a, b: (a < b).select(b, a),
    "smaller": lambda a, b: (b < a).select(b, a),
    "i0e": functools.partial(_scaled_bessel, 0),
    "i1e": functools.partial(_scaled_bessel, 1),
    "tan": lambda x: sin(x) / cos(x),
    "arctan": lambda x: arctan2(x, x.like(1)),
    "arcsin": lambda x: arctan2(x, _cosine_of(x)),
    "arccos": lambda x: arctan2(_cosine_of(x), x),
    "arctanh": lambda x: (log1p(2 * abs(x) / (1 - abs(x))) * 0.5).intrinsic("copysign", x),
    **{name: operator.methodcaller("intrinsic", name) for name in ("sqrt", "floor", "rint")},
    **{
        function.__name__: function
        for function in (
            exp, expm1, log, log1p, power, sin, cos, arctan2, sinh, cosh, tanh, arcsinh, arccosh,
            erf, erfc, erfcx, expit,
        )
    },
}  # fmt: skip
_LONGEST_CODE = 2500
"""In additions. Straight code of this cost takes LLVM about a second."""


def emit(
    roots: Sequence[Node], given: dict[Node, Callable[[], Lanes]], zero: Lanes
) -> Callable[[Node], Lanes]:
    """Write the code for some nodes. `given` loads those that are at hand, and all inputs."""
    nodes = reached(roots, given.__contains__)
    if cost_of(roots, lambda node: node not in given) > _LONGEST_CODE:
        return tape.play(nodes, roots, given, FUNCTIONS, zero)
    values: dict[Node, Lanes] = {}

    def value(node: Node) -> Lanes:
        if node in given:
            return given[node]()
        return zero.like(node.label) if node.op == "constant" else values[node]

    for node in nodes:
        if node.args and node not in given:
            values[node] = FUNCTIONS[node.op](*map(value, node.args))
    return value
