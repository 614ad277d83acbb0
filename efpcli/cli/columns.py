"""Tables in plain text. No cell is ever cut: what is too wide goes on in a second table below."""

import itertools
import os
import shutil
import sys
import unicodedata
from collections.abc import Iterable, Sequence

from efpcli.api.progress import printable

_GAP = "  "


def page_width() -> int:
    """A pipe has no edge, unless COLUMNS gives it one."""
    bounded = sys.stdout.isatty() or os.environ.get("COLUMNS", "").isdecimal()
    return shutil.get_terminal_size().columns if bounded else 10**6


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(sign) in "WF" for sign in text)
    return len(text) + wide - sum(bool(unicodedata.combining(sign)) for sign in text)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A cell may have several lines. A first one that is very long stands above its row."""
    table = [[printable(cell).split("\n") for cell in row] for row in (header, *rows)]
    widths = [max(_width(line) for row in table for line in row[j]) for j in range(len(header))]
    page = page_width()
    if sum(widths) + len(_GAP) * (len(widths) - 1) > page and widths[0] > page // 3:
        widths[0] = max([2, *(w for row in table for w in map(_width, row[0]) if w <= page // 3)])
    parts = [[0]]
    for j in range(1, len(widths)):
        if len(parts[-1]) > 1 and sum(widths[k] + len(_GAP) for k in parts[-1]) + widths[j] > page:
            parts.append([0])
        parts[-1].append(j)
    for part in parts:
        for number, row in enumerate(table):
            cells = [row[j] for j in part]
            if max(map(_width, cells[0])) > widths[0]:
                print("\n".join(cells[0]))
                cells[0] = []
            for line in itertools.zip_longest(*cells, fillvalue=""):
                padded = (
                    text + " " * (widths[j] - _width(text))
                    for text, j in zip(line, part, strict=True)
                )
                print(_GAP.join(padded).rstrip())
            if not number:
                print("─" * min(page, sum(widths[j] + len(_GAP) for j in part) - len(_GAP)))
        if part is not parts[-1]:
            print()
