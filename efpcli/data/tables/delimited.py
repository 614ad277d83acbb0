"""Reading a text table into columns."""

import array
import csv
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from efpcli.data.tables.layout import Layout, filled, is_marked, layout_of, split
from efpcli.data.tables.table import Reading, Table, TextColumn, counted, told_apart
from efpcli.errors import InputError
from efpcli.jit.kernels.machine import available_memory
from efpcli.results.notices import Notice, note, warning
from efpcli.spec.text import LEGACY_ENCODING

MOST_COLUMNS = 20_000
"""More than a spreadsheet has, so the rows were probably not parted."""
BYTES_PER_CELL = 64
"""Of memory, from a cell's text to its encoded number."""
_HEAD_LINES = 200
"""Enough to pass a title and see each column's kind."""
_CHUNK_CELLS = 3_000
"""So few strings stay in the processor's cache."""
_MOST_COMMENT_LINES = 5000


class _Uncommented:
    """The lines, with an empty one for each comment, so that they keep their numbers."""

    def __init__(self, lines: Iterable[str], layout: Layout) -> None:
        self.lines = lines
        self.layout = layout
        self.skipped = list[int]()
        self.kept = list[int]()
        self.next_row = layout.start + 1
        """The line on which a row begins. Within a quoted cell, no line is a comment."""

    def __iter__(self) -> Iterator[str]:
        for number, line in enumerate(self.lines, self.layout.start + 1):
            if line[0] in "#% " and number == self.next_row and is_marked(line):
                comment = self.layout.is_comment(line)
                (self.skipped if comment else self.kept).append(number)
                line = "\n" if comment else line
            yield line

    def notices(self, name: str, rows: int) -> Iterator[Notice]:
        if self.skipped:
            count = counted(len(self.skipped), "comment line")
            yield note(
                "lines_skipped", f"{count} of {name} skipped, from line {self.skipped[0]} on"
            )
        if 0 < 2 * len(self.kept) < rows:
            yield warning(
                "comments_read",
                f"{name}, line {self.kept[0]}: this begins like a comment, but would do as a row. "
                "If it is a comment, put a space after its sign. If it is data, put its first cell "
                "in quotes, or list that column under the table's key categorical",
            )


def _rows(lines: _Uncommented, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield rows that hold something, each with the line on which it starts."""
    layout = lines.layout
    reader = split(lines.lines if layout.first_cells is None else lines, layout.delimiter)
    skipped = layout.start
    line = layout.start + 1
    try:
        for row in reader:
            if row and (row[0].strip() or filled(row)):
                yield line, row
            lines.next_row = line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}; is a quote left open?") from None


def _head(file: TextIO) -> list[str]:
    head = list(itertools.islice(file, _HEAD_LINES))
    while (
        2 * sum(map(is_marked, head[-_HEAD_LINES:])) > _HEAD_LINES
        and len(head) < _MOST_COMMENT_LINES
    ):
        more = list(itertools.islice(file, _HEAD_LINES))
        if not more:
            break
        head += more
    return head


def read_text(file: TextIO, path: Path, reading: Reading) -> Table:
    head = _head(file)
    if not "".join(head).strip():
        raise InputError(f"{path}: the file is empty")
    try:
        layout = layout_of(head, path, reading)
    except csv.Error as error:
        raise InputError(f"{path}: {error}; is a quote left open?") from None
    if len(layout.names) > MOST_COLUMNS:
        raise InputError(f"{path}: {len(layout.names):,} columns; the limit is {MOST_COLUMNS:,}")
    lines = _Uncommented(itertools.chain(head[layout.start :], file), layout)
    table = _gather(path, layout.names, _rows(lines, path), layout.delimiter)
    table.named = layout.named
    table.notices = [*layout.notices, *lines.notices(path.name, len(table))]
    table.names = told_apart(table.names, reading.wanted, table.notices)
    if file.encoding == LEGACY_ENCODING:
        text = f"{path.name} is not Unicode, and was read as Windows-1252"
        table.notices.append(note("legacy_encoding", text))
    return table


def _gather(
    path: Path, names: list[str], rows: Iterator[tuple[int, list[str]]], delimiter: str
) -> Table:
    """Gather rows into a table.

    Rows become compact columns a few at a time, so that few Python objects ever live.
    """
    start = list(itertools.islice(rows, _HEAD_LINES))
    if not start:
        raise InputError(f"{path}: there are no rows under the header")
    while len(names) > 1 and not names[-1] and all(len(row) < len(names) for _, row in start):
        names.pop()
    rows = itertools.chain(start, rows)
    width = len(names)
    most_cells = available_memory() / BYTES_PER_CELL
    lines = array.array("q")
    columns = [TextColumn() for _ in names]
    while chunk := list(itertools.islice(rows, 16 + _CHUNK_CELLS // width)):
        for line, row in chunk:
            if len(row) != width:
                if len(row) < width or filled(row[width:]):
                    raise InputError(
                        f"{path}, line {line}: {len(row)} fields, where the header has {width}"
                    )
                del row[width:]
            lines.append(line)
        if len(lines) * width > most_cells:
            raise InputError(f"{path}: over {most_cells:,.0f} cells do not fit in memory here")
        _check_quotes(path, chunk)
        for column, cells in zip(
            columns, zip(*(row for _, row in chunk), strict=True), strict=True
        ):
            column.extend(cells)
    return Table(str(path), names, columns, np.array(lines), delimiter)


def _check_quotes(path: Path, chunk: list[tuple[int, list[str]]]) -> None:
    """Refuse a chunk that ends in an open quote.

    A quote that is never closed swallows the rest of the file into one last field.
    """
    line, row = chunk[-1]
    if row[-1].endswith("\n") and row[-1].count("\n") > 1:
        raise InputError(f"{path}, line {line}: a quote is left open")
