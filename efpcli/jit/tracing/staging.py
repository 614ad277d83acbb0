"""Splitting a formula φ(x, z), and the gradient of Σ r·φ, by where each part is best computed.

What depends on parameters alone is computed once, and what depends on the row alone once for each
row, both in NumPy. What depends on the particle alone comes before and after the loop over the
rows. Long inner products of the two become matrix products. The rest is the body of that loop.
"""

import collections
import itertools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.tracing.derivatives import pull_back
from efpcli.jit.tracing.graph import (
    BOTH,
    PARTICLE,
    ROW,
    Node,
    describe,
    numbers_of,
    reached,
    tabulate,
)
from efpcli.jit.tracing.operations import CHEAP, OPERATIONS

_LONG_SUM = 8
"""From so many terms on, a matrix product repays the call to it."""
MANY_SQUARES = 16
"""With fewer, a loop over the differences is as quick."""
_MOST_TO_CHOOSE_FROM = 2000
"""Operations in the loop. In a longer one no single value saves enough to repay the search."""
_PARTIAL_SUMS = 4
"""An addition takes about four cycles, so four chains keep the adder busy."""


class InnerProduct(NamedTuple):
    """A long sum of products, each of a particle's factor and a row's."""

    leaf: Node
    of_particle: list[Node]
    of_row: list[Node]


def _terms(node: Node, inner: set[Node]) -> list[Node]:
    terms = []
    waiting = list(node.args)
    while waiting:
        one = waiting.pop()
        waiting += one.args if one in inner else ()
        terms += [] if one in inner else [one]
    return terms[::-1]


def _factors(term: Node) -> tuple[Node, ...] | None:
    """Return the particle's factor and the row's, if the term is their product."""
    factors = tuple(sorted(term.args, key=lambda arg: arg.depends))
    fits = term.op == "multiply" and [arg.depends for arg in factors] == [PARTICLE, ROW]
    return factors if fits else None


def _difference(term: Node) -> tuple[Node, Node] | None:
    """Return a of the particle and b of the row, if the term is (a − b)², perhaps in some unit."""
    if term.op != "multiply" or term.args[0] is not term.args[1]:
        return None
    inner = term.args[0]
    unit: Node | float = 1.0
    if inner.op == "multiply" and not inner.args[1].depends:
        inner, unit = inner.args
    ends = sorted(inner.args, key=lambda arg: arg.depends)
    if inner.op != "subtract" or [end.depends for end in ends] != [PARTICLE, ROW]:
        return None
    return ends[0] * unit, ends[1] * unit


def _expanded(terms: list[Node], found: list[tuple[Node, Node]]) -> list[Node]:
    """Write the squares among some terms as |a|² + |b|² − 2 a·b, and list those in `found`."""
    ends = list(filter(None, map(_difference, terms)))
    if len(ends) < MANY_SQUARES:
        return terms
    found += ends
    lengths = [ends[0][0].graph.lift(sum(pair[side] ** 2 for pair in ends)) for side in (0, 1)]
    others = [term for term in terms if not _difference(term)]
    return [*((a * -2) * b for a, b in ends), *lengths, *others]


def _regrouped(
    roots: Sequence[Node], squares: list[tuple[Node, Node]] | None
) -> tuple[list[Node], list[InnerProduct]]:
    """Rewrite long sums, as inner products where they can be, and else as a few chains side by
    side.
    """
    nodes = reached(roots)
    graph = roots[0].graph
    uses = collections.Counter([*roots, *(arg for node in nodes for arg in node.args)])
    sums = {node for node in nodes if node.op == "add" and node.depends == BOTH}
    inner = {arg for node in sums for arg in node.args if arg in sums and uses[arg] == 1}
    products: list[InnerProduct] = []
    new: dict[Node, Node] = {}
    for node in nodes:
        terms = _terms(node, inner) if node in sums and node not in inner else []
        if len(terms) < _LONG_SUM:
            args = tuple(new[arg] for arg in node.args)
            new[node] = graph.node(node.op, args, node.label) if args else node
            continue
        terms = terms if squares is None else _expanded(terms, squares)
        pairs = list(filter(None, map(_factors, terms)))
        if len(pairs) >= _LONG_SUM:
            leaf = graph.node("product", (), len(products), BOTH)
            products.append(InnerProduct(leaf, [a for a, _ in pairs], [b for _, b in pairs]))
            parts = [leaf, *(new.get(term, term) for term in terms if not _factors(term))]
        else:
            chains = (terms[start::_PARTIAL_SUMS] for start in range(_PARTIAL_SUMS))
            parts = [graph.lift(sum(new[term] for term in chain)) for chain in chains]
        new[node] = graph.lift(sum(parts))
    return [new[root] for root in roots], products


def _is_outside(node: Node) -> bool:
    return node.depends != BOTH


class Stages:
    """The parts of a formula and of its gradient, by where they are computed."""

    def __init__(
        self, outputs: Sequence[Node], x: Sequence[Node], other: Sequence[Node] = (),
        points: Array | None = None, expands: bool = False,
    ) -> None:  # fmt: skip
        """Split a formula into its stages.

        A pair of particles gives `other`, and some `points` at which to try a pair with itself.
        If it `expands`, squared distances in many coordinates become matrix products.
        """
        graph = outputs[0].graph
        graph.limit = math.inf
        self.x = x
        self._whole = outputs
        self._points = points
        self.squares: list[tuple[Node, Node]] = []
        """The two ends of each difference whose square has been expanded."""
        self.outputs, self.products = _regrouped(outputs, self.squares if expands else None)
        self.residuals = graph.leaves("residual", len(outputs), BOTH)
        self.adjoints = pull_back(
            self._weighted(), lambda n: n.depends == PARTICLE or n.op == "product"
        )
        varying = (node for node in reached(outputs) if node.args and node.depends & graph.compiled)
        self.singular = bool(other) and any(OPERATIONS[node.op].singular for node in varying)
        self.singular_self = False
        """Whether the value of a particle's pair with itself is not finite."""
        if self.singular and points is not None:
            self._spare_coincidence(other)
        self.energy = graph.lift(sum(r * output for output, r in self._weighted()))
        self.body = [self.energy, *self.adjoints.values()]

        edge = [n for n in reached([*self.body, *self.outputs], _is_outside) if _is_outside(n)]
        factors = [node for product in self.products for node in product.of_particle]
        self.per_particle = factors + [node for node in edge if node.depends == PARTICLE]
        columns = dict.fromkeys(tuple(product.of_row) for product in self.products)
        self.per_row = [node for group in columns for node in group]
        starts = dict(zip(columns, [0, *itertools.accumulate(map(len, columns))], strict=False))
        self.first_columns = [starts[tuple(product.of_row)] for product in self.products]
        placed = set(self.per_row)
        self.per_row += [node for node in edge if node.depends == ROW and node not in placed]

        self.sums = graph.leaves("sum", len(self.per_particle), PARTICLE)
        """What the loop adds up for each of `per_particle`."""
        summed = [
            (node, total)
            for place, (node, total) in enumerate(zip(self.per_particle, self.sums, strict=True))
            if place < len(factors) or node in self.adjoints
        ]
        partials = pull_back(summed, set(x).__contains__, guarded=True)
        self.partials = [graph.lift(partials.get(leaf, 0)) for leaf in x]
        fixed = [
            *numbers_of(n for n in edge if not n.depends),
            *numbers_of([*self.partials, *self.per_particle]),
        ]
        self.numbers = list(dict.fromkeys(fixed))
        self.kept = self._worth_keeping()

    def _weighted(self) -> list[tuple[Node, Node]]:
        return list(zip(self.outputs, self.residuals, strict=True))

    def _spare_coincidence(self, other: Sequence[Node]) -> None:
        roots = [*self.outputs, *self.adjoints.values()]
        self.singular_self = bool(self._lost(roots[:1])[0])
        output, *adjoints = self.spared(roots, other)
        self.outputs = [output]
        self.adjoints = dict(zip(self.adjoints, adjoints, strict=True))

    def spared(self, roots: Sequence[Node], other: Sequence[Node]) -> list[Node]:
        """Count a particle's pair with itself as 0, where that is not finite.

        The pair is known by its equal coordinates. What is singular for any of the points counts
        as 0 for all, since on a sphere rounding makes most such values merely huge.
        """
        apart = self.x[0].graph.lift(sum(abs(a - b) for a, b in zip(self.x, other, strict=True)))
        return [
            apart.where(node, 0 if lost else (abs(node) < math.inf).where(node, 0))
            for node, lost in zip(roots, self._lost(roots), strict=True)
        ]

    def _lost(self, roots: Sequence[Node]) -> Array:
        """Count for each root the points at whose pair with itself it is not finite."""
        points = np.asarray(self._points)
        # Where a point lies outside the formula's range, its pair with another fails too.
        apart = tabulate(self._whole, len(points), x=points, z=np.roll(points, 1, axis=0))
        points = points[np.isfinite(apart[:, 0])]
        inner = [
            np.sum(tabulate([*map(operator.mul, a, b)], len(points), x=points, z=points), axis=1)
            for _, a, b in self.products
        ]
        ones = np.ones((len(points), 2))
        table = tabulate(
            roots, len(points), x=points, z=points, product=np.transpose(inner), residual=ones,
            weight=ones,
        )  # fmt: skip
        return np.asarray((~np.isfinite(table)).sum(axis=0))

    def _worth_keeping(self) -> Node | None:
        """Choose the value that saves the gradient most, if a prediction leaves it behind."""
        if len(reached(self.body, _is_outside)) > _MOST_TO_CHOOSE_FROM:
            return None
        sizes = {product.leaf: len(product.of_row) for product in self.products}

        def cost(kept: Node | None) -> int:
            nodes = reached(self.body, lambda node: node is kept or _is_outside(node))
            body = (node for node in nodes if node is not kept and not _is_outside(node))
            return sum(sizes.get(n, OPERATIONS[n.op].cost if n.args else CHEAP) for n in body)

        forward = [n for n in reached(self.outputs, _is_outside) if not _is_outside(n)]
        costly = [node for node in forward if not node.args or OPERATIONS[node.op].cost > CHEAP][
            -20:
        ]
        near = (one for node in costly for one in (node, *node.args) if not _is_outside(one))
        return min([None, *near], key=cost)

    def structure(self) -> list[object]:
        """Return all that decides the kernels' code."""
        leaves = [product.leaf for product in self.products]
        groups = (
            self.outputs, self.body, list(self.adjoints), self.per_particle, self.per_row,
            self.partials, self.numbers, leaves, [self.kept] if self.kept is not None else [],
        )  # fmt: skip
        roots = [node for group in groups for node in group]
        sizes = [len(product.of_row) for product in self.products]
        given = {*self.numbers, *self.per_row}
        return [
            describe(roots, given),
            [*map(len, groups)],
            sizes,
            self.first_columns,
            self.singular,
        ]
