"""Running the user's file, and reporting its errors with their lines."""

import contextlib
import ctypes
import re
import sys
import threading
import traceback
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from efpcli.compiler.signature import LANES, Array
from efpcli.errors import InputError
from efpcli.kernels.cloud import PACKS


class UserFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.module = types.ModuleType("efp_user_model")
        self.module.__file__ = str(path)
        self._pending: list[BaseException] = []
        self._lock = threading.Lock()
        self._callbacks: list[Any] = []
        # Dataclasses look their module up by name.
        sys.modules[self.module.__name__] = self.module
        with self.blamed():
            exec(compile(path.read_bytes(), str(path), "exec"), vars(self.module))

    def has(self, name: str) -> bool:
        return hasattr(self.module, name)

    def require(self, *names: str) -> None:
        if missing := [name for name in names if not self.has(name)]:
            raise InputError(f"{self.path}: it must define {' and '.join(missing)}")

    def error(self, function: str, reason: str) -> InputError:
        code = getattr(getattr(self.module, function), "__code__", None)
        place = f"{self.path}, line {code.co_firstlineno}" if code else self.path
        return InputError(f"{place}: {function} {reason}")

    @contextlib.contextmanager
    def blamed(self, function: str = "") -> Iterator[None]:
        """Turn an error in the user's code into a message. Its prints go to standard error."""
        try:
            with contextlib.redirect_stdout(sys.stderr), np.errstate(all="ignore"):
                yield
        except (Exception, SystemExit) as error:
            text = re.sub(
                r"\x1b\[[\d;]*m", "", error.msg if isinstance(error, SyntaxError) else str(error)
            )
            frames = traceback.extract_tb(error.__traceback__)
            lines: list[Any] = [
                frame.lineno for frame in frames if frame.filename == str(self.path)
            ]
            # A syntax error and Numba's errors have no frame in the file, but name the line.
            lines += [error.lineno] if isinstance(error, SyntaxError) else []
            lines += re.findall(rf'{re.escape(self.path.name)}", line (\d+)', text)[:1]
            said = [
                line for line in text.splitlines() if line.strip() and "nopython mode" not in line
            ]
            reason = f"{type(error).__name__}: {' '.join(said[:3]):.300}"
            if not lines and function:
                raise self.error(function, f"failed: {reason}") from None
            place = f"{self.path}, line {lines[-1]}" if lines else self.path
            raise InputError(f"{place}: {reason}") from None

    def call(self, function: str, shape: tuple[int, ...], *arguments: Any) -> Array:
        """The function's result, which must have this shape."""
        with self.blamed(function):
            result = np.asarray(getattr(self.module, function)(*arguments), float)
        if result.shape != shape:
            raise self.error(function, f"must return shape {shape}, not {result.shape}")
        return result

    def callback(self, function: Callable[..., None], *arguments: Any) -> int:
        """An address at which kernels call `function`, one at a time. Its errors wait."""

        def guarded(*values: Any) -> None:
            with self._lock:
                try:
                    if not self._pending:
                        function(*values)
                except BaseException as error:
                    self._pending.append(error)

        self._callbacks.append(ctypes.CFUNCTYPE(None, *arguments)(guarded))
        return ctypes.cast(self._callbacks[-1], ctypes.c_void_p).value or 0

    def raise_pending(self) -> None:
        if self._pending:
            raise self._pending.pop()


def block_at(address: int, width: int, precision: str) -> Array:
    """A kernel's block as a writable view `[pack, lane, coordinate]`."""
    size = PACKS * width * LANES * np.dtype(precision).itemsize
    flat: Array = np.frombuffer(memoryview((ctypes.c_char * size).from_address(address)), precision)
    return flat.reshape(PACKS, width, LANES).transpose(0, 2, 1)
