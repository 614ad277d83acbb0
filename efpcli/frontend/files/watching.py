"""Seeing which files the user's code reads.

Python tells of each file that it opens. A compiled library, such as that of Parquet or HDF5, opens
its own unseen. So a file also counts as read if the code hands its name to a function.
"""

import contextlib
import functools
import importlib.machinery
import os
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from types import FrameType
from typing import Any

MODULE_PREFIX = "efp_user_"
"""Of the names under which the user's modules run."""
_LONGEST_NAME = 1000
_SYSTEM_FOLDERS = ("/proc", "/sys", "/dev", "/etc", "/usr/share")
_watch = threading.local()


def _is_users(frame: FrameType | None) -> bool:
    return frame is not None and str(frame.f_globals.get("__name__")).startswith(MODULE_PREFIX)


def _on_behalf_of_user(frame: FrameType | None) -> bool:
    """Whether the user's code has led here, other than by importing a library."""
    while frame and not _is_users(frame):
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            return False
        frame = frame.f_back
    return frame is not None


def _note(value: Any) -> None:
    names = getattr(_watch, "names", None)
    if names is not None and isinstance(value, str | Path) and len(str(value)) < _LONGEST_NAME:
        names.add(str(value))


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and getattr(_watch, "names", None) is not None:
        path, _, flags = arguments
        if not (isinstance(path, str | os.PathLike) and _on_behalf_of_user(sys._getframe(1))):
            return
        if flags & os.O_WRONLY:  # the file's own time is too coarse to tell of a recent write
            _watch.written.add(Path(path).absolute())
        elif not flags & os.O_RDWR:
            _note(Path(path).absolute())


def _profile(frame: FrameType, event: str, result: Any) -> None:
    """Note the texts and paths that go into a call of the user's, or come out of one."""
    if event == "call" and _is_users(frame.f_back):
        for name in frame.f_code.co_varnames[: frame.f_code.co_argcount]:
            _note(frame.f_locals.get(name))
    elif event == "return" and _is_users(frame.f_back):
        _note(result)
    elif event == "c_call" and _is_users(frame):  # its arguments are hidden, but may be literals
        for constant in frame.f_code.co_consts:
            _note(constant)


@functools.cache
def _install() -> None:
    sys.addaudithook(_audit)


@contextlib.contextmanager
def unwatched() -> Iterator[None]:
    """Spare the import of a library the cost of being watched."""
    is_watched = sys.getprofile() is _profile
    if is_watched:
        sys.setprofile(None)
    try:
        yield
    finally:
        if is_watched:
            sys.setprofile(_profile)


def _is_data(path: Path, since: float) -> bool:
    """Whether it is a file of the user's that is no code, and that was not written meanwhile."""
    if not os.path.isfile(path):  # noqa: PTH113  (pathlib raises on what is no name)
        return False
    is_code = path.name.endswith((*importlib.machinery.all_suffixes(), ".pyc"))
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    is_system = any(map(path.is_relative_to, _SYSTEM_FOLDERS))
    was_written = since < path.stat().st_mtime < time.time()
    return not (is_code or is_installed or is_system or was_written)


@contextlib.contextmanager
def files_read(found: set[Path], by_name: bool = True) -> Iterator[None]:
    """Add to a set the data files that the user's code reads meanwhile, in this thread.

    Without `by_name`, only those that Python opens are seen, and nothing is slowed.
    """
    _install()
    began = time.time()
    _watch.written = written = set[Path]()
    _watch.names = names = set[str]()
    is_free = by_name and sys.getprofile() is None  # a profiler of the user's comes first
    if is_free:
        sys.setprofile(_profile)
    try:
        yield
    finally:
        if is_free:
            sys.setprofile(None)
        _watch.names = None
    read = {Path(name).resolve() for name in names if _is_data(Path(name), began)}
    found |= read - {path.resolve() for path in written}
