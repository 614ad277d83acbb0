"""Progress on standard error: one live line in a terminal, and a plain line now and then in a log.

The work only leaves word of what it is doing. A thread shows that, so that a long step is never
silent, and nothing that befalls the terminal reaches the work.
"""

import contextlib
import shutil
import sys
import threading
import time
from pathlib import Path

from efpcli.runs.options import Observer

_REDRAW_SECONDS = 0.1
_LINE_SECONDS, _LONGEST_SILENCE = 1.4, 60.0
"""A log gets lines at the first pace for a minute, and then ever fewer."""
_BAR = 16


def printable(text: object) -> str:
    """Control characters in the user's text must not reach the terminal."""
    return "".join(s if s.isprintable() or s == "\n" else ascii(s)[1:-1] for s in str(text))


def _write(text: str) -> None:
    with contextlib.suppress(OSError, ValueError, AttributeError):
        sys.stderr.write(text)
        sys.stderr.flush()


def _is_terminal() -> bool:
    with contextlib.suppress(OSError, ValueError, AttributeError):
        return sys.stderr.isatty()
    return False


class ProgressDisplay(Observer):
    def __init__(self) -> None:
        self.directory: Path | None = None
        self._lock = threading.Lock()
        self._over = threading.Event()
        self._told_of_compiling = False
        self._reset()

    def _reset(self) -> None:
        self._count: tuple[int, int | None, str] | None = None
        self._counted_from = (0.0, 0)
        self._detail, self._drawn = "starting", 0
        self._began = self._last_line = time.monotonic()

    def open(self) -> None:
        self._reset()
        self.directory, self._over = None, threading.Event()
        threading.Thread(target=self._show, args=(self._over,), daemon=True).start()

    def close(self) -> None:
        with self._lock:
            self._over.set()
            self._erase()

    def say(self, text: str) -> None:
        with self._lock:
            self._erase()
            _write(f"{printable(text)}\n")
            self._last_line = time.monotonic()

    def compiling(self, number: int, count: int) -> None:
        self._detail = f"compiling kernel {number} of {count}"
        if not self._told_of_compiling:
            self._told_of_compiling = True
            self.say(
                f"Compiling kernels for this machine, {number} of {count}; they are "
                f"cached for later."
            )

    def opened(self, directory: Path) -> None:
        self.directory = directory

    def working(self, detail: str) -> None:
        self._detail = detail or self._detail

    def progress(self, done: int, total: int | None, unit: str, detail: str) -> None:
        first, self._count, self._detail = self._count is None, (done, total, unit), detail
        if first:
            self._counted_from = time.monotonic(), done
        # A log gets a line at the start, and for every run of a short study.
        if not _is_terminal() and (first or (unit == "run" and (total or 0) <= 30)):
            self.say(self._text())

    def _text(self) -> str:
        if self._count is None:
            return f"{self._detail}  ({time.monotonic() - self._began:.0f} s)"
        (done, total, unit), (since, done_then) = self._count, self._counted_from
        text = f"{unit} {done:,}{f' of {total:,}' if total else ''}  {self._detail}".rstrip()
        if total and total > done > done_then:
            left = (time.monotonic() - since) * (total - done) / (done - done_then)
            text += f"  about {left:,.0f} s left"
        return text

    def _erase(self) -> None:
        if self._drawn:
            _write(f"\r{' ' * self._drawn}\r")
            self._drawn = 0

    def _draw(self) -> None:
        done, total, _ = self._count or (0, None, "")
        filled = _BAR * done // total if total else 0
        bar = f"{'━' * filled}{'·' * (_BAR - filled)} " if total else ""
        line = printable(bar + self._text()).replace("\n", " ")[
            : shutil.get_terminal_size().columns - 1
        ]
        _write(f"\r{line:<{self._drawn}}")
        self._drawn = len(line)

    def _show(self, over: threading.Event) -> None:
        while not over.wait(_REDRAW_SECONDS):
            now = time.monotonic()
            pause = min(max(_LINE_SECONDS, (now - self._began - 60) / 4), _LONGEST_SILENCE)
            with self._lock:
                if over.is_set():
                    return
                if _is_terminal():
                    if self._count or now - self._began > 0.5:
                        self._draw()
                elif now - self._last_line >= pause:
                    _write(f"{printable(self._text())}\n")
                    self._last_line = now


display = ProgressDisplay()
