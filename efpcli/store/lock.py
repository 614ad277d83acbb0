"""The lock that lets one process write a directory, and tells readers that it lives.

The system's own lock dies with its process, but a shared disk may have none, or keep it to one
host. So the file also names its owner, who changes it every two seconds as a sign of life, and
who checks before every write that it is still the owner.

The leases of `filelock` cannot take its place. They let a peer take any claim that has expired, so
a run that is only suspended on this host would be displaced, where we refuse; and they cannot read
the lock of an earlier release that is still writing.
"""

import contextlib
import itertools
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

from efpcli import system
from efpcli.errors import EfpError, InputError, patiently

LOCK = ".lock"
BEAT_SECONDS = 2.0
"""Several signs fit in the silence that counts as death."""
SILENCE_SECONDS = 15.0
"""An owner on another host that gives no sign for so long is dead."""
_SURELY_DEAD_SECONDS = 600.0
"""By the file's own time, which allows for clocks that disagree."""
_tokens: dict[Path, str] = {}


class _Owner(NamedTuple):
    pid: int
    host: str
    token: str
    beat: str

    @property
    def is_local(self) -> bool:
        return self.host == socket.gethostname()

    def is_alive(self) -> bool | None:
        """Whether its process lives. That cannot be told from another host."""
        if not self.is_local:
            return None
        try:
            return bool(psutil.Process(self.pid).status() != psutil.STATUS_ZOMBIE)
        except (psutil.NoSuchProcess, OverflowError):
            return False


def _owner(path: Path) -> _Owner | None:
    try:
        pid, *rest = patiently(path.read_bytes).decode(errors="replace").split("\n")
    except FileNotFoundError:
        return None
    host, token, beat, *_ = *rest, "", "", ""
    return _Owner(int(pid), host, token, beat) if pid.isdecimal() else None


def _sign(descriptor: int, token: str, beat: int) -> None:
    text = f"{os.getpid()}\n{socket.gethostname()}\n{token}\n{beat}\n".encode()
    os.lseek(descriptor, 0, os.SEEK_SET)
    os.write(descriptor, text)
    os.ftruncate(descriptor, len(text))
    os.fsync(descriptor)  # or another host might not see it


def _busy(path: Path, owner: _Owner | None) -> InputError:
    who = f" (number {owner.pid} on {owner.host})" if owner else ""
    return InputError(f"{path.parent}: another process is writing this directory{who}")


def _outlast(path: Path, owner: _Owner, say: Callable[[str], None]) -> None:
    """Return if the owner, whom the system's lock does not know, is dead."""
    exists = owner.is_alive()
    if exists is False or (
        not exists and time.time() - path.stat().st_mtime > _SURELY_DEAD_SECONDS
    ):
        return
    advice = f"If it is dead, delete {path}"
    say(f"Waiting for a sign of life from process {owner.pid} on {owner.host}. {advice}.")
    deadline = time.monotonic() + SILENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(0.1)
        now = _owner(path)
        if now is None:
            return
        if now != owner:
            raise _busy(path, now)
    if exists:
        raise InputError(f"{_busy(path, owner)}, or is suspended. {advice}")


def _acquire(path: Path, token: str, say: Callable[[str], None]) -> int:
    flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0)
    descriptor = patiently(lambda: os.open(path, flags, 0o666))
    try:
        # Readers hold the lock for an instant.
        deadline = time.monotonic() + 1
        while (held := system.try_lock(descriptor)) is False and time.monotonic() < deadline:
            time.sleep(0.02)
        owner = _owner(path)
        if held is False:
            raise _busy(path, owner)
        if owner and not (held and owner.is_local):
            _outlast(path, owner, say)
        if not path.exists():
            os.close(descriptor)
            descriptor = os.open(path, flags, 0o666)
            held = system.try_lock(descriptor)
        patiently(lambda: _sign(descriptor, token, 0))
        if not held or (owner and not owner.is_local):
            time.sleep(0.1)  # of two that sign at once, the first then sees the second's name
            owner = _owner(path)
            if owner is None or owner.token != token:
                raise _busy(path, owner)
    except BaseException:
        with contextlib.suppress(OSError):
            os.close(descriptor)
        raise
    return descriptor


@contextlib.contextmanager
def locked(directory: Path, say: Callable[[str], None] = lambda text: None) -> Iterator[None]:
    path = directory.absolute() / LOCK
    token = secrets.token_hex(8)
    over = threading.Event()
    try:
        descriptor = _acquire(path, token, say)
    except OSError as error:
        raise InputError(f"{directory}: cannot be written: {error.strerror}") from error

    def is_ours() -> bool:
        owner = _owner(path)
        return owner is not None and owner.token == token

    def beat() -> None:
        for number in itertools.count(1):
            if over.wait(BEAT_SECONDS):
                return
            with contextlib.suppress(OSError):
                if is_ours():
                    _sign(descriptor, token, number)

    heart = threading.Thread(target=beat, daemon=True)
    try:
        _tokens[path] = token
        heart.start()
        yield
    finally:
        over.set()
        with contextlib.suppress(RuntimeError):
            heart.join()
        del _tokens[path]
        with contextlib.suppress(OSError):
            if is_ours():
                os.ftruncate(descriptor, 0)
        with contextlib.suppress(OSError):
            os.close(descriptor)


class Displaced(EfpError):
    """Another process took this one for dead, and has the directory now."""


def require_lock(file: Path) -> None:
    """Refuse to write a file in a directory whose lock this process took, and has lost.

    Any other lock counts, and none at all: the new owner may have finished by now.
    """
    for path in (folder / LOCK for folder in file.absolute().parents):
        token = _tokens.get(path)
        owner = _owner(path) if token else None
        if token and not (owner and owner.token == token):
            lost = f"{path.parent}: its lock was removed, or taken by another process"
            raise Displaced(
                f"{_busy(path, owner) if owner else lost}, so this one stops without saving"
            )


def is_live(directory: Path) -> bool:
    """Whether a process is writing here.

    Where that cannot be told, a recent sign of life counts.
    """
    path = directory.absolute() / LOCK
    if path in _tokens:
        return True
    try:
        with patiently(lambda: path.open("rb")) as file:
            free = system.try_lock(file.fileno(), shared=True)
        if free is False:
            return True
        owner = _owner(path)
        if owner is None:
            return False
        if owner.is_local and (free or not owner.is_alive()):
            return False
        return time.time() - path.stat().st_mtime < 4 * SILENCE_SECONDS
    except FileNotFoundError:
        return False
    except OSError:
        return True
