"""Numba turns a kernel's source into LLVM assembly. Imported only when the cache has none.

Left to itself, Numba would optimise every helper and make machine code of it, and do both again
in each caller. Here it only infers types and lowers; `backend.py` does the rest, once.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numba
from llvmlite import ir
from numba.core import compiler
from numba.core.codegen import CPUCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from efpcli.jit.compiler.lowering import define
from efpcli.jit.compiler.numba_types import numba_type
from efpcli.jit.compiler.signature import layout


class _MachineCode(CPUCodeLibrary):  # type: ignore[misc]
    """Collects modules as text, and compiles nothing."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.texts: dict[str, None] = {}

    def add_ir_module(self, module: Any) -> None:
        self.texts[str(module)] = None

    def add_linking_library(self, library: Any) -> None:
        ours = isinstance(library, _MachineCode)
        self.texts |= library.texts if ours else {str(library._get_module_for_linking()): None}

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


@contextlib.contextmanager
def enabled() -> Iterator[None]:
    """Let Numba compile.

    Kernels cannot be interpreted, so NUMBA_DISABLE_JIT does not reach them.
    """
    with global_compiler_lock:
        disabled = numba.config.DISABLE_JIT
        numba.config.DISABLE_JIT = False
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = disabled


@functools.cache
def _lowered(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.forceinline = True
    flags.error_model = "numpy"
    flags.nrt = False
    flags.no_rewrites = True
    typing = cpu_target.typing_context
    target = cpu_target.target_context
    library = _MachineCode(target.codegen(), function.__name__)
    return compiler.compile_extra(typing, target, function, arguments, None, flags, {}, library)


def register(helper: Callable[..., Any]) -> None:
    """Let kernels call a plain function, which LLVM inlines."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lowered = _lowered(helper, signature.args)
        context.active_code_library.add_linking_library(lowered.library)
        return context.call_internal(builder, lowered.fndesc, signature, values)

    define(helper, lambda *arguments: _lowered(helper, arguments).signature.return_type, emit)


def _arguments(function: Callable[..., None], precision: str) -> tuple[Any, ...]:
    return tuple(numba_type(kind, precision) for _, kind in layout(function).values())


def assembly(function: Callable[..., None], precision: str, symbol: str) -> list[str]:
    """Return the modules of a kernel. The first defines `symbol` for C; callers precede callees."""
    arguments = _arguments(function, precision)
    lowered = _lowered(function, arguments)
    context = cpu_target.target_context
    module = context.create_module(symbol)
    kind = ir.FunctionType(ir.VoidType(), [context.get_value_type(one) for one in arguments])
    entry = ir.Function(module, kind, symbol)
    builder = ir.IRBuilder(entry.append_basic_block())
    context.call_internal_no_propagate(builder, lowered.fndesc, lowered.signature, entry.args)
    builder.ret_void()
    return [str(module), *reversed(lowered.library.texts)]


def allocating(function: Callable[..., None], precision: str) -> Any:
    """Compile a C-callable function that may make arrays, and so needs Numba's runtime loaded."""
    signature = numba.void(*_arguments(function, precision))
    return numba.cfunc(signature, error_model="numpy")(function)
