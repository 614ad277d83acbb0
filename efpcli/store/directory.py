"""Result directories: the names of their files, and telling what they hold."""

import re
from pathlib import Path
from typing import cast

from efpcli import system
from efpcli.errors import InputError
from efpcli.results.notices import Notice, noticed
from efpcli.results.optimum import OptimumReport
from efpcli.results.run import RunReport
from efpcli.store import migrations, replacing
from efpcli.store.files import Record, exists, read_json
from efpcli.store.lock import is_live, locked

REPORTS = {
    "run": "run.json",
    "study": "study.json",
    "exact": "exact.json",
    "optimum": "optimum.json",
}
"""The file that marks each kind of directory. A run with a gap has one of the last two too."""
SPEC, MODEL, ARRAYS = "spec.yaml", "model.py", "data.npz"
METRICS, PARTICLES, ENCODING = "metrics.csv", "particles.npz", "encoding.json"
FIT_DATA, SNAPSHOTS, FIGURES = "view.npz", "snapshots", "figures"
CHECKPOINTS = ("checkpoint.npz", "checkpoint.previous.npz")
MEASURES = {"exact": "exact.npz", "optimum": "optimum.npz"}
FLOW, SUMMARY, CELLS, OPTIMA = "flow.csv", "summary.csv", "cells", "optima"
START, ATOMS, AUTO, INPUTS = "start.npz", "atoms.csv", "auto.json", "inputs"
DRAWN = ".drawn"
"""In `figures/`, the names of those that are ours."""


def safe_name(text: str) -> str:
    """Return a file name that nests nothing, hides nothing, and needs no quotes in a shell."""
    name = re.sub(r"[^\w.=+-]+", "_", text).strip("._-")
    return name.encode()[:100].decode(errors="ignore") or "run"


def kind_of(directory: Path) -> str | None:
    """Tell what a directory holds, by the key of its report."""
    if replacing.is_pending(directory) and not is_live(directory):
        with locked(directory):
            replacing.finish(directory)
    return next((kind for kind, name in REPORTS.items() if exists(directory / name)), None)


def require_kind(directory: Path, *kinds: str) -> str:
    if not directory.is_dir():
        raise InputError(f"{directory}: there is no such directory")
    kind = kind_of(directory)
    if kind is None or kind not in kinds:
        names = " or ".join(REPORTS[kind] for kind in kinds)
        raise InputError(f"{directory}: it has no {names}. `efp show` lists the runs in a folder")
    return kind


def has_begun(directory: Path) -> bool:
    """Whether a directory holds enough to be resumed.

    A run that was killed before its first report can start again from its spec.
    """
    return exists(directory / SPEC) and exists(directory / ENCODING)


def resumable_kind(directory: Path) -> str:
    if kind_of(directory) != "study" and has_begun(directory):
        return "run"
    return require_kind(directory, "run", "study")


def read_run(directory: Path) -> RunReport:
    return cast(RunReport, read_report(directory, "run"))


def read_optimum(directory: Path, kind: str) -> OptimumReport:
    return cast(OptimumReport, read_report(directory, kind))


def read_report(directory: Path, kind: str) -> Record:
    """Read a directory's report, with its present path, its true status and its notices."""
    report = read_json(directory / REPORTS[kind])
    if report.get("status") == "running" and not is_live(directory):
        # It may have finished since the first reading.
        report = read_json(directory / REPORTS[kind])
        if report["status"] == "running":
            report["status"] = "interrupted"
    return moved(migrations.report(report), directory)


def moved(report: Record, directory: Path) -> Record:
    """Return a report with this directory for its own, also in the commands that it advises."""
    notices: list[Notice] = report["notices"]
    for one in notices:
        one["text"] = redirected(one["text"], report.get("directory"), directory)
    return {**report, "directory": str(directory), **noticed(notices)}


def redirected(text: str, then: object, now: object) -> str:
    """Return a text in which the advice to resume one directory names another."""
    return text.replace(f"{system.command('resume', then)} ", f"{system.command('resume', now)} ")
