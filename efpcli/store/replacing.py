"""Putting new results in a directory, so that a stop at any moment loses neither old nor new.

The new files are written into a hidden draft. One rename then declares the draft ready, and from
there on whoever opens the directory can finish the move. The old results step aside, and are
deleted only when the work that replaces them has ended.
"""

import contextlib
import itertools
import os
import shutil
from collections.abc import Iterable
from pathlib import Path

from efpcli import signals, system
from efpcli.errors import EfpError, patiently
from efpcli.store.files import is_there, rename
from efpcli.store.lock import require_lock

DRAFT, READY, ARRIVING, REPLACED = ".draft", ".ready", ".arriving", ".replaced"
"""The new files while they are written, while the old ones leave, and while they move in; and the
old ones afterwards."""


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


@signals.postponed()
def commit(directory: Path, results: Iterable[str]) -> None:
    """Put the draft in the place of the old results, which have any of these names."""
    try:
        require_lock(directory / READY)
        if is_there(directory / REPLACED):  # by work that did not end, so both are kept
            places = (directory / f"{REPLACED}-{number}" for number in itertools.count(1))
            rename(directory / REPLACED, next(itertools.filterfalse(is_there, places)))
        rename(directory / DRAFT, directory / READY)
    except OSError as error:
        reason = f"{error.strerror or error}. What was saved before is intact"
        raise EfpError(f"{directory}: cannot be written: {reason}") from error
    finish(directory, results)


def finish(directory: Path, results: Iterable[str]) -> None:
    """Do what is left of a commit, if anything is. The caller holds the lock."""
    ready = directory / READY
    arriving = directory / ARRIVING
    try:
        if is_there(ready):
            for name in dict.fromkeys([*results, *os.listdir(ready)]):  # noqa: PTH208
                if is_there(directory / name):
                    patiently(lambda: (directory / REPLACED).mkdir(exist_ok=True))
                    rename(directory / name, directory / REPLACED / name)
            rename(ready, arriving)
        if is_there(arriving):
            # A report or an encoding tells readers that the rest is there, so JSON goes last.
            for path in sorted(arriving.iterdir(), key=lambda path: path.suffix == ".json"):
                rename(path, directory / path.name)
            arriving.rmdir()
            patiently(lambda: system.sync_folder(directory))
    except OSError as error:
        raise EfpError(
            f"{directory}: cannot be written: {error.strerror or error}. Nothing is lost: the new "
            "files take their place when the directory is next opened"
        ) from error


def discard_replaced(directory: Path) -> None:
    """Delete the old results, now that the work which replaces them has ended."""
    with contextlib.suppress(OSError):
        for folder in directory.glob(f"{REPLACED}*"):
            shutil.rmtree(folder)
