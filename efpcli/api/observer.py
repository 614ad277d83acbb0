"""Progress for a notebook or a terminal. Messages go to the logger `efpcli`."""

import contextlib
import functools
import logging
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

from efpcli.results.optimum import OptimumReport
from efpcli.results.run import RunReport
from efpcli.results.study import StudyReport
from efpcli.runs.options import Observer

LOGGER = logging.getLogger("efpcli")
_FIRST_SECONDS, _REDRAW_SECONDS = 0.3, 0.25


def _in_notebook() -> bool:
    shell = "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
    return hasattr(shell, "kernel")


class LiveLine(Observer):
    """One line that changes in place, and is gone at the end."""

    def __init__(self, shown: bool | None) -> None:
        self.directory: Path | None = None
        self._notebook = _in_notebook()
        terminal = bool(sys.stderr) and sys.stderr.isatty()
        self._shown = (self._notebook or terminal) if shown is None else shown
        self._due = time.monotonic() + (0 if self._notebook or shown else _FIRST_SECONDS)
        self._count, self._drawn = "", 0
        self._handle: Any = None

    def say(self, text: str) -> None:
        LOGGER.info("%s", text)

    def opened(self, directory: Path) -> None:
        self.directory = directory

    def compiling(self, number: int, count: int) -> None:
        self.working(f"compiling kernel {number} of {count}")

    def progress(self, done: int, total: int | None, unit: str, detail: str) -> None:
        self._count = f"{unit} {done:,}{f' of {total:,}' if total else ''}  "
        self.working(detail or " ")

    def working(self, detail: str) -> None:
        if self._shown and detail and (now := time.monotonic()) >= self._due:
            self._due = now + _REDRAW_SECONDS
            self.draw(f"{self._count}{detail}"[:79])

    def draw(self, text: str) -> None:
        with contextlib.suppress(Exception):  # showing progress never ends a run
            if self._notebook and (text or self._handle):
                show = (
                    self._handle.update
                    if self._handle
                    else functools.partial(sys.modules["IPython.display"].display, display_id=True)
                )
                self._handle = show({"text/plain": text}, raw=True) or self._handle
            elif text or self._drawn:
                sys.stderr.write(f"\r{text:<{self._drawn}}\r")
                sys.stderr.flush()
            self._drawn = len(text)


@contextlib.contextmanager
def observed(shown: bool | None) -> Iterator[LiveLine]:
    line = LiveLine(shown)
    try:
        yield line
    except KeyboardInterrupt:
        if line.directory:
            LOGGER.warning("Stopped. Continue with: efpcli.load(%r).resume()", str(line.directory))
        raise
    finally:
        line.draw("")


def log(report: RunReport | OptimumReport | StudyReport) -> None:
    """Send a result's notices to the logger."""
    for one in report["notices"]:
        LOGGER.log(logging.INFO if one["level"] == "note" else logging.WARNING, "%s", one["text"])
    for row in cast(StudyReport, report).get("summary", []):
        if row["warning"]:
            LOGGER.warning("%s: %s", row["label"], row["warning"])
