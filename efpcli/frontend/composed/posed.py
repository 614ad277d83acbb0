"""A `Problem` as the spec poses it: with each measure's domain, and with its tables read."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from efpcli.data.dataset import Dataset
from efpcli.data.load import load_data
from efpcli.data.needs import Needs
from efpcli.errors import InputError, SettingError
from efpcli.frontend.composed.expressions import Fit, Measure, Problem, Summand
from efpcli.frontend.files.arrays import with_arrays
from efpcli.frontend.files.function import name_of
from efpcli.frontend.files.model import ModelFile
from efpcli.problem.domains.domain import Domain
from efpcli.spec.names import DOMAINS, LOSSES, look_up
from efpcli.spec.paths import located
from efpcli.spec.schema import ProblemSpec
from efpcli.spec.source import SpecSource

Skipped = Mapping[int, frozenset[tuple[str, int]]]
"""For each table, by its place, the rows that gaps have made useless."""


class Rowset(NamedTuple):
    """A table, with the summands of one measure that read it, and their factors."""

    measure: Measure
    settings: ProblemSpec
    data: Dataset
    parts: Sequence[tuple[float, Summand]]


class Posed(NamedTuple):
    """All that terms are made of."""

    expression: Problem
    settings: dict[Measure, ProblemSpec]
    domains: dict[Measure, Domain]
    tables: list[Rowset]


def task_of(settings: ProblemSpec) -> str | None:
    return look_up(LOSSES, settings.loss).task if settings.loss else None


def domain_of(settings: ProblemSpec, dimension: int, names: Any = None) -> Domain:
    """Make a domain. Its coordinates get the names, if those are as many and it has none."""
    domain: Domain = look_up(DOMAINS, settings.domain.kind)(settings.domain, dimension)
    is_listed = isinstance(names, list | tuple) and len(names) == domain.dimension
    if is_listed and domain.points is None and all(isinstance(name, str) for name in names):
        domain.names = list(names)
    return domain


def _changed(settings: ProblemSpec, values: Mapping[str, Any], owner: str) -> SpecSource:
    source = SpecSource({"problem": settings.model_dump(exclude_unset=True)})
    for key, value in values.items():
        if value is not None:
            source = source.set(key, value, owner)
    return source


def with_stated_settings(file: ModelFile, settings: ProblemSpec) -> ProblemSpec:
    """Fill in what the spec leaves to the file's `Problem`."""
    assert file.composed
    values: dict[str, Any] = {}
    if "temperature" not in settings.model_fields_set:
        values["problem.temperature"] = file.composed.temperature
    if "learn" not in settings.model.model_fields_set:
        values["problem.model.learn"] = file.composed.learn
    return _changed(settings, values, f"{file.path}: Problem").as_written().problem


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


def _settings_of_fit(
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


def posed(file: ModelFile, settings: ProblemSpec, skipped: Skipped, folder: Path) -> Posed:
    """Pose the `Problem` of a model file. Fits that are the same are joined into one."""
    problem = file.composed
    assert problem
    fits = [(factor, one) for factor, one in problem.objective.parts if isinstance(one, Fit)]
    if settings.data.kind != "none" and not fits:
        reason = "no term of the Problem reads these rows. Add one with fit(feature, measure)"
        raise SettingError("problem.data", reason)
    if all(measure.maximise for measure in problem.measures):
        raise InputError(
            f"{file.path}: every measure maximises. Minimise minus the objective instead"
        )

    own = {measure: settings_of_measure(file, settings, measure) for measure in problem.measures}
    domains = {m: domain_of(own[m], m.size, m.dimension) for m in problem.measures}
    tables: dict[object, Rowset] = {}
    for number, (factor, fit) in enumerate(fits):
        (measure,) = fit.measures
        of_fit = _settings_of_fit(file, settings, own[measure], fit, folder / str(number))
        needs = Needs(task_of(of_fit), is_formula=True, scales=False)
        key = measure, id(fit.function), fit.loss, load_data(of_fit.data, needs).digest
        if key in tables:
            ((earlier, first),) = tables[key].parts
            tables[key] = tables[key]._replace(parts=[(earlier + factor, first)])
            continue
        needs = needs._replace(skipped=skipped.get(len(tables), frozenset()))
        tables[key] = Rowset(measure, of_fit, load_data(of_fit.data, needs), [(factor, fit)])
    return Posed(problem, own, domains, list(tables.values()))
