"""Gradients of a graph, by one reverse sweep."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from efpcli.tracing.graph import Node, reached

_ERF_SLOPE = 2 / math.sqrt(math.pi)


def _power(y: Node, a: Node, b: Node) -> tuple[Node, Node]:
    at_zero = a.equals(0)
    return at_zero.where(b.equals(1), b * y / a), at_zero.where(0, y * a.call("log"))


# Each rule takes the result and the arguments. The slope of a root at 0 counts as 0, so that a
# distance has a gradient where it vanishes.
_PARTIALS: dict[str, Callable[..., Sequence[Any]]] = {
    "add": lambda y, a, b: (1, 1),
    "subtract": lambda y, a, b: (1, -1),
    "multiply": lambda y, a, b: (b, a),
    "divide": lambda y, a, b: (1 / b, -y * (1 / b)),
    "power": _power,
    "arctan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "negative": lambda y, a: [-1],
    "absolute": lambda y, a: [(a > 0) - (a < 0)],
    "sqrt": lambda y, a: [a.equals(0).where(0, 0.5 / y)],
    "exp": lambda y, a: [y],
    "expm1": lambda y, a: [a.call("exp")],
    "log": lambda y, a: [1 / a],
    "log1p": lambda y, a: [1 / (1 + a)],
    "sin": lambda y, a: [a.call("cos")],
    "cos": lambda y, a: [-a.call("sin")],
    "tan": lambda y, a: [1 + y * y],
    "arcsin": lambda y, a: [(1 - a * a) ** -0.5],
    "arccos": lambda y, a: [-((1 - a * a) ** -0.5)],
    "arctan": lambda y, a: [1 / (1 + a * a)],
    "sinh": lambda y, a: [a.call("cosh")],
    "cosh": lambda y, a: [a.call("sinh")],
    "tanh": lambda y, a: [1 - y * y],
    "arcsinh": lambda y, a: [(a * a + 1) ** -0.5],
    "arccosh": lambda y, a: [(a * a - 1) ** -0.5],
    "arctanh": lambda y, a: [1 / (1 - a * a)],
    "erf": lambda y, a: [_ERF_SLOPE * (-a * a).call("exp")],
    "erfc": lambda y, a: [-_ERF_SLOPE * (-a * a).call("exp")],
    "expit": lambda y, a: [y - y * y],
}


def _passed_back(node: Node, adjoint: Node, may_vanish: bool) -> Sequence[Node | None]:
    if node.op == "where":
        return None, node.args[0].where(adjoint, 0), node.args[0].where(0, adjoint)
    if node.op not in _PARTIALS:
        return [None] * len(node.args)
    if (
        node.op == "multiply"
        and node.args[0] is node.args[1]
        and (node.args[0].finite or not may_vanish)
    ):
        return 2 * adjoint * node.args[0], None  # the squares of a sum share their first factor
    partials = map(node.graph.lift, _PARTIALS[node.op](node, *node.args))
    # In the branch of a `where` that is not taken, 0 times an infinite slope must stay 0.
    return [
        adjoint.equals(0).where(0, adjoint * partial)
        if may_vanish and not partial.finite
        else adjoint * partial
        for partial in partials
    ]


def pull_back(
    seeds: Sequence[tuple[Node, Node]], is_source: Callable[[Node], bool], guarded: bool = False
) -> dict[Node, Node]:
    """The gradient of Σ seed × node, for each source that it reaches. Seeds count as constants.

    `guarded` says that a seed may be 0 because a branch was not taken.
    """
    nodes = reached((node for node, _ in seeds), is_source)
    active: set[Node] = set()
    for node in nodes:
        if is_source(node) or active.intersection(node.args):
            active.add(node)
    adjoints: dict[Node, Node] = {}
    for node, seed in seeds:
        adjoints[node] = adjoints.get(node, 0) + seed
    branched = set(adjoints) if guarded else set()
    for node in reversed(nodes):
        if node in active and node in adjoints and not is_source(node):
            parts = _passed_back(node, adjoints[node], node in branched)
            for arg, part in zip(node.args, parts, strict=True):
                if part is not None and arg in active:
                    adjoints[arg] = adjoints.get(arg, 0) + part
                    if node in branched or node.op == "where":
                        branched.add(arg)
    return {node: adjoints[node] for node in nodes if node in adjoints and is_source(node)}


def gradient(value: Node, leaves: Sequence[Node]) -> list[Node]:
    found = pull_back([(value, value.graph.lift(1))], set(leaves).__contains__)
    return [value.graph.lift(found.get(leaf, 0)) for leaf in leaves]
