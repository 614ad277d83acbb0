"""Kernels: functions that Numba compiles once, and that later processes load as object code.

Kernels call each other by address, so each model, loss and sampler is compiled once, not once
for every pairing. A process that finds its kernels in the cache never imports Numba.
"""

import atexit
import contextlib
import ctypes
import pkgutil
import subprocess
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from efpcli import system
from efpcli.jit.compiler import backend, cache, fingerprint
from efpcli.jit.compiler.signature import layout

Function = TypeVar("Function", bound=Callable[..., Any])

_unregistered: list[Callable[..., Any]] = []
_later: dict[str, "subprocess.Popen[bytes]"] = {}
"""The process that compiles each of some kernels, by its symbol."""
_lock = threading.RLock()
_WORTH_A_PROCESS = 4
"""For fewer kernels, a second process is still importing Numba when the first is done."""


def inline(helper: Function) -> Function:
    """Mark a function as a part of the kernels that call it."""
    _unregistered.append(helper)
    return helper


@dataclass
class CompileWatch:
    """Adds up the time spent compiling and loading, and announces each compilation."""

    announce: Callable[[int, int], None]
    """Takes a kernel's number, and how many are known to be needed."""
    seconds: float = 0.0
    begun: int = 0

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        token = _watch.set(self)
        try:
            yield
        finally:
            _watch.reset(token)


_watch: ContextVar[CompileWatch | None] = ContextVar("compile_watch", default=None)


def announce(left: int = 1) -> None:
    """Tell the watch that a compilation begins, which is the first of `left`."""
    watch = _watch.get()
    if watch:
        watch.begun += 1
        watch.announce(watch.begun, watch.begun + left - 1)


@contextlib.contextmanager
def timed() -> Iterator[None]:
    """Report the enclosed work to the watch, if there is one."""
    watch = _watch.get() or CompileWatch(lambda number, count: None)
    before = watch.seconds
    start = time.perf_counter()
    try:
        yield
    finally:
        watch.seconds = before + time.perf_counter() - start


def compile_seconds() -> float:
    """Return the time spent compiling so far, under the present watch."""
    watch = _watch.get()
    return watch.seconds if watch else 0.0


class Native:
    """Code that is compiled once for each precision, and found in the cache from then on."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.addresses: dict[str, int] = {}

    def content(self) -> str:
        """Return a digest of all that decides the code."""
        raise NotImplementedError

    def assembly(self, precision: str) -> list[str]:
        """Return LLVM modules that together define `symbol(precision)`."""
        raise NotImplementedError

    def symbol(self, precision: str) -> str:
        key = fingerprint.digest(self.content(), fingerprint.of_toolchain())
        return f"{self.name}.{precision}.{key}"

    def address(self, precision: str = "float64") -> int:
        if precision not in self.addresses:
            prepare([(self, precision)])
        return self.addresses[precision]


def prepare(wanted: Iterable[tuple[Native, str]], cores: int = 1) -> None:
    """Load kernels, each in a precision. LLVM works on one while Numba lowers the next.

    Numba is Python, and keeps to one core. So with a second, another process fills the cache
    from the far end of the list.
    """
    with _lock, timed():
        missing = {
            native.symbol(precision): (native, precision)
            for native, precision in wanted
            if precision not in native.addresses
        }
        missing = {symbol: pair for symbol, pair in missing.items() if not _load(symbol, *pair)}
        _compile({key: one for key, one in missing.items() if key not in _later}, cores)
        for symbol in missing.keys() & _later.keys():
            _later.pop(symbol).wait()
            if not _load(symbol, *missing[symbol]):
                _compile({symbol: missing[symbol]}, 1)


def _compile(missing: dict[str, tuple[Native, str]], cores: int) -> None:
    """Compile and load some kernels, by their symbols."""
    if not missing:
        return
    from concurrent.futures import ThreadPoolExecutor

    pool = ThreadPoolExecutor(1)
    futures = dict[str, Any]()
    is_worth_it = cores > 1 and len(missing) >= _WORTH_A_PROCESS
    helper = _start_helper(list(missing.values())[::-1]) if is_worth_it else None
    try:
        for number, (symbol, (native, precision)) in enumerate(missing.items()):
            announce(len(missing) - number)
            if not (helper and _load(symbol, native, precision)):
                futures[symbol] = pool.submit(_build, native.assembly(precision), symbol)
        for symbol, future in futures.items():
            native, precision = missing[symbol]
            native.addresses[precision] = backend.load(future.result(), symbol)
    finally:
        pool.shutdown(cancel_futures=True)
        if helper:
            helper.kill()
            helper.wait()


def prepare_later(native: Native, precision: str) -> bool:
    """Let another process compile a kernel that is needed only later. Returns whether it does."""
    with _lock:
        symbol = native.symbol(precision)
        is_known = precision in native.addresses or symbol in _later
        helper = not (is_known or _load(symbol, native, precision)) and _start_helper(
            [(native, precision)]
        )
        if helper:
            atexit.register(helper.kill)
            _later[symbol] = helper
        return bool(helper)


def _load(symbol: str, native: Native, precision: str) -> bool:
    code = cache.read(f"{symbol}.o")
    if code:
        native.addresses[precision] = backend.load(code, symbol)
    return bool(code)


def _start_helper(wanted: list[tuple[Native, str]]) -> "subprocess.Popen[bytes] | None":
    """Start a second process, for the kernels that another process can find by name."""
    named = [
        (native.name, precision)
        for native, precision in wanted
        if isinstance(native, Kernel) and "<locals>" not in native.function.__qualname__
    ]
    if not named:
        return None
    code = f"from {__name__} import fill_cache; fill_cache({named!r})"
    quiet = subprocess.DEVNULL
    with contextlib.suppress(OSError):
        return subprocess.Popen(
            system.python_command(code), stdin=quiet, stdout=quiet, stderr=quiet
        )
    return None


def fill_cache(named: list[tuple[str, str]]) -> None:
    for name, precision in named:
        native = pkgutil.resolve_name(name)
        symbol = native.symbol(precision)
        if not cache.read(f"{symbol}.o"):
            _build(native.assembly(precision), symbol)


def _build(texts: list[str], symbol: str) -> bytes:
    code = backend.object_code(texts, symbol)
    cache.write(f"{symbol}.o", code)
    return code


def _frontend() -> Any:
    from efpcli.jit.compiler import numba_build

    while _unregistered:
        numba_build.register(_unregistered.pop())
    return numba_build


class Kernel(Native):
    """A compiled function that returns nothing, with its signature in its annotations."""

    def __init__(self, function: Callable[..., None]) -> None:
        super().__init__(f"{function.__module__}.{function.__name__}")
        self.function = function

    def content(self) -> str:
        return fingerprint.of_kernel(self.function)

    def assembly(self, precision: str) -> list[str]:
        numba = _frontend()
        with numba.enabled():
            return list(numba.assembly(self.function, precision, self.symbol(precision)))

    def from_python(self, precision: str = "float64") -> Callable[..., None]:
        """Return the kernel as a function that releases the GIL.

        Arrays and structs go by address.
        """
        kinds = (kind for _, kind in layout(self.function).values())
        words = (ctypes.c_double if kind is float else ctypes.c_int64 for kind in kinds)
        return ctypes.CFUNCTYPE(None, *words)(self.address(precision))


class AllocatingKernel(Kernel):
    """A kernel that may make arrays.

    Built on the user's Numba code. It is never cached, as we cannot know all that it reads.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        super().__init__(function)
        self._alive: list[Any] = []

    def address(self, precision: str = "float64") -> int:
        with _lock, timed():
            if precision not in self.addresses:
                announce()
                numba = _frontend()
                with numba.enabled():
                    self._alive.append(numba.allocating(self.function, precision))
                self.addresses[precision] = self._alive[-1].address
        return self.addresses[precision]
