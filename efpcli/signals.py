"""SIGINT and SIGTERM as the exception `Stopped`."""

import contextlib
import signal
from collections.abc import Iterator
from types import FrameType

from efpcli.errors import Stopped

_received: list[int] = []
_saving: list[bool] = []


def _handle(number: int, frame: FrameType | None) -> None:
    # Only the first signal raises, so that a second cannot cut short the saving of the state.
    if not _received:
        _received.append(number)
        raise Stopped(number)


def install() -> None:
    """For the command and its workers. Used as a library, the package leaves signals alone."""
    _received.clear()
    signal.signal(signal.SIGINT, _handle)
    signal.signal(signal.SIGTERM, _handle)


def heed() -> None:
    """Raise again: Python drops an exception raised in a finaliser or a callback from C."""
    if _received and not _saving:
        raise Stopped(_received[0])


@contextlib.contextmanager
def unheeded() -> Iterator[None]:
    """Lets kernels run again, to measure the state that is being saved."""
    _saving.append(True)
    try:
        yield
    finally:
        _saving.pop()
