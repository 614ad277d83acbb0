"""Starting one run, and resuming it."""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from efpcli.algorithms.start import starting_points
from efpcli.errors import InputError, NotFinite, SettingError
from efpcli.frontend.causes import explained
from efpcli.frontend.checks.cases import require_same
from efpcli.frontend.identity import CHANGED, changed, changed_signature, identity, signature
from efpcli.kernels.threads import ThreadTeam
from efpcli.results.optimum import Optimum, OptimumReport
from efpcli.results.run import RunReport, chosen
from efpcli.runs.automatic import mending, resolve
from efpcli.runs.driver import Driver
from efpcli.runs.joint.automatic import resolve_jointly
from efpcli.runs.options import Options, engine
from efpcli.runs.plan import Plan, check, compile_ahead
from efpcli.runs.verdicts import formulas
from efpcli.runs.verdicts.diagnosis import OUTSIDE
from efpcli.spec.source import SpecSource
from efpcli.store import directory as names
from efpcli.store.checkpoint import FREE_KEYS, load_checkpoint
from efpcli.store.files import FORMAT, Damaged, exists, read_json, set_aside, write_json
from efpcli.store.inputs import InputFiles, as_first_read, follow_move
from efpcli.store.lock import locked

Optima = dict[str, tuple[OptimumReport, Optimum]]
_MESH_FORMAT = 4
"""The first in which pairs may be summed on a mesh or by random partners."""
_URGENT = ("file_left_behind", "misspelt_function", "columns_moved")
"""Notices that are also told when a run starts, while it is cheap to act on them."""


def checked(source: SpecSource, options: Options) -> Plan:
    with source.located():
        plan = check(source.spec())
        if options.exact or options.gap:
            from efpcli.runs import optimum  # most runs need none of it, and start sooner

            with explained(plan.stated):
                optimum.check(plan.stated, options)
    return plan


def _with_sound_formulas(plan: Plan, team: ThreadTeam) -> Plan:
    """Compile the plan, check the user's formulas at the start, and give them enough precision."""
    spec = plan.spec
    if not plan.problem.is_own:
        compile_ahead(plan, team)
        return plan
    members = plan.members()
    starts = [starting_points(one.spec, one.problem, one.spec.particles) for one in members]
    for member, points in zip(members, starts, strict=True):
        require_same(member.stated, points)
    compile_ahead(plan, team)
    pairs = zip(members, starts, strict=True)
    if any(formulas.needs_float64(member, points, team) for member, points in pairs):
        plan = plan._replace(spec=spec.changed({"precision": "float64"}))
        compile_ahead(plan, team)
    return plan


def _describe(driver: Driver, directory: Path) -> None:
    """Write the files that never change during a run. With the last, it can be resumed."""
    driver.measurement.fit_data.save(directory)
    encoding = dataclasses.asdict(driver.plan.problem.data.encoding)
    write_json(directory / names.ENCODING, {"format": FORMAT, "encoding": encoding})


def _prepared(
    plan: Plan, team: ThreadTeam, options: Options, began: float, settled: Sequence[str] = ()
) -> Driver:
    """Resolve what is `auto`, and set the run up. `settled` are keys that `auto` has set before."""
    keys = [*settled, *plan.automatic()]
    plan = _with_sound_formulas(plan, team)
    plan = resolve_jointly(plan, team) if plan.stated.system else resolve(plan, team)
    if plan.any_precision and plan.spec.precision == "float64":
        keys.append("precision")
    auto = {key: plan.spec.get(key) for key in keys}
    if auto:
        options.observer.say(f"auto chose {chosen(auto)}")
    driver = Driver(plan, team, options, began)
    driver.reporter.auto = auto
    first = driver.at.rows[0]
    if first["entropy"] == math.inf:
        raise InputError(OUTSIDE)
    if plan.problem.is_own and not math.isfinite(first["train_loss"]):
        raise NotFinite(
            f"{plan.spec.problem.model.path}: F is not finite at the starting particles"
        )
    return driver


def _optima(driver: Driver) -> Optima:
    """Find the optima that the options ask for, by their kind."""
    found = {}
    stated = driver.plan.stated
    for kind, is_wanted in (("exact", driver.options.exact), ("optimum", driver.options.gap)):
        if is_wanted:
            from efpcli.runs.optimum import find_optimum

            found[kind] = find_optimum(kind, stated, driver.measurement.inputs, driver.team)
    return found


def _carry_out(driver: Driver, directory: Path, inputs: InputFiles, optima: Optima) -> None:
    with names.drafting(directory) as draft:
        inputs.save(draft)
        for kind, (report, best) in optima.items():
            from efpcli.runs.optimum import save_optimum

            save_optimum(draft, kind, report | {"directory": str(directory)}, best)
        _describe(driver, draft)
    driver.options.observer.opened(directory)
    driver.drive(directory)


def start(source: SpecSource, options: Options) -> RunReport:
    """Carry out a new run, in a directory of its own."""
    began = time.perf_counter()
    source.as_written()
    names.check_free(options.out, options.overwrite)
    with engine(options) as team:
        plan = checked(source, options)
        for notice in plan.stated.notices:
            if notice["code"] in _URGENT:
                options.observer.tell(notice)
        with source.located(), explained(plan.stated):
            driver = _prepared(plan, team, options, began)
            inputs = InputFiles(driver.plan.spec)
            optima = _optima(driver)
        with names.claimed(options.out, plan.spec.name, options.overwrite) as directory:
            _carry_out(driver, directory, inputs, optima)
            changes = mending(plan, driver.plan.spec, names.read_run(directory)["notices"])
            if changes:
                options.observer.say(
                    "The steps that auto chose were not sound, so it starts again."
                )
                with source.located(), explained(plan.stated):
                    mended = check(source.spec().changed(changes))
                    driver = _prepared(mended, team, options, began, list(changes))
                _carry_out(driver, directory, InputFiles(driver.plan.spec), optima)
    return names.read_run(directory)


def check_changes(assignments: Sequence[str]) -> None:
    for assignment in assignments:
        if assignment.partition("=")[0].strip() not in FREE_KEYS:
            raise InputError(
                f"--set {assignment}: on resuming, only outer.horizon and the paths of files "
                "can change. Start a new run for anything else"
            )


def _earlier_report(directory: Path, say: Callable[[str], None]) -> RunReport | None:
    path = directory / names.REPORTS["run"]
    try:
        return names.read_run(directory) if exists(path) else None
    except Damaged:
        say(f"{path} is damaged, and is set aside as {set_aside(path).name}.")
        return None


def _require_unchanged(plan: Plan, report: RunReport, directory: Path) -> None:
    if report["data_hash"] != plan.problem.data.digest:
        tables = ", ".join(str(path) for key, path in plan.spec.files().items() if "data" in key)
        raise InputError(f"{tables or directory}: the data have changed since the run began")
    then = report.get("model_identity")
    now = identity(plan.stated)
    if then and now:
        edited = [*changed(then, now), *(then["functions"].keys() - now["functions"].keys())]
    else:
        edited = changed_signature(report.get("model_signature", {}), signature(plan.stated))
    if edited:
        raise InputError(f"{plan.spec.problem.model.path}: {edited[0]} {CHANGED}")


def resume(directory: Path, assignments: Sequence[str], options: Options) -> RunReport:
    began = time.perf_counter()
    check_changes(assignments)
    say = options.observer.say
    with locked(directory, say), names.keeping_replaced(directory):
        names.finish_replacing(directory)
        report = _earlier_report(directory, say)
        options.observer.opened(directory)
        ends = ("diverged",) if assignments else ("diverged", "finished")
        if report and report["status"] in ends:
            say(f"The run has {report['status']}; there is nothing to resume.")
            return report
        source = SpecSource.read(directory / names.SPEC)
        first_format = read_json(directory / names.ENCODING)["format"]
        tree = as_first_read(source.tree, first_format)
        source = dataclasses.replace(source, tree=tree).override(assignments)
        source = follow_move(source, directory, report.get("relative_paths", {}) if report else {})
        with engine(options) as team, source.located():
            plan = check(source.spec())
            if first_format < _MESH_FORMAT:
                plan = plan.summed_directly()
            if report:
                _require_unchanged(plan, report, directory)
            if plan.automatic():
                raise SettingError(plan.automatic()[0], "was a number when the run began")
            compile_ahead(plan, team)
            driver = Driver(plan, team, options, began)
            checkpoint = load_checkpoint(directory, plan.spec, plan.problem.data.digest, say)
            if checkpoint:
                if checkpoint.epoch > driver.algorithm.epochs:
                    reached = driver.algorithm.time(checkpoint.epoch)
                    raise SettingError("outer.horizon", f"the run has already reached {reached:g}")
                driver.restore(checkpoint)
            if report:
                driver.reporter.earlier = report["seconds"]
                driver.reporter.auto = report.get("auto", {})
                write_json(directory / names.REPORTS["run"], report | {"status": "running"})
            InputFiles(plan.spec).save(directory)
            driver.drive(directory)
    return names.read_run(directory)
