"""Digests of code, which key the cache: what has been edited never meets a stale kernel."""

import functools
import hashlib
import importlib.metadata
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import llvmlite.binding as llvm

from efpcli.jit.compiler import backend
from efpcli.jit.compiler.signature import Struct, layout


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


@functools.cache
def of_sources(folder: Path = Path(__file__).parents[2]) -> str:
    """Return a digest of the package's Python files, whatever their line ends.

    The bundled experiments do not count: a wheel has them in the package, and a checkout beside it.
    """
    files = sorted({*folder.rglob("*.py")} - {*folder.glob("experiments/*.py")}, key=Path.as_posix)
    texts = (file.read_bytes().replace(b"\r\n", b"\n") for file in files)
    return hashlib.sha256(b"".join(texts)).hexdigest()[:24]


@functools.cache
def of_toolchain() -> str:
    versions = importlib.metadata.version("numba"), llvm.llvm_version_info
    return digest(backend.host(), versions, of_sources(Path(__file__).parent))


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _reach(value: Any) -> object:
    if isinstance(value, types.FunctionType):
        return of_function(value)
    if isinstance(value, type) and issubclass(value, Struct):
        return [(name, _reach(kind)) for name, (_, kind) in layout(cast(Any, value)).items()]
    if isinstance(value, int | float | str | tuple | type):
        return value
    return getattr(value, "__name__", type(value).__name__)


@functools.cache
def of_function(function: types.FunctionType) -> str:
    """Return a digest of a function's byte code, and of every helper, constant and struct in
    reach.
    """
    parts: list[object] = [function.__qualname__]
    for code in _codes(function.__code__):
        constants = [one for one in code.co_consts if not isinstance(one, types.CodeType)]
        # An attribute may be spelt like the function itself.
        values = map(function.__globals__.get, code.co_names)
        named = [_reach(value) for value in values if value is not function]
        parts += [code.co_code, code.co_names, constants, named]
    parts += [_reach(cell.cell_contents) for cell in function.__closure__ or ()]
    return digest(parts)


def of_kernel(function: Any) -> str:
    return digest(of_function(function), [_reach(kind) for _, kind in layout(function).values()])
