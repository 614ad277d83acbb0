"""The ways in which a command ends early. Every layer may raise these."""

import contextlib
import difflib
import errno
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar


class EfpError(Exception):
    """A failure whose message says all that the user needs: no traceback is shown."""

    exit_code = 1


class InputError(EfpError, ValueError):
    """Bad input: a spec, a table, a flag or a directory."""

    exit_code = 2


class SettingError(InputError):
    """A spec value that cannot work. Whoever read the spec adds the key's file and line."""

    def __init__(self, key: str, reason: str) -> None:
        super().__init__(key, reason)
        self.key = key
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.key}: {self.reason}"


class NotFinite(InputError):
    """F has no finite value where a solver needs one. Whoever knows the model finds out why."""


class Diverged(Exception):
    """A run cannot go on from its state. The message, if there is one, says why."""


class Stopped(BaseException):
    """A signal asked for a stop. Like `KeyboardInterrupt`, it passes `except Exception`."""

    def __init__(self, signal: int) -> None:
        super().__init__(signal)
        self.exit_code = 128 + signal


def suggest(word: str, valid: Iterable[str]) -> str:
    """Return the end of a message about an unknown name: the nearest valid one, and the choices."""
    names = list(valid)
    nearest = difflib.get_close_matches(word, names, n=1, cutoff=0.5)
    nearest = [name for name in names if name.casefold() == word.casefold()] or nearest
    hint = f"did you mean '{nearest[0]}'? " if nearest else ""
    return f"{hint}Choose from: {', '.join(names[:20])}{', …' if len(names) > 20 else ''}"


@contextlib.contextmanager
def damage_as(message: str) -> Iterator[None]:
    """Turn the errors that a library has for a damaged file into bad input. I/O errors pass."""
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError) or getattr(error, "errno", None):
            raise
        raise InputError(f"{message} ({error!s:.200})") from None


_PAUSES = (0.02, 0.2, 1.0)
"""Seconds between tries. An error that outlasts them is not a passing one."""
_LASTING = {errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ENAMETOOLONG, errno.EROFS, errno.EFBIG}
Result = TypeVar("Result")


def patiently(work: Callable[[], Result]) -> Result:
    """Try again after an I/O error, or one that it caused: on a shared disk most of them pass."""
    for pause in _PAUSES:
        try:
            return work()
        except (OSError, EfpError) as error:
            cause = error if isinstance(error, OSError) else error.__cause__
            if not isinstance(cause, OSError) or cause.errno in {*_LASTING, None}:
                raise
        time.sleep(pause)
    return work()


class Untraceable(Exception):
    """A function cannot be a formula. The message says what it did that a formula cannot."""
