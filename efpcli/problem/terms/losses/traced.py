"""A loss from its formula in NumPy. Both derivatives are found by tracing it."""

import functools
import math
import operator
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.elementary import emit
from efpcli.jit.compiler.lanes import Function
from efpcli.jit.tracing.derivatives import gradient
from efpcli.jit.tracing.graph import (
    NUMPY,
    PARTICLE,
    ROW,
    Graph,
    Node,
    describe,
    reached,
    tabulate,
)
from efpcli.jit.tracing.live import kept_table
from efpcli.jit.tracing.symbols import nodes_of, symbols
from efpcli.problem.terms.losses.base import Loss, diagonal
from efpcli.problem.terms.models.traced_kernels import TracedKernel, loaders
from efpcli.spec.schema import ProblemSpec


def _write_derivative(
    f_leaves: list[Node], columns: list[Node], numbers: list[Node], gradients: list[Node],
    symbol: str, precision: str,
) -> Function:  # fmt: skip
    code = Function(symbol, 6, precision, lanes=1)
    width = len(gradients)
    f, y, r, rows, outputs, values = code.arguments
    with code.loop(0, code.builder.sdiv(code.builder.mul(rows, outputs), code.index(width))) as k:
        given = loaders(f_leaves, code.load, code.packs(f, (k, width)))
        given |= loaders(columns, code.load, code.packs(y, (k, len(columns))))
        value = emit(gradients, given | loaders(numbers, code.splat, values), code.zero)
        for place, partial in enumerate(gradients):
            code.store(value(partial), r, (k, width), place)
    return code


class TracedLoss(Loss):
    """A loss that is compiled from its formula.

    `formula` takes `width` outputs and targets. A row's loss is the sum over such groups.
    """

    width = 1

    def __init__(self, settings: ProblemSpec) -> None:
        self.settings = settings
        graph = Graph()
        self._leaves = {
            "f": graph.leaves("f", self.width, PARTICLE),
            "y": graph.leaves("y", self.width, ROW),
        }
        f, y = map(symbols, self._leaves.values())
        self.root: Node = nodes_of(graph, self.formula(graph, f, y)).item()
        graph.limit = math.inf
        self._gradients = gradient(self.root, self._leaves["f"])
        edge = reached(self._gradients, lambda node: not node.depends or node.op == NUMPY)
        self._deferred = [node for node in edge if node.op == NUMPY and node.depends]
        numbers = [node for node in edge if not node.depends and node.op != "constant"]
        columns = [*self._leaves["y"], *self._deferred]
        write = functools.partial(
            _write_derivative, self._leaves["f"], columns, numbers, self._gradients
        )
        structure = describe([*self._gradients, *columns, *numbers], {*numbers, *self._deferred})
        self.derivative = TracedKernel("loss", write, [structure, len(columns), len(numbers)])
        self.numbers = kept_table(numbers, 1)

    def table(self, y: Array) -> Array:
        if not self._deferred:
            return super().table(y)
        targets = y.reshape(-1, self.width)
        columns = [*self._leaves["y"], *self._deferred]
        return kept_table(columns, len(targets), y=targets).reshape(len(y), -1)

    def formula(self, graph: Graph, f: Any, y: Any) -> Any:
        raise NotImplementedError

    def _at(self, roots: list[Node], f: Array, y: Array) -> Array:
        f = f.reshape(-1, self.width)
        y = y.reshape(-1, self.width)
        return tabulate(roots, len(f), f=f, y=y)

    def value(self, f: Array, y: Array) -> Array:
        return np.asarray(self._at([self.root], f, y).reshape(len(f), -1).sum(axis=1))

    @functools.cached_property
    def _hessian_times(self) -> list[Node]:
        """The Hessian times a direction, whose entries are the leaves `v`."""
        direction = self.root.graph.leaves("v", self.width, ROW)
        along = functools.reduce(operator.add, map(operator.mul, self._gradients, direction))
        return gradient(along, self._leaves["f"])

    def curvature(self, f: Array, y: Array) -> Array:
        width = self.width
        each = {"f": f.reshape(-1, width), "y": y.reshape(-1, width)}
        repeated = {name: np.repeat(array, width, axis=0) for name, array in each.items()}
        units = np.tile(np.eye(width), (len(each["f"]), 1))
        entries = tabulate(self._hessian_times, len(units), v=units, **repeated)
        return (
            diagonal(entries.reshape(f.shape))
            if width == 1
            else entries.reshape(len(f), width, width)
        )
