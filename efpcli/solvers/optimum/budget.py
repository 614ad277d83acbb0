"""Ending a search when its time is up."""

import contextlib
import time
from collections.abc import Iterator

from efpcli.jit.compiler.kernel import compile_seconds
from efpcli.numerics.progress import listening, present_listener


class OutOfTime(Exception):
    """The work under `capped` has used up its seconds."""


def stopwatch() -> float:
    """Return a time in seconds, in which compiling does not count."""
    return time.perf_counter() - compile_seconds()


@contextlib.contextmanager
def capped(deadline: float) -> Iterator[None]:
    """Make `tick` raise `OutOfTime` once the stopwatch has passed a deadline."""
    outer = present_listener()

    def listener(detail: str) -> None:
        if stopwatch() > deadline:
            raise OutOfTime
        outer(detail)

    with listening(listener):
        yield
