"""Special functions, spelt in the primitives of `operations.py`, whose derivatives they inherit.

In both precisions each is right to 100 units in the last place of the larger of 1 and its value.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from numpy.polynomial import chebyshev

from efpcli.errors import Untraceable

Node: TypeAlias = Any
"""A node of `graph.py`, which is built on these rules. They use only its operators."""

_SHIFT = 8
"""From here on, Stirling's series with the terms below is right to float64's rounding."""
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_ROOT_HALF = math.sqrt(0.5)
_HIGHEST_ORDER, _FITTED_DEGREE = 12, 40
"""Of Bessel's J. Past that order, its series near 0 loses more than two digits."""
_FRACTION_STEPS, LARGEST_SHAPE = 50, 1000
"""So many steps of a continued fraction give the tails to 7 digits or more, up to that shape."""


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


def bessel_j(order: Node, a: Node) -> Node:
    """Return J of a fixed order, from two Chebyshev series that are fitted to SciPy's values.

    Near 0 it is a power of a, times a series in a². Far out it is a wave, whose amplitude and
    phase are a series in 1/a.
    """
    from scipy.special import hankel1e, jv

    nu = math.nan if order.depends or order.is_live else float(order)
    if not 0 <= nu <= _HIGHEST_ORDER:
        raise Untraceable(f"Bessel's J is only compiled for a fixed order in [0, {_HIGHEST_ORDER}]")
    reach = 6 + nu
    is_near = abs(a) < reach
    share = is_near.where(a, reach) / reach
    near = _fitted(lambda u: jv(nu, reach * u**0.5) / u ** (nu / 2), share * share) * share**nu

    def amplitude(u: Any) -> Any:
        return hankel1e(nu, reach / u) / u**0.5

    size = is_near.where(reach, abs(a))
    far = _fitted(lambda u: amplitude(u).real, reach / size) * size.call("cos")
    far -= _fitted(lambda u: amplitude(u).imag, reach / size) * size.call("sin")
    mirrored = math.nan if nu % 1 else (-1.0) ** nu
    return is_near.where(near, far * (reach / size).call("sqrt") * (a < 0).where(mirrored, 1))


def _fitted(function: Callable[[Any], Any], u: Node) -> Node:
    """Return a smooth function of u in [0, 1], as its Chebyshev series."""
    terms = chebyshev.chebinterpolate(lambda t: function((t + 1) / 2), _FITTED_DEGREE)
    terms = chebyshev.chebtrim(terms, 2e-15 * max(abs(terms))).tolist()
    twice = 4 * u - 2
    value = before = u.graph.lift(0)
    for term in terms[:0:-1]:
        value, before = twice * value + (term - before), value
    return twice * 0.5 * value + (terms[0] - before)


def _fraction(terms: Sequence[tuple[Any, Any]]) -> Node:
    """Return the continued fraction a₁/(b₁ + a₂/(b₂ + …)), from the pairs (a, b)."""
    value: Any = 0.0
    for above, below in reversed(terms):
        value = above / (below + value)
    return value


def _both_tails(is_lower: Node, tail: Node, valid: Node) -> tuple[Node, Node]:
    """Return the lower and the upper tail of a law, from the one that was computed."""
    tail = valid.where(tail, math.nan)
    return is_lower.where(tail, 1 - tail), is_lower.where(1 - tail, tail)


def gamma_tails(a: Node, x: Node) -> tuple[Node, Node]:
    """Return the regularised incomplete gamma functions P and Q (DLMF 8.9)."""
    is_lower = (x < a + 3) * (a > 0)
    inner = (x > 0) * (x < math.inf)
    at = inner.where(x, 1)
    weight = inner.where((a * at.call("log") - at - log_gamma(a)).call("exp"), 0)
    lower = [(1, a)]
    upper = [(1, at + 1 - a)]
    for k in range(1, _FRACTION_STEPS):
        lower += [(-(a + (k - 1)) * at, a + (2 * k - 1)), (k * at, a + 2 * k)]
        upper += [(k * (a - k), at - a + (2 * k + 1))]
    tail = weight * is_lower.where(_fraction(lower), _fraction(upper))
    return _both_tails(is_lower, tail, (a >= 0) * (a <= LARGEST_SHAPE) * (x >= 0) * (a + x > 0))


def beta_tails(a: Node, b: Node, x: Node) -> tuple[Node, Node]:
    """Return the regularised incomplete beta function and its complement (DLMF 8.17.22)."""
    least = a.call("smaller", b)
    valid = (least >= 0) * (least <= LARGEST_SHAPE) * (a + b > 0) * (x >= 0) * (x <= 1)
    inner = (x > 0) * (x < 1) * (least > 0)
    is_lower = (b > 0).where((a > 0).where(x < (a + 1) / (a + b + 2), x.equals(0)), x < 1)
    x = inner.where(x, 0.5)
    weight = (a * x.call("log") + b * (-x).call("log1p") - log_beta(a, b)).call("exp")

    def fraction(a: Node, b: Node, x: Node) -> Node:
        terms = [(1 / a, 1)]
        for k in range(_FRACTION_STEPS):
            odd = -(a + k) * (a + b + k) / ((a + 2 * k) * (a + (2 * k + 1)))
            even = (k + 1) * (b - (k + 1)) / ((a + (2 * k + 1)) * (a + (2 * k + 2)))
            terms += [(odd * x, 1), (even * x, 1)]
        return _fraction(terms)

    tail = weight * is_lower.where(fraction(a, b, x), fraction(b, a, 1 - x))
    return _both_tails(is_lower, inner.where(tail, 0), valid)


def sinc(a: Node) -> Node:
    """Return sin(πa)/πa. Near 0 it is a series, since there the quotient's gradient cancels."""
    t = a * math.pi
    near = _series(t * t, [(-1) ** n / math.factorial(2 * n + 1) for n in range(6)])
    return (abs(t) < 0.3).where(near, t.call("sin") / t)


def exp_ratio(a: Node) -> Node:
    """Return (e^a − 1)/a, likewise."""
    near = _series(a, [1 / math.factorial(n + 1) for n in range(10)])
    return (abs(a) < 0.1).where(near, a.call("expm1") / a)


def times_log(a: Node, b: Node, log: str = "log") -> Node:
    """Return a log b, or 0 where a is. Where the logarithm is finite, the gradient in a stays."""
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
