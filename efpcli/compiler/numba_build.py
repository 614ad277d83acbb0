"""Numba turns a kernel's source into object code. Imported only when the cache has none."""

from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.extending import register_jitable

import efpcli.compiler.lowering  # noqa: F401  (importing it registers the primitives)
from efpcli.compiler.numba_types import numba_type
from efpcli.compiler.signature import layout

_ALWAYS_THERE = ("llvm.", "sqrt", "exp", "log", "pow", "sin", "cos", "tan")
"""LLVM's intrinsics, and the C maths library, which Python itself has loaded."""


def register(helper: Callable[..., Any]) -> None:
    """Let kernels call a plain function, which LLVM inlines."""
    register_jitable(error_model="numpy", forceinline=True, _nrt=False)(helper)


def compile_function(function: Callable[..., None], precision: str, allocates: bool) -> Any:
    """A C-callable function. One that allocates arrays needs Numba's runtime loaded."""
    arguments = [numba_type(kind, precision) for _, kind in layout(function).values()]
    return numba.cfunc(numba.void(*arguments), error_model="numpy", _nrt=allocates)(function)


def standalone_module(compiled: Any, symbol: str, machine: Any) -> Any:
    """The LLVM module of a compiled function, cut down to what runs without Numba or Python."""
    module = llvm.parse_assembly(compiled.inspect_llvm())
    for value in (*module.functions, *module.global_variables):
        if value.name == compiled.native_name:
            value.name = symbol
        elif not value.is_declaration:
            value.linkage = "internal"
    # With the body private, LLVM sees that it never raises, and drops the wrapper's error path.
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    needed = [
        function.name
        for function in module.functions
        if function.is_declaration and not function.name.startswith(_ALWAYS_THERE)
    ]
    if needed:
        raise TypeError(f"the kernel {symbol} may neither raise nor allocate, but needs {needed}")
    return module
