"""Calls that need no particle. NumPy makes them later, on the rows, so any function will do."""

import functools
import itertools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.tracing.graph import NUMPY, Node, Untraceable, evaluate, reached
from efpcli.jit.tracing.symbols import Traced, elementwise, mapped, traced_among, wrapped

_numbers = itertools.count()
_EXAMPLES = (1.0, 0.0, 0.5, 2.0, 10.0)
"""Entries of a row on which a function may show the shape of its result."""


class _Step:
    """The label of a node: a function of its arguments' values, and a name that tells it apart."""

    def __init__(self, function: Callable[..., Any], name: object) -> None:
        self.function = function
        self.name = name

    def __call__(self, *values: Any) -> Any:
        return self.function(*values)

    def __repr__(self) -> str:
        return repr(self.name)


def entry_by_entry(function: Callable[..., Any], values: Sequence[Traced], dtype: Any) -> Any:
    """Defer a function that works on each entry by itself, and so on all the rows at once."""
    kinds = [value.dtype for value in values]

    def compute(*columns: Any) -> Any:
        typed = (np.asarray(one).astype(kind) for one, kind in zip(columns, kinds, strict=True))
        return np.asarray(function(*typed), float)[()]

    step = _Step(compute, (function if isinstance(function, np.ufunc) else next(_numbers), kinds))
    return elementwise(lambda *nodes: nodes[0].graph.node(NUMPY, nodes, step), *values, dtype=dtype)


def _parts(result: Any) -> list[Array]:
    parts = [np.asarray(one) for one in (result if isinstance(result, tuple) else [result])]
    if any(part.dtype.kind not in "biuf" for part in parts):
        raise TypeError("it gives no real numbers")
    return parts


def row_by_row(function: Callable[..., Any], name: str, values: Any, options: Any) -> Any:
    """Defer any function. It is called for each distinct row, and gives NaN where it fails."""
    arrays = traced_among((values, options))
    graph = next(filter(None, (array.graph for array in arrays)))
    inputs = tuple(graph.lift(entry) for array in arrays for entry in array.nodes.flat)
    ends = np.cumsum([array.size for array in arrays])[:-1]

    def call(row: Array) -> Any:
        pieces = iter(np.split(row, ends))
        given, named = mapped((values, options), lambda array: array.typed(next(pieces)))
        return function(*given, **named)

    example = _example(call, inputs, name)
    parts = _parts(example)
    size = sum(part.size for part in parts)

    def flat(row: Array) -> Array:
        try:
            return np.concatenate([one.ravel() for one in _parts(call(row))]).reshape(size)
        except Exception:
            return np.full(size, math.nan)

    @functools.lru_cache(maxsize=3)  # the training rows, the validation rows and a sample
    def table(content: bytes) -> Array:
        rows, places = np.unique(
            np.frombuffer(content).reshape(-1, len(inputs)), axis=0, return_inverse=True
        )
        return np.array([*map(flat, rows)], float).reshape(-1, size)[places.ravel()]

    def compute(*columns: Any) -> Array:
        rows = np.stack(np.broadcast_arrays(*columns), axis=-1).astype(float)
        return table(rows.tobytes()).reshape(*rows.shape[:-1], size)

    whole = graph.node(NUMPY, inputs, _Step(compute, next(_numbers)))
    entries = (
        graph.node(NUMPY, (whole,), _Step(lambda found, k=k: found[..., k][()], k))
        for k in range(size)
    )
    made = [
        wrapped(np.fromiter(entries, object, part.size).reshape(part.shape), part.dtype)
        for part in parts
    ]
    if isinstance(example, tuple):
        return type(example)(*made) if hasattr(example, "_fields") else tuple(made)
    if isinstance(made[0], Traced):
        made[0].python = isinstance(example, numbers.Real) and not isinstance(example, np.generic)
    return made[0]


def _example(call: Callable[[Array], Any], inputs: Sequence[Node], name: str) -> Any:
    """Return the result for some row. Its shape must not depend on the row."""
    leaves = [node for node in reached(inputs) if node.depends and not node.args]
    width = max((leaf.label + 1 for leaf in leaves), default=0)
    results = []
    rows = [np.linspace(0.3, 0.9, width), *(np.full(width, entry) for entry in _EXAMPLES)]
    for row in rows if leaves else rows[:1]:
        values = evaluate(inputs, {leaf.op: row[None] for leaf in leaves})
        try:
            result = call(np.array([np.ravel(value)[0] for value in values]))
            _parts(result)
            results.append(result)
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
    if not results:
        raise Untraceable(f"{name} cannot be computed for a row ({reason:.200})")
    shapes = {tuple(part.shape for part in _parts(result)) for result in results}
    if len(shapes) > 1 or not all(part.size for part in _parts(results[0])):
        raise Untraceable(f"{name} gives a shape that depends on the row. Use np.where")
    return results[0]
