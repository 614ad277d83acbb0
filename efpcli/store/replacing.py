"""Putting new results in a directory, so that a stop at any moment loses neither old nor new.

The new files are written into a hidden draft. One rename then declares the draft ready, and from
there on whoever opens the directory can finish the move. The old results step aside, and are
deleted only when the work that replaces them has succeeded.
"""

import contextlib
import itertools
import json
import shutil
from collections.abc import Iterable
from pathlib import Path

from efpcli import signals, system
from efpcli.errors import EfpError, patiently
from efpcli.store.files import exists, is_there, read_bytes, rename, write_bytes
from efpcli.store.lock import require_lock

DRAFT, READY, ARRIVING, REPLACED = ".draft", ".ready", ".arriving", ".replaced"
"""The new files while they are written, while the old ones leave, and while they move in; and the
old ones afterwards."""
_LEAVING = ".leaving"
"""In a draft that is ready, the names of the old files."""


def is_ours(name: str) -> bool:
    """Whether an entry of a directory is one of these folders."""
    return name in (DRAFT, READY, ARRIVING) or name.startswith(REPLACED)


def new_draft(directory: Path) -> Path:
    """Return the folder for the new files, without those of an earlier try."""
    draft = directory / DRAFT
    if is_there(draft):
        patiently(lambda: shutil.rmtree(draft))
    return draft


def is_pending(directory: Path) -> bool:
    """Whether new files are whole, but not yet all in their place."""
    return is_there(directory / READY) or is_there(directory / ARRIVING)


def files_at(path: Path) -> list[Path]:
    """List a file itself, or all the files in a folder."""
    return [one for one in (path, *sorted(path.rglob("*"))) if exists(one)]


def _move(name: str | Path, source: Path, target: Path) -> None:
    """Move a file from one folder to another, and remove the folders that it leaves empty."""
    patiently(lambda: (target / name).parent.mkdir(parents=True, exist_ok=True))
    rename(source / name, target / name)
    with contextlib.suppress(OSError):
        for folder in Path(name).parents[:-1]:
            (source / folder).rmdir()


@signals.postponed()
def commit(directory: Path, leaving: Iterable[str]) -> None:
    """Put the draft in the place of the old files of these names."""
    write_bytes(directory / DRAFT / _LEAVING, json.dumps(list(leaving)).encode())
    try:
        require_lock(directory / READY)
        if is_there(directory / REPLACED):  # by work that did not end, so both are kept
            places = (directory / f"{REPLACED}-{number}" for number in itertools.count(1))
            rename(directory / REPLACED, next(itertools.filterfalse(is_there, places)))
        rename(directory / DRAFT, directory / READY)
    except OSError as error:
        reason = f"{error.strerror or error}. What was saved before is intact"
        raise EfpError(f"{directory}: cannot be written: {reason}") from error
    finish(directory)


def finish(directory: Path) -> None:
    """Do what is left of a commit, if anything is. The caller holds the lock."""
    ready = directory / READY
    arriving = directory / ARRIVING
    try:
        if is_there(ready):
            listed = ready / _LEAVING
            leaving = json.loads(read_bytes(listed)) if exists(listed) else []
            for name in (*leaving, *(path.relative_to(ready) for path in files_at(ready))):
                if exists(directory / name):
                    _move(name, directory, directory / REPLACED)
            patiently(lambda: listed.unlink(missing_ok=True))
            rename(ready, arriving)
        if is_there(arriving):
            # A report or an encoding tells readers that the rest is there, so JSON goes last.
            for path in sorted(files_at(arriving), key=lambda path: path.suffix == ".json"):
                _move(path.relative_to(arriving), arriving, directory)
            patiently(lambda: shutil.rmtree(arriving))
            patiently(lambda: system.sync_folder(directory))
    except OSError as error:
        raise EfpError(
            f"{directory}: cannot be written: {error.strerror or error}. Nothing is lost: the new "
            "files take their place when the directory is next opened"
        ) from error


def discard_replaced(directory: Path) -> None:
    """Delete the old results, now that the work which replaces them has succeeded."""
    with contextlib.suppress(OSError):
        for folder in directory.glob(f"{REPLACED}*"):
            shutil.rmtree(folder)
