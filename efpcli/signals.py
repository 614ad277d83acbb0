"""The signals that ask for a stop, as the exception `Stopped`."""

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any

from efpcli import system
from efpcli.errors import Stopped

_received: list[int] = []
_saving: list[bool] = []


def _handle(number: int, frame: FrameType | None) -> None:
    # Only the first signal raises, so that a second cannot cut short the saving of the state.
    if not _received:
        _received.append(number)
        heed()


def _report_unraisable(event: Any) -> None:
    """Print what a finaliser raised, unless it is a stop, which `heed` will raise again."""
    if event.exc_type is not Stopped:
        sys.__unraisablehook__(event)


def install() -> None:
    """Catch the signals, for the command and its workers.

    Used as a library, the package leaves signals alone.
    """
    _received.clear()
    sys.unraisablehook = _report_unraisable
    for name in system.STOP_SIGNALS:
        number = getattr(signal, name, None)
        if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
            signal.signal(number, _handle)  # a hangup that `nohup` ignores stays ignored


def request_stop() -> None:
    """Ask for a stop, from any thread, on any system."""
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


@contextlib.contextmanager
def postponed() -> Iterator[None]:
    """Let the enclosed work finish, and only then raise a stop that arrived in it."""
    if _received or threading.current_thread() is not threading.main_thread():
        yield  # only the first signal raises, and only in the main thread
        return
    with unheeded():
        yield
    heed()
