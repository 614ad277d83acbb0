"""Special functions, spelt in the primitives of `operations.py`, whose derivatives they inherit.

In both precisions each is right to 100 units in the last place of the larger of 1 and its value.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, TypeAlias

Node: TypeAlias = Any
"""A node of `graph.py`, which is built on these rules. They use only its operators."""

_SHIFT = 8
"""From here on, Stirling's series with the terms below is right to float64's rounding."""
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_ROOT_HALF = math.sqrt(0.5)


def _series(a: Node, coefficients: Sequence[float]) -> Node:
    """Return a polynomial, whose lowest power comes first."""
    last = a.graph.lift(coefficients[-1])
    return functools.reduce(lambda value, term: value * a + term, coefficients[-2::-1], last)


def _half_turns(a: Node) -> Node:
    """Return π times the distance from the nearest whole number, which rounding cannot harm."""
    return (a - a.call("rint")) * math.pi


def _shifted(a: Node) -> tuple[Node, Node, Node, list[Node]]:
    """Reflect a negative argument, and raise a small one by the recurrence.

    Returns whether it was small, x before and after, and the factors x … x + 7 in pairs.
    """
    x = (a < 0).where(1 - a, a)
    small = x < _SHIFT
    pairs = [(x + k) * (x + (_SHIFT - 1 - k)) for k in range(_SHIFT // 2)]
    return small, x, small.where(x + _SHIFT, x), pairs


def log_gamma(a: Node) -> Node:
    small, _, w, pairs = _shifted(a)
    terms = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)]
    value = (w - 0.5) * (w.call("log") - 1) + (math.log(2 * math.pi) - 1) / 2
    value += (1 / w) * _series((1 / w) ** 2, terms)
    value -= small.where(functools.reduce(operator.mul, pairs), 1).call("log")
    sine = abs(_half_turns(a).call("sin"))
    return (a < 0).where(math.log(math.pi) - sine.call("log") - value, value)


def gamma(a: Node) -> Node:
    size = log_gamma(a).call("exp")
    half = a.call("floor") * 0.5
    signed = half.equals(half.call("floor")).where(size, -size)
    return (a < 0).where(a.equals(a.call("floor")).where(math.nan, signed), size)


def digamma(a: Node) -> Node:
    small, x, w, pairs = _shifted(a)
    terms = [0.0, *(b / (2 * k) for k, b in enumerate(_BERNOULLI, 1))]
    value = w.call("log") - 0.5 * (1 / w) - _series((1 / w) ** 2, terms)
    value -= small.where((2 * x + (_SHIFT - 1)) * sum(1 / pair for pair in pairs), 0)
    angle = _half_turns(a)
    return (a < 0).where(
        angle.equals(0).where(math.nan, value - math.pi / angle.call("tan")), value
    )


def log_beta(a: Node, b: Node) -> Node:
    """Return log B(a, b). Its error is that of the largest of its three terms."""
    return log_gamma(a) + log_gamma(b) - log_gamma(a + b)


def normal_cdf(a: Node) -> Node:
    return (a * -_ROOT_HALF).call("erfc") / 2


def log_normal_cdf(a: Node) -> Node:
    scaled = ((a < 0).where(-a, a) * _ROOT_HALF).call("erfcx") / 2
    square = a * (a / 2)
    return (a < 0).where(
        scaled.call("log") - square, (-scaled * (-square).call("exp")).call("log1p")
    )


def bessel(scaled: str, a: Node) -> Node:
    """Return I₀ or I₁, from the primitive that is scaled by e^(−|a|)."""
    root = (abs(a) / 2).call("exp")
    return a.call(scaled) * root * root


def sinc(a: Node) -> Node:
    """Return sin(πa)/πa. Near 0 it is a series, since there the quotient's slope cancels."""
    t = a * math.pi
    near = _series(t * t, [(-1) ** n / math.factorial(2 * n + 1) for n in range(6)])
    return (abs(t) < 0.3).where(near, t.call("sin") / t)


def exp_ratio(a: Node) -> Node:
    """Return (e^a − 1)/a, likewise."""
    near = _series(a, [1 / math.factorial(n + 1) for n in range(10)])
    return (abs(a) < 0.1).where(near, a.call("expm1") / a)


def times_log(a: Node, b: Node, log: str = "log") -> Node:
    """Return a log b, or 0 where a is. Where the logarithm is finite, the slope in a stays."""
    logarithm = b.call(log)
    return (
        a.equals(0).where(
            (abs(logarithm) < math.inf).where(logarithm, b.equals(b).where(0, b)), logarithm
        )
        * a
    )


def entropy_term(a: Node) -> Node:
    return (a < 0).where(-math.inf, -times_log(a, a))


def relative_entropy_term(a: Node, b: Node) -> Node:
    value = a.equals(0).where(0, a * (a / b).call("log"))
    return (a < 0).where(math.inf, (b < 0).where(math.inf, value))


def huber(delta: Node, a: Node) -> Node:
    value = (abs(a) <= delta).where(a * a / 2, delta * (abs(a) - delta / 2))
    return (delta < 0).where(math.inf, value)
