"""Reading the user's files once, so that an edit during some work cannot reach a part of it."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

from efpcli.errors import patiently

_contents: ContextVar[dict[Path, bytes]] = ContextVar("contents")


@contextlib.contextmanager
def files_frozen() -> Iterator[None]:
    """Let `content_of` give the enclosed work what each file held when it was first asked for."""
    token = _contents.set({})
    try:
        yield
    finally:
        _contents.reset(token)


def content_of(path: Path) -> bytes:
    known = _contents.get({})
    if path not in known:
        known[path] = patiently(path.read_bytes)
    return known[path]
