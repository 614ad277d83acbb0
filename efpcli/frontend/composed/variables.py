"""The outer variables that functions read. Python looks them up late, so a loop's is shared."""

import contextlib
import dis
import inspect
import numbers
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

Variables = dict[tuple[str, int], Any]
"""Values, by a variable's name and the identity of the cell or the module that holds it."""


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _global_names(inner)


def outer_variables(function: Callable[..., Any]) -> Variables:
    """Return what a function would now read from its closure and its module."""
    if not inspect.isfunction(function):
        return {}
    module = function.__globals__
    names = module.keys() & set(_global_names(function.__code__))
    found = {(name, id(module)): module[name] for name in sorted(names)}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # It has no value yet.
            found[name, id(cell)] = cell.cell_contents
    return found


def rebound(moments: Iterable[Variables]) -> str | None:
    """Name a variable that had different values at some moments."""
    first: Variables = {}
    for variables in moments:
        for key, value in variables.items():
            earlier: Any = first.setdefault(key, value)
            if earlier is not value and not np.array_equal(earlier, value):
                return key[0]
    return None


def shared_by_twins(functions: Iterable[Callable[..., Any]]) -> str | None:
    """Name a number that functions read which were made apart, and yet are all the same."""
    seen = set()
    for function in dict.fromkeys(filter(inspect.isfunction, functions)):
        variables = outer_variables(function)
        defaults = (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
        twin = (function.__code__, *variables, *map(id, defaults))
        names = [name for (name, _), one in variables.items() if isinstance(one, numbers.Number)]
        if names and twin in seen:
            return names[-1]
        seen.add(twin)
    return None
