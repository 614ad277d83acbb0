"""Carrying out a study: only the cells that are missing, here or on a cluster."""

import contextlib
import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from efpcli.errors import InputError
from efpcli.runs.launch import check_changes, checked
from efpcli.runs.options import Observer, Options
from efpcli.spec.schedule import with_horizons
from efpcli.spec.schema import Spec
from efpcli.spec.source import SpecSource
from efpcli.store import directory as names
from efpcli.store.inputs import follow_move, saved_spec
from efpcli.store.lock import locked
from efpcli.studies import cluster
from efpcli.studies.design import fingerprint
from efpcli.studies.job import Job, Outcomes, perform
from efpcli.studies.pool import in_workers
from efpcli.studies.study import DONE, Cell, Study


class _Quiet(Observer):
    """A cell in this process tells only that it is compiling."""

    def __init__(self, observer: Observer) -> None:
        self.compiling = observer.compiling  # type: ignore[method-assign]


def _outcomes(study: Study, jobs: list[Job], client: Any, options: Options) -> Outcomes:
    if client:
        return cluster.on_cluster(jobs, client, options)
    # A comparison's runs take turns, so that their seconds are comparable.
    workers = min(len(jobs), options.workers or (options.cores() if study.kind == "sweep" else 1))
    if workers > 1:
        return in_workers(jobs, workers, options)
    quiet = replace(options, observer=_Quiet(options.observer))
    return ((job, perform(job, quiet)) for job in jobs)


def _job(study: Study, cell: Cell) -> Job | None:
    """What is left to do of a cell."""
    result, home = study.result(cell), study.home(cell)
    spec = Spec.model_validate(cell.spec)
    if result and result["status"] in DONE:
        extended = result["epochs"] and saved_spec(home).outer.horizon != spec.outer.horizon
        if result["status"] == "diverged" or not extended:
            return None
    changes = {key: str(path) for key, path in spec.files().items()} | {
        "outer.horizon": spec.outer.horizon
    }
    return Job(
        cell.spec, home, [f"{k}={json.dumps(v, ensure_ascii=False)}" for k, v in changes.items()]
    )


def _execute(study: Study, client: Any, options: Options) -> None:
    cells = {study.home(cell): cell for cell in study.cells}
    jobs = [job for cell in study.cells if (job := _job(study, cell))]
    options = replace(options, exact=study.exact, overwrite=False)
    observer, done = options.observer, len(cells) - len(jobs)
    study.status = "running"
    study.save()
    observer.opened(study.directory)
    study.status = "interrupted"
    try:
        observer.progress(done, len(cells), "run", "")
        with contextlib.closing(_outcomes(study, jobs, client, options)) as outcomes:  # type: ignore[type-var]
            for job, error in outcomes:
                cell, done = cells[job.home], done + 1
                cell.error, result = error, study.result(cell)
                if error:
                    observer.say(f"{cell.name} failed: {error}")
                elif result and result["status"] == "diverged":
                    observer.say(f"{cell.name}: {result['warnings'][0]}")
                observer.progress(done, len(cells), "run", "")
        study.status = "finished"
    finally:
        study.write_summary()
        study.save()


@contextlib.contextmanager
def _client(options: Options) -> Iterator[Any]:
    if options.scheduler is None:
        yield None
        return
    client = cluster.connect(options.scheduler)
    try:
        yield client
    finally:
        client.close()


def begin(study: Study, options: Options) -> Study:
    name = f"{study.name}-{study.kind}"
    with (
        _client(options) as client,
        names.claimed(options.out, name, options.overwrite) as directory,
    ):
        study.directory = directory
        files = {
            path for cell in study.cells for path in Spec.model_validate(cell.spec).files().values()
        }
        study.relative_paths = {
            str(path): os.path.relpath(path, directory.resolve()) for path in files
        }
        _execute(study, client, options)
    return study


def _recheck(study: Study, cell: Cell, assignments: Sequence[str]) -> None:
    source = SpecSource(cell.spec, cell.name)
    moves = {
        key: study.relative_paths.get(str(path), "")
        for key, path in source.as_written().files().items()
    }
    source = follow_move(source, study.directory, moves).override(assignments)
    plan = checked(source, Options())
    if fingerprint(plan) != cell.fingerprint:
        files = " or ".join(map(str, plan.spec.files().values()))
        raise InputError(f"{files}: the data or the code have changed since the {study.kind} began")
    if plan.spec.outer.horizon < cell.spec["outer"]["horizon"]:
        raise InputError(f"outer.horizon: a {study.kind} can be extended, but not shortened")
    # An annealing path that defaults to half the horizon must not stretch with it.
    anneal = with_horizons(Spec.model_validate(cell.spec)).anneal
    cell.spec = source.spec().changed({"anneal": anneal}).model_dump(mode="json")


def resume(directory: Path, assignments: Sequence[str], options: Options) -> Study:
    check_changes(assignments)
    with locked(directory):
        study = Study.load(directory)
        for cell in study.cells:
            if assignments or _job(study, cell):
                _recheck(study, cell, assignments)
            cell.error = None
        with _client(options) as client:
            _execute(study, client, options)
    return study
