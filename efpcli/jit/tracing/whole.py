"""A formula that keeps its matrix functions whole, so that NumPy evaluates it at any size.

The graph is cut at each call. The call's arguments are nodes, and its results are new leaves.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.tracing.derivatives import pull_back
from efpcli.jit.tracing.graph import PARTICLE, ROW, Graph, Node, tabulate
from efpcli.jit.tracing.lapack import MATRIX_FUNCTIONS, MatrixFunction, has_lost_its_digits
from efpcli.jit.tracing.symbols import nodes_of, symbols

_SEED = "seed"


class Call(NamedTuple):
    """One call of a matrix function."""

    rule: MatrixFunction
    arguments: list[Array]
    results: str
    """The name of its leaves."""


class WholeGraph(Graph):
    """A graph that records calls of matrix functions, where another would unroll them."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: dict[tuple[Any, ...], Call] = {}

    def call(self, name: str, shape: tuple[int, ...], *matrices: Any) -> Any:
        """Return the symbols of a call's result, which has this shape."""
        arguments = [nodes_of(self, matrix) for matrix in matrices]
        key = name, shape, *(node.order for one in arguments for node in one.flat)
        fresh = Call(MATRIX_FUNCTIONS[name], arguments, f"{name} {len(self.calls)}")
        leaves = self.leaves(self.calls.setdefault(key, fresh).results, math.prod(shape), PARTICLE)
        for leaf in leaves:
            leaf.finite = False
        return symbols(leaves).reshape(shape)

    def inverted(self, matrix: Any) -> Any:
        """Return the matrix that this is the recorded inverse of, if there is one."""
        entries = list(nodes_of(self, matrix).flat)
        for (name, shape, *_), call in self.calls.items():
            is_alike = name == "inv" and shape == matrix.shape
            if is_alike and entries == self.leaves(call.results, len(entries), PARTICLE):
                return symbols(call.arguments[0])
        return None


def whole_graph_of(*arrays: Any) -> WholeGraph | None:
    """Return the graph of some arrays, if it keeps matrices whole and a particle reaches them."""
    graphs = (array.graph for array in map(symbols, arrays) if array.is_compiled)
    return next((graph for graph in graphs if isinstance(graph, WholeGraph)), None)


def _kind_of(node: Node) -> str:
    """Return nothing for a constant, and the name of its array for a leaf."""
    if not node.depends:
        return ""
    return "formula" if node.args else node.op


class Columns:
    """Evaluates nodes as `tabulate` does, but copies leaves and constants all at once."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        kinds = [*map(_kind_of, nodes)]
        self._groups = {}
        for kind in dict.fromkeys(kinds):
            places = np.flatnonzero(np.array(kinds) == kind)
            group = [nodes[place] for place in places.tolist()]
            source: Any = group
            if kind != "formula":
                source = np.array([leaf.label for leaf in group]) if kind else tabulate(group, 1)
            self._groups[kind] = places, source
        self.width = len(nodes)

    def __call__(self, count: int, inputs: dict[str, Array]) -> Array:
        table = np.empty((count, self.width))
        for kind, (places, source) in self._groups.items():
            if kind == "formula":
                table[:, places] = tabulate(source, count, **inputs)
            else:
                table[:, places] = inputs[kind][:, source] if kind else source
        return table


class _Stage:
    """Some nodes, with the way back from their adjoints to those of the leaves."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.values = Columns(nodes)
        seeds = nodes[0].graph.leaves(_SEED, len(nodes), ROW)
        adjoints = pull_back(
            list(zip(nodes, seeds, strict=True)),
            lambda node: node.depends == PARTICLE and not node.args,
        )
        self._back = {}
        for name in {leaf.op for leaf in adjoints}:
            leaves = [leaf for leaf in adjoints if leaf.op == name]
            places = np.array([leaf.label for leaf in leaves])
            self._back[name] = places, Columns([adjoints[leaf] for leaf in leaves])

    def pass_back(self, seed: Array, inputs: dict[str, Array], adjoints: dict[str, Array]) -> None:
        for name, (places, columns) in self._back.items():
            adjoints[name][:, places] += columns(len(seed), inputs | {_SEED: seed})


class WholeFormula:
    """The value and the gradient of a formula in f, for many cases at once."""

    def __init__(self, root: Node, calls: Sequence[Call]) -> None:
        self.roots = [
            root,
            *(node for call in calls for one in call.arguments for node in one.flat),
        ]
        self._root = _Stage([root])
        self._calls = [(call, [_Stage(list(one.flat)) for one in call.arguments]) for call in calls]

    def _forward(self, f: Array, y: Array) -> tuple[dict[str, Array], list[list[Array]]]:
        """Return the values of all the leaves, and each call's result and arguments."""
        count = len(f)
        inputs = {"f": f, "y": y}
        records = []
        for call, stages in self._calls:
            arguments = [
                stage.values(count, inputs).reshape(count, *nodes.shape)
                for stage, nodes in zip(stages, call.arguments, strict=True)
            ]
            result = call.rule.function(*arguments)
            inputs[call.results] = result.reshape(count, -1)
            records.append([result, *arguments])
        return inputs, records

    @np.errstate(all="ignore")
    def values(self, f: Array, y: Array) -> Array:
        return self._root.values(len(f), self._forward(f, y)[0])

    @np.errstate(all="ignore")
    def is_singular(self, f: Array, y: Array) -> Array:
        """Tell of each case whether a matrix that it inverts is singular but for rounding."""
        found = np.zeros(len(f), bool)
        for (call, _), (result, matrix, *_) in zip(
            self._calls, self._forward(f, y)[1], strict=True
        ):
            # A call that gave NaN either makes the value NaN, or lies in a branch not taken.
            if call.rule.inverts and np.isfinite(result).all():
                found |= has_lost_its_digits(matrix)
        return found

    @np.errstate(all="ignore")
    def gradients(self, f: Array, y: Array) -> Array:
        inputs, records = self._forward(f, y)
        adjoints = {name: np.zeros(values.shape) for name, values in inputs.items()}
        self._root.pass_back(np.ones((len(f), 1)), inputs, adjoints)
        for (call, stages), record in zip(self._calls[::-1], records[::-1], strict=True):
            adjoint = adjoints[call.results]
            is_used = adjoint.any(axis=1, keepdims=True)  # a branch that is not taken may be NaN
            passed = call.rule.pullback(adjoint.reshape(record[0].shape), *record)
            for stage, seed in zip(stages, passed, strict=True):
                stage.pass_back(np.where(is_used, seed.reshape(len(f), -1), 0), inputs, adjoints)
        return adjoints["f"]
