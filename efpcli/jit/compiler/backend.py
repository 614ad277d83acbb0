"""LLVM assembly to object code, and object code into this process."""

import functools
from typing import Any

import llvmlite.binding as llvm

from efpcli import system

C_MATHS = frozenset(
    name + suffix
    for name in ("sqrt", "exp", "log", "pow", "sin", "cos", "floor", "rint", "fmod")
    for suffix in ("", "f")
)
"""All that a kernel may call outside itself. Python has loaded these on every system."""


def host() -> tuple[str, str, str]:
    """Return the system, the CPU and its features."""
    features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def target_machine(triple: str, cpu: str, features: str) -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(cpu=cpu, features=features, opt=3, jit=True)


def optimised(texts: list[str], symbol: str, machine: Any) -> Any:
    """Link and optimise one module, cut down to `symbol`, that runs without Numba or Python."""
    modules = [llvm.parse_assembly(text) for text in texts]
    for part in modules:
        part.triple = machine.triple
        part.data_layout = str(machine.target_data)
    module = modules[0]
    for part in modules[1:]:
        module.link_in(part)
    for value in (*module.functions, *module.global_variables):
        if value.name != symbol and not value.is_declaration:
            value.linkage = "internal"
    module.verify()
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
    builder.getModulePassManager().run(module, builder)
    called = {function.name for function in module.functions if function.is_declaration}
    needed = {name for name in called - C_MATHS if not name.startswith("llvm.")}
    if needed:
        raise TypeError(f"the kernel {symbol} may neither raise nor allocate, but needs {needed}")
    return module


def object_code(texts: list[str], symbol: str) -> bytes:
    machine = target_machine(*host())
    return bytes(machine.emit_object(optimised(texts, symbol, machine)))


@functools.cache
def _engine() -> Any:
    system.require_executable_memory()
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine(*host()))


_loaded: dict[str, tuple[int, bytes]] = {}


def load(code: bytes, symbol: str) -> int:
    """Load object code, and return the symbol's address.

    The code is kept, since LLVM does not copy it.
    """
    if symbol not in _loaded:
        _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
        _engine().finalize_object()
        _loaded[symbol] = int(_engine().get_function_address(symbol)), code
    return _loaded[symbol][0]
