"""The ways in which a command ends early. Every layer may raise these."""

import difflib
from collections.abc import Iterable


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


class Stopped(BaseException):
    """A signal asked for a stop. Like `KeyboardInterrupt`, it passes `except Exception`."""

    def __init__(self, signal: int) -> None:
        super().__init__(signal)
        self.exit_code = 128 + signal


def suggest(word: str, valid: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest valid one, and the choices."""
    names = list(valid)
    nearest = difflib.get_close_matches(word, names, n=1, cutoff=0.5)
    nearest = [name for name in names if name.casefold() == word.casefold()] or nearest
    hint = f"did you mean '{nearest[0]}'? " if nearest else ""
    return f"{hint}Choose from: {', '.join(names[:20])}{', …' if len(names) > 20 else ''}"
