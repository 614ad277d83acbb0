"""Telling the user how long work goes, and ending it when its time is up."""

import contextlib
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from efpcli.compiler.kernel import compile_seconds

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


@contextlib.contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def tick(detail: str = "") -> None:
    """Tell the listener that work goes on. Without a detail, it is the same work as before."""
    if listener := _listener.get():
        listener(detail)


class OutOfTime(Exception):
    """The work under `capped` has used up its seconds."""


def stopwatch() -> float:
    """Return a time in seconds, in which compiling does not count."""
    return time.perf_counter() - compile_seconds()


@contextlib.contextmanager
def capped(deadline: float) -> Iterator[None]:
    """Make `tick` raise `OutOfTime` once the stopwatch has passed a deadline."""
    outer = _listener.get()

    def listener(detail: str) -> None:
        if stopwatch() > deadline:
            raise OutOfTime
        if outer:
            outer(detail)

    with listening(listener):
        yield
