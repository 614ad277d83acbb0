"""Features that NumPy evaluates, where a kernel would not repay its compiling or cannot be had."""

import math
from collections.abc import Iterator

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.tracing.derivatives import pull_back
from efpcli.jit.tracing.graph import ROW, Node, evaluate, reached, tabulate
from efpcli.numerics.points import on_every_pair
from efpcli.problem.terms.models.base import Model
from efpcli.problem.terms.models.traced import TracedModel

_POINTS_AT_ONCE = 2048
"""Their arrays stay in the cache."""


def _in_parts(x: Array) -> Iterator[Array]:
    return (x[first : first + _POINTS_AT_ONCE] for first in range(0, len(x), _POINTS_AT_ONCE))


class NumpyModel(Model):
    """A model without kernels. Only the search for atoms and the predictions can use one."""

    is_compiled = False

    def table(self, x: Array, z: Array) -> Array:
        """Return the features (points, rows, outputs) of each point on each row."""
        return on_every_pair(self.values, x, z)

    def mean(self, x: Array, masses: Array, z: Array) -> Array:
        """Return the predictions (rows, outputs) of some weighted points."""
        parts = zip(_in_parts(x), _in_parts(masses), strict=True)
        return np.asarray(
            np.sum([np.tensordot(w, self.table(some, z), 1) for some, w in parts], axis=0)
        )

    def energies(self, x: Array, z: Array, r: Array) -> Array:
        """Return the mean over the rows of r·φ, at each point."""
        return np.asarray(
            np.concatenate([np.tensordot(self.table(some, z), r) for some in _in_parts(x)]) / len(z)
        )

    def forces(self, x: Array, z: Array, r: Array) -> Array:
        """Return the gradient of that at each point, or 0 where none is known."""
        return np.zeros_like(x)


def _without_mirror_images(roots: list[Node]) -> list[Node]:
    """Return the roots with b·a as the same node as a·b. That halves an outer product."""
    new: dict[Node, Node] = {}
    for node in reached(roots):
        args = [new[arg] for arg in node.args]
        if node.op == "multiply":
            args.sort(key=lambda arg: arg.order)
        new[node] = node.graph.node(node.op, tuple(args), node.label) if args else node
    return [new[root] for root in roots]


class RowlessFormula(NumpyModel):
    """The formula of a feature that takes no row. Outputs that are the same are computed once."""

    def __init__(self, traced: TracedModel) -> None:
        graph = traced.formula[0].graph
        graph.limit = math.inf
        self.formula = _without_mirror_images(traced.formula)
        self.outputs = traced.outputs
        self.coordinates = traced.coordinates
        self.leaves = x = traced.leaves
        places = {node: place for place, node in enumerate(dict.fromkeys(self.formula))}
        self._distinct = list(places)
        self._places = np.array([places[node] for node in self.formula])
        residual = graph.leaves("r", len(places), ROW)
        gradients = pull_back(list(zip(places, residual, strict=True)), set(x).__contains__)
        self._gradients = [graph.lift(gradients.get(leaf, 0)) for leaf in x]

    def _columns(self, x: Array) -> Array:
        columns = np.empty((len(self._distinct), len(x)))
        inputs = {"x": np.asfortranarray(x, float)}
        for column, values in zip(columns, evaluate(self._distinct, inputs), strict=True):
            column[:] = values
        return columns

    def values(self, x: Array, z: Array) -> Array:
        return np.asarray(self._columns(x)[self._places].T)

    def energies(self, x: Array, z: Array, r: Array) -> Array:
        pulls = np.bincount(self._places, r.mean(axis=0))
        return np.concatenate([pulls @ self._columns(some) for some in _in_parts(x)])

    def forces(self, x: Array, z: Array, r: Array) -> Array:
        pulls = np.bincount(self._places, r.mean(axis=0))[None]
        parts = map(np.asfortranarray, _in_parts(x))
        return np.vstack([tabulate(self._gradients, len(some), x=some, r=pulls) for some in parts])
