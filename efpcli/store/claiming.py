"""Taking a directory for new work. Only the files that earlier work wrote there may give way."""

import contextlib
import itertools
import os
import shutil
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path

from efpcli.errors import EfpError, InputError, Stopped
from efpcli.store import directory as names
from efpcli.store import migrations, replacing
from efpcli.store.files import Record, exists, read_bytes, write_bytes
from efpcli.store.inputs import InputFiles, Inputs, saved_spec
from efpcli.store.lock import LOCK, locked

OF_A_RUN = (
    names.REPORTS["run"], *names.CHECKPOINTS, names.METRICS, names.PARTICLES, names.ENCODING,
    names.AUTO,
)  # fmt: skip
_SNAPSHOTS = ("epoch-[0-9]*.npz", "frame-[0-9]*.npz", "last.npz")


def _report(directory: Path, kind: str) -> Record:
    """Read a report, if there is one that can be read."""
    with contextlib.suppress(InputError):
        return names.read_report(directory, kind)
    return {}


def _drawn(directory: Path) -> list[str]:
    record = directory / names.FIGURES / names.DRAWN
    return read_bytes(record).decode().splitlines() if exists(record) else []


def record_figures(directory: Path, files: Iterable[str]) -> None:
    """Add some names to the list of the files in `figures/` that are ours."""
    lines = dict.fromkeys([*_drawn(directory), *files])
    write_bytes(directory / names.FIGURES / names.DRAWN, "\n".join([*lines, ""]).encode())


def _of_optimum(directory: Path, kind: str) -> Iterator[str]:
    report = _report(directory, kind)
    if report:
        yield from (names.REPORTS[kind], names.MEASURES[kind])
    if "atoms" in report:
        yield names.ATOMS
    if "flow" in report:
        yield names.FLOW


def _of_study(directory: Path, report: Record) -> Iterator[Path]:
    yield from (directory / name for name in (names.SUMMARY, *report.get("kept", [])))
    for cell in (*report.get("cells", []), *report.get("trials", [])):
        home = directory / names.CELLS / cell["name"]
        yield from (*_written_in(home), home / LOCK)
        optimum = directory / names.OPTIMA / str(cell.get("problem"))
        yield from (optimum / name for name in _of_optimum(optimum, "optimum"))


def _written_in(directory: Path) -> Iterator[Path]:
    """Yield the files that a directory's report and spec record as its own."""
    kind = "run" if names.has_begun(directory) else names.kind_of(directory)
    if kind is None:
        return
    report = _report(directory, kind)
    yield directory / names.REPORTS[kind]
    figures = directory / names.FIGURES
    yield from (figures / name for name in (*_drawn(directory), names.DRAWN))
    yield from migrations.figures(report, figures)
    if kind == "study":
        yield from _of_study(directory, report)
        return
    own = [names.SPEC, names.FIT_DATA]
    own += (name for measure in names.MEASURES for name in _of_optimum(directory, measure))
    with contextlib.suppress(EfpError, OSError):
        spec = saved_spec(directory)
        own += InputFiles(spec.changed({k: directory / v for k, v in spec.files().items()})).files
    if kind == "run":
        own += OF_A_RUN
        yield from (one for form in _SNAPSHOTS for one in (directory / names.SNAPSHOTS).glob(form))
    yield from (directory / name for name in own)


def _leaving(directory: Path, coming: Iterable[str], inputs: Inputs) -> list[str]:
    """List the files that give way to new ones. An input does only to its own copy or namesake."""
    home = directory.resolve()
    own = {path for path in _written_in(home) if path.is_relative_to(home) and exists(path)}
    own = {path for path in own if path.resolve().is_relative_to(home)} - inputs.staying
    in_the_way = {path for name in coming for path in replacing.files_at(home / name)}
    for path in sorted(in_the_way - own):
        whose = "an input of this command" if path in inputs.staying else "no earlier result"
        raise InputError(
            f"{directory / path.relative_to(home)}: this file is {whose}, and the new results "
            "would take its place. Move it, or choose another --out"
        )
    leaving = (own - inputs.copied) | in_the_way
    return sorted(path.relative_to(home).as_posix() for path in leaving)


def _is_scaffolding(path: Path) -> bool:
    """Whether it is the lock, or something of ours that was on its way in or out."""
    is_draft = path.name.startswith(".") and path.suffix == ".part"
    return is_draft or path.name == LOCK or replacing.is_ours(path.name)


def check_free(out: Path | None, overwrite: bool) -> None:
    """Refuse a directory that is neither empty nor holds results which may be replaced."""
    if out is None or not out.exists():
        return
    if not out.is_dir():
        raise InputError(f"{out}: this is a file; --out names a directory")
    if names.kind_of(out) or names.has_begun(out) or replacing.is_pending(out):
        if not overwrite:
            raise InputError(
                f"{out}: it already holds results. Choose another --out, continue with "
                "`efp resume`, or replace them with --overwrite"
            )
    elif not all(map(_is_scaffolding, out.iterdir())):
        raise InputError(f"{out}: it holds files that are not a run; choose another --out")


def _make(out: Path | None, name: str) -> Path:
    if out:
        out.mkdir(parents=True, exist_ok=True)
        return out
    Path("runs").mkdir(exist_ok=True)
    stem = f"{names.safe_name(name)}-{time.strftime('%Y%m%d-%H%M%S')}"
    for number in itertools.count(1):
        path = Path("runs", stem if number == 1 else f"{stem}-{number}")
        with contextlib.suppress(FileExistsError):
            path.mkdir()
            break
    return path


@contextlib.contextmanager
def claimed(out: Path | None, name: str, overwrite: bool = False) -> Iterator[Path]:
    """Yield a directory of our own, locked: `out`, or a new one under `runs/`.

    Its first files go through `drafting`, and the work ends with `conclude`.
    """
    check_free(out, overwrite)
    try:
        directory = _make(out, name)
    except OSError as error:
        raise InputError(f"{out or 'runs'}: cannot be made: {error.strerror}") from None
    with reclaimed(directory):
        check_free(directory, overwrite)
        yield directory


def _kept(directory: Path) -> list[str]:
    """Say where the earlier results are, if there are any."""
    kept = directory / replacing.REPLACED
    text = f"The earlier results are kept in {kept} until work here succeeds."
    return [text] if os.path.isdir(kept) else []  # noqa: PTH112  (pathlib may raise)


@contextlib.contextmanager
def reclaimed(directory: Path, say: Callable[[str], None] = lambda text: None) -> Iterator[None]:
    """Lock a directory, and finish any move of files that a stop cut short."""
    with locked(directory, say):
        replacing.finish(directory)
        try:
            yield
        except (EfpError, Stopped, KeyboardInterrupt) as error:
            for text in _kept(directory):
                error.add_note(text)
            raise


def conclude(directory: Path, has_succeeded: bool, say: Callable[[str], None]) -> None:
    """Delete the results that some work has replaced, if it has succeeded."""
    if has_succeeded:
        replacing.discard_replaced(directory)
    for text in _kept(directory):
        say(text)


@contextlib.contextmanager
def drafting(directory: Path, inputs: Inputs, later: Collection[str] = ()) -> Iterator[Path]:
    """Yield a folder for a claimed directory's first files, which then move in all together.

    `later` are the files and folders that the work will go on to write.
    """
    draft = replacing.new_draft(directory)
    try:
        yield draft
        first = (path.relative_to(draft).as_posix() for path in replacing.files_at(draft))
        leaving = _leaving(directory, [*first, *later, *names.REPORTS.values()], inputs)
    except BaseException:
        shutil.rmtree(draft, ignore_errors=True)
        raise
    replacing.commit(directory, leaving)
