"""The table of operations: all that the tracer knows of each, under its name in NumPy or SciPy.

A primitive is a node of the graph, and has vector code in `compiler/elementary.py`. Any other
operation has a `rule`, which spells it in primitives, and so needs nothing more.
"""

import functools
import importlib
import math
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from efpcli.tracing.graph import Node

Rule = Callable[..., Any]
CHEAP, COSTLY = 1, 15
"""In additions. A division, or a function with its polynomial, takes about so many."""


class Operation(NamedTuple):
    slopes: Callable[..., Sequence[Any]] | None = None
    """The partial derivatives, from the result and the arguments. None for a step function."""
    cost: int = COSTLY
    finite: bool = False
    """Whether it is finite wherever its arguments are, overflow of products aside."""
    singular: bool = False
    """Whether it, or its slope, can be infinite where two particles meet."""
    value: Rule | None = None
    """On arrays, where that is not the function of this name in NumPy or SciPy."""
    rule: Rule | None = None
    spellings: str = ""
    """Its other names in NumPy, and in `math`."""


def _power_slopes(y: "Node", a: "Node", b: "Node") -> tuple["Node", "Node"]:
    at_zero = a.equals(0)
    return at_zero.where(b.equals(1), b * y / a), at_zero.where(0, y * a.call("log"))


def _log_add_exp(a: "Node", b: "Node") -> "Node":
    larger, gap = (a < b).where(b, a), (a < b).where(a - b, b - a)
    return larger + gap.call("exp").call("log1p")


def _sign(a: "Node") -> "Node":
    return (a > 0) - (a < 0)


def _comparison(function: Rule, cost: int = COSTLY) -> Operation:
    return Operation(None, cost, finite=True, value=lambda a, b: function(a, b) * 1.0)


def _spelt(rule: Rule, spellings: str = "") -> Operation:
    return Operation(rule=rule, spellings=spellings)


_ERF_SLOPE, _LOG_2 = 2 / math.sqrt(math.pi), math.log(2)
OPERATIONS = {
    "add": Operation(lambda y, a, b: (1, 1), CHEAP, finite=True),
    "subtract": Operation(lambda y, a, b: (1, -1), CHEAP, finite=True),
    "multiply": Operation(lambda y, a, b: (b, a), CHEAP, finite=True),
    "divide": Operation(lambda y, a, b: (1 / b, -y * (1 / b)), singular=True),
    "power": Operation(_power_slopes, singular=True, spellings="float_power pow"),
    "negative": Operation(lambda y, a: [-1], CHEAP, finite=True),
    "absolute": Operation(lambda y, a: [_sign(a)], CHEAP, finite=True, spellings="fabs"),
    "less": _comparison(np.less, CHEAP),
    "less_equal": _comparison(np.less_equal),
    "equal": _comparison(np.equal),
    "where": Operation(None, CHEAP, finite=True),
    "floor": Operation(finite=True),
    "rint": Operation(finite=True),
    # The slope of a root at 0 counts as 0, so that a distance has a gradient where it vanishes.
    "sqrt": Operation(lambda y, a: [a.equals(0).where(0, 0.5 / y)], singular=True),
    "exp": Operation(lambda y, a: [y]),
    "expm1": Operation(lambda y, a: [a.call("exp")]),
    "log": Operation(lambda y, a: [1 / a], singular=True),
    "log1p": Operation(lambda y, a: [1 / (1 + a)], singular=True),
    "sin": Operation(lambda y, a: [a.call("cos")], finite=True),
    "cos": Operation(lambda y, a: [-a.call("sin")], finite=True),
    "tan": Operation(lambda y, a: [1 + y * y], singular=True),
    "arcsin": Operation(lambda y, a: [(1 - a * a) ** -0.5], spellings="asin"),
    "arccos": Operation(lambda y, a: [-((1 - a * a) ** -0.5)], spellings="acos"),
    "arctan": Operation(lambda y, a: [1 / (1 + a * a)], finite=True, spellings="atan"),
    "arctan2": Operation(
        lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
        singular=True,
        spellings="atan2",
    ),
    "sinh": Operation(lambda y, a: [a.call("cosh")]),
    "cosh": Operation(lambda y, a: [a.call("sinh")]),
    "tanh": Operation(lambda y, a: [1 - y * y], finite=True),
    "arcsinh": Operation(lambda y, a: [(a * a + 1) ** -0.5], spellings="asinh"),
    "arccosh": Operation(lambda y, a: [(a * a - 1) ** -0.5], spellings="acosh"),
    "arctanh": Operation(lambda y, a: [1 / (1 - a * a)], singular=True, spellings="atanh"),
    "erf": Operation(lambda y, a: [_ERF_SLOPE * (-a * a).call("exp")], finite=True),
    "erfc": Operation(lambda y, a: [-_ERF_SLOPE * (-a * a).call("exp")], finite=True),
    "expit": Operation(lambda y, a: [y - y * y], finite=True, value=lambda a: 1 / (1 + np.exp(-a))),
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
    "ndtr": _spelt(lambda a: (a * -math.sqrt(0.5)).call("erfc") / 2),
    "xlogy": _spelt(lambda a, b: a.equals(0).where(0, a * b.call("log"))),
    "sign": _spelt(_sign),
    "copysign": _spelt(lambda a, b: (b < 0).where(-abs(a), abs(a))),
    "heaviside": _spelt(lambda a, b: a.equals(0).where(b, a > 0)),
    "ceil": _spelt(lambda a: -(-a).call("floor")),
    "trunc": _spelt(lambda a: _sign(a) * abs(a).call("floor")),
    "floor_divide": _spelt(lambda a, b: (a / b).call("floor")),
    "remainder": _spelt(lambda a, b: a - b * (a / b).call("floor")),
    "isnan": _spelt(lambda a: a.equals(a).where(0, 1)),
    "isfinite": _spelt(lambda a: abs(a) < math.inf),
    "maximum": _spelt(lambda a, b: (a < b).where(b, a), "fmax"),
    "minimum": _spelt(lambda a, b: (b < a).where(b, a), "fmin"),
    "radians": _spelt(lambda a: a * (math.pi / 180), "deg2rad"),
    "degrees": _spelt(lambda a: a * (180 / math.pi), "rad2deg"),
    "logical_and": _spelt(lambda a, b: a.where(b.where(1, 0), 0), "bitwise_and"),
    "logical_or": _spelt(lambda a, b: a.where(1, b.where(1, 0)), "bitwise_or"),
    "logical_xor": _spelt(lambda a, b: a.where(b.where(0, 1), b.where(1, 0)), "bitwise_xor"),
    "logical_not": _spelt(lambda a: a.where(0, 1), "invert"),
}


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
