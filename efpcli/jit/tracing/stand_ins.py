"""Stand-ins for the names in a traced function's module that would insist on plain numbers.

`np.zeros(3)` cannot hold a symbol, and `math.sin`, `scipy.stats` and `float` cannot take one. For
the length of a trace they are replaced, in modules that are ours alone. A function of a module that
the caller's process shares is copied, and the copy sees the stand-ins.
"""

import builtins
import contextlib
import functools
import inspect
import operator
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeGuard

import numpy as np

from efpcli.jit.tracing.calls import call, name_of, writable
from efpcli.jit.tracing.deferred import row_by_row
from efpcli.jit.tracing.graph import Graph, Untraceable
from efpcli.jit.tracing.symbols import Traced, cast, symbols, traced_among, whole

_LIBRARIES = ("numpy", "scipy", "math", "cmath")
_LEFT_ALONE = ("numpy.random", "numpy.testing", "numpy.typing")
_FIXED_STEPS = "Write fixed steps in a loop, as the gallery's kinetics.py does"
_SOLVERS = {
    "scipy.integrate.solve_ivp": _FIXED_STEPS,
    "scipy.integrate.odeint": _FIXED_STEPS,
    "scipy.integrate.quad": "Write a sum over fixed nodes, as np.trapezoid does",
    "scipy.optimize.": "Write a fixed number of Newton's steps in a loop",
}
"""Their steps follow the values that they meet, so they are no formula. Each has a way out."""


def _real(value: Any) -> Any:
    """Return what a stand-in stands for."""
    return value.real_one if isinstance(value, _StandIn) else value


class _StandIn:
    """A library's module, function, class or law. Its calls go through `calls.py`."""

    def __init__(self, real: Any) -> None:
        self.real_one = real

    def __getattr__(self, name: str) -> Any:
        if name == "dtype" and isinstance(self.real_one, type):
            return np.dtype(self.real_one)
        return stand_in(getattr(self.real_one, name))

    def __call__(self, *values: Any, **options: Any) -> Any:
        real = self.real_one
        values = tuple(map(_real, values))
        options = {key: _real(value) for key, value in options.items()}
        arrays = traced_among((values, options))
        if real is complex and arrays:
            return sum(
                symbols(half) * unit for half, unit in zip(values, (1 + 0j, 1j), strict=False)
            )
        if isinstance(real, type) and issubclass(real, np.generic | float | int) and arrays:
            return _converted(real, *values)
        if real is np.vectorize:
            return _vectorised(real(*values, **options))
        if hasattr(real, "logpdf") or hasattr(real, "logpmf"):
            return _Frozen(real, values, options)
        _refuse_solver(name_of(real), (*values, *options.values()))
        return stand_in(call(real, values, options))

    def __getitem__(self, index: Any) -> Any:
        parts = index if isinstance(index, tuple) else (index,)
        if traced_among(parts) and self.real_one in (np.r_, np.c_):
            return (np.hstack if self.real_one is np.r_ else np.column_stack)(
                [*map(symbols, parts)]
            )
        return writable(self.real_one[index])

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(
            value.example() if isinstance(value, Traced) else _real(value), self.real_one
        )

    def __or__(self, other: Any) -> tuple[Any, ...]:
        return self, other

    __ror__ = __or__

    def __eq__(self, other: object) -> bool:
        return bool(self.real_one == _real(other))

    def __hash__(self) -> int:
        return hash(self.real_one)


def _refuse_solver(name: str, arguments: tuple[Any, ...]) -> None:
    """Refuse a solver that meets the particle, among its arguments or in a function of them."""
    for start, way_out in _SOLVERS.items():
        if name.startswith(start):
            held = [
                cell.cell_contents for one in _users_functions(arguments) for cell in _held(one)
            ]
            if any(array.is_compiled for array in traced_among((arguments, held))):
                raise Untraceable(f"{name} chooses its steps by the particle. {way_out}")


def _operator(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: Any, other: Any) -> Any:
        return _StandIn(operation)(*((other, self) if reflected else (self, other)))

    return method


class _Sparse(_StandIn):
    """A sparse matrix. SciPy computes with it, so its product with symbols is probed."""

    __array_ufunc__ = None
    __matmul__ = _operator(lambda a, b: a @ b)
    __rmatmul__ = _operator(lambda a, b: a @ b, True)
    __mul__ = _operator(operator.mul)
    __rmul__ = _operator(operator.mul, True)
    __add__ = __radd__ = _operator(operator.add)
    __sub__ = _operator(operator.sub)
    __rsub__ = _operator(operator.sub, True)
    __truediv__ = _operator(operator.truediv)
    __pow__ = _operator(operator.pow)

    def __neg__(self) -> Any:
        return self * -1

    def __getitem__(self, index: Any) -> Any:
        return _StandIn(operator.getitem)(self, index)


class _Frozen:
    """A law of `scipy.stats` with its parameters, which may be symbols."""

    def __init__(self, law: Any, values: tuple[Any, ...], options: dict[str, Any]) -> None:
        self._law = law
        self._values = values
        self._options = options

    def __getattr__(self, name: str) -> Any:
        if not any(array.graph for array in traced_among((self._values, self._options))):
            return getattr(stand_in(call(self._law, self._values, self._options)), name)
        method = getattr(self._law, name)
        return lambda *x, **named: call(method, (*x, *named.values(), *self._values), self._options)


def _converted(kind: type, value: Any) -> Any:
    if kind is int:
        return whole(value)
    made = cast(value, kind)
    return (
        Traced(made.nodes.reshape(()), kind, True)
        if kind in (float, bool) and isinstance(made, Traced)
        else made
    )


def _vectorised(real: np.vectorize) -> Callable[..., Any]:
    function = stand_in(real.pyfunc)

    def each(*values: Any) -> Any:
        if real.signature or real.excluded or set(real.otypes or "") - set("df"):
            raise Untraceable("vectorize is only compiled from numbers to a real. Write a loop")
        arrays = np.broadcast_arrays(*map(symbols, values))
        entries = zip(*(np.ravel(array) for array in arrays), strict=True)
        return np.reshape(symbols([function(*entry) for entry in entries]), arrays[0].shape)

    return each


def stand_in(value: Any) -> Any:
    """Return the stand-in, or the value itself."""
    if isinstance(value, types.ModuleType):
        module = np if value is sys.modules.get("jax.numpy") else value
        ours = (
            module.__name__.partition(".")[0] in _LIBRARIES and module.__name__ not in _LEFT_ALONE
        )
        return _StandIn(module) if ours else value
    if isinstance(value, np.vectorize):
        return _vectorised(value)
    if isinstance(value, np.ufunc) or value is np.r_ or value is np.c_:
        return _StandIn(value)
    if isinstance(value, Traced | _StandIn | _Frozen):
        return value
    if _is_users_function(value) and _is_shared(value.__globals__):
        return apart(value)
    home = str(
        getattr(value, "__module__", None) or type(getattr(value, "__self__", value)).__module__
    )
    if isinstance(value, type):
        wanted = (
            home.startswith("scipy")
            or value in (np.ndarray, np.vectorize)
            or issubclass(value, np.generic)
        )
        return _StandIn(value) if wanted and not issubclass(value, BaseException) else value
    if home.startswith("scipy.sparse") and hasattr(value, "nnz"):
        return _Sparse(value)
    routine = inspect.isroutine(value) or isinstance(value, type(np.sum))
    if (
        home.partition(".")[0] in _LIBRARIES
        and not home.startswith(_LEFT_ALONE)
        and (routine or (home.startswith("scipy") and (callable(value) or hasattr(value, "cdf"))))
    ):
        return _StandIn(value)
    return writable(value)


def _helper(graph: Graph, function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function of the user's. If it needs no particle and is no formula, NumPy calls it."""

    @functools.wraps(function)
    def helper(*values: Any, **options: Any) -> Any:
        arrays = traced_among((values, options))
        if any(array.is_compiled for array in arrays) or not any(array.graph for array in arrays):
            return function(*values, **options)
        choices = graph.choices
        graph.choices = None
        try:
            return function(*values, **options)
        except (Untraceable, TypeError, ValueError):
            with contextlib.suppress(Untraceable):
                return row_by_row(function, function.__name__, values, options)
        finally:
            graph.choices = choices
        return function(*values, **options)

    return helper


def _extreme(pair: np.ufunc, plain: Callable[..., Any]) -> Callable[..., Any]:
    """Spell Python's `max` or `min`. Unlike NumPy's, they pass over a NaN that is not first."""

    def of_two(first: Any, second: Any) -> Any:
        entries = symbols(second).nodes.flat
        if all(getattr(entry, "finite", entry == entry) for entry in entries):
            return pair(first, second)
        return np.where(np.isnan(symbols(second)), first, pair(first, second))

    def extreme(*values: Any, **options: Any) -> Any:
        items = values if len(values) > 1 else list(values[0])
        if options or not all(isinstance(one, Traced | int | float | np.number) for one in items):
            return plain(items, **options)
        return functools.reduce(of_two, items) if traced_among(items) else plain(items)

    return extreme


_BUILT_IN = {
    "float": _StandIn(float),
    "int": _StandIn(int),
    "complex": _StandIn(complex),
    "bool": _StandIn(bool),
    "max": _extreme(np.maximum, builtins.max),
    "min": _extreme(np.minimum, builtins.min),
}


def _held(function: types.FunctionType) -> Iterator[types.CellType]:
    """Yield the cells of a closure that have been filled."""
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):
            cell.cell_contents  # noqa: B018
            yield cell


def _users_functions(roots: Iterable[Any]) -> list[types.FunctionType]:
    """List the functions that some lead to through their closures and globals, but no library's."""
    found: list[types.FunctionType] = []
    waiting = list(roots)
    while waiting:
        one = waiting.pop()
        if isinstance(one, functools.partial | types.MethodType):
            waiting.append(one.func if isinstance(one, functools.partial) else one.__func__)
        elif _is_users_function(one) and one not in found:
            found.append(one)
            waiting += [cell.cell_contents for cell in _held(one)]
            waiting += map(one.__globals__.get, one.__code__.co_names)
    return found


def is_users(module: str, file: str) -> bool:
    """Whether a module's code is neither ours, nor Python's, nor that of an installed library."""
    home = module.partition(".")[0]
    is_installed = "-packages" in file
    is_foreign = is_installed or home == "efpcli" or home in sys.stdlib_module_names
    return home == "__main__" or home.startswith("efp_user_") or not is_foreign


def _is_users_function(value: Any) -> TypeGuard[types.FunctionType]:
    return inspect.isfunction(value) and is_users(str(value.__module__), value.__code__.co_filename)


def _is_shared(namespace: dict[str, Any]) -> bool:
    """Whether these are the globals of a module that others in this process can reach."""
    name = str(namespace.get("__name__"))
    is_imported = getattr(sys.modules.get(name), "__dict__", None) is namespace
    return is_imported and not name.startswith("efp_user_")


class _View(dict[str, Any]):
    """Globals that give a stand-in for each name of a module, and leave the module as it is."""

    def __init__(self, namespace: dict[str, Any]) -> None:
        super().__init__(__builtins__=vars(builtins) | _BUILT_IN)
        self.namespace = namespace

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, stand_in(self.namespace[name]))


def apart(function: types.FunctionType) -> Callable[..., Any]:
    """Return a function that sees stand-ins, while the one that it is copied from sees none."""

    @functools.wraps(function)
    def copied(*values: Any, **options: Any) -> Any:
        cells = [types.CellType(stand_in(cell.cell_contents)) for cell in _held(function)]
        view = _View(function.__globals__)
        copy = types.FunctionType(
            function.__code__, view, None, function.__defaults__, tuple(cells)
        )
        copy.__kwdefaults__ = function.__kwdefaults__
        return copy(*values, **options)

    return copied


@contextlib.contextmanager
def standing_in(
    graph: Graph, namespaces: Iterable[dict[str, Any]], functions: Iterable[Any] = ()
) -> Iterator[None]:
    """Replace the names of some modules, and what their functions import, for a while.

    The same goes for the globals and closures of some `functions`, where nobody else has them.
    """
    namespaces = list(namespaces)
    built_in = namespaces[0]["__builtins__"]
    users = [one for one in _users_functions(functions) if not _is_shared(one.__globals__)]
    namespaces += (function.__globals__ for function in users)
    namespaces = list({id(namespace): namespace for namespace in namespaces}.values())
    cells = {id(cell): (cell, cell.cell_contents) for one in users for cell in _held(one)}
    own = {namespace.get("__name__") for namespace in namespaces}

    def replaced(value: Any) -> Any:
        if isinstance(value, np.vectorize | types.ModuleType):
            return stand_in(value)
        value = getattr(value, "py_func", value)  # a function that Numba has wrapped
        if isinstance(value, functools._lru_cache_wrapper):  # which must keep no symbol
            value = value.__wrapped__
        ours = inspect.isfunction(value) and value.__module__ in own
        return _helper(graph, stand_in(value)) if ours else stand_in(value)

    undo = [(one, dict(one)) for one in (*namespaces, built_in)]
    load = built_in["__import__"]
    try:
        # A module that is being loaded passes its locals, and must keep the real thing.
        built_in["__import__"] = lambda *given: (stand_in if given[2] is None else _real)(
            load(*given)
        )
        for namespace in namespaces:
            namespace |= _BUILT_IN | {name: replaced(value) for name, value in namespace.items()}
        for cell, value in cells.values():
            cell.cell_contents = replaced(value)
        yield
    finally:
        for cell, value in cells.values():
            cell.cell_contents = value
        for namespace, before in undo:
            namespace.clear()
            namespace |= before
