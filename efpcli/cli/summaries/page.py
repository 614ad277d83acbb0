"""The page: a result as JSON, as lines under their names, or as a table."""

import operator
import os
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from efpcli.api.progress import display, printable
from efpcli.system import command

Record = TypeVar("Record", bound=Mapping[str, Any])
Lines = dict[str, str | bool | None]
"""By name. A line without a text is left out."""
_NAME_WIDTH = 18


def emit(record: Record, as_json: bool, in_words: Callable[[Record], None]) -> None:
    display.close()
    for one in sorted(record.get("notices", []), key=operator.itemgetter("level")):
        display.tell(one)
    if as_json:
        from efpcli.store.files import to_json

        print(to_json(record))
    else:
        in_words(record)


def page_width() -> int:
    """Return the width of standard output. A pipe has no edge, unless COLUMNS gives it one."""
    bounded = sys.stdout.isatty() or os.environ.get("COLUMNS", "").isdecimal()
    return shutil.get_terminal_size().columns if bounded else 10**6


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table with Rich. No figure is cut: what is too wide goes on in a table below."""
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    console = Console(width=page_width())
    cells = [[Text(printable(c)) for c in row] for row in rows]

    def table(places: list[int]) -> Table:
        columns = (
            Column(Text(printable(header[j])), overflow="fold", no_wrap=j > 0) for j in places
        )
        made = Table(
            *columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
        )
        for row in cells:
            made.add_row(*(row[j] for j in places))
        return made

    unbounded = console.options.update_width(10**6)
    places = [0, 1]
    for j in range(2, len(header)):
        if console.measure(table([*places, j]), options=unbounded).maximum > console.width:
            console.print(table(places), "")
            places = [0]
        places.append(j)
    console.print(table(places))


def print_lines(title: str, lines: Iterable[tuple[str, Any]], *next_command: object) -> None:
    print(printable(title))
    for name, text in lines:
        if text:
            first = f"  {printable(name):<{_NAME_WIDTH - 1}} "
            rest = " " * (_NAME_WIDTH + 2)
            wrapper = textwrap.TextWrapper(
                min(page_width(), 100), first, rest, break_long_words=False, break_on_hyphens=False
            )
            print(wrapper.fill(printable(text)))
    print(printable(f"Next: {command(*next_command)}"))
