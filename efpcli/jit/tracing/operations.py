"""The table of operations: all that the tracer knows of each, under its name in NumPy or SciPy.

A primitive is a node of the graph, and has vector code in `jit/compiler/elementary.py`. Any other
operation has a `rule`, which spells it in primitives, and so needs nothing more.
"""

import functools
import importlib
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from efpcli.jit.tracing import special
from efpcli.jit.tracing.special import Node

Rule = Callable[..., Any]
CHEAP, COSTLY = 1, 15
"""In additions. A division, or a function with its polynomial, takes about so many."""


class Operation(NamedTuple):
    """All that the tracer knows of one operation."""

    partials: Callable[..., Sequence[Any]] | None = None
    """The partial derivatives, from the result and the arguments. None for a step function."""
    cost: int = COSTLY
    finite: bool = False
    """Whether it is finite wherever its arguments are, overflow of products aside."""
    singular: bool = False
    """Whether it, or its gradient, can be infinite where two particles meet."""
    value: Rule | None = None
    """On arrays, where that is not the function of this name in NumPy or SciPy."""
    rule: Rule | None = None
    spellings: str = ""
    """Its other names in NumPy or SciPy."""
    routes: Callable[..., Sequence[Any]] | None = None
    """In place of `partials`, for a choice: each argument's part of the adjoint, given first."""


def _power_partials(y: Node, a: Node, b: Node) -> tuple[Node, Node]:
    at_zero = a.equals(0)
    return at_zero.where(b.equals(1), b * y / a), at_zero.where(0, y * a.call("log"))


def _log_add_exp(a: Node, b: Node) -> Node:
    larger = (a < b).where(b, a)
    gap = (a < b).where(a - b, b - a)
    if not (a.finite or b.finite):
        gap = (abs(larger) < math.inf).where(gap, (a < b).where(0, (b <= a).where(0, math.nan)))
    return larger + gap.call("exp").call("log1p")


def _shared_at_a_tie(adjoint: Node, low: Node, high: Node) -> tuple[Node, Node]:
    """Give the adjoint to the second argument if low < high, to the first if high < low, and else
    half to each. Then the kinks of max(f, 0) and |f| cancel where they should.
    """
    half = adjoint * 0.5
    return (
        (low < high).where(0, (high < low).where(adjoint, half)),
        (high < low).where(0, (low < high).where(adjoint, half)),
    )


def _extreme(op: str) -> Rule:
    """Return NumPy's maximum or minimum, which are NaN if either argument is."""

    def rule(a: Node, b: Node) -> Node:
        if b.finite or a.finite:
            return a.call(op, b) if b.finite else b.call(op, a)
        return b.equals(b).where(a.call(op, b), b)

    return rule


def _ignoring_nan(op: str) -> Rule:
    return lambda a, b: a.equals(a).where(a.call(op, b), b)


def _arcsine_derivative(a: Node) -> Node:
    """Return it, with 0 at ±1, so that an angle has a gradient where it vanishes."""
    return abs(a).equals(1).where(0, (1 - a * a) ** -0.5)


def _truncated(a: Node) -> Node:
    return (a < 0).where(-(-a).call("floor"), a.call("floor"))


def _sign(a: Node) -> Node:
    return (a > 0) - (a < 0)


def _comparison(function: Rule, cost: int = COSTLY) -> Operation:
    return Operation(None, cost, finite=True, value=lambda a, b: function(a, b) * 1.0)


def _spelt(rule: Rule, spellings: str = "") -> Operation:
    return Operation(rule=rule, spellings=spellings)


_ERF_SLOPE = 2 / math.sqrt(math.pi)
_LOG_2 = math.log(2)
OPERATIONS = {
    "add": Operation(lambda y, a, b: (1, 1), CHEAP, finite=True),
    "subtract": Operation(lambda y, a, b: (1, -1), CHEAP, finite=True),
    "multiply": Operation(lambda y, a, b: (b, a), CHEAP, finite=True),
    "divide": Operation(lambda y, a, b: (1 / b, -y * (1 / b)), singular=True),
    "power": Operation(_power_partials, singular=True, spellings="float_power"),
    "negative": Operation(lambda y, a: [-1], CHEAP, finite=True),
    "absolute": Operation(lambda y, a: [_sign(a)], CHEAP, finite=True, spellings="fabs"),
    "less": _comparison(np.less, CHEAP),
    "less_equal": _comparison(np.less_equal),
    "equal": _comparison(np.equal),
    "where": Operation(
        None, CHEAP, finite=True, routes=lambda r, c, a, b: (None, c.where(r, 0), c.where(0, r))
    ),
    # These two are NaN only if their first argument is.
    "larger": Operation(
        None, CHEAP, True, value=lambda a, b: np.where(a < b, b, a), routes=_shared_at_a_tie
    ),
    "smaller": Operation(
        None, CHEAP, True, value=lambda a, b: np.where(b < a, b, a),
        routes=lambda r, a, b: _shared_at_a_tie(r, b, a),
    ),
    # Its argument, which counts as a constant in a gradient.
    "frozen": Operation(None, CHEAP, finite=True, value=lambda a: a),
    "floor": Operation(finite=True),
    "rint": Operation(finite=True),
    # The gradient of a root at 0 counts as 0, so that a distance has a gradient where it vanishes.
    "sqrt": Operation(lambda y, a: [a.equals(0).where(0, 0.5 / y)], singular=True),
    "exp": Operation(lambda y, a: [y]),
    "expm1": Operation(lambda y, a: [a.call("exp")]),
    "log": Operation(lambda y, a: [1 / a], singular=True),
    "log1p": Operation(lambda y, a: [1 / (1 + a)], singular=True),
    "sin": Operation(lambda y, a: [a.call("cos")], finite=True),
    "cos": Operation(lambda y, a: [-a.call("sin")], finite=True),
    "tan": Operation(lambda y, a: [1 + y * y], singular=True),
    "arcsin": Operation(lambda y, a: [_arcsine_derivative(a)], singular=True),
    "arccos": Operation(lambda y, a: [-_arcsine_derivative(a)], singular=True),
    "arctan": Operation(lambda y, a: [1 / (1 + a * a)], finite=True),
    "arctan2": Operation(
        lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
        singular=True,
    ),
    "sinh": Operation(lambda y, a: [a.call("cosh")]),
    "cosh": Operation(lambda y, a: [a.call("sinh")]),
    "tanh": Operation(lambda y, a: [1 - y * y], finite=True),
    "arcsinh": Operation(lambda y, a: [(a * a + 1) ** -0.5]),
    "arccosh": Operation(lambda y, a: [(a * a - 1) ** -0.5]),
    "arctanh": Operation(lambda y, a: [1 / (1 - a * a)], singular=True),
    "erf": Operation(lambda y, a: [_ERF_SLOPE * (-a * a).call("exp")], finite=True),
    "erfc": Operation(lambda y, a: [-_ERF_SLOPE * (-a * a).call("exp")], finite=True),
    "expit": Operation(lambda y, a: [y - y * y], finite=True, value=lambda a: 1 / (1 + np.exp(-a))),
    "erfcx": Operation(lambda y, a: [2 * a * y - _ERF_SLOPE]),
    "i0e": Operation(lambda y, a: [a.call("i1e") - _sign(a) * y], finite=True),
    "i1e": Operation(
        lambda y, a: [a.call("i0e") - _sign(a) * y - a.equals(0).where(0.5, y / a)], finite=True
    ),
    "i0": _spelt(functools.partial(special.bessel, "i0e")),
    "i1": _spelt(functools.partial(special.bessel, "i1e")),
    "j0": _spelt(lambda a: special.bessel_j(a.graph.lift(0), a)),
    "j1": _spelt(lambda a: special.bessel_j(a.graph.lift(1), a)),
    "jv": _spelt(special.bessel_j),
    "gammainc": _spelt(lambda a, x: special.gamma_tails(a, x)[0]),
    "gammaincc": _spelt(lambda a, x: special.gamma_tails(a, x)[1]),
    "betainc": _spelt(lambda a, b, x: special.beta_tails(a, b, x)[0]),
    "betaincc": _spelt(lambda a, b, x: special.beta_tails(a, b, x)[1]),
    "gammaln": _spelt(special.log_gamma),
    "gamma": _spelt(special.gamma),
    "digamma": _spelt(special.digamma, "psi"),
    "betaln": _spelt(special.log_beta),
    "log_ndtr": _spelt(special.log_normal_cdf),
    "sinc": _spelt(special.sinc),
    "exprel": _spelt(special.exp_ratio),
    "xlog1py": _spelt(functools.partial(special.times_log, log="log1p")),
    "entr": _spelt(special.entropy_term),
    "rel_entr": _spelt(special.relative_entropy_term),
    "huber": _spelt(special.huber),
    "greater": _spelt(operator.gt),
    "greater_equal": _spelt(operator.ge),
    "not_equal": _spelt(lambda a, b: a.equals(b).where(0, 1)),
    "positive": _spelt(lambda a: a, "conjugate"),
    "square": _spelt(lambda a: a * a),
    "reciprocal": _spelt(lambda a: 1 / a),
    "cbrt": _spelt(lambda a: _sign(a) * abs(a) ** (1 / 3)),
    "hypot": _spelt(lambda a, b: (a * a + b * b).call("sqrt")),
    "exp2": _spelt(lambda a: (a * _LOG_2).call("exp")),
    "log2": _spelt(lambda a: a.call("log") / _LOG_2),
    "log10": _spelt(lambda a: a.call("log") / math.log(10)),
    "logaddexp": _spelt(_log_add_exp),
    "logaddexp2": _spelt(lambda a, b: _log_add_exp(a * _LOG_2, b * _LOG_2).call("divide", _LOG_2)),
    "log_expit": _spelt(lambda a: -_log_add_exp(a.graph.lift(0), -a)),
    "logit": _spelt(lambda a: (a / (1 - a)).call("log")),
    "ndtr": _spelt(special.normal_cdf),
    "xlogy": _spelt(special.times_log),
    "sign": _spelt(lambda a: _sign(a) if a.finite else a.equals(a).where(_sign(a), a)),
    "copysign": _spelt(lambda a, b: (b < 0).where(-abs(a), abs(a))),
    "heaviside": _spelt(lambda a, b: (a < 0).where(0, (a > 0).where(1, a.equals(0).where(b, a)))),
    "ceil": _spelt(lambda a: -(-a).call("floor")),
    "trunc": _spelt(_truncated),
    "fmod": _spelt(lambda a, b: a - b * _truncated(a / b)),
    "isinf": _spelt(lambda a: abs(a).equals(math.inf)),
    "floor_divide": _spelt(lambda a, b: (a / b).call("floor")),
    "remainder": _spelt(lambda a, b: a - b * (a / b).call("floor")),
    "isnan": _spelt(lambda a: a.equals(a).where(0, 1)),
    "isfinite": _spelt(lambda a: abs(a) < math.inf),
    "maximum": _spelt(_extreme("larger")),
    "minimum": _spelt(_extreme("smaller")),
    "fmax": _spelt(_ignoring_nan("larger")),
    "fmin": _spelt(_ignoring_nan("smaller")),
    "radians": _spelt(lambda a: a * (math.pi / 180), "deg2rad"),
    "degrees": _spelt(lambda a: a * (180 / math.pi), "rad2deg"),
    "logical_and": _spelt(lambda a, b: a.where(b.where(1, 0), 0), "bitwise_and"),
    "logical_or": _spelt(lambda a, b: a.where(1, b.where(1, 0)), "bitwise_or"),
    "logical_xor": _spelt(lambda a, b: a.where(b.where(0, 1), b.where(1, 0)), "bitwise_xor"),
    "logical_not": _spelt(lambda a: a.where(0, 1), "invert"),
}  # fmt: skip


def _rule(name: str) -> Rule:
    return OPERATIONS[name].rule or (lambda a, *more: a.call(name, *more))


RULES = {
    spelling: _rule(name)
    for name, operation in OPERATIONS.items()
    for spelling in (name, *operation.spellings.split())
}
"""How each spelling turns nodes into a node."""


@functools.cache
def numpy_function(op: str) -> Rule:
    """Return what computes a primitive on arrays. SciPy is loaded only if it is needed."""
    home = (
        np if hasattr(np, op) or OPERATIONS[op].value else importlib.import_module("scipy.special")
    )
    function: Rule = OPERATIONS[op].value or getattr(home, op)
    return function
