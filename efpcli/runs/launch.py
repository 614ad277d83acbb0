"""Starting one run, and resuming it."""

import dataclasses
import time
from collections.abc import Sequence
from pathlib import Path

from efpcli.errors import InputError, SettingError
from efpcli.estimates.exact import check_reach
from efpcli.runs.driver import Driver
from efpcli.runs.optimum import ExactSolution
from efpcli.runs.options import Options, engine
from efpcli.runs.plan import Plan, check, resolve
from efpcli.spec.source import SpecSource
from efpcli.store import directory as names
from efpcli.store.checkpoint import FREE_KEYS, load_checkpoint
from efpcli.store.files import FORMAT, Record, read_json, write_json
from efpcli.store.inputs import InputFiles, follow_move, relative_paths
from efpcli.store.lock import locked

_CARRIED = ("auto", "relative_paths")


def checked(source: SpecSource, options: Options) -> Plan:
    with source.located():
        plan = check(source.spec())
        if options.exact:
            check_reach(plan.problem)
    return plan


def _describe(driver: Driver, directory: Path) -> None:
    """The files that never change during a run."""
    encoding = dataclasses.asdict(driver.plan.problem.data.encoding)
    write_json(directory / names.ENCODING, {"format": FORMAT, "encoding": encoding})
    driver.measurement.fit_data.save(directory)


def start(source: SpecSource, options: Options) -> Record:
    began = time.perf_counter()
    source.as_written()
    names.check_free(options.out, options.overwrite)
    with engine(options) as team:
        plan = checked(source, options)
        keys = plan.automatic()
        with source.located():
            plan = resolve(plan, team)
        auto = {key: plan.spec.get(key) for key in keys}
        if auto:
            options.observer.say(f"auto chose {', '.join(f'{k} {v:.4g}' for k, v in auto.items())}")
        driver, inputs = Driver(plan, team, options, began), InputFiles(plan.spec)
        solution = ExactSolution(plan.problem, team) if options.exact else None
        with names.claimed(options.out, plan.spec.name, options.overwrite) as directory:
            _describe(driver, directory)
            inputs.save(directory)
            options.observer.opened(directory)
            if solution:
                solution.save(directory)
            relative = relative_paths(plan.spec, directory)
            driver.reporter.constants |= {"auto": auto, "relative_paths": relative}
            driver.drive(directory)
    return names.read_report(directory)


def check_changes(assignments: Sequence[str]) -> None:
    for assignment in assignments:
        if assignment.partition("=")[0].strip() not in FREE_KEYS:
            raise InputError(
                f"--set {assignment}: on resuming, only outer.horizon and the paths of files "
                "can change. Start a new run for anything else"
            )


def resume(directory: Path, assignments: Sequence[str], options: Options) -> Record:
    began, report_path = time.perf_counter(), directory / names.REPORTS["run"]
    check_changes(assignments)
    with locked(directory):
        report = read_json(report_path) if report_path.exists() else {}
        options.observer.opened(directory)
        if report.get("status") == "diverged" or (
            report.get("status") == "finished" and not assignments
        ):
            options.observer.say(f"The run has {report['status']}; there is nothing to resume.")
            return report | {"directory": str(directory)}
        source = SpecSource.read(directory / names.SPEC).override(assignments)
        source = follow_move(source, directory, report.get("relative_paths", {}))
        with engine(options) as team, source.located():
            plan = check(source.spec())
            if report.get("data_hash", plan.problem.data.digest) != plan.problem.data.digest:
                tables = ", ".join(
                    str(path) for key, path in plan.spec.files().items() if "data" in key
                )
                raise InputError(
                    f"{tables or directory}: the data have changed since the run began"
                )
            if plan.automatic():
                raise SettingError(plan.automatic()[0], "was a number when the run began")
            driver = Driver(plan, team, options, began)
            if checkpoint := load_checkpoint(directory, plan.spec, options.observer.say):
                if checkpoint.epoch > driver.algorithm.epochs:
                    reached = driver.algorithm.time(checkpoint.epoch)
                    raise SettingError("outer.horizon", f"the run has already reached {reached:g}")
                driver.restore(checkpoint)
            if report:
                driver.reporter.earlier = report["seconds"]
                driver.reporter.constants |= {key: report[key] for key in _CARRIED if key in report}
                write_json(report_path, report | {"status": "running"})
            InputFiles(plan.spec).save(directory)
            driver.drive(directory)
    return names.read_report(directory)
