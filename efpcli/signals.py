"""The signals that ask for a stop, as the exception `Stopped`."""

import _thread
import contextlib
import signal
from collections.abc import Iterator
from types import FrameType

from efpcli import system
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
    for name in system.STOP_SIGNALS:
        number = getattr(signal, name, None)
        if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
            signal.signal(number, _handle)  # a hangup that `nohup` ignores stays ignored


def request_stop() -> None:
    """From any thread, on any system."""
    _thread.interrupt_main(signal.SIGTERM)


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
