"""Stand-ins for the names in a traced function's module that would insist on plain numbers.

`np.zeros(3)` cannot hold a symbol, and `math.sin`, `max` and `float` cannot take one. For the
length of a trace they are replaced, in the user's modules only.
"""

import builtins
import contextlib
import functools
import math
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from efpcli.tracing.graph import Graph
from efpcli.tracing.operations import RULES
from efpcli.tracing.symbols import Traced, traced_among

_MAKERS = ("zeros", "ones", "empty", "full", "array", "asarray", "float64", "float32")
_OF_ONE_ARRAY = (
    "sum",
    "mean",
    "prod",
    "max",
    "min",
    "dot",
    "outer",
    "norm",
    "cumsum",
    "var",
    "std",
)


class _Float(float):
    dtype = np.dtype(float)

    def __new__(cls, value: Any = 0.0) -> Any:
        return value if isinstance(value, Traced) else float(value)


def _log_sum_exp(a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    top = np.max(a, axis=axis, keepdims=True)
    whole = top + np.log(np.sum(np.exp(a - top), axis=axis, keepdims=True))
    return whole if keepdims else np.squeeze(whole, axis)


def _log_softmax(a: Any, axis: Any = None) -> Any:
    return a - _log_sum_exp(a, axis, True)


def _softmax(a: Any, axis: Any = None) -> Any:
    return np.exp(_log_softmax(a, axis))


def _extreme(pair: Any) -> Callable[..., Any]:
    return lambda *values: functools.reduce(pair, values if len(values) > 1 else values[0])


_REWRITTEN: dict[str, Callable[..., Any]] = {
    "logsumexp": _log_sum_exp,
    "softmax": _softmax,
    "log_softmax": _log_softmax,
    "softplus": lambda a: np.logaddexp(0, a),
}


def _when_traced(function: Any, otherwise: Any) -> Callable[..., Any]:
    return lambda *values, **options: (function if traced_among(values) else otherwise)(
        *values, **options
    )


class _TakingLists:
    """A function that also takes lists of symbols.

    NumPy looks for symbols among a function's arguments, but not inside a list of them.
    """

    def __init__(self, graph: Graph, function: Any) -> None:
        self._graph, self._function = graph, function

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)

    def __call__(self, *values: Any, **options: Any) -> Any:
        joined = (
            Traced(self._graph, one) if isinstance(one, list | tuple) and traced_among(one) else one
            for one in values
        )
        return self._function(*joined, **options)


class _StandIns:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def _maker(self, function: Any) -> Callable[..., Any]:
        def make(*values: Any, **options: Any) -> Any:
            if not traced_among(values):
                made = (np.zeros if function is np.empty else function)(*values, **options)
                small = made.dtype.kind == "f" and made.ndim > 0 and made.size <= 1000
                return Traced(self.graph, made) if small else made
            if function is np.full:
                return Traced(self.graph, np.zeros(values[0])) + values[1]
            made = Traced(self.graph, values[0])
            return made if function is np.asarray else made.copy()

        return make

    def of(self, value: Any) -> Any:
        """Return the stand-in, or the value itself."""
        if isinstance(value, types.ModuleType):
            module = np if value is sys.modules.get("jax.numpy") else value
            if module.__name__ not in ("numpy", "numpy.linalg", "math", "scipy", "scipy.special"):
                return value
            stand_in = types.ModuleType(module.__name__)
            vars(stand_in)["__getattr__"] = lambda name: self.of(getattr(module, name))
            return stand_in
        if not callable(value):
            return value
        name, home = getattr(value, "__name__", ""), str(getattr(value, "__module__", ""))
        if name in _MAKERS and value is getattr(np, name):
            maker = self._maker(value)
            vars(maker)["dtype"] = np.dtype(value if isinstance(value, type) else float)
            return maker
        if value is getattr(math, name, None) and (rule := RULES.get(name)):
            return _when_traced(lambda *xs: traced_among(xs)[0].elementwise(rule, *xs), value)
        if name in _REWRITTEN and home.startswith("scipy"):
            return _TakingLists(self.graph, _when_traced(_REWRITTEN[name], value))
        if isinstance(value, np.ufunc) or (home.startswith("numpy") and name in _OF_ONE_ARRAY):
            return _TakingLists(self.graph, value)
        return getattr(value, "py_func", value)  # a function that Numba has wrapped


@contextlib.contextmanager
def standing_in(graph: Graph, namespaces: Iterable[dict[str, Any]]) -> Iterator[None]:
    stand_ins, undo = _StandIns(graph), []
    built_in = {
        "float": _Float,
        "max": _when_traced(_extreme(np.maximum), builtins.max),
        "min": _when_traced(_extreme(np.minimum), builtins.min),
    }
    for namespace in namespaces:
        undo.append((namespace, dict(namespace)))
        namespace |= built_in | {name: stand_ins.of(value) for name, value in namespace.items()}
    try:
        yield
    finally:
        for namespace, before in undo:
            namespace.clear()
            namespace |= before
