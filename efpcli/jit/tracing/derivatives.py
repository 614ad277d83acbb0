"""Gradients of a graph, by one reverse sweep."""

from collections.abc import Callable, Sequence

from efpcli.jit.tracing.graph import Node, reached
from efpcli.jit.tracing.operations import OPERATIONS


def _passed_back(node: Node, adjoint: Node, may_vanish: bool) -> Sequence[Node | None]:
    routes = OPERATIONS[node.op].routes
    if routes:
        return routes(adjoint, *node.args)
    rule = OPERATIONS[node.op].partials
    if rule is None:
        return [None] * len(node.args)
    if (
        node.op == "multiply"
        and node.args[0] is node.args[1]
        and (node.args[0].finite or not may_vanish)
    ):
        return 2 * adjoint * node.args[0], None  # the squares of a sum share their first factor
    partials = map(node.graph.lift, rule(node, *node.args))
    # In the branch of a `where` that is not taken, 0 times an infinite gradient must stay 0.
    return [
        adjoint.equals(0).where(0, adjoint * partial)
        if may_vanish and not partial.finite
        else adjoint * partial
        for partial in partials
    ]


def pull_back(
    seeds: Sequence[tuple[Node, Node]], is_source: Callable[[Node], bool], guarded: bool = False
) -> dict[Node, Node]:
    """Return the gradient of Σ seed × node, for each source that it reaches.

    Seeds count as constants.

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
                    if node in branched or OPERATIONS[node.op].routes:
                        branched.add(arg)
    return {node: adjoints[node] for node in nodes if node in adjoints and is_source(node)}


def gradient(value: Node, leaves: Sequence[Node]) -> list[Node]:
    found = pull_back([(value, value.graph.lift(1))], set(leaves).__contains__)
    return [value.graph.lift(found.get(leaf, 0)) for leaf in leaves]
