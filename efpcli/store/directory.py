"""Result directories: making them, locking them, and telling what they hold."""

import contextlib
import itertools
import re
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import cast

from efpcli import system
from efpcli.errors import InputError
from efpcli.results.notices import Notice, from_texts, noticed
from efpcli.results.optimum import OptimumReport
from efpcli.results.run import RunReport
from efpcli.store.files import Record, exists, read_json
from efpcli.store.lock import LOCK, is_live, locked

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
START, ATOMS = "start.npz", "atoms.csv"

_RESULTS = (
    *REPORTS.values(), *CHECKPOINTS, SPEC, METRICS, PARTICLES, ENCODING, FIT_DATA, SNAPSHOTS,
    FIGURES, *MEASURES.values(), FLOW, SUMMARY, CELLS, OPTIMA, ATOMS,
)  # fmt: skip


_INPUTS = (SPEC, MODEL, ARRAYS, START, FIT_DATA, SUMMARY, "model", "algorithm")


def safe_name(text: str) -> str:
    """Return a file name that nests nothing, hides nothing, and needs no quotes in a shell."""
    name = re.sub(r"[^\w.=+-]+", "_", text).strip("._-")
    return name.encode()[:100].decode(errors="ignore") or "run"


def kind_of(directory: Path) -> str | None:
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
    if has_begun(directory):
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
    return moved(report, directory)


def moved(report: Record, directory: Path) -> Record:
    """Return a report with this directory for its own, also in the commands that it advises."""
    notices: list[Notice] = report.get("notices") or from_texts(
        report.get("warnings", []), report.get("notes", [])
    )
    for one in notices:
        one["text"] = redirected(one["text"], report.get("directory"), directory)
    return {**report, "directory": str(directory), **noticed(notices)}


def redirected(text: str, then: object, now: object) -> str:
    """Return a text in which the advice to resume one directory names another."""
    return text.replace(f"{system.command('resume', then)} ", f"{system.command('resume', now)} ")


def _is_draft(path: Path) -> bool:
    return path.name.startswith(".") and path.suffix == ".part"


def check_free(out: Path | None, overwrite: bool) -> None:
    if out is None or not out.exists():
        return
    if not out.is_dir():
        raise InputError(f"{out}: this is a file; --out names a directory")
    found = {entry.name for entry in out.iterdir() if not _is_draft(entry)}
    # A run that failed before it had begun leaves its lock, and some copies of its inputs.
    copies = (
        {LOCK, *_INPUTS} if LOCK in found and not has_begun(out) and not kind_of(out) else {LOCK}
    )
    if found - copies:
        if kind_of(out) is None and not has_begun(out):
            raise InputError(f"{out}: it holds files that are not a run; choose another --out")
        if not overwrite:
            raise InputError(
                f"{out}: it already holds results. Choose another --out, continue with "
                "`efp resume`, or replace them with --overwrite"
            )


def _make(out: Path | None, name: str) -> Path:
    if out:
        out.mkdir(parents=True, exist_ok=True)
        return out
    Path("runs").mkdir(exist_ok=True)
    stem = f"{safe_name(name)}-{time.strftime('%Y%m%d-%H%M%S')}"
    for number in itertools.count(1):
        path = Path("runs", stem if number == 1 else f"{stem}-{number}")
        with contextlib.suppress(FileExistsError):
            path.mkdir()
            break
    return path


@contextlib.contextmanager
def claimed(out: Path | None, name: str, overwrite: bool = False) -> Iterator[Path]:
    """Yield a directory of our own, locked: `out`, or a new one under `runs/`."""
    check_free(out, overwrite)
    try:
        directory = _make(out, name)
    except OSError as error:
        raise InputError(f"{out or 'runs'}: cannot be made: {error.strerror}") from None
    with locked(directory):
        check_free(directory, overwrite)
        for path in (directory / entry for entry in _RESULTS):
            if path.is_dir():
                shutil.rmtree(path)
            path.unlink(missing_ok=True)
        yield directory
