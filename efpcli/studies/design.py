"""The cells of a comparison or a sweep. Every one is checked before any starts."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from efpcli.errors import InputError, suggest
from efpcli.frontend.statement import Statement
from efpcli.jit.compiler.fingerprint import digest
from efpcli.problem.cost import operations
from efpcli.results.notices import warning
from efpcli.runs.frozen import Frozen
from efpcli.runs.launch import checked
from efpcli.runs.optimum import problem_key, stated_for_optimum
from efpcli.runs.options import Options
from efpcli.runs.plan import Plan, algorithm_of
from efpcli.spec.frozen import files_frozen
from efpcli.spec.names import CHOICES
from efpcli.spec.schedule import USUAL_HORIZON, Schedule
from efpcli.spec.schema import SIDE_FILES
from efpcli.spec.source import SpecSource
from efpcli.store.directory import safe_name
from efpcli.studies import tuning
from efpcli.studies.axes import Axis, check_size
from efpcli.studies.copies import Copies
from efpcli.studies.study import Cell, StudyRecord

_MOST_BUILT = 64
_FROM_THE_MODEL = (SIDE_FILES, "problem.temperature", "problem.model.learn")
"""Keys that a model file may fill in."""


def _ignores(plan: Plan, key: str) -> bool:
    spec = plan.spec
    problem = plan.problem
    if key.startswith(("inner.", "outer.")):
        return not plan.algorithm.reads(spec, key)
    kind = spec.problem.model.kind
    measures = plan.stated.measures
    given = spec.start_from or problem.initial
    has_named_loss = problem.feature and not plan.stated.parts[0].loss
    return not {
        "particles": not all(one["particles"] for one in measures) or not measures,
        "problem.model.activation": kind == "network",
        "problem.model.bandwidth": kind == "mixture",
        "problem.loss": has_named_loss,
        "problem.huber_delta": problem.settings.loss == "huber" and has_named_loss,
        "problem.reference_std": problem.reference.gaussian,
        "initial_std": plan.algorithm.scheduled and not (given or problem.domain.compact),
    }.get(key, True)


def _is_of_runs(key: str) -> bool:
    return not key.startswith("problem.") and key != "seed"


def _has_short_steps(plan: Plan) -> bool:
    spec = plan.spec
    problem = plan.problem
    if not plan.algorithm.scheduled or plan.automatic():
        return False
    work = operations(problem, problem.rows, spec.particles)
    schedule = Schedule.of(spec)
    return work < 10**6 and schedule.steps_before(schedule.epochs) > 10**5


def planned(
    source: SpecSource,
    options: Options,
    is_optimum: bool,
    built: dict[str, Statement] | None = None,
) -> Plan:
    """Check a cell. An optimum needs only its problem to be sound.

    `built` keeps the last problems of one table. Each serves again at any temperature above 0.
    """
    built = {} if built is None else built
    problem = source.spec().problem
    key = problem.model_copy(
        update={"temperature": min(problem.temperature, 1e-15)}
    ).model_dump_json()
    stated = built.get(key)
    if stated and "temperature" in problem.model_fields_set:
        settings = stated.settings.model_copy(update={"temperature": problem.temperature})
        stated = replace(stated, settings=settings, system=stated.system.at(problem.temperature))
    if is_optimum:
        spec, stated = stated_for_optimum(source, stated)
        plan = Plan(spec, stated, stated.system, algorithm_of(spec), spec.inner)
    else:
        plan = checked(source, options, stated)
    for old in list(built):
        if len(built) >= _MOST_BUILT or built[old].problem.data is not plan.problem.data:
            del built[old]
    built[key] = plan.stated
    return plan


class Design(NamedTuple):
    """A study that is ready to begin, with the files that it will keep."""

    study: StudyRecord
    copies: Copies


def _with_next_values(source: SpecSource, keys: Sequence[str], varied: Sequence[str]) -> SpecSource:
    """Count some keys up by one, as the seed is."""
    for key in keys:
        value = source.as_written().get(key)
        if type(value) is not int or key in (*varied, "seed"):
            reason = "must be a whole number of this spec that nothing else varies"
            raise InputError(f"--seeds-vary {key}: it {reason}, such as problem.data.seed")
        source = source.set(key, value + 1, "--seeds-vary")
    return source


def _cell(
    source: SpecSource, plan: Plan, options: Options, copies: Copies, models: dict[str, Any]
) -> Cell:
    """Make a cell that has no name yet, and keep its files and the identity of its model."""
    stated = {key: plan.spec.get(key) for key in _FROM_THE_MODEL}
    spec = source.spec().changed(stated | copies.take(plan.spec, plan.stated)).as_given()
    copies.originals.copied.add(Path(source.origin).resolve())
    files, known = Frozen.of(plan.spec, plan.stated)
    problem = problem_key(plan.stated) if options.gap else None
    model = digest(known) if known else None
    if known and model:
        models[model] = known
    return Cell("", "", {}, spec, files, problem=problem, model=model)


@files_frozen()
def _study(
    kind: str,
    variants: Iterable[tuple[str, SpecSource]],
    keys: Sequence[str],
    seeds: int,
    options: Options,
    of_optima: bool = False,
) -> Design:
    if seeds < 1:
        raise InputError(f"seeds must be 1 or more, not {seeds}")
    cells = []
    labels = set()
    ignored = list(keys)
    short_steps = True
    models: dict[str, Any] = {}
    copies = Copies()
    built: dict[str, Statement] = {}
    for number, (label, source) in enumerate(variants, 1):
        if label in labels:
            raise InputError(f"{label}: this is given twice")
        labels.add(label)
        options.observer.working(f"checking setting {number:,}")
        plan = planned(source, options, of_optima, built)
        written = source.as_written().model_dump(mode="json")
        values = {key: _at(written, key) for key in keys}
        if "algorithm" in values:
            values["algorithm"] = plan.spec.algorithm_name
        short_steps &= not of_optima and _has_short_steps(plan)
        ignored = [
            key for key in ignored if (_is_of_runs(key) if of_optima else _ignores(plan, key))
        ]
        first = plan.spec.seed
        for offset in range(seeds):
            if offset and options.seeds_vary:
                source = _with_next_values(source, options.seeds_vary, keys)
                plan = planned(source, options, of_optima, built)
            if options.seeds_vary or not offset:
                cell = _cell(source, plan, options, copies, models)
            name = f"{number:02}-{safe_name(label)}-seed={first + offset}"
            spec = cell.spec | {"seed": first + offset}
            cells.append(replace(cell, name=name, label=label, values=values, spec=spec))
    warnings = [
        warning(
            "ignored_key",
            f"{key} has no effect on these runs: their model and algorithm ignore it.",
        )
        for key in ignored
    ]
    name = cells[0].spec["name"]
    study = StudyRecord(kind, name, cells, options.exact, warnings, short_steps, models)
    study.of_optima = of_optima
    study.kept = list(copies.files)
    return Design(study, copies)


def _tuned(
    entries: Sequence[tuple[str, SpecSource]], axis: Axis, seeds: int, options: Options
) -> Design:
    """Plan the cells of every candidate, and its trials on the seeds that follow theirs."""
    check_size(2 * len(entries) * len(axis) * seeds)
    key, candidates = tuning.candidates(entries, axis, options)
    by_label = {f"{one.entry}:{key}={one.value}": one for one in candidates}
    if len(by_label) < len(candidates):
        raise InputError("--tune: an entry or a value is given twice")
    variants = [(label, one.source) for label, one in by_label.items()]
    study, copies = _study("compare", variants, [key], seeds, options)
    for cell in study.cells:
        cell.entry = by_label[cell.label].entry
        seed = cell.spec["seed"] + seeds
        name = f"tuning-{cell.name.rpartition('=')[0]}={seed}"
        study.trials.append(replace(cell, name=name, spec=cell.spec | {"seed": seed}, problem=None))
    return Design(study, copies)


def _at(tree: Any, key: str) -> Any:
    for part in key.split("."):
        tree = tree[part]
    return tree


def comparison(
    source: SpecSource,
    entries: Sequence[str],
    seeds: int,
    options: Options,
    tune: Axis | None = None,
) -> Design:
    """Plan a comparison.

    An entry is a name or a file, with overrides after a colon: `efp:outer.step=0.1`.
    """
    check_size(len(entries) * seeds)
    if not entries:
        raise InputError(
            f"name the algorithms to compare, from: {', '.join(CHOICES)}, or a FILE.py"
        )
    variants = []
    for entry in entries:
        file = re.fullmatch(r"((?:\w:)?[^:]*\.py)(?::(.*))?", entry, re.S)
        name, rest = (file[1], file[2]) if file else entry.partition(":")[::2]
        if name not in CHOICES and not file:
            hint = (
                ". A spec goes after --spec"
                if name.endswith((".yaml", ".yml"))
                else ", or a FILE.py"
            )
            raise InputError(f"'{name}' is not an algorithm; {suggest(name, CHOICES)}{hint}")
        assignments = re.split(r"[,:](?=\s*[\w.]+=)", rest) if rest else []
        changed = _with_algorithm(source, name, entry).override(assignments, f"{name}:")
        written = changed.as_written()
        if not (written.steps or "horizon" in written.outer.model_fields_set):  # all get one budget
            changed = changed.set("outer.horizon", USUAL_HORIZON, entry)
        variants.append((f"{entry}", changed))
    if tune is not None:
        return _tuned(variants, tune, seeds, options)
    return _study("compare", variants, [], seeds, options)


def _with_algorithm(source: SpecSource, name: Any, flag: str) -> SpecSource:
    """Set a spec's algorithm.

    Parameters that are meant for a file do not trouble the built-in rivals beside it.
    """
    if isinstance(name, str) and name in CHOICES:
        source = source.set("algorithm_parameters", {}, flag)
    return source.set("algorithm", name, flag)


def sweep(
    source: SpecSource, axes: Sequence[Axis], seeds: int, options: Options, of_optima: bool = False
) -> Design:
    """Plan a sweep. The cells are all the combinations of the axes."""
    if of_optima and (options.gap or options.exact):
        raise InputError("--optimum makes no runs, so it cannot be joined with --gap or --exact")
    keys = [key for axis in axes for key in axis[0]]
    for key in {key for key in keys if keys.count(key) > 1}:
        raise InputError(f"--vary: {key} is varied twice")
    check_size(math.prod(map(len, axes)) * seeds)

    def variant(settings: tuple[dict[str, Any], ...]) -> tuple[str, SpecSource]:
        changed = source
        parts = []
        for key, value in (item for setting in settings for item in setting.items()):
            parts.append(f"{key}={value}")
            if key == "algorithm":
                changed = _with_algorithm(changed, value, f"--vary {parts[-1]}")
            else:
                changed = changed.set(key, value, f"--vary {parts[-1]}")
        return ", ".join(parts) or "as given", changed

    return _study("sweep", map(variant, itertools.product(*axes)), keys, seeds, options, of_optima)
