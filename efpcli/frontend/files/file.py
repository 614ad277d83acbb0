"""A file of the user's: running it, the files that it reads, and placing its errors."""

import contextlib
import re
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from efpcli.errors import EfpError, InputError, SettingError, suggest
from efpcli.frontend.files.modules import Modules
from efpcli.frontend.files.watching import files_read
from efpcli.jit.tracing.live import Live
from efpcli.results.notices import Notice, warning
from efpcli.spec.frozen import content_of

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
        self.listed = listed
        self._read: set[Path] = set()
        self.sources: set[str] = set()
        """Other places where its functions were written, such as a notebook's cells."""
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

    def watching(self, by_name: bool) -> contextlib.AbstractContextManager[None]:
        """Note which files the enclosed code reads."""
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

    def check_parameters(self, taken: Mapping[str, Any]) -> None:
        """Refuse a parameter of the spec that is not among the defaults that functions have."""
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

    def error(self, name: str, reason: str) -> InputError:
        """Return an error in what the file defines under a name."""
        return self.error_in(getattr(self.module, name), f"{name} {reason}")

    def error_in(self, function: Any, text: str) -> InputError:
        """Return an error that is placed at a function's first line."""
        code = getattr(function, "__code__", None)
        ours = code and code.co_filename[0] != "<" and code.co_filename in self._sources()
        place = f"{code.co_filename}, line {code.co_firstlineno}" if code and ours else self.path
        return InputError(f"{place}: {text}")

    def _sources(self) -> set[str | None]:
        loaded = self.modules.loaded.values() if hasattr(self, "modules") else ()
        return {str(self.path), *self.sources, *(module.__file__ for module in loaded)}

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
    def blamed(self, unplaced: Callable[[str], InputError] | None = None) -> Iterator[None]:
        """Turn an error in the user's code into a message, by `unplaced` if it has no line."""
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
            if not place and unplaced:
                raise unplaced(f"failed: {reason}") from None
            raise InputError(f"{place or self.path}: {reason}") from None


def _uncoloured(error: BaseException) -> str:
    return re.sub(r"\x1b\[[\d;]*m", "", error.msg if isinstance(error, SyntaxError) else str(error))


def described(error: BaseException) -> str:
    """Describe an error in one line."""
    lines = _uncoloured(error).splitlines()
    said = " ".join([line for line in lines if line.strip() and "nopython mode" not in line][:3])
    return said if isinstance(error, EfpError) else f"{type(error).__name__}: {said:.300}"
