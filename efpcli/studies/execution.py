"""Carrying out a study: only the cells that are missing, here or on a cluster."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from efpcli import system
from efpcli.errors import InputError
from efpcli.frontend.building import build
from efpcli.frontend.causes import explained
from efpcli.frontend.identity import changed, identity
from efpcli.runs.fit_probe import make_fit_data
from efpcli.runs.launch import check_changes
from efpcli.runs.optimum import find_optimum, save_optimum
from efpcli.runs.options import Observer, Options, engine, so_far
from efpcli.runs.plan import algorithm_of
from efpcli.runs.report import with_gap
from efpcli.spec.schedule import longest_time, with_horizons
from efpcli.spec.schema import Spec, put
from efpcli.spec.source import SpecSource
from efpcli.store import directory as names
from efpcli.store.files import exists, read_bytes, write_bytes, write_json
from efpcli.store.inputs import follow_move, saved_spec
from efpcli.store.lock import locked
from efpcli.studies import cluster, tuning
from efpcli.studies.design import earlier_fingerprints, fingerprint, planned
from efpcli.studies.job import Job, Outcomes, perform
from efpcli.studies.pool import in_workers
from efpcli.studies.study import DONE, Cell, Study


def _named(cell: Cell) -> str:
    return f"{cell.label}, seed {cell.spec['seed']}"


class _Relay(Observer):
    """Shows what a cell in this process does as a part of the study's progress."""

    def __init__(self, observer: Observer, cell: Cell) -> None:
        self.observer = observer
        self.name = _named(cell)

    def compiling(self, number: int, count: int) -> None:
        self.observer.compiling(number, count)

    def progress(self, done: int, total: int | None, unit: str, detail: str) -> None:
        self.working(so_far(done, total, unit))

    def working(self, detail: str) -> None:
        self.observer.working(detail and f"{self.name}: {detail}")


def _outcomes(study: Study, jobs: list[Job], client: Any, options: Options) -> Outcomes:
    if client:
        return cluster.on_cluster(jobs, client, options)
    # A comparison's runs take turns with all the cores, unless a run could not use a second.
    side_by_side = study.kind == "sweep" or (study.short_steps and len(jobs) >= 2 * options.cores())
    workers = min(len(jobs), options.workers or (options.cores() if side_by_side else 1))
    cells = {study.home(cell): cell for cell in study.cells}
    if workers > 1:
        return in_workers(jobs, workers, options, lambda job: _named(cells[job.home]))
    return (
        (job, perform(job, replace(options, observer=_Relay(options.observer, cells[job.home]))))
        for job in jobs
    )


def _job(study: Study, cell: Cell) -> Job | None:
    """Return what is left to do of a cell."""
    result = study.result(cell)
    home = study.home(cell)
    spec = Spec.model_validate(cell.spec)
    if study.of_optima:
        return None if result else Job.of(spec, home, is_optimum=True)
    if result and result["status"] in DONE:
        then = saved_spec(home).outer
        given = {"horizon", "longest_horizon"} & spec.outer.model_fields_set
        differs = any(getattr(then, key) != getattr(spec.outer, key) for key in given)
        extended = algorithm_of(spec).scheduled and differs
        if result["status"] == "diverged" or not extended:
            return None
    return Job.of(spec, home)


def _find_optima(study: Study, options: Options) -> None:
    """Find the optima, once for each problem, on this machine."""
    for cell in study.cells:
        folder = study.directory / names.OPTIMA / str(cell.problem)
        if cell.problem and not exists(folder / names.REPORTS["optimum"]):
            with engine(options) as team:
                stated = build(Spec.model_validate(cell.spec).problem)
                with explained(stated):
                    report, best = find_optimum(
                        "optimum", stated, make_fit_data(stated.problem)[1], team
                    )
                save_optimum(folder, "optimum", report | {"directory": str(folder)}, best)


def _add_gap(study: Study, cell: Cell) -> None:
    home = study.home(cell)
    result = study.result(cell)
    if cell.problem and result and "optimum" not in result:
        for name in (names.MEASURES["optimum"], names.REPORTS["optimum"]):
            write_bytes(
                home / name, read_bytes(study.directory / names.OPTIMA / cell.problem / name)
            )
        write_json(home / names.REPORTS["run"], with_gap(result, home))


def _do_cells(study: Study, client: Any, options: Options) -> None:
    cells = {study.home(cell): cell for cell in study.cells}
    jobs = list(filter(None, (_job(study, cell) for cell in study.cells)))
    observer = options.observer
    done = len(cells) - len(jobs)
    for cell in study.cells:
        _add_gap(study, cell)
    observer.progress(done, len(cells), "run", "")
    with contextlib.closing(_outcomes(study, jobs, client, options)) as outcomes:  # type: ignore[type-var]
        for job, error in outcomes:
            cell = cells[job.home]
            done = done + 1
            _add_gap(study, cell)
            cell.error = error
            result = study.result(cell)
            if error:
                observer.say(f"{cell.name} failed: {error}")
            elif result and result["status"] == "diverged":
                observer.say(f"{cell.name}: {result['warnings'][0]}")
            observer.progress(done, len(cells), "run", f"{cell.label} is done")


def _execute(study: Study, client: Any, options: Options) -> None:
    options = replace(options, exact=study.exact, gap=False, overwrite=False)
    study.status = "running"
    study.save()
    options.observer.opened(study.directory)
    try:
        if study.trials and not study.tuned:
            _do_cells(replace(study, cells=study.trials), client, replace(options, exact=False))
            tuning.choose(study)
            study.save()
        _find_optima(study, options)
        _do_cells(study, client, options)
        study.status = "finished"
    finally:
        study.status = "finished" if study.status == "finished" else "interrupted"
        study.write_summary()
        study.save()


def _client(options: Options) -> contextlib.AbstractContextManager[Any]:
    if options.scheduler is None:
        return contextlib.nullcontext()
    return cluster.connected(options.scheduler)


def _keep(study: Study, folder: Path, draft: Path) -> None:
    """Copy the cells' files that lie in a temporary folder, and name the copies in their place."""
    for cell in (*study.trials, *study.cells):
        for key, path in Spec.model_validate(cell.spec).files().items():
            if path.is_relative_to(folder.resolve()):
                name = path.relative_to(folder.resolve())
                if not exists(draft / name):
                    write_bytes(draft / name, read_bytes(path))
                put(cell.spec, key, str(study.directory.resolve() / name))
                cell.values |= {key: path.name} if key in cell.values else {}


def begin(study: Study, options: Options, folder: Path | None = None) -> Study:
    """Carry out a new study. `folder` has arrays and functions from Python, which it must keep."""
    name = f"{study.name}-{study.kind}"
    with (
        _client(options) as client,
        names.claimed(options.out, name, options.overwrite) as directory,
    ):
        study.directory = directory
        with names.drafting(directory) as draft:
            if folder:
                _keep(study, folder, draft)
            specs = [Spec.model_validate(cell.spec) for cell in study.cells]
            study.relative_paths = {
                str(path): system.relative_path(path, directory.resolve())
                for spec in specs
                for path in spec.files().values()
            }
            study.save(draft)
        _execute(study, client, options)
    return study


def _recheck(study: Study, cell: Cell, assignments: Sequence[str]) -> None:
    source = SpecSource(cell.spec, cell.name)
    moves = {
        key: study.relative_paths.get(str(path), "")
        for key, path in source.as_written().files().items()
    }
    source = follow_move(source, study.directory, moves).override(assignments)
    plan = planned(source, Options(), study.of_optima)
    known = identity(plan.stated)
    then = study.models.get(cell.model or "")
    is_edited = known and then and changed(then, known)
    if is_edited or cell.fingerprint not in (fingerprint(plan), *earlier_fingerprints(plan, cell)):
        files = " or ".join(map(str, plan.spec.files().values()))
        raise InputError(f"{files}: the data or the code have changed since the {study.kind} began")
    before = Spec.model_validate(cell.spec)
    is_open = "auto" in (plan.spec.outer.horizon, before.outer.horizon)
    is_open |= "horizon" not in before.outer.model_fields_set
    if longest_time(plan.spec) < longest_time(before) and not is_open:
        raise InputError(f"outer.horizon: a {study.kind} can be extended, but not shortened")
    # An annealing path that defaults to half the horizon must not stretch with it.
    anneal = with_horizons(before).anneal
    cell.fingerprint = fingerprint(plan)
    cell.spec = source.spec().changed({"anneal": anneal}).as_given()


def resume(directory: Path, assignments: Sequence[str], options: Options) -> Study:
    check_changes(assignments)
    with locked(directory, options.observer.say), names.keeping_replaced(directory):
        names.finish_replacing(directory)
        study = Study.load(directory)
        if study.trials and any("horizon" in one.partition("=")[0] for one in assignments):
            raise InputError(
                "outer.horizon: --tune has set each run's, so that all spend one budget. Start "
                "again with a later one"
            )
        for cell in study.cells + ([] if study.tuned else study.trials):
            if assignments or _job(study, cell):
                _recheck(study, cell, assignments)
            cell.error = None
        with _client(options) as client:
            _execute(study, client, options)
    return study
