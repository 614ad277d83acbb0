"""A formula as a graph of operations on single numbers, in which equal nodes are one.

A comparison is the number 0 or 1. Each node knows what it depends on, so that work on the particle
alone, or on the row alone, can be taken out of the loop over both.
"""

import functools
import math
import operator
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import Untraceable as Untraceable
from efpcli.jit.tracing.operations import OPERATIONS, numpy_function

MOST_NODES = 20_000
"""Of the formula as it is written. Its derivatives come on top."""
PARTICLE, ROW = 1, 2
BOTH = PARTICLE | ROW
NUMPY = "numpy"
"""The operation of a node that only NumPy ever computes. Its label is the function that does."""
_MOST_CHOICES = 64
"""Of Python's `if`, in one call. A loop that makes more has no fixed length."""
BRANCHES = (
    "Python's if, while, and, or and sorting can only choose among a few ways. Choose between "
    "values with np.where(condition, a, b), and give loops a fixed length"
)


class Graph:
    """Makes the nodes of one formula, and simplifies them as it does."""

    def __init__(self, compiled: int = PARTICLE) -> None:
        """Begin a graph. Kernels compute what depends on `compiled`, and NumPy the rest."""
        self._nodes: dict[tuple[Any, ...], Node] = {}
        self.limit: float = MOST_NODES
        self.compiled = compiled
        self.choices: dict[Node, bool] | None = None
        """How the present call has answered each `if`, where it may be asked: see `branches.py`."""

    def decide(self, condition: "Node") -> bool:
        """Answer an `if`: as before in this call, or else with yes."""
        if self.choices is None or len(self.choices) > _MOST_CHOICES:
            raise Untraceable(BRANCHES)
        return self.choices.setdefault(condition, True)

    def node(
        self, op: str, args: tuple["Node", ...] = (), label: Any = None, depends: int = 0
    ) -> "Node":
        key = (op, *(arg.order for arg in args), repr(label))
        if key not in self._nodes:
            if len(self._nodes) >= self.limit:
                raise Untraceable(f"the formula passes the limit of {MOST_NODES:,} operations")
            for arg in args:
                depends |= arg.depends
            self._nodes[key] = Node(self, len(self._nodes), op, args, label, depends)
        return self._nodes[key]

    def leaves(self, op: str, count: int, depends: int) -> list["Node"]:
        """Return inputs, which `evaluate` looks up under the name `op`."""
        return [self.node(op, (), index, depends) for index in range(count)]

    def parameter(self, name: str, value: float) -> "Node":
        """Return a number that reaches a kernel when it runs, and so is no part of its code."""
        return self.node("parameter", (), (name, float(value)))

    def lift(self, value: Any) -> "Node":
        return value if isinstance(value, Node) else self.node("constant", (), float(value))

    def apply(self, op: str, *values: Any) -> "Node":
        args = tuple(map(self.lift, values))
        known = [arg.label if arg.op == "constant" else None for arg in args]
        if None not in known:
            with np.errstate(all="ignore"):
                return self.lift(numpy_function(op)(*map(np.float64, known)))
        # On the row alone a rounding would show: 49 × (1/49) is below 1.
        exact = op in ("multiply", "divide") and not {0, 1} & set(known)
        exact &= not any(arg.depends & self.compiled for arg in args)
        simpler = None if exact else _simplify(op, args, known)
        return self.node(op, args) if simpler is None else self.lift(simpler)


def _simplify(op: str, args: tuple["Node", ...], known: list[Any]) -> Any:
    if op in ("add", "multiply") and known[0] is not None:
        args = args[::-1]
        known = known[::-1]
    first = args[0]
    second = known[-1]
    if (op in ("add", "subtract") and second == 0) or (
        op in ("multiply", "divide") and second == 1
    ):
        return first
    if op == "multiply" and second == 0:
        return 0.0
    if op == "multiply" and second is not None and first.op == "negative":
        return first.args[0] * -second
    if op == "multiply" and second is not None and first.op == "multiply":
        for factor, rest in (first.args, first.args[::-1]):
            if factor.op == "constant" and 1e-20 < abs(factor.label * second) < 1e20:
                return rest * (factor.label * second)
    if op == "divide" and second and 1e-30 < abs(second) < 1e30:
        return first * (1 / second)
    if op == "divide" and first.depends == BOTH and args[1].depends != BOTH and second is None:
        return first * (1 / args[1])
    if op == "where" and (known[0] is not None or args[1] is args[2]):
        return args[2 if known[0] == 0 else 1]
    if op == "power" and second is not None and 2 * second % 1 == 0 and abs(second) <= 32:
        return _small_power(first, second)
    return None


def _small_power(base: "Node", exponent: float) -> Any:
    if exponent <= 0:
        return 1 / _small_power(base, -exponent) if exponent else 1.0
    if exponent % 1:
        return _small_power(base, exponent - 0.5) * base.call("sqrt")
    half = _small_power(base, exponent // 2)
    return half * half * (base if exponent % 2 else 1.0)


def _operator(op: str, reflected: bool = False) -> Callable[..., "Node"]:
    def method(self: "Node", other: Any) -> Any:
        if not isinstance(other, Node | int | float | np.number | np.bool_):
            return NotImplemented
        return self.graph.apply(op, *((other, self) if reflected else (self, other)))

    return method


class Node:
    """One operation, or an input, or a number."""

    def __init__(
        self, graph: Graph, order: int, op: str, args: tuple["Node", ...], label: Any, depends: int
    ) -> None:
        self.graph = graph
        self.order = order
        self.op = op
        self.args = args
        self.label = label
        self.depends = depends
        self.finite: bool = (
            math.isfinite(label)
            if op == "constant"
            else op != NUMPY
            and (not args or OPERATIONS[op].finite)
            and all(arg.finite for arg in args)
        )
        """Whether it is finite wherever the inputs are, overflow of products aside."""
        self.is_live: bool = (
            not isinstance(label[1], float)
            if op == "parameter"
            else any(arg.is_live for arg in args)
        )
        """Whether it rests on a parameter that changes during a run: see `live.py`."""

    __add__ = _operator("add")
    __radd__ = _operator("add", True)
    __sub__ = _operator("subtract")
    __rsub__ = _operator("subtract", True)
    __mul__ = _operator("multiply")
    __rmul__ = _operator("multiply", True)
    __truediv__ = _operator("divide")
    __rtruediv__ = _operator("divide", True)
    __pow__ = _operator("power")
    __rpow__ = _operator("power", True)
    __lt__ = _operator("less")
    __gt__ = _operator("less", True)
    __le__ = _operator("less_equal")
    __ge__ = _operator("less_equal", True)

    def __neg__(self) -> "Node":
        return self.call("negative")

    def __abs__(self) -> "Node":
        return self.call("absolute")

    def __bool__(self) -> bool:
        return self.graph.decide(self) if self.depends or self.is_live else bool(float(self))

    def __int__(self) -> int:
        return int(float(self))

    def __float__(self) -> float:
        """Return the value of a node that needs no particle and no row.

        A parameter that is used in this way becomes a part of the code.
        """
        if self.depends or self.is_live:
            raise Untraceable(
                "this needs a plain number, as a solver or another library does. An array that "
                "is to be written into must be made in the function, as by np.array(constants)"
            )
        return float(evaluate([self], {})[0])

    def call(self, op: str, *more: Any) -> "Node":
        return self.graph.apply(op, self, *more)

    def where(self, yes: Any, no: Any) -> "Node":
        return self.call("where", yes, no)

    def equals(self, other: Any) -> "Node":
        return self.call("equal", other)


def reached(roots: Iterable[Node], stop: Callable[[Node], bool] = lambda node: False) -> list[Node]:
    """Return the roots and all that they need, arguments first.

    What `stop` holds for is not entered.
    """
    seen = set()
    waiting = list(roots)
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            waiting += () if stop(node) else node.args
    return sorted(seen, key=operator.attrgetter("order"))


def numbers_of(roots: Iterable[Node]) -> list[Node]:
    """Return what the roots need that depends on parameters alone. A kernel is handed these."""
    edge = reached(roots, lambda node: not node.depends)
    return [node for node in edge if not node.depends and node.op != "constant"]


def rebuilt(roots: Sequence[Node], graph: Graph, leaves: Mapping[str, Sequence[Any]]) -> list[Node]:
    """Return the roots in a graph, with other nodes for the inputs of these names."""
    new: dict[Node, Node] = {}
    for node in reached(roots):
        if node.op in leaves:
            new[node] = leaves[node.op][node.label]
        else:
            args = tuple(new[arg] for arg in node.args)
            new[node] = graph.node(node.op, args, node.label, 0 if args else node.depends)
    return [new[root] for root in roots]


def cost_of(roots: Iterable[Node], counted: Callable[[Node], bool]) -> int:
    """Return the cost, in additions, of the operations that count."""
    nodes = reached(roots, lambda node: not counted(node))
    return sum(OPERATIONS[node.op].cost for node in nodes if node.args and counted(node))


@functools.lru_cache(maxsize=16)
def _schedule(roots: tuple[Node, ...]) -> list[tuple[Node, set[Node]]]:
    """Return the nodes in order, each with the arguments that no later one needs."""
    nodes = reached(roots)
    kept = set(roots)
    last_user = {arg: node for node in nodes for arg in node.args}
    return [(node, {arg for arg in node.args if last_user[arg] is node} - kept) for node in nodes]


def evaluate(roots: Sequence[Node], inputs: dict[str, Array]) -> list[Any]:
    """Evaluate some nodes in NumPy, for many cases at once.

    Each input has a column for each of its leaves.
    """
    values: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node, spent in _schedule(tuple(roots)):
            if node.args:
                function = node.label if node.op == NUMPY else numpy_function(node.op)
                values[node] = function(*map(values.__getitem__, node.args))
                for arg in spent:
                    del values[arg]
            elif node.depends:
                values[node] = inputs[node.op][:, node.label]
            else:
                number = node.label if node.op == "constant" else node.label[1]
                values[node] = np.float64(float(number))
    return [values[root] for root in roots]


def tabulate(roots: Sequence[Node], count: int, dtype: Any = float, **inputs: Array) -> Array:
    """Return the values of `evaluate`, as a column for each root."""
    table = np.empty((count, len(roots)), dtype)
    for column, values in enumerate(evaluate(roots, inputs)):
        table[:, column] = values
    return table


def describe(roots: Sequence[Node], given: Collection[Node] = ()) -> list[Any]:
    """Return the structure alone: equal for formulas that differ only in the values of
    parameters.
    """
    places: dict[Node, int] = {}
    lines: list[Any] = []
    for node in reached(roots, given.__contains__):
        places[node] = len(places)
        label = node.label[0] if node.op == "parameter" else node.label
        label = None if node.op == NUMPY else label
        lines.append(None if node in given else (node.op, label, [places[a] for a in node.args]))
    return [*lines, [places[root] for root in roots]]
