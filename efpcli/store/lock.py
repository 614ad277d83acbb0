"""The lock that lets one process write a directory, and tells readers that it lives."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from efpcli.errors import InputError

LOCK = ".lock"


@contextlib.contextmanager
def locked(directory: Path, patience: float = 1.0) -> Iterator[None]:
    """The system drops the lock when its process dies. Readers hold it for an instant."""
    import filelock

    lock = filelock.FileLock(directory / LOCK)
    try:
        lock.acquire(timeout=patience)
    except filelock.Timeout:
        raise InputError(f"{directory}: another process is writing this directory") from None
    except OSError as error:
        raise InputError(f"{directory}: cannot be written: {error.strerror}") from error
    try:
        yield
    finally:
        lock.release()


def is_live(directory: Path) -> bool:
    try:
        with locked(directory, patience=0.1):
            return False
    except InputError as error:
        # Where the lock cannot even be tried, the file's word stands.
        return error.__cause__ is None or (directory / LOCK).exists()
