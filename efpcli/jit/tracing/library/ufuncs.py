"""NumPy's elementwise functions on symbols, with its rules for booleans and whole numbers."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from efpcli.jit.tracing import pairs
from efpcli.jit.tracing.deferred import entry_by_entry
from efpcli.jit.tracing.graph import Node, Untraceable
from efpcli.jit.tracing.operations import OPERATIONS, RULES
from efpcli.jit.tracing.symbols import (
    Traced,
    cast,
    elementwise,
    mapped,
    symbols,
    traced_among,
    wrapped,
)

_OF_BOOLEANS = {"add": "logical_or"}
_ONLY_BOOLEANS = ("bitwise_and", "bitwise_or", "bitwise_xor", "invert")
_ARITHMETIC = ("add", "subtract", "multiply", "negative", "power", "square")
"""These can leave the range of a small or unsigned integer."""
_COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")


def _whole_quotient(a: Node, b: Node) -> Node:
    """Return a // b for whole numbers. The half keeps a rounded quotient on the right side."""
    return b.equals(0).where(0, ((a + (b < 0).where(-0.5, 0.5)) / b).call("floor"))


_OF_INTEGERS: dict[str, Callable[..., Node]] = {
    "floor_divide": _whole_quotient,
    "remainder": lambda a, b: b.equals(0).where(0, a - b * _whole_quotient(a, b)),
}


def _rule(name: str, dtype: np.dtype[Any]) -> Callable[..., Node] | None:
    """Return how a function is spelt, for a result of this type."""
    if dtype.kind == "c":
        return pairs.rule_of(name)
    if dtype.kind == "b":
        return RULES.get(_OF_BOOLEANS.get(name, name))
    if dtype.kind == "f":
        return RULES.get(name) if dtype.itemsize > 2 else None
    wraps = name in _ARITHMETIC and (dtype.kind == "u" or dtype.itemsize < 4)
    if wraps or name in (*_ONLY_BOOLEANS, "reciprocal", "fmod") or dtype.kind not in "iu":
        return None
    return _OF_INTEGERS.get(name) or RULES.get(name)


def apply(ufunc: np.ufunc, *values: Any, dtype: Any = None) -> Any:
    """Return `ufunc(*values)`."""
    name = ufunc.__name__
    arrays = [*map(symbols, values)]
    python = all(array.python for array in arrays) and name in (
        *_ARITHMETIC,
        *_COMPARISONS,
        "divide",
    )
    if dtype is not None:
        arrays = [symbols(cast(array, dtype)) for array in arrays]
    elif python:
        arrays = [Traced(a.nodes, int, True) if a.dtype == bool else a for a in arrays]
    example = ufunc(*(array.example() for array in arrays))
    if ufunc.nout > 1 or ufunc.signature:
        raise Untraceable(f"{name} is not among the functions that are compiled")
    types = [example.dtype, *(array.dtype for array in arrays)]
    spelt_for = next((one for one in types if one.kind == "c"), example.dtype)
    compiled = spelt_for.kind == "c" or any(array.is_compiled for array in arrays)
    rule = _rule(name, spelt_for)
    if rule and (compiled or (name in OPERATIONS and not OPERATIONS[name].rule)):
        result = elementwise(rule, *arrays, dtype=example.dtype)
    elif compiled:
        kinds = f" of the type {spelt_for}" if name in RULES else ""
        raise Untraceable(f"{name}{kinds} is not among the functions that are compiled")
    else:
        result = entry_by_entry(ufunc, arrays, example.dtype)
    if isinstance(result, Traced):
        result.python = python
    return result


def _widened(ufunc: np.ufunc, a: Any, dtype: Any) -> Any:
    """Return an array in the type that a reduction of it has: a sum of booleans counts them."""
    a = symbols(a)
    return symbols(cast(a, ufunc.reduce(np.ones(1, a.dtype), dtype=dtype).dtype))


def reduce(
    ufunc: np.ufunc, a: Any, axis: Any = 0, dtype: Any = None, out: None = None,
    keepdims: bool = False, initial: Any = None, where: Any = True,
) -> Any:  # fmt: skip
    """Return `ufunc.reduce(a)`."""
    a = _widened(ufunc, a, dtype)
    start = ufunc.identity if initial is None else initial
    if where is not True:
        a = symbols(cast(np.where(symbols(where), a, start), a.dtype))
    shape = np.empty(a.shape).sum(axis, keepdims=keepdims).shape
    axes = range(a.ndim) if axis is None else np.atleast_1d(axis).tolist()[: a.ndim]
    lines = np.moveaxis(a.nodes, list(axes), range(len(axes))).reshape(-1, math.prod(shape))
    rule = _rule(ufunc.__name__, a.dtype)
    if not rule:
        raise Untraceable(f"{ufunc.__name__} is not among the functions that are compiled")
    graph = a.graph or symbols(where).graph or symbols(initial or 0).graph
    if initial is not None or not len(lines):
        lines = np.vstack([np.full(lines.shape[1], symbols(start).nodes.item(), object), lines])
    if not graph:
        numbers = lines.astype(complex if a.dtype.kind == "c" else float)
        return wrapped(symbols(ufunc.reduce(numbers)).nodes.reshape(shape), a.dtype)
    step = np.frompyfunc(lambda *two: rule(*(pairs.lifted(graph, one) for one in two)), 2, 1)
    return wrapped(step.reduce(lines).reshape(shape), a.dtype)


def accumulate(ufunc: np.ufunc, a: Any, axis: int = 0, dtype: Any = None) -> Any:
    steps = itertools.accumulate(np.moveaxis(_widened(ufunc, a, dtype), axis, 0), ufunc)
    return np.moveaxis(symbols(list(steps)), 0, axis)


def outer(ufunc: np.ufunc, a: Any, b: Any) -> Any:
    a = symbols(a)
    b = symbols(b)
    return ufunc(np.reshape(a, a.shape + (1,) * b.ndim), b)


def at(ufunc: np.ufunc, a: Traced, index: Any, *values: Any) -> None:
    """Do `ufunc.at(a, index, *values)`. An index that varies needs an array with one axis."""
    if any(one.depends for one in traced_among(index)):
        if a.ndim > 1 or isinstance(index, tuple):
            raise Untraceable("an index that varies is only compiled for an array with one axis")
        places = symbols(index)
    else:
        places = np.arange(a.size).reshape(a.shape)[mapped(index, Traced.concrete)]
    spread = (np.ravel(np.broadcast_to(symbols(one), places.shape)) for one in values)
    for place, *more in zip(np.ravel(places), *spread, strict=True):
        entry = place if a.ndim == 1 else np.unravel_index(place, a.shape)
        a[entry] = ufunc(a[entry], *more)


METHODS: dict[str, Callable[..., Any]] = {
    one.__name__: one for one in (reduce, accumulate, outer, at)
}
