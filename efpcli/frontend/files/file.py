"""A file of the user's: calling its functions with their parameters, and placing its errors."""

import contextlib
import copy
import functools
import inspect
import re
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data
from efpcli.errors import EfpError, InputError, SettingError, suggest
from efpcli.frontend.files.modules import Modules
from efpcli.frontend.files.watching import files_read
from efpcli.jit.tracing.live import Live
from efpcli.results.notices import Notice, warning
from efpcli.spec.frozen import content_of
from efpcli.spec.values import is_number

_MOST_BYTES = 10**8
"""Of a file that is taken along without being listed."""
_moving = threading.RLock()


class UserFile:
    """A Python file of the user's, which has been run."""

    def __init__(
        self, path: Path, key: str, parameters: Mapping[str, Any], listed: Sequence[Path] = ()
    ) -> None:
        """Run the file.

        `key` is the spec's key of the parameters, and `listed` the files that go with it.
        """
        self.path = path
        self.key = key
        self.parameters = parameters
        self.live = Live()
        """The present values of the parameters that change during a run."""
        self._bound: dict[str, Callable[..., Any]] = {}
        self.formulas: dict[str, Any] = {}
        """The `Formula` of each function that has been traced."""
        self.listed = listed
        self._read: set[Path] = set()
        self._called: set[str] = set()
        self.notices: list[Notice] = []
        with self.blamed():
            # A bare file name means the copy beside the code, wherever that has travelled.
            if any(one.suffix != ".py" for one in listed) and b"__file__" not in content_of(path):
                with contextlib.suppress(OSError), _moving, contextlib.chdir(path.parent):
                    self._load()
                    return
            self._load()

    def _load(self) -> None:
        self.modules = Modules(self.path)
        self.modules.release_with(self)
        with files_read(self._read):
            self.module = self.modules.load()

    @property
    def data_files(self) -> list[Path]:
        """The files that its code has read, as it loaded or at a function's first call."""
        return sorted(self._read)

    def stamp(self) -> str:
        """Return a text that changes when any of those files does."""
        statuses = [path.stat() for path in self.data_files]
        return repr([(status.st_size, status.st_mtime_ns) for status in statuses])

    def unlisted_files(self) -> tuple[list[Path], list[Path]]:
        """Return those of them that the spec does not list: those that can travel, and the rest."""
        folder = self.path.resolve().parent
        near: list[Path] = []
        far: list[Path] = []
        for path in self.data_files:
            if any(map(path.is_relative_to, self.listed)):
                continue
            inside = path.relative_to(folder).parts if path.is_relative_to(folder) else None
            travels = inside and not any(part.startswith(".") for part in inside)
            (near if travels and path.stat().st_size <= _MOST_BYTES else far).append(path)
        return near, far

    def first_call(
        self, function: str, by_name: bool = True
    ) -> contextlib.AbstractContextManager[None]:
        """Watch which files a function reads, if it has not been called before."""
        if function in self._called:
            return contextlib.nullcontext()
        self._called.add(function)
        return files_read(self._read, by_name)

    def reads(self, path: Path) -> None:
        """Hear of a file that we read on the code's behalf."""
        self._read.add(path.resolve())

    def has(self, name: str) -> bool:
        return hasattr(self.module, name)

    def require(self, *names: str) -> None:
        missing = [name for name in names if not self.has(name)]
        if missing:
            raise InputError(f"{self.path}: it must define {' and '.join(missing)}")

    def _arguments(self, name: str) -> list[inspect.Parameter]:
        return _arguments_of(getattr(self.module, name, None))

    def takes(self, name: str, most: int) -> int:
        return places_of(getattr(self.module, name, None), most)

    def positional(self, name: str) -> list[str]:
        """Return the names of the arguments that a function cannot do without."""
        return [
            one.name
            for one in self._arguments(name)
            if one.kind <= one.POSITIONAL_OR_KEYWORD and one.default is one.empty
        ]

    def defaults(self, name: str) -> dict[str, Any]:
        """Return the defaults of a function's keyword-only arguments."""
        return keyword_defaults(getattr(self.module, name, None))

    def keywords(self, name: str) -> dict[str, Any]:
        """Return the values of a function's parameters: the spec's, or else its own."""
        values = {}
        for key, default in self.defaults(name).items():
            value = self.parameters.get(key, default)
            if value is inspect.Parameter.empty:
                raise SettingError(f"{self.key}.{key}", f"{name} has no default for it; give one")
            if key in self.parameters:
                value = _like(default, copy.deepcopy(value))
                if isinstance(default, int | float) and not isinstance(
                    value, int | float | np.ndarray
                ):
                    reason = f"must be a number, as its default in {name} is, not {value!r:.40}"
                    raise SettingError(f"{self.key}.{key}", reason)
            values[key] = self.live.values[key].copy()[()] if key in self.live.values else value
        return values

    def check_parameters(self, functions: Sequence[str]) -> None:
        taken = {key: one for name in functions for key, one in self.defaults(name).items()}
        for key in self.parameters.keys() - taken.keys():
            hint = (
                suggest(key, taken) if taken else f"declare it after a star: def f(…, *, {key}=1.0)"
            )
            reason = f"no function in {self.path.name} has this keyword-only argument; {hint}"
            raise SettingError(f"{self.key}.{key}", reason)
        for key, value in self.parameters.items():
            if isinstance(taken[key], str) and isinstance(value, float | bool):
                text = f"{self.key}.{key} is text, but was read as {value}. Put it in quotes"
                self.notices.append(warning("unquoted_text", text))

    def function(self, name: str) -> Callable[..., Any]:
        if name not in self._bound or self.live.values:
            function = getattr(self.module, name)
            if not callable(function):
                raise self.error(name, "must be a function")
            self._bound[name] = functools.partial(function, **self.keywords(name))
        return self._bound[name]

    def error(self, function: str, reason: str) -> InputError:
        return self.error_in(self.behind(function)[0], f"{self.title(function)} {reason}")

    def error_in(self, function: Any, text: str) -> InputError:
        """Return an error that is placed at a function's first line."""
        code = getattr(function, "__code__", None)
        ours = code and code.co_filename in self._sources() and code.co_filename[0] != "<"
        place = f"{code.co_filename}, line {code.co_firstlineno}" if code and ours else self.path
        return InputError(f"{place}: {text}")

    def title(self, name: str) -> str:
        """Return what the user calls the function that has this role."""
        return name

    def closures(self, name: str) -> list[Any]:
        """List functions whose globals and closures a trace must reach, beyond the file's own."""
        return []

    def behind(self, name: str) -> list[Any]:
        """List the functions of the user's that stand behind a name of ours."""
        return [getattr(self.module, name)]

    def _sources(self) -> set[str | None]:
        loaded = self.modules.loaded.values() if hasattr(self, "modules") else ()
        return {str(self.path), *(module.__file__ for module in loaded)}

    def place_of(self, error: BaseException) -> str | None:
        """Return the last line of the user's on the way to an error."""
        frames = traceback.extract_tb(error.__traceback__)
        sources = self._sources()
        places: list[Any] = [(frame.filename, frame.lineno) for frame in frames]
        names = {frame.filename: frame.name for frame in frames if frame.filename.startswith("<")}
        # A syntax error and Numba's errors have no frame in the file, but name the line.
        places += [(error.filename, error.lineno)] if isinstance(error, SyntaxError) else []
        named = re.findall(rf'{re.escape(self.path.name)}", line (\d+)', _uncoloured(error))
        places += [(str(self.path), line) for line in named[:1]]
        ours = [f"{names.get(file, file)}, line {line}" for file, line in places if file in sources]
        return ours[-1] if ours else None

    @contextlib.contextmanager
    def blamed(self, function: str = "") -> Iterator[None]:
        """Turn an error in the user's code into a message."""
        try:
            with np.errstate(all="ignore"):
                yield
        except (Exception, SystemExit) as error:
            place = self.place_of(error)
            if isinstance(error, SettingError) or (isinstance(error, EfpError) and not place):
                raise
            reason = described(error)
            if isinstance(error, FileNotFoundError):
                reason += " Only the files under problem.model.files travel with a model."
            if isinstance(error, IndexError) and "only integers" in reason:
                reason = (
                    "IndexError: an array takes whole numbers as its index, as in x[0], and no name"
                )
            if not place and function:
                raise self.error(function, f"failed: {reason}") from None
            raise InputError(f"{place or self.path}: {reason}") from None

    def result(self, function: str, *arguments: Any) -> Any:
        """Call a function. It gets copies of our arrays, so it may write into them."""
        with self.blamed(function), self.first_call(function):
            return self.function(function)(*map(_lent, arguments))

    def call(self, function: str, shape: tuple[int, ...], *arguments: Any) -> Array:
        """Return the function's result, which must be floats of this shape."""
        with self.blamed(function):
            result = np.asarray(self.result(function, *arguments))
            result = result if result.dtype == np.float32 else result.astype(float, copy=False)
        if result.shape != shape:
            raise self.error(function, f"must return shape {shape}, not {result.shape}")
        return result


def _arguments_of(function: Any) -> list[inspect.Parameter]:
    try:
        signature = inspect.signature(getattr(function, "py_func", function))
    except (TypeError, ValueError):
        return []
    return list(signature.parameters.values())


def places_of(function: Any, most: int = 2) -> int:
    """Return 1 for a function with only one place for an argument, and else `most`."""
    places = [one.kind for one in _arguments_of(function) if one.kind <= one.VAR_POSITIONAL]
    return 1 if len(places) == 1 and places[0] != inspect.Parameter.VAR_POSITIONAL else most


def keyword_defaults(function: Any) -> dict[str, Any]:
    """Return the defaults of a function's keyword-only arguments."""
    arguments = _arguments_of(function)
    return {one.name: one.default for one in arguments if one.kind == one.KEYWORD_ONLY}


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


def _uncoloured(error: BaseException) -> str:
    return re.sub(r"\x1b\[[\d;]*m", "", error.msg if isinstance(error, SyntaxError) else str(error))


def described(error: BaseException) -> str:
    """Describe an error in one line."""
    lines = _uncoloured(error).splitlines()
    said = " ".join([line for line in lines if line.strip() and "nopython mode" not in line][:3])
    return said if isinstance(error, EfpError) else f"{type(error).__name__}: {said:.300}"
