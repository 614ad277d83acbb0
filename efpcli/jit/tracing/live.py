"""Parameters that change while kernels run: a learned one, a multiplier, another measure's mean.

Kernels read parameters from tables that NumPy has worked out. Such a table is made by `kept_table`,
and is then worked out again, in its place, whenever a parameter that it rests on is set.
"""

import functools
import math
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.tracing.derivatives import pull_back
from efpcli.jit.tracing.graph import (
    NUMPY,
    ROW,
    Graph,
    Node,
    Untraceable,
    evaluate,
    reached,
    tabulate,
)


class _Table(NamedTuple):
    array: "weakref.ref[Array]"
    names: set[str]
    roots: Sequence[Node]
    inputs: dict[str, Array]


class Live:
    """Some arrays by name, with the tables that rest on them."""

    def __init__(self) -> None:
        self.values: dict[str, Array] = {}
        self.tables: list[_Table] = []
        self.followers: list[Callable[[], None]] = []
        """They bring up to date what no formula can."""

    def set(self, values: Mapping[str, Any]) -> None:
        self.values = self.values | {name: np.array(one, float) for name, one in values.items()}
        alive = []
        for table in self.tables:
            array = table.array()
            if array is None:
                continue
            alive.append(table)
            if not table.names.isdisjoint(values):
                array[...] = tabulate(table.roots, len(array), **table.inputs)
        self.tables = alive
        for follow in self.followers:
            follow()

    def nodes(self, graph: Graph, name: str) -> list[Node]:
        """Return a parameter for each entry of one of the arrays."""
        entries = (LiveEntry(self, name, index) for index in range(self.values[name].size))
        return [graph.node("parameter", (), (repr(entry), entry)) for entry in entries]


class LiveEntry:
    """The value of a node: one number of a `Live`, as that is at present."""

    def __init__(self, live: Live, name: str, index: int) -> None:
        self.live = live
        self.name = name
        self.index = index

    def __float__(self) -> float:
        return float(self.live.values[self.name].flat[self.index])

    def __repr__(self) -> str:
        return f"{self.name}.{self.index}"


def live_entries(roots: Iterable[Node]) -> list[LiveEntry]:
    return [node.label[1] for node in reached(roots) if node.is_live and not node.args]


def kept_table(roots: Sequence[Node], count: int, dtype: Any = float, **inputs: Array) -> Array:
    """Return what `tabulate` does, and keep it up to date for as long as anyone holds it."""
    table = tabulate(roots, count, dtype, **inputs)
    entries = live_entries(root for root in roots if root.is_live)
    if entries:
        names = {entry.name for entry in entries}
        entries[0].live.tables.append(_Table(weakref.ref(table), names, roots, inputs))
    return table


@functools.lru_cache(maxsize=16)
def _swept(roots: tuple[Node, ...]) -> dict[Node, Node]:
    """Return the gradient of Σ seed × root in each live entry, with the seeds as further inputs."""
    graph = roots[0].graph
    graph.limit = math.inf
    if any(node.op == NUMPY and node.is_live for node in reached(roots)):
        raise Untraceable
    seeds = zip(roots, graph.leaves("seed", len(roots), ROW), strict=True)
    return pull_back(list(seeds), lambda node: node.is_live and not node.args, guarded=True)


def add_gradients(
    sums: Mapping[str, Array], roots: Sequence[Node], seeds: Array, **inputs: Array
) -> None:
    """Add the gradients of Σ seeds × roots, over some cases, to the flat arrays of these names."""
    gradients = _swept(tuple(roots))
    values = evaluate(list(gradients.values()), inputs | {"seed": seeds})
    for node, value in zip(gradients, values, strict=True):
        entry = node.label[1]
        sums[entry.name][entry.index] += np.sum(value)
