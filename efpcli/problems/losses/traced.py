"""A loss from its formula in NumPy. Both derivatives are found by tracing it."""

import functools
import math
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.compiler.elementary import emit
from efpcli.compiler.lanes import Function
from efpcli.problems.losses.base import Loss, diagonal
from efpcli.problems.models.traced_kernels import TracedKernel, loaders
from efpcli.spec.schema import ProblemSpec
from efpcli.tracing.derivatives import gradient
from efpcli.tracing.graph import ROW, Graph, Node, describe, numbers_of, tabulate
from efpcli.tracing.symbols import Traced, nodes_of


def _write_derivative(
    leaves: dict[str, list[Node]], slopes: list[Node], symbol: str, precision: str
) -> Function:
    code = Function(symbol, 6, precision, lanes=1)
    f, y, r, rows, outputs, numbers = code.arguments
    with code.loop(0, code.builder.mul(rows, outputs), len(slopes)) as start:
        given = loaders(leaves["f"], code.load, code.packs(f, start))
        given |= loaders(leaves["y"], code.load, code.packs(y, start))
        value = emit(slopes, given | loaders(numbers_of(slopes), code.splat, numbers), code.zero)
        for place, slope in enumerate(slopes):
            code.store(value(slope), r, start, place)
    return code


class TracedLoss(Loss):
    """A loss that is compiled from its formula.

    `formula` takes `width` outputs and targets. A row's loss is the sum over such groups.
    """

    width = 1

    def __init__(self, settings: ProblemSpec) -> None:
        self.settings = settings
        graph = Graph()
        self._leaves = {name: graph.leaves(name, self.width, ROW) for name in "fy"}
        f, y = (Traced(graph, leaves) for leaves in self._leaves.values())
        self._value: Node = nodes_of(graph, self.formula(graph, f, y)).item()
        graph.limit = math.inf
        self._slopes = gradient(self._value, self._leaves["f"])
        numbers = numbers_of(self._slopes)
        write = functools.partial(_write_derivative, self._leaves, self._slopes)
        self.derivative = TracedKernel("loss", write, describe(self._slopes, set(numbers)))
        self.numbers = tabulate(numbers, 1)

    def formula(self, graph: Graph, f: Any, y: Any) -> Any:
        raise NotImplementedError

    def _at(self, roots: list[Node], f: Array, y: Array) -> Array:
        f, y = f.reshape(-1, self.width), y.reshape(-1, self.width)
        return tabulate(roots, len(f), f=f, y=y)

    def value(self, f: Array, y: Array) -> Array:
        return np.asarray(self._at([self._value], f, y).reshape(len(f), -1).sum(axis=1))

    @functools.cached_property
    def _second_derivatives(self) -> list[Node]:
        return [entry for slope in self._slopes for entry in gradient(slope, self._leaves["f"])]

    def curvature(self, f: Array, y: Array) -> Array:
        entries = self._at(self._second_derivatives, f, y)
        if self.width == 1:
            return diagonal(entries.reshape(f.shape))
        return entries.reshape(len(f), self.width, self.width)


class NoLoss(TracedLoss):
    """The loss 0, for where F has no finite sum."""

    def formula(self, graph: Graph, f: Any, y: Any) -> Any:
        return 0.0
