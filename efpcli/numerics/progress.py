"""Telling a listener that long work goes on."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


@contextlib.contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def present_listener() -> Callable[[str], None]:
    return _listener.get() or (lambda detail: None)


def tick(detail: str = "") -> None:
    """Tell the listener that work goes on. Without a detail, it is the same work as before."""
    present_listener()(detail)
