"""Arrays of symbolic numbers. NumPy code that is given them builds a graph of what it computes.

An array holds nodes and plain numbers, and has NumPy's type: boolean, integer, real or complex.
NumPy itself does the slicing and broadcasting. Every function goes through `calls.py`, which knows
it or refuses it.
"""

import copy
import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from efpcli.aliases import Array
from efpcli.jit.tracing.graph import MOST_NODES, Graph, Node, Untraceable
from efpcli.jit.tracing.pairs import ComplexPair, halves, lifted

_MOST_PLACES = 32
"""Of a Python list that the row indexes, or of a loop whose length it gives."""


def mapped(value: Any, change: Callable[["Traced"], Any]) -> Any:
    """Change the symbols in some nested arguments."""
    if isinstance(value, list | tuple):
        items = [mapped(item, change) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    if isinstance(value, dict):
        return {key: mapped(item, change) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype == object and traced_among(value.tolist()):
        return change(symbols(value))
    return change(value) if isinstance(value, Traced) else value


def traced_among(values: Any) -> list["Traced"]:
    found: list[Traced] = []
    mapped(values, found.append)
    return found


def symbols(value: Any) -> Any:
    """Return anything that is like an array of numbers, as an array of symbols."""
    if isinstance(value, Traced):
        return value
    if isinstance(value, Node | ComplexPair):
        return Traced(np.array(value, object), float if isinstance(value, Node) else complex)
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
        return symbols(value) if isinstance(value, list | Traced) else symbols(float(value))
    if isinstance(value, list | tuple) and not all(isinstance(one, int | float) for one in value):
        items = [*map(symbols, value)]
        return Traced(np.stack([i.nodes for i in items]), np.result_type(*(i.dtype for i in items)))
    array = np.asarray(value)
    if array.dtype.kind == "c":
        both = (half.astype(object) for half in (array.real, array.imag))
        return Traced(np.asarray(np.frompyfunc(ComplexPair, 2, 1)(*both), object), array.dtype)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{value!r:.40} is not a number")
    if array.size > 10 * MOST_NODES:
        raise Untraceable(f"an array of {array.size:,} numbers passes the limit of {MOST_NODES:,}")
    return Traced(
        array.astype(float).astype(object), array.dtype, type(value) in (bool, int, float)
    )


def nodes_of(graph: Graph, value: Any) -> Array:
    """Return anything that is like an array of real numbers, as an array of nodes."""
    return np.asarray(np.frompyfunc(graph.lift, 1, 1)(symbols(value).nodes), object)


def wrapped(entries: Any, dtype: Any = float, python: bool = False) -> Any:
    """Return entries as symbols. A single constant is a plain number, which goes anywhere."""
    if isinstance(entries, np.ndarray) and entries.ndim:
        return Traced(entries.astype(object, copy=False), dtype)
    entry = entries.item() if isinstance(entries, np.ndarray) else entries
    if any(isinstance(part, Node) and part.op != "constant" for part in halves(entry)):
        return Traced(np.array(entry, object), dtype, python)
    return np.dtype(dtype).type(complex(entry) if np.dtype(dtype).kind == "c" else float(entry))


def elementwise(rule: Callable[..., Any], *values: Any, dtype: Any = float) -> Any:
    """Apply a rule on nodes to each entry of some arrays."""
    arrays = [*map(symbols, values)]
    graph = next(filter(None, (array.graph for array in arrays)), None) or Graph()

    def one(*entries: Any) -> Any:
        made = lifted(graph, rule(*(lifted(graph, entry) for entry in entries)))
        return (
            ComplexPair(*map(plain, halves(made))) if isinstance(made, ComplexPair) else plain(made)
        )

    def plain(node: Node) -> Any:
        return node.label if node.op == "constant" else node

    return wrapped(np.frompyfunc(one, len(arrays), 1)(*(a.nodes for a in arrays)), dtype)


def cast(value: Any, dtype: Any) -> Any:
    """Return the value in another type, by NumPy's rules. Reals keep their precision."""
    array = symbols(value)
    dtype = np.dtype(dtype)
    if array.graph is None:
        made = symbols(np.asarray(array.concrete()).astype(dtype))
        return wrapped(made.nodes, dtype)
    if array.dtype.kind == "c" and dtype.kind != "c":
        raise Untraceable("it is not compiled for complex numbers")
    if dtype.kind == "b" and array.dtype.kind != "b":
        return array != 0
    if dtype.kind in "iu" and array.dtype.kind == "f":
        array = np.trunc(array)
    if dtype.kind not in "biufc" or dtype == np.float16:
        raise Untraceable(f"the type {dtype} cannot be compiled")
    return wrapped(array.nodes.copy(), dtype)


class Traced(NDArrayOperatorsMixin):
    """An array of symbols. Without axes, it is a single number."""

    dispatch: ClassVar[Callable[..., Any]]
    look_up: ClassVar[Callable[..., Any]]
    """What NumPy's functions and methods do to it. `calls.py`, which is written with it, sets
    both."""

    def __init__(self, nodes: Array, dtype: Any = float, python: bool = False) -> None:
        """`python` marks a number of Python's own, whose True + True is 2."""
        self.nodes = nodes
        self.dtype = np.dtype(dtype)
        self.python = python

    def _varying_nodes(self) -> Iterator[Node]:
        entries: Iterable[Any] = self.nodes.flat
        if self.dtype.kind == "c":
            entries = (part for entry in entries for part in halves(entry))
        return (one for one in entries if isinstance(one, Node) and one.op != "constant")

    @property
    def graph(self) -> Graph | None:
        """Its graph. An array of constants has none, and so may outlive a trace."""
        return next((node.graph for node in self._varying_nodes()), None)

    @property
    def depends(self) -> int:
        return functools.reduce(operator.or_, (node.depends for node in self._varying_nodes()), 0)

    @property
    def is_live(self) -> bool:
        return any(node.is_live for node in self._varying_nodes())

    @property
    def is_compiled(self) -> bool:
        """Whether a kernel must compute it, as it depends on the particle."""
        graph = self.graph
        return graph is not None and bool(self.depends & graph.compiled)

    def copy_of(self) -> "Traced":
        """Return a copy of the same kind, so that a row keeps the names of its columns."""
        made = copy.copy(self)
        made.nodes = self.nodes.copy()
        return made

    def concrete(self) -> Any:
        """Return its values, if it depends on parameters alone."""
        number = complex if self.dtype.kind == "c" else float
        return self.typed(np.array([*map(number, self.nodes.flat)]))

    def typed(self, values: Array) -> Any:
        """Return flat numbers with its shape and type."""
        array = values.reshape(self.nodes.shape).astype(self.dtype)
        return array.item() if self.python else array[()]

    def example(self) -> Any:
        """Return numbers of its shape and type, on which NumPy tells those of a result."""
        return self.concrete() if self.graph is None else self.typed(np.ones(self.nodes.size))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *values: Any, **options: Any) -> Any:
        return Traced.dispatch(
            ufunc if method == "__call__" else getattr(ufunc, method), values, options
        )

    def __array_function__(self, function: Any, types: Any, values: Any, options: Any) -> Any:
        return Traced.dispatch(function, values, options)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """Return its values. The method `dot` of a plain array gets an array of single symbols."""
        if not self.depends or dtype not in (None, object):
            return np.asarray(self.concrete(), dtype)
        entries = np.empty(self.nodes.size, object)
        for place, entry in enumerate(self.nodes.flat):
            entries[place] = wrapped(entry, self.dtype)
        return entries.reshape(self.nodes.shape)

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size"):
            return getattr(self.nodes, name)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"an array has no attribute '{name}'")
        return Traced.look_up(self, name)

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator[Any]:
        return (wrapped(entries, self.dtype) for entries in self.nodes)

    def __getitem__(self, index: Any) -> Any:
        parts = index if isinstance(index, tuple) else (index,)
        place = _varying(parts)
        if place is None:
            return wrapped(self.nodes[_plain(index)], self.dtype)
        position = symbols(parts[place])
        if self.graph is None and not any(one.is_compiled for one in traced_among(parts)):
            return Traced.dispatch(operator.getitem, (self, index), {})
        if position.ndim:
            if len(parts) > 1:
                raise Untraceable("an array of indices that vary must be the only index")
            return symbols([self[one] for one in position])
        options = [(chosen, self[plain]) for chosen, plain in self._options(parts, place)]
        nowhere = np.where(sum(chosen for chosen, _ in options), 0.0, np.nan)
        entries = (entry for _, one in options for entry in symbols(one).nodes.flat)
        if self.dtype.kind != "c" and all(
            entry.finite if isinstance(entry, Node) else np.isfinite(entry) for entry in entries
        ):
            # As a sum of products, a long one becomes a matrix product.
            found = sum(cast(one, float) * chosen for chosen, one in options) + nowhere
        else:
            found = functools.reduce(
                lambda rest, one: np.where(one[0], one[1], rest), options, nowhere
            )
        return wrapped(symbols(found).nodes, self.dtype)

    def _options(self, parts: tuple[Any, ...], place: int) -> Iterator[tuple[Any, tuple[Any, ...]]]:
        """Yield for each value of a varying index whether it has it, and the whole index."""
        used = [part for part in parts if part is not None]
        axis = sum(part is not None for part in parts[:place])
        axis -= len(used) if any(part is ... for part in parts[:place]) else 0
        position = parts[place]
        size = self.nodes.shape[axis]
        position = np.where(position < 0, position + size, position)
        for k in range(size):
            yield position == k, (*parts[:place], k, *parts[place + 1 :])

    def __setitem__(self, index: Any, value: Any) -> None:
        parts = index if isinstance(index, tuple) else (index,)
        value = symbols(cast(value, self.dtype))
        mask = isinstance(index, Traced) and index.dtype == bool and index.shape == self.shape
        if mask and not value.ndim:
            self[...] = np.where(index, value, self)
        elif (place := _varying(parts)) is None:
            self.nodes[_plain(index)] = value.nodes[()]
        elif symbols(parts[place]).ndim:
            raise Untraceable("an array of indices that vary cannot be written to. Use np.where")
        else:
            for chosen, plain in self._options(parts, place):
                self[plain] = np.where(chosen, value, self[plain])

    def __bool__(self) -> bool:
        if self.size != 1:
            return bool(self.example())  # NumPy's own complaint
        return bool(self.nodes.item())

    def __float__(self) -> float:
        return float(self.nodes.item())

    def __int__(self) -> int:
        return int(float(self))

    def __index__(self) -> int:
        if self.ndim:
            raise TypeError("only a single whole number can be an index")
        if not self.depends and not float(self) % 1:
            return int(self)
        if self.dtype.kind not in "iu":
            raise TypeError("a real number cannot be an index. Use int()")
        if self.is_compiled:
            raise Untraceable("only an array can take an index that depends on the particle")
        for k in range(_MOST_PLACES):
            if self == k:
                return k
        raise IndexError(f"an index that the row gives must lie below {_MOST_PLACES}")

    def __round__(self, digits: int | None = None) -> Any:
        return whole(np.rint(self)) if digits is None else np.round(self, digits)

    def __hash__(self) -> int:
        if self.depends and self.dtype.kind == "i" and not self.ndim:
            return hash(operator.index(self))
        if self.depends or self.ndim:
            raise Untraceable("a key of a dict or a set must be a whole number. Use int()")
        return hash(float(self))

    def __format__(self, form: str) -> str:
        return "a symbol" if self.depends else format(self.concrete(), form)


def whole(value: Any) -> Any:
    """Return Python's `int` of a symbol. That of a parameter may be a size, so it is a number."""
    return Traced(cast(value, int).nodes.reshape(()), int, True) if value.depends else int(value)


def _varying(parts: tuple[Any, ...]) -> int | None:
    """Return the place of the first whole-numbered index that varies."""
    for place, part in enumerate(parts):
        if any(one.depends and one.dtype.kind in "iu" for one in traced_among(part)):
            return place
    return None


def _plain(index: Any) -> Any:
    """Return an index as numbers. A mask that varies is a series of `if`s."""

    def plain(part: Traced) -> Any:
        if part.dtype == bool:
            return np.array([*map(bool, part.nodes.flat)]).reshape(part.shape)
        return part.concrete() if part.ndim else operator.index(part)

    return mapped(index, plain)
