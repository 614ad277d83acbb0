"""Progress: a live bar in a terminal or a notebook, and a plain line now and then in a log.

The work only leaves word of what it is doing. A thread shows that, so that a long step is never
silent, and nothing that befalls the terminal reaches the work. Rich draws the bar, and is loaded
only then.
"""

import contextlib
import os
import shutil
import sys
import textwrap
import threading
import time
from pathlib import Path
from typing import Any, TextIO

from efpcli.results.notices import Notice, as_line
from efpcli.runs.options import Observer, so_far

_REDRAW_SECONDS, _FIRST_SECONDS = 0.2, 0.5
"""Work that is over before the first drawing does not wait for Rich to load."""
_LINE_SECONDS, _LONGEST_SILENCE = 1.4, 60.0
"""A log gets lines at the first pace for a minute, and then ever fewer."""


def printable(text: object) -> str:
    """Escape the control characters in the user's text, which must not reach the terminal."""
    return "".join(s if s.isprintable() or s == "\n" else ascii(s)[1:-1] for s in str(text))


def in_notebook() -> bool:
    shell = "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
    return hasattr(shell, "kernel")


def is_terminal() -> bool:
    with contextlib.suppress(OSError, ValueError, AttributeError):
        return sys.stderr.isatty() and os.environ.get("TERM") not in ("dumb", "unknown")
    return False


def _wrapped(text: str) -> str:
    """Break a message between its words. A command gets a line to itself, so it can be pasted."""
    width = shutil.get_terminal_size().columns
    wrapper = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False)
    lines = text.replace(": efp ", ":\n  efp ").split("\n")
    return "\n".join(line if line.startswith("  efp ") else wrapper.fill(line) for line in lines)


class ProgressDisplay(Observer):
    """Shows the progress and the messages on standard error."""

    def __init__(self) -> None:
        self.directory: Path | None = None
        self._lock = threading.RLock()
        self._over = threading.Event()
        self._told_of_compiling = False
        self._in_log = False
        self._live: Any = None
        self._reset()

    def _reset(self) -> None:
        self._told: set[str] = set()
        self._count: tuple[int, int | None, str] | None = None
        self._counted_from = (0.0, 0)
        self._detail = "starting"
        self._logged = ""
        self._is_mid_line = False
        self._began = self._last_line = time.monotonic()

    def open(self) -> None:
        """Begin to show the progress."""
        self._reset()
        self.directory = None
        self._over = threading.Event()
        self._in_log = not (in_notebook() or is_terminal())
        if in_notebook():  # only the cell's own thread can place an output in it
            self._draw()
        threading.Thread(target=self._show, args=(self._over,), daemon=True).start()

    def close(self) -> None:
        with self._lock:
            self._over.set()
            self._erase()

    def say(self, text: str) -> None:
        self._write(_wrapped(text) if is_terminal() else text)

    def tell(self, notice: Notice) -> None:
        self.say_once(as_line(notice))

    def say_once(self, text: str) -> None:
        if text not in self._told:
            self._told.add(text)
            self.say(text)

    def _write(self, text: str) -> None:
        with self._lock, contextlib.suppress(OSError, ValueError, AttributeError):
            self._erase()
            self._last_line = time.monotonic()
            sys.stderr.write(f"{printable(text)}\n")
            sys.stderr.flush()

    def compiling(self, number: int, count: int) -> None:
        self._detail = f"compiling kernel {number} of {count}"
        if not self._told_of_compiling:
            self._told_of_compiling = True
            self.say(
                f"Compiling kernels for this machine, {number} of {count}; they are then cached."
            )

    def opened(self, directory: Path) -> None:
        self.directory = directory

    def working(self, detail: str) -> None:
        self._detail = detail or self._detail

    def progress(self, done: int, total: int | None, unit: str, detail: str) -> None:
        first = self._count is None
        self._count = (done, total, unit)
        self._detail = detail
        if first:
            self._counted_from = time.monotonic(), done
        # A log gets a line at the start, and for every run of a short study.
        if self._in_log and (first or (unit == "run" and (total or 0) <= 30)):
            self._log()

    def _log(self) -> None:
        """Write a line of progress. One that would repeat the last gets the time."""
        text = self._text()
        is_same, self._logged = text == self._logged, text
        self._write(f"{text}  ({time.monotonic() - self._began:.0f} s)" if is_same else text)

    def pass_on(self, text: str, stream: TextIO) -> int:
        """Write someone else's text. The bar gives way, until their line is whole."""
        with self._lock:
            self._erase()
            self._is_mid_line = not text.endswith("\n") if text else self._is_mid_line
            return stream.write(text)

    def _text(self) -> str:
        if self._count is None:
            return f"{self._detail}  ({time.monotonic() - self._began:.0f} s)"
        done, total, _ = self._count
        since, done_then = self._counted_from
        text = f"{so_far(*self._count)}  {self._detail}".rstrip()
        if total and total > done > done_then:
            left = (time.monotonic() - since) * (total - done) / (done - done_then)
            text += f"  about {left:,.0f} s left"
        return text

    def _erase(self) -> None:
        live = self._live
        self._live = None
        with contextlib.suppress(Exception):
            if live:
                live.update({"text/plain": ""}, raw=True) if in_notebook() else live.stop()

    def _draw(self) -> None:
        with contextlib.suppress(Exception):  # showing progress never ends a run
            from rich.console import Console
            from rich.live import Live
            from rich.progress_bar import ProgressBar
            from rich.table import Table
            from rich.text import Text

            done, total, _ = self._count or (0, None, "")
            text = printable(self._text()).replace("\n", " ")
            line = Table.grid(padding=(0, 1))
            line.add_row(ProgressBar(total, done, 16), Text(text, no_wrap=True))
            if in_notebook():  # Rich's own live display would need ipywidgets
                self._live = self._live or sys.modules["IPython.display"].display(
                    line, display_id=True
                )
                self._live.update(line)
                return
            if self._live is None:
                stream = sys.stderr.stream if isinstance(sys.stderr, Aside) else sys.stderr
                self._live = Live(
                    console=Console(file=stream), auto_refresh=False, transient=True,
                    redirect_stdout=False, redirect_stderr=False,
                )  # fmt: skip
                self._live.start()
                self._live.console.show_cursor()  # or a kill would leave it hidden
            self._live.update(line, refresh=True)

    def _show(self, over: threading.Event) -> None:
        while not over.wait(_REDRAW_SECONDS):
            now = time.monotonic()
            pause = min(max(_LINE_SECONDS, (now - self._began - 60) / 4), _LONGEST_SILENCE)
            with self._lock:
                if over.is_set() or self._is_mid_line or now - self._began < _FIRST_SECONDS:
                    continue
                if not self._in_log:
                    self._draw()
                elif now - self._last_line >= pause:
                    self._log()


class Aside:
    """A stream on which a display's bar gives way to what is written."""

    def __init__(self, stream: TextIO, shown_by: ProgressDisplay) -> None:
        self.stream = stream
        self.shown_by = shown_by

    def write(self, text: str) -> int:
        return self.shown_by.pass_on(text, self.stream)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


display = ProgressDisplay()
"""That of the command line."""
