"""Progress on standard error: a live bar in a terminal, and a plain line now and then in a log."""

import sys
import time
from pathlib import Path
from typing import Any

from efpcli.runs.options import Observer

_REDRAW_SECONDS = 0.1
_FIRST_LINE_SECONDS, _LONGEST_SILENCE = 2.0, 60.0


def printable(text: object) -> str:
    """Control characters in the user's text must not reach the terminal."""
    return "".join(s if s.isprintable() or s == "\n" else ascii(s)[1:-1] for s in str(text))


class ProgressDisplay(Observer):
    def __init__(self) -> None:
        self.directory: Path | None = None
        self._bar: Any = None
        self._begun: tuple[float, int] | None = None
        self._due = 0.0
        self._told_of_compiling = False

    def say(self, text: str) -> None:
        if self._bar:
            self._bar.console.out(printable(text), highlight=False)
        else:
            print(printable(text), file=sys.stderr, flush=True)

    def compiling(self, number: int, count: int) -> None:
        if not self._told_of_compiling:
            self.say("Compiling kernels for this machine; they are cached for later runs.")
        self._told_of_compiling = True

    def opened(self, directory: Path) -> None:
        self.directory = directory

    def progress(self, done: int, total: int | None, unit: str, detail: str) -> None:
        now = time.monotonic()
        if now < self._due and not (self._bar and unit == "run"):
            return
        text = f"{unit} {done:,}{f' of {total:,}' if total else ''}  {detail}".rstrip()
        if sys.stderr.isatty():
            self._draw(done, total, text)
            self._due = now + _REDRAW_SECONDS
            return
        since, done_then = self._begun = self._begun or (now, done)
        if total and done > done_then:
            text += f"  about {(now - since) * (total - done) / (done - done_then):,.0f} s left"
        self.say(text)
        self._due = now + min(max(_FIRST_LINE_SECONDS, (now - since) / 2), _LONGEST_SILENCE)

    def _draw(self, done: int, total: int | None, text: str) -> None:
        if self._bar is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

            self._bar = Progress(
                BarColumn(24), TextColumn("{task.description}", markup=False),
                TimeRemainingColumn(), TextColumn("left" if total else ""),
                console=Console(stderr=True), transient=True, refresh_per_second=5,
                redirect_stdout=False, speed_estimate_period=600,
            )  # fmt: skip
            self._bar.add_task(text, total=total, completed=done)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=done, description=text)

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
        self._bar, self._begun, self._due = None, None, 0.0


display = ProgressDisplay()
