"""Kernels: functions that Numba compiles once, and that later processes load as object code.

Kernels call each other by address, so each model, loss and sampler is compiled once, not once
for every pairing. A process that finds its kernels in the cache never imports Numba.
"""

import contextlib
import ctypes
import functools
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import llvmlite.binding as llvm

from efpcli.compiler import cache
from efpcli.compiler.signature import layout

Function = TypeVar("Function", bound=Callable[..., Any])

_unregistered: list[Callable[..., Any]] = []
_lock = threading.RLock()


def inline(helper: Function) -> Function:
    """Mark a function as a part of the kernels that call it."""
    _unregistered.append(helper)
    return helper


@dataclass
class CompileWatch:
    """Adds up the time spent compiling and loading, and announces the first compilation."""

    announce: Callable[[], None]
    seconds: float = 0.0
    announced: bool = False

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        token = _watch.set(self)
        try:
            yield
        finally:
            _watch.reset(token)


_watch: ContextVar[CompileWatch | None] = ContextVar("compile_watch", default=None)


@contextlib.contextmanager
def timed(compiling: bool) -> Iterator[None]:
    """Report the enclosed work to the watch, if there is one."""
    watch = _watch.get() or CompileWatch(lambda: None)
    if compiling and not watch.announced:
        watch.announced = True
        watch.announce()
    before, start = watch.seconds, time.perf_counter()
    try:
        yield
    finally:
        watch.seconds = before + time.perf_counter() - start


def compile_seconds() -> float:
    """So far, under the present watch."""
    watch = _watch.get()
    return watch.seconds if watch else 0.0


def host_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(),
        features=llvm.get_host_cpu_features().flatten(),
        opt=3,
        jit=True,
    )


@functools.cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), host_machine())


class Native(Protocol):
    """Code that a kernel can call."""

    def address(self, precision: str) -> int: ...


class Kernel:
    """A compiled function that returns nothing, with its signature in its annotations.

    `variant` tells apart the closures that one factory makes. A kernel built on the user's
    code is `foreign`: it may allocate, and is never cached, as we cannot know all it reads.
    """

    def __init__(
        self, function: Callable[..., None], variant: str = "", foreign: bool = False
    ) -> None:
        self.function = function
        self.name = ".".join(filter(None, (function.__module__, function.__name__, variant)))
        self.foreign = foreign
        self._addresses: dict[str, int] = {}
        self._alive: list[Any] = []

    def address(self, precision: str = "float64") -> int:
        if precision not in self._addresses:
            with _lock, timed(compiling=False):
                if precision not in self._addresses:
                    self._addresses[precision] = self._load(precision)
        return self._addresses[precision]

    def from_python(self, precision: str = "float64") -> Callable[..., None]:
        """The kernel as a function that releases the GIL. Arrays and structs go by address."""
        kinds = (kind for _, kind in layout(self.function).values())
        words = (ctypes.c_double if kind is float else ctypes.c_int64 for kind in kinds)
        return ctypes.CFUNCTYPE(None, *words)(self.address(precision))

    def module(self, precision: str) -> Any:
        """The kernel as an LLVM module, compiled afresh."""
        from efpcli.compiler.numba_build import standalone_module

        symbol = f"{self.name}.{precision}"
        return standalone_module(self._compile(precision), symbol, host_machine())

    def _compile(self, precision: str) -> Any:
        with timed(compiling=True):
            from efpcli.compiler import numba_build

            while _unregistered:
                numba_build.register(_unregistered.pop())
            return numba_build.compile_function(self.function, precision, allocates=self.foreign)

    def _load(self, precision: str) -> int:
        if self.foreign:
            self._alive.append(self._compile(precision))
            return int(self._alive[-1].address)
        symbol = f"{self.name}.{precision}"
        code = cache.read(f"{symbol}.o")
        if code is None:
            code = host_machine().emit_object(self.module(precision))
            cache.write(f"{symbol}.o", code)
        self._alive.append(code)
        _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
        _engine().finalize_object()
        return int(_engine().get_function_address(symbol))
