"""Some terms of a `Problem`, dressed as a model file in the short form.

All that traces, checks and compiles a model file so serves a `Problem` too. A part's functions are
ours, and call the user's. Each takes every parameter by keyword, and hands on those wanted.
"""

import types
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from efpcli.errors import InputError, SettingError
from efpcli.frontend.composed.expressions import Fit, Function, Measure, Problem, name_of
from efpcli.frontend.files.arrays import with_arrays
from efpcli.frontend.files.file import keyword_defaults, places_of
from efpcli.frontend.model import ModelFile
from efpcli.jit.tracing.stand_ins import stand_in
from efpcli.jit.tracing.symbols import Traced, mapped, symbols, traced_among
from efpcli.spec.paths import located
from efpcli.spec.schema import ProblemSpec
from efpcli.spec.source import SpecSource

Given = Mapping[str, Any]
"""The parameters, by name."""


class Role(NamedTuple):
    """A function of the short form, and those of the user's that it calls."""

    function: Function
    users: Sequence[Function]


def call(function: Function, given: Given, *arguments: Any) -> Any:
    """Call a function of the user's, on copies, with the parameters that it takes."""
    keywords = {key: given[key] for key in keyword_defaults(function) if key in given}
    copies = [one.copy() if type(one) is np.ndarray else one for one in arguments]
    if traced_among(arguments):
        function = stand_in(function)  # it may be a library's own
    return function(*mapped(copies, Traced.copy_of), **keywords)


def as_array(value: Any) -> Any:
    return symbols(value) if traced_among(value) else np.asarray(value, float)


def value_of(function: Function, given: Given, *arguments: Any) -> Any:
    """Call it, for an array of numbers or symbols."""
    value = call(function, given, *arguments)
    if value is None:
        raise InputError(f"{name_of(function)} returns nothing")
    return as_array(value)


def number(value: Any) -> Any:
    return np.ravel(value)[0]


def functions_of(problem: Problem) -> Iterator[Function]:
    """Yield the functions that F and the constraints are made of."""
    for expression in (problem.objective, *(one.left for one in problem.constraints)):
        for summand in expression.summands():
            yield summand.function
            if isinstance(summand, Fit) and callable(summand.loss):
                yield summand.loss


class Part(ModelFile):
    """A model file that is made of some roles. It shares all else with the file that is whole."""

    def __init__(self, whole: ModelFile, measure: Measure, roles: Mapping[str, Role]) -> None:
        vars(self).update(vars(whole))
        self.whole = whole
        self.roles = roles
        self.names = list(roles)
        functions = {name: role.function for name, role in roles.items()}
        self.module = types.ModuleType("part")
        vars(self.module).update(functions, dimension=measure.size, coordinates=measure.dimension)
        self.formulas = {}
        self.notices = []
        self._bound = {}
        self._called = set()

    def defaults(self, name: str) -> dict[str, Any]:
        """Return the parameters that the spec sets or that are live. The rest are constants."""
        found: dict[str, Any] = {}
        for function in reversed(self.behind(name)):
            found |= keyword_defaults(function)
        wanted = {key: value for key, value in found.items() if key in self.parameters}
        return wanted | self.live.values if name in self.roles else {}

    def behind(self, name: str) -> list[Any]:
        return [*self.roles[name].users] or [None] if name in self.roles else [None]

    closures = behind

    def _sources(self) -> set[str | None]:
        codes = (getattr(one, "__code__", None) for name in self.roles for one in self.behind(name))
        return super()._sources() | {code.co_filename for code in codes if code}

    def title(self, name: str) -> str:
        users = dict.fromkeys(map(name_of, filter(None, self.behind(name))))
        return " or ".join(users) or name


def like(function: Function, count: int, factor: float = 1.0) -> Role:
    """Return the role that one function of one or two arguments plays by itself."""

    def of_one(first: Any, **given: Any) -> Any:
        return factor * value_of(function, given, first)

    def of_two(first: Any, second: Any, **given: Any) -> Any:
        return factor * value_of(function, given, first, second)

    return Role(of_one if count == 1 else of_two, [function])


def roles_of_fit(fit: Fit, factor: float) -> dict[str, Role]:
    """Return a fit's feature, and its loss unless that is built in."""
    roles = {"feature": like(fit.function, places_of(fit.function))}
    if callable(fit.loss):
        roles["loss"] = like(fit.loss, places_of(fit.loss), factor)
    return roles


def _changed(settings: ProblemSpec, values: Given, owner: str) -> SpecSource:
    source = SpecSource({"problem": settings.model_dump(exclude_unset=True)})
    for key, value in values.items():
        if value is not None:
            source = source.set(key, value, owner)
    return source


def _with_path(file: ModelFile, section: Any, keys: Sequence[str]) -> Any:
    """Find the tables that a section names, beside the model file. They travel with it."""
    if not isinstance(section, Mapping):
        return section
    found = dict(section)
    for key in keys:
        if isinstance(found.get(key), str | PathLike):
            path = located(found[key], file.path.parent, Path.cwd())
            if path.is_file():
                found[key] = path.resolve()
                file.reads(path)
    return found


def settings_of_measure(file: ModelFile, settings: ProblemSpec, measure: Measure) -> ProblemSpec:
    """Return the spec's settings with the measure's own, and without rows."""
    own = {
        "problem.domain": _with_path(file, measure.domain, ["path"]),
        "problem.reference_std": measure.reference_std,
        "problem.data": "none",
        "particles": measure.particles,
    }
    source = _changed(settings.model_copy(update={"loss": None}), own, f"{file.path}: {measure}")
    return source.spec().problem


def settings_of_fit(
    file: ModelFile, settings: ProblemSpec, own: ProblemSpec, fit: Fit, folder: Path
) -> ProblemSpec:
    """Return a measure's `own` settings with a fit's loss and rows. Arrays go to the folder."""
    data = fit.data
    if isinstance(data, str | PathLike):
        data = {"kind": "csv", "path": data}
    is_section = isinstance(data, Mapping) and isinstance(data.get("kind"), str)
    section = _with_path(file, data, ["path", "validation"]) if is_section else None
    values: dict[str, Any] = {"problem.data": section or settings.data.model_dump()}
    if not callable(fit.loss):
        values["problem.loss"] = fit.loss or settings.loss
    source = _changed(own, values, f"{file.path}: the fit of {name_of(fit.function)}")
    source = with_arrays(source, None if is_section else data, folder, fit.target)
    found = source.spec().problem
    if found.data.kind == "none":
        reason = f"the fit of {name_of(fit.function)} has no rows. Give it data, or set this key"
        raise SettingError("problem.data", reason)
    return found
