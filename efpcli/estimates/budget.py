"""The time that a search may take, and telling the user how it goes."""

import contextlib
import math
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


class Budget:
    """The seconds that some work may take. Compiling does not count."""

    def __init__(self, seconds: float = math.inf) -> None:
        self.seconds = seconds
        self._start = time.perf_counter() - compile_seconds()

    def spent(self) -> float:
        return time.perf_counter() - compile_seconds() - self._start

    def left(self) -> float:
        return self.seconds - self.spent()

    def part(self, share: float) -> "Budget":
        """Return a budget with this share of the time that is left."""
        return Budget(max(share * self.left(), 1e-3))
