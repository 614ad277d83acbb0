"""Arrays of symbolic numbers. NumPy code that is given them builds a graph of what it computes.

NumPy itself does the slicing, broadcasting and products, on arrays of objects. Only what compares
numbers, or calls a compiled loop, is spelt out here.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from efpcli.aliases import Array
from efpcli.tracing.graph import Graph, Node, Untraceable
from efpcli.tracing.operations import RULES


def nodes_of(graph: Graph, value: Any) -> Array:
    """Return anything that is like an array of real numbers, as an array of nodes."""
    if isinstance(value, Traced):
        return value.nodes
    if isinstance(value, list | tuple) and value:
        return np.stack([nodes_of(graph, item) for item in value])

    def lift(item: Any) -> Node:
        if isinstance(item, complex):
            raise Untraceable("complex numbers cannot be compiled. Write them with cos and sin")
        return graph.lift(item.nodes.item() if isinstance(item, Traced) else item)

    array = np.asarray(value)
    if array.size > graph.limit:
        raise Untraceable(f"an array of {array.size:,} numbers passes the limit of {graph.limit:,}")
    return np.asarray(np.frompyfunc(lift, 1, 1)(array), object)


def _mapped(value: Any, change: Callable[["Traced"], Any]) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_mapped(item, change) for item in value)
    if isinstance(value, dict):
        return {key: _mapped(item, change) for key, item in value.items()}
    return change(value) if isinstance(value, Traced) else value


def traced_among(values: Any) -> list["Traced"]:
    found: list[Traced] = []
    _mapped(values, found.append)
    return found


class Traced(NDArrayOperatorsMixin):
    """An array of symbols. Without axes, it is a single number."""

    dtype = np.dtype(float)

    def __init__(self, graph: Graph, value: Any) -> None:
        self.graph = graph
        self.nodes: Array = nodes_of(graph, value)

    def _wrapped(self, result: Any) -> Any:
        if isinstance(result, list | tuple):
            return type(result)(map(self._wrapped, result))
        if isinstance(result, np.ndarray) and all(isinstance(one, Node) for one in result.flat):
            view = Traced(self.graph, self)
            view.nodes = result
            return view
        return Traced(self.graph, result) if isinstance(result, Node | np.ndarray) else result

    def elementwise(self, rule: Callable[..., Node], *values: Any) -> Any:
        arrays = (nodes_of(self.graph, value) for value in values)
        return self._wrapped(np.frompyfunc(rule, len(values), 1)(*arrays))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *values: Any, **options: Any) -> Any:
        name, (out, *_) = ufunc.__name__, options.pop("out", [None])
        if name in ("matmul", "vecdot"):
            a, b = (nodes_of(self.graph, value) for value in values)
            result = self._wrapped(a @ b if name == "matmul" else np.sum(a * b, axis=-1))
        elif name not in RULES:
            try:
                return getattr(ufunc, method)(*_mapped(values, Traced.concrete), **options)
            except Untraceable:
                raise Untraceable(f"{name} is not among the functions that are compiled") from None
        elif method == "reduce":
            result = _reduce(name, self, options.get("axis", 0), options.get("keepdims", False))
        else:
            loop = getattr(np.frompyfunc(RULES[name], ufunc.nin, 1), method)
            options.pop("dtype", None)
            result = self._wrapped(loop(*(nodes_of(self.graph, v) for v in values), **options))
        # `a += b` changes an array in place, and makes a new number.
        if out is None or not out.ndim:
            return result
        out[...] = result
        return out

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function.__name__ in _FUNCTIONS:
            return _FUNCTIONS[function.__name__](*arguments, **options)
        if function.__module__ == "numpy.linalg":
            return function(*_mapped(arguments, Traced.concrete), **options)
        options = {key: value for key, value in options.items() if key != "dtype"}
        arguments, options = _mapped((arguments, options), lambda traced: traced.nodes)
        return self._wrapped(function(*arguments, **options))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        symbolic = any(node.depends for node in self.nodes.flat)
        return self.nodes if symbolic and dtype in (None, object) else np.asarray(self.concrete())

    def concrete(self) -> Any:
        """Return its values, if it depends on parameters alone."""
        return np.array([*map(float, self.nodes.flat)]).reshape(self.nodes.shape)[()]

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size", "T"):
            found = getattr(self.nodes, name)
            return self._wrapped(found) if name == "T" else found
        if name in ("reshape", "transpose", "flatten", "copy"):
            return lambda *shape: self._wrapped(getattr(self.nodes, name)(*shape))
        if name in ("astype", "item"):
            return lambda kind=float: np.trunc(self) if np.dtype(kind).kind in "iu" else self.copy()
        if not name.startswith("_") and hasattr(np.ndarray, name) and hasattr(np, name):
            return functools.partial(getattr(np, name), self)
        raise AttributeError(f"an array in a formula has no attribute '{name}'")

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Any:
        return map(self._wrapped, self.nodes)

    def __getitem__(self, index: Any) -> Any:
        return self._wrapped(self.nodes[_mapped(index, _position)])

    def __setitem__(self, index: Any, value: Any) -> None:
        nodes = nodes_of(self.graph, value)[()]
        if isinstance(index, Traced) and index.shape == self.shape:
            self.nodes[...] = _where(index, value, self).nodes
        else:
            self.nodes[_mapped(index, _position)] = nodes

    def __bool__(self) -> bool:
        return bool(self.nodes.item())

    def __float__(self) -> float:
        return float(self.nodes.item())

    def __int__(self) -> int:
        return int(float(self))

    def __index__(self) -> int:
        if float(self) % 1:
            raise TypeError(f"{float(self)} is not a whole number")
        return int(self)


def _position(index: Traced) -> int:
    if index.ndim:
        raise Untraceable("a mask cannot select entries. Use np.where(mask, a, b)")
    return operator.index(index)


def _reduce(name: str, a: Traced, axis: Any = None, keepdims: bool = False) -> Any:
    axes = range(a.ndim) if axis is None else np.atleast_1d(axis).tolist()
    nodes = a.nodes
    for one in axes:
        nodes = np.frompyfunc(RULES[name], 2, 1).reduce(nodes, one, keepdims=True)
    return Traced(a.graph, nodes if keepdims else nodes.squeeze(tuple(axes)))


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return traced_among([condition, yes, no])[0].elementwise(Node.where, condition, yes, no)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, min: Any = None, max: Any = None) -> Any:
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord in (None, "fro") or (ord == 2 and (x.ndim == 1 or isinstance(axis, int))):
        return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))
    if x.ndim > 1 and not isinstance(axis, int):
        raise Untraceable("of the norms of a matrix, only Frobenius's is compiled")
    if ord in (math.inf, -math.inf):
        return (np.max if ord > 0 else np.min)(abs(x), axis=axis, keepdims=keepdims)
    return np.sum(abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)


def _var(a: Any, axis: Any = None, ddof: int = 0, keepdims: bool = False) -> Any:
    squares = np.sum((a - np.mean(a, axis=axis, keepdims=True)) ** 2, axis=axis, keepdims=keepdims)
    return squares / (a.size // squares.size - ddof)


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        default = np.where(condition, choice, default)
    return default


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": _where,
    "clip": _clip,
    "norm": _norm,
    "var": _var,
    "std": lambda *arguments, **options: np.sqrt(_var(*arguments, **options)),
    "select": _select,
    "sinc": lambda x: np.where(x == 0, 1, np.sin(np.pi * x) / (np.pi * x)),
    "round": lambda a, decimals=0: np.rint(a * 10**decimals) / 10**decimals,
    "vdot": lambda a, b: np.sum(np.ravel(a) * np.ravel(b)),
    "shape": lambda a: a.shape,
    **dict.fromkeys(("max", "amax"), functools.partial(_reduce, "maximum")),
    **dict.fromkeys(("min", "amin"), functools.partial(_reduce, "minimum")),
    "all": functools.partial(_reduce, "logical_and"),
    "any": functools.partial(_reduce, "logical_or"),
}
