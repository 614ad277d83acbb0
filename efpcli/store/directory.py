"""Result directories: making them, locking them, and telling what they hold."""

import contextlib
import itertools
import os
import re
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import cast

from efpcli import system
from efpcli.errors import EfpError, InputError, Stopped
from efpcli.results.notices import Notice, from_texts, noticed
from efpcli.results.optimum import OptimumReport
from efpcli.results.run import RunReport
from efpcli.store import replacing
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


_LEFTOVERS = (
    SPEC, MODEL, ARRAYS, START, FIT_DATA, SUMMARY, "model", "algorithm", *MEASURES.values(), ATOMS,
    FLOW,
)  # fmt: skip
"""What releases up to 0.3.0 left beside the lock, if stopped before their first report."""


def safe_name(text: str) -> str:
    """Return a file name that nests nothing, hides nothing, and needs no quotes in a shell."""
    name = re.sub(r"[^\w.=+-]+", "_", text).strip("._-")
    return name.encode()[:100].decode(errors="ignore") or "run"


def finish_replacing(directory: Path) -> None:
    """Move new files into their place, if a stop cut that short. The caller holds the lock."""
    replacing.finish(directory, _RESULTS)


def kind_of(directory: Path) -> str | None:
    """Tell what a directory holds, by the key of its report."""
    if replacing.is_pending(directory) and not is_live(directory):
        with locked(directory):
            finish_replacing(directory)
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


def _is_scaffolding(path: Path) -> bool:
    """Whether it is the lock, or something of ours that was on its way in or out."""
    is_draft = path.name.startswith(".") and path.suffix == ".part"
    return is_draft or path.name == LOCK or replacing.is_ours(path.name)


def check_free(out: Path | None, overwrite: bool) -> None:
    """Refuse a directory that holds anything but results which may be replaced."""
    if out is None or not out.exists():
        return
    if not out.is_dir():
        raise InputError(f"{out}: this is a file; --out names a directory")
    if kind_of(out) or has_begun(out) or replacing.is_pending(out):
        if not overwrite:
            raise InputError(
                f"{out}: it already holds results. Choose another --out, continue with "
                "`efp resume`, or replace them with --overwrite"
            )
        return
    found = {entry.name for entry in out.iterdir() if not _is_scaffolding(entry)}
    if found.difference(_LEFTOVERS if exists(out / LOCK) else ()):
        raise InputError(f"{out}: it holds files that are not a run; choose another --out")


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
    """Yield a directory of our own, locked: `out`, or a new one under `runs/`.

    Its first files go through `drafting`. Old results are deleted if the enclosed work ends well.
    """
    check_free(out, overwrite)
    try:
        directory = _make(out, name)
    except OSError as error:
        raise InputError(f"{out or 'runs'}: cannot be made: {error.strerror}") from None
    with locked(directory):
        finish_replacing(directory)
        check_free(directory, overwrite)
        with keeping_replaced(directory):
            yield directory


@contextlib.contextmanager
def keeping_replaced(directory: Path) -> Iterator[None]:
    """Keep the results that some work replaces, until that work has ended well."""
    try:
        yield
    except (EfpError, Stopped, KeyboardInterrupt) as error:
        kept = directory / replacing.REPLACED
        if os.path.isdir(kept):  # noqa: PTH112  (pathlib may raise, and hide the first error)
            error.add_note(f"The earlier results are kept in {kept} until this work ends.")
        raise
    replacing.discard_replaced(directory)


@contextlib.contextmanager
def drafting(directory: Path) -> Iterator[Path]:
    """Yield a folder for a claimed directory's first files, which then move in all together."""
    draft = replacing.new_draft(directory)
    try:
        yield draft
    except BaseException:
        shutil.rmtree(draft, ignore_errors=True)
        raise
    replacing.commit(directory, _RESULTS)
