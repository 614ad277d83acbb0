"""Finding where a pair's formula is a short sum Σ c a(x) b(other), by multiplying it out.

A sum is a mapping from a pair of monomials, one of each particle, to its coefficient. A monomial is
a sorted tuple of atoms: formulas in one particle. No term is dropped for a coefficient that happens
to be 0, so the features do not depend on the values of parameters.
"""

import collections
import functools
import itertools
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.tracing.graph import BOTH, PARTICLE, Node, evaluate, reached, rebuilt

Monomial = tuple[int, ...]
Sum = dict[tuple[Monomial, Monomial], float]
_MOST_PRODUCTS, _MOST_FEATURES = 150_000, 1200
"""Of terms, in all, which take a tenth of a second; and of features, which compile in seconds."""
_POLYNOMIAL = ("add", "subtract", "multiply", "negative")


class _InseparableError(Exception):
    """A formula does not separate, or its sum would be too long."""


class Separation(NamedTuple):
    """k(x, x′) = b(x)ᵀ C b(x′) + rest(x, x′), where b begins with the constant 1."""

    features: list[Node]
    """The others of b."""
    matrix: Array
    """C, which is symmetric."""
    crossed: Array
    """Whether each entry is a term at all, whatever its value."""
    rest: Node | None


def _terms(root: Node) -> Iterator[tuple[Node, Node]]:
    """Yield the terms of a sum, each with its factor that depends on parameters alone."""
    waiting = [(root.graph.lift(1), root)]
    while waiting:
        factor, node = waiting.pop()
        fixed = [arg for arg in node.args if not arg.depends]
        if node.depends != BOTH:
            yield factor, node
        elif node.op in ("add", "subtract"):
            waiting += [
                (factor if node.op == "add" else -factor, node.args[1]),
                (factor, node.args[0]),
            ]
        elif node.op == "negative":
            waiting.append((-factor, node.args[0]))
        elif node.op == "multiply" and fixed:
            waiting.append((factor * fixed[0], node.args[node.args[0] is fixed[0]]))
        else:
            yield factor, node


def _sides(node: Node) -> tuple[Node, Node]:
    """Return u(x) and w(other) whose difference is the node."""
    u = w = node.graph.lift(0)
    for factor, term in _terms(node):
        if term.depends == BOTH:
            raise _InseparableError
        if term.depends & PARTICLE or not term.depends:
            u = u + factor * term
        else:
            w = w + (factor.args[0] if factor.op == "negative" else -factor) * term
    return u, w


class _Expansion:
    def __init__(self, x: Sequence[Node], centre: Array | None) -> None:
        self.x = x
        self.centre = centre
        self.atoms: dict[int, Node] = {}
        self.sums: dict[Node, Sum] = {}
        self.products = 0

    def atom(self, node: Node) -> Sum:
        """Return a formula in one particle, or none. A polynomial is taken about the centre."""
        if not node.depends:
            return {((), ()): float(node)}
        own = rebuilt([node], node.graph, {"z": self.x})[0]
        shift = None
        inner = reached([own], lambda one: not one.depends)
        if self.centre is not None and all(
            n.op in _POLYNOMIAL for n in inner if n.args and n.depends
        ):
            shift = float(evaluate([own], {"x": self.centre[None]})[0][0])
            own = own - own.graph.parameter(f"centre.{own.order}", shift)
        self.atoms[own.order] = own
        key = ((own.order,), ()) if node.depends == PARTICLE else ((), (own.order,))
        return {key: 1.0} | ({} if shift is None else {((), ()): shift})

    def times(self, a: Sum, b: Sum) -> Sum:
        self.products += len(a) * len(b)
        if self.products > _MOST_PRODUCTS:
            raise _InseparableError
        found: Sum = collections.defaultdict(float)
        for ((p, q), c), ((r, s), d) in itertools.product(a.items(), b.items()):
            found[tuple(sorted(p + r)), tuple(sorted(q + s))] += c * d
        return found

    def plus(self, a: Sum, b: Sum, factor: float = 1.0) -> Sum:
        self.products += (len(a) + len(b)) // 8  # a copy is so much quicker than a product
        return a | {key: a.get(key, 0.0) + factor * c for key, c in b.items()}

    def of(self, root: Node) -> Sum:
        def is_whole(node: Node) -> bool:
            return node.depends != BOTH or node.op not in _POLYNOMIAL or node in self.sums

        for node in reached([root], is_whole):
            if node not in self.sums:
                self.sums[node] = self._step(node)
        return self.sums[root]

    def _step(self, node: Node) -> Sum:
        if node.depends != BOTH:
            return self.atom(node)
        if node.op in _POLYNOMIAL:
            a, b = ([{}, *(self.sums[arg] for arg in node.args)])[-2:]
            return (
                self.times(a, b)
                if node.op == "multiply"
                else self.plus(a, b, 1 if node.op == "add" else -1)
            )
        if node.op not in ("sin", "cos", "exp", "cosh", "sinh"):
            raise _InseparableError
        u, w = _sides(node.args[0])

        def pair(first: str, second: str, sign: int = 1) -> Sum:
            return self.times(self.atom(u.call(first)), self.atom((w * sign).call(second)))

        if node.op == "exp":
            return pair("exp", "exp", -1)
        sine, cosine = ("sin", "cos") if len(node.op) == 3 else ("sinh", "cosh")
        if node.op == sine:
            return self.plus(pair(sine, cosine), pair(cosine, sine), -1)
        return self.plus(pair(cosine, cosine), pair(sine, sine), 1 if node.op == "cos" else -1)


def separate(root: Node, x: Sequence[Node], centre: Array | None) -> Separation | None:
    """Separate as many of a formula's terms as can be. Its second particle is the input `z`."""
    expansion = _Expansion(x, centre)
    whole = Sum()
    rest = list[Node]()
    for factor, term in _terms(root):
        try:
            whole = expansion.plus(whole, expansion.of(term), float(factor))
        except _InseparableError:
            rest.append(factor * term)
    monomials = list(dict.fromkeys([(), *itertools.chain.from_iterable(whole)]))
    if not 1 < len(monomials) <= _MOST_FEATURES:
        return None
    place = {one: k for k, one in enumerate(monomials)}
    size = len(monomials)
    matrix = np.zeros((size, size))
    crossed = np.zeros((size, size), bool)
    for (p, q), coefficient in whole.items():
        matrix[place[p], place[q]] = coefficient
        crossed[place[p], place[q]] = True
    features = [
        functools.reduce(operator.mul, map(expansion.atoms.__getitem__, one))
        for one in monomials[1:]
    ]
    left = functools.reduce(operator.add, rest) if rest else None
    return Separation(features, (matrix + matrix.T) / 2, crossed | crossed.T, left)
