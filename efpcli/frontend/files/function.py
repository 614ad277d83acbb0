"""A function of the user's with its parameters, which can be called on numbers and on symbols."""

import contextlib
import copy
import functools
import inspect
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data
from efpcli.errors import InputError, SettingError
from efpcli.frontend.files.file import UserFile
from efpcli.jit.tracing.branches import every_way
from efpcli.jit.tracing.calls import writable
from efpcli.jit.tracing.graph import Graph
from efpcli.jit.tracing.live import Live
from efpcli.jit.tracing.stand_ins import stand_in, standing_in
from efpcli.jit.tracing.symbols import Traced, mapped, symbols, wrapped
from efpcli.spec.values import is_number

_graph: ContextVar[Graph | None] = ContextVar("graph", default=None)
"""The graph that is being traced, if any is."""
_replacing_names = threading.Lock()


def name_of(function: Any) -> str:
    return str(getattr(function, "__name__", None) or type(function).__name__).strip("<>")


def live_value(live: Live, name: str) -> Any:
    """Return a live array: as symbols during a trace, and otherwise as it is at present."""
    graph = _graph.get()
    value = live.values[name]
    return symbols(live.nodes(graph, name)).reshape(value.shape) if graph else value.copy()[()]


class UserFunction:
    """A callable that a file holds. `gradient` is its gradient by hand, if the user gave one."""

    gradient: "UserFunction | None" = None

    def __init__(self, file: UserFile, function: Any, name: str = "") -> None:
        self.file = file
        self.function = function
        self.name = self.__name__ = name or name_of(function)
        self._watched: set[bool] = set()
        if not callable(function):
            raise self.error("must be a function")
        if hasattr(function, "__code__"):
            file.sources.add(function.__code__.co_filename)

        home = str(getattr(function, "__module__", "")).partition(".")[0]
        is_written = not (isinstance(function, np.ufunc) or home in ("numpy", "scipy"))
        self._arguments: list[inspect.Parameter] = []
        with contextlib.suppress(TypeError, ValueError):
            signature = inspect.signature(getattr(function, "py_func", function))
            self._arguments = list(signature.parameters.values())
        keywords = (one for one in self._arguments if one.kind == one.KEYWORD_ONLY)
        self.defaults = {one.name: one.default for one in keywords} if is_written else {}
        """Those of its keyword-only arguments, which are its parameters. A library's has none."""

    @classmethod
    def named(cls, file: UserFile, name: str) -> "UserFunction":
        """Return the function that a file defines under a name, with its `NAME_gradient`."""
        function = cls(file, getattr(file.module, name), name)
        if name in ("feature", "derivative", "reference") and file.has(f"{name}_gradient"):
            function.gradient = cls.named(file, f"{name}_gradient")
        return function

    @property
    def needed(self) -> int:
        """The number of arguments that it cannot do without."""
        places = (one for one in self._arguments if one.kind <= one.POSITIONAL_OR_KEYWORD)
        return sum(one.default is one.empty for one in places)

    @property
    def takes_two(self) -> bool:
        """Whether it has a place for a second argument."""
        places = [one.kind for one in self._arguments if one.kind <= one.VAR_POSITIONAL]
        return len(places) != 1 or places[0] == inspect.Parameter.VAR_POSITIONAL

    @functools.cached_property
    def given(self) -> dict[str, Any]:
        """The values of its parameters at the start: the spec's, or else its own."""
        file = self.file
        values = dict(self.defaults)
        for key, default in self.defaults.items():
            if key in file.parameters:
                value = values[key] = _like(default, copy.deepcopy(file.parameters[key]))
                is_numeric = isinstance(value, int | float | np.ndarray)
                if isinstance(default, int | float) and not is_numeric:
                    reason = f"must be a number, as its default in {self.name} is"
                    raise SettingError(f"{file.key}.{key}", f"{reason}, not {value!r:.40}")
            elif default is inspect.Parameter.empty:
                reason = f"{self.name} has no default for it; give one"
                raise SettingError(f"{file.key}.{key}", reason)
        return values

    def _live(self) -> dict[str, Any]:
        live = self.file.live
        return {key: live_value(live, key) for key in self.defaults if key in live.values}

    def error(self, reason: str) -> InputError:
        return self.file.error_in(self.function, f"{self.name} {reason}")

    def blamed(self) -> contextlib.AbstractContextManager[None]:
        return self.file.blamed(self.error)

    def first_call(self, by_name: bool = True) -> contextlib.AbstractContextManager[None]:
        """Watch which files it reads, if it has not been called in this way before."""
        if by_name in self._watched:
            return contextlib.nullcontext()
        self._watched.add(by_name)
        return self.file.watching(by_name)

    def result(self, *arguments: Any) -> Any:
        """Call it on numbers. It gets copies of our arrays, so it may write into them."""
        keywords = self.given | self._live()
        with self.blamed(), self.first_call():
            return self.function(*map(_lent, arguments), **keywords)

    def array(self, shape: tuple[int, ...], *arguments: Any) -> Array:
        """Return its result, which must be floats of this shape."""
        with self.blamed():
            result = np.asarray(self.result(*arguments))
            result = result if result.dtype == np.float32 else result.astype(float, copy=False)
        if result.shape != shape:
            raise self.error(f"must return shape {shape}, not {result.shape}")
        return result

    def __call__(self, *arguments: Any) -> Any:
        """Return its value: as symbols during a trace, and otherwise as numbers."""
        graph = _graph.get()
        value = self._on_symbols(graph, arguments) if graph else self.result(*arguments)
        if value is None:
            raise self.error("returns nothing")
        if graph:
            return symbols(value)
        with self.blamed():
            return np.asarray(value, float)

    def number(self, *arguments: Any) -> Any:
        """Return its value, which must be one number."""
        value = self(*arguments)
        if value.size != 1:
            raise self.error(f"must return one number, not shape {value.shape}. Use np.sum")
        return np.ravel(value)[0]

    def _on_symbols(self, graph: Graph, arguments: Sequence[Any]) -> Any:
        function = getattr(self.function, "py_func", self.function)  # if Numba has wrapped it
        given = self.given

        def call() -> Any:
            keywords = {key: self._symbolic(graph, key, value) for key, value in given.items()}
            namespaces = map(vars, list(self.file.modules.loaded.values()))
            with standing_in(graph, namespaces, [function]):
                copies = mapped(arguments, Traced.copy_of)
                return stand_in(function)(*copies, **keywords | self._live())

        with _replacing_names, self.first_call(by_name=False):
            # A gradient by hand says what is meant where an `if` turns.
            return call() if self.gradient else every_way(graph, call)

    def _symbolic(self, graph: Graph, key: str, value: Any) -> Any:
        """Turn a parameter into symbols.

        Real numbers stay out of the code. A whole number with a whole default may be a size.
        """
        label = f"{self.name}.{key}"
        if isinstance(value, np.ndarray) and value.dtype.kind == "f" and 0 < value.size <= 1000:
            nodes = [graph.parameter(f"{label}.{k}", one) for k, one in enumerate(value.flat)]
            return symbols(nodes).reshape(value.shape)
        if isinstance(value, float) or (type(value) is int and type(self.defaults[key]) is not int):
            return wrapped(graph.parameter(label, value), float, python=True)
        return writable(value)


class Combination(UserFunction):
    """A formula of ours that calls some functions of the user's, who answer for its faults."""

    def __init__(self, formula: Callable[..., Any], parts: Iterable[UserFunction]) -> None:
        parts = list(parts)
        names = " or ".join(dict.fromkeys(part.name for part in parts))
        super().__init__(parts[0].file, parts[0].function, names)
        self.formula = formula
        self.defaults = defaults_of(parts)

    def __call__(self, *arguments: Any) -> Any:
        return self.formula(*arguments)


def one_number(function: UserFunction) -> UserFunction:
    """Return a function that refuses to give anything but one number."""
    return Combination(function.number, [function])


def defaults_of(functions: Iterable[UserFunction]) -> dict[str, Any]:
    """Return the parameters of some functions, each with the default that it has in the first."""
    defaults: dict[str, Any] = {}
    for function in functions:
        defaults |= function.defaults | defaults
    return defaults


@contextlib.contextmanager
def tracing_into(graph: Graph) -> Iterator[None]:
    """Let the user's functions be traced, when they are called inside."""
    token = _graph.set(graph)
    try:
        yield
    finally:
        _graph.reset(token)


def _lent(argument: Any) -> Any:
    if isinstance(argument, Data):
        return Data(*map(_lent, argument))
    return argument.copy(order="K") if isinstance(argument, np.ndarray) else argument


def _like(default: Any, value: Any) -> Any:
    """Return a spec's value, in the type of the argument's default where it can be."""
    if isinstance(value, list):
        with contextlib.suppress(ValueError, TypeError):
            return tuple(value) if isinstance(default, tuple) else np.array(value, float)
    elif isinstance(default, str):
        return str(value)
    elif isinstance(value, str) and type(default) in (int, float) and is_number(value):
        return _like(default, float(value))
    elif type(default) is int and isinstance(value, float) and value.is_integer():
        return int(value)
    elif isinstance(default, float) and isinstance(value, int):
        return float(value)
    return value
