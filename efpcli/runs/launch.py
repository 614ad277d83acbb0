"""Starting one run, and resuming it."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, cast

from efpcli import system
from efpcli.errors import InputError, SettingError
from efpcli.frontend.causes import explained
from efpcli.frontend.identity import CHANGED, changed, identity
from efpcli.frontend.statement import Statement
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.results.notices import refuse_doubts
from efpcli.results.optimum import OptimumReport, Solution
from efpcli.results.run import RunReport
from efpcli.runs.automatic import second_starts
from efpcli.runs.driver import Driver
from efpcli.runs.frozen import Frozen, algorithm_digest
from efpcli.runs.options import Options, engine
from efpcli.runs.plan import Plan, check, compile_ahead
from efpcli.runs.preparing import prepared
from efpcli.spec.frozen import files_frozen
from efpcli.spec.source import SpecSource
from efpcli.store import claiming, migrations
from efpcli.store import directory as names
from efpcli.store.checkpoint import FREE_KEYS, load_checkpoint
from efpcli.store.files import FORMAT, Damaged, Record, exists, read_json, set_aside, write_json
from efpcli.store.inputs import InputFiles, migrate_model, read_spec, saved_spec

Optima = dict[str, tuple[OptimumReport, Solution]]
_SAME_LOSS = 1e-3
"""Of F, and of 50 λ: what another release's sums and rounding may change of it."""


def checked(source: SpecSource, options: Options, stated: Statement | None = None) -> Plan:
    with source.located():
        plan = check(source.spec(), stated)
        refuse_doubts(plan.stated.notices)
        if options.exact or options.gap:
            from efpcli.runs import optimum  # most runs need none of it, and start sooner

            with explained(plan.stated):
                optimum.check(plan.stated, options)
    return plan


def _describe(driver: Driver, directory: Path) -> None:
    """Write the files that never change during a run."""
    driver.measurement.gauges[0].fit_data.save(directory)
    encoding = dataclasses.asdict(driver.plan.problem.data.encoding)
    write_json(directory / names.ENCODING, {"format": FORMAT, "encoding": encoding})


def _optima(driver: Driver, kinds: Sequence[str]) -> Optima:
    """Find the optima of these kinds."""
    found = {}
    for kind in kinds:
        from efpcli.runs.optimum import find_optimum

        found[kind] = find_optimum(
            kind, driver.plan.stated, driver.measurement.gauges[0].inputs, driver.team
        )
    return found


def _carry_out(plan: Plan, given: Record, driver: Driver, directory: Path, optima: Optima) -> None:
    """Drive a run in a directory. Its `plan` and the `given` settings are those before `auto`."""
    auto = {"given": given, "second_starts": second_starts(plan, driver.plan.spec)}
    inputs = InputFiles(driver.plan.spec)
    with claiming.drafting(directory, inputs.originals, claiming.OF_A_RUN) as draft:
        inputs.save(draft)
        for kind, (report, best) in optima.items():
            from efpcli.runs.optimum import save_optimum

            save_optimum(draft, kind, report | {"directory": str(directory)}, best)
        write_json(draft / names.AUTO, {"format": FORMAT, "chosen": driver.reporter.auto} | auto)
        _describe(driver, draft)
    driver.options.observer.opened(directory)
    driver.drive(directory)


def _auto_record(directory: Path) -> Record:
    """Read what `auto` chose, what the spec gave it, and how it would start a second time."""
    return read_json(directory / names.AUTO) if exists(directory / names.AUTO) else {}


def mending(directory: Path) -> dict[str, Any]:
    """Return the settings with which a run that has ended must start again, if it must."""
    codes = {one["code"] for one in names.read_run(directory)["notices"]}
    starts = _auto_record(directory).get("second_starts", {})
    return next((changes for code, changes in starts.items() if code in codes), {})


def _conclude(source: SpecSource, directory: Path, team: ThreadTeam, options: Options) -> None:
    """End the work on a run. As long as what `auto` chose was not sound, it starts again."""
    while changes := mending(directory):
        began = time.perf_counter()
        options.observer.say("What auto chose was not sound, so it starts again.")
        given = _auto_record(directory)["given"] | changes
        given["outer.horizon"] = saved_spec(directory).outer.horizon
        with source.located():
            plan = check(source.spec().changed(given))
        plan = plan._replace(chosen=(*plan.chosen, *changes))
        _require_unchanged(plan, names.read_run(directory), directory)
        kinds = [kind for kind in names.MEASURES if exists(directory / names.REPORTS[kind])]
        with source.located(), explained(plan.stated):
            driver = prepared(plan, team, options, began)
            optima = _optima(driver, kinds)
        _carry_out(plan, given, driver, directory, optima)
    is_finished = names.read_run(directory)["status"] == "finished"
    claiming.conclude(directory, is_finished, options.observer.say)


@files_frozen()
def start(source: SpecSource, options: Options, frozen: Frozen | None = None) -> RunReport:
    """Carry out a new run, in a directory of its own. A study's run is of a `frozen` problem."""
    began = time.perf_counter()
    written = source.as_written()
    claiming.check_free(options.out, options.overwrite)
    with engine(options) as team:
        plan = checked(source, options)
        InputFiles(plan.spec)  # which are now read, and so frozen
        if frozen:
            frozen.require(plan.spec, plan.stated)
        for notice in plan.stated.notices:
            if notice["code"] == "file_left_behind":  # while it is cheap to act on that
                options.observer.tell(notice)
        kinds = ["exact"] if options.exact else []
        kinds += ["optimum"] if options.gap else []
        with source.located(), explained(plan.stated):
            driver = prepared(plan, team, options, began)
            optima = _optima(driver, kinds)
        keys = ("algorithm", "outer.step", "outer.jumps", "precision")
        given = {key: written.get(key) for key in keys} | {"inner": written.inner.model_dump()}
        with claiming.claimed(options.out, plan.spec.name, options.overwrite) as directory:
            _carry_out(plan, given, driver, directory, optima)
            _conclude(source, directory, team, options)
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


def _another_problem(report: RunReport, directory: Path, change: str) -> InputError:
    """Refuse to resume what is no longer the run's problem, and give a way to go on."""
    release = report["versions"]["efpcli"]
    if not migrations.is_current(cast(Record, report)):
        change += f", or it now reads differently than under efp {release}"
    command = system.command("run", directory, "--set", f"start_from={directory}")
    return InputError(f"{change}. To start a new run from its particles: {command}")


def _require_unchanged(plan: Plan, report: RunReport, directory: Path) -> None:
    files = plan.spec.files()
    if report["data_hash"] != plan.problem.data.digest:
        tables = ", ".join(str(path) for key, path in files.items() if "data" in key)
        change = f"{tables or directory}: the data have changed since the run began"
        raise _another_problem(report, directory, change)
    then = report.get("model_identity")
    now = identity(plan.stated)
    if then and now:
        for name in (*changed(then, now), *(then["functions"].keys() - now["functions"].keys())):
            change = f"{plan.spec.problem.model.path}: {name} {CHANGED}"
            raise _another_problem(report, directory, change)
    code = algorithm_digest(plan.spec)
    if report.get("algorithm_hash", code) != code:
        change = f"{files['algorithm']}: its code has changed since the run began"
        raise _another_problem(report, directory, change)


def _require_same_loss(driver: Driver, report: RunReport, directory: Path) -> None:
    """Know a model by F at the saved particles, where the report has no identity of it."""
    then = report["final"]["train_loss"]
    is_known = "model_identity" in report or not driver.plan.stated.file
    if is_known or then is None or report["epoch"] != driver.at.epoch:
        return
    allowed = _SAME_LOSS * (abs(then) + 50 * driver.plan.problem.temperature)
    if not abs(driver.measurement.losses()[0] - then) <= allowed:
        change = f"{driver.plan.spec.problem.model.path}: F {CHANGED}"
        raise _another_problem(report, directory, change)


def reopened(directory: Path, assignments: Sequence[str], report: RunReport | None) -> Plan:
    """Plan a directory's run again from its own files, and check that it is still the same."""
    migrate_model(directory)
    source = read_spec(directory / names.SPEC).override(assignments)
    with source.located():
        plan = check(source.spec())
        if report:
            _require_unchanged(plan, report, directory)
        if plan.automatic() or plan.chosen:
            raise SettingError(
                [*plan.chosen, *plan.automatic()][0], "was not auto when the run began"
            )
    return plan


def _go_on(
    directory: Path, plan: Plan, report: RunReport | None, team: ThreadTeam, options: Options
) -> None:
    """Take a run from its last checkpoint to its end."""
    began = time.perf_counter()
    compile_ahead(plan, team)
    driver = Driver(plan, team, options, began)
    digest = plan.problem.data.digest
    saved = load_checkpoint(directory, plan.spec, digest, driver.at.state, options.observer.say)
    if saved:
        if saved.epoch > driver.algorithm.epochs:
            reached = driver.algorithm.time(saved.epoch)
            raise SettingError("outer.horizon", f"the run has already reached {reached:g}")
        driver.restore(saved)
    driver.reporter.auto = _auto_record(directory).get("chosen", {})
    if report:
        _require_same_loss(driver, report, directory)
        driver.reporter.earlier = report["seconds"]
        driver.reporter.auto = report.get("auto", {})
        write_json(directory / names.REPORTS["run"], report | {"status": "running"})
    InputFiles(plan.spec).save(directory)
    driver.drive(directory)


@files_frozen()
def resume(directory: Path, assignments: Sequence[str], options: Options) -> RunReport:
    """Continue or extend a run, as if it had never stopped."""
    check_changes(assignments)
    say = options.observer.say
    with claiming.reclaimed(directory, say):
        report = _earlier_report(directory, say)
        options.observer.opened(directory)
        ends = ("diverged",) if assignments else ("diverged", "finished")
        has_ended = report is not None and report["status"] in ends
        if report and has_ended and not mending(directory):
            say(f"The run has {report['status']}; there is nothing to resume.")
            claiming.conclude(directory, report["status"] == "finished", say)
            return report
        source = read_spec(directory / names.SPEC).override(assignments)
        with engine(options) as team, source.located():
            if not has_ended:
                _go_on(directory, reopened(directory, assignments, report), report, team, options)
            _conclude(source, directory, team, options)
    return names.read_run(directory)
