"""Reading a delimited text file: finding its delimiter and header, and splitting its rows."""

import array
import collections
import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from efpcli.data.table import Table, TextColumn, clean, fold
from efpcli.errors import InputError
from efpcli.kernels.machine import available_memory
from efpcli.spec.text import LEGACY_ENCODING, open_text
from efpcli.spec.values import is_number

MOST_BYTES = 4 * 10**9
MOST_COLUMNS = 20_000
BYTES_PER_CELL = 64
"""Of memory, from a cell's text to its encoded number."""
_HEAD_LINES = 200
_CHUNK_CELLS = 3_000
_COMMA_NUMBER = re.compile(r"\s*[-+]?\d+(,\d+)?\s*")


def _split(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _delimiter(head: list[str]) -> tuple[str, int]:
    """The delimiter that gives the most rows one width, and that width."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0])
    if len(head) > 1 and "," not in head[0] and all(map(_COMMA_NUMBER.fullmatch, head[1:])):
        return "\t", 1
    best = (0.0, ",", 1)
    for delimiter in [declared[1]] if declared and declared[1] not in '" ' else "\t;,|":
        widths = collections.Counter(len(row) for row in _split(head, delimiter) if _filled(row))
        width, count = max(widths.items(), key=lambda item: item[::-1], default=(1, 0))
        if width > 1 and count / widths.total() > best[0]:
            best = (count / widths.total(), delimiter, width)
    return best[1:]


def _header_line(head: list[str], delimiter: str, width: int, wanted: Sequence[str]) -> int:
    """The line on which the header ends, past any title: the row with most wanted names."""
    reader = _split(head, delimiter)
    rows = [(reader.line_num, row) for row in reader if _filled(row)]
    widest = max((_filled(row) for _, row in rows), default=0)
    names = set(map(fold, wanted))

    def merit(numbered: tuple[int, list[str]]) -> tuple[bool, int]:
        row = numbered[1]
        named = len(names.intersection(map(fold, row)))
        unnamed_index = not row[0].strip() and all(cell.strip() for cell in row[1:])
        full = 2 * _filled(row) > min(width, widest) or unnamed_index
        return full and len(row) >= width - 1 and not row[0].startswith("sep="), named

    return max(rows, key=merit, default=(0, []))[0]


def _rows(reader: Any, path: Path, skipped: int) -> Iterator[tuple[int, list[str]]]:
    """Rows that hold something, each with the line on which it starts."""
    line = skipped + 1
    try:
        for row in reader:
            if row and (row[0].strip() or _filled(row)):
                yield line, row
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}; is a quote left open?") from None


def read_table(path: Path, wanted: Sequence[str] = ()) -> Table:
    """The file's columns as text. `wanted` names some of them, which helps to find the header."""
    with open_text(path, MOST_BYTES) as file:
        head = list(itertools.islice(file, _HEAD_LINES))
        if not "".join(head).strip():
            raise InputError(f"{path}: the file is empty")
        try:
            delimiter, width = _delimiter(head)
            header_line = _header_line(head, delimiter, width, wanted)
            above = _split(head[:header_line], delimiter)
            names = [clean(name) for row in collections.deque(above, 1) for name in row]
        except csv.Error as error:
            raise InputError(f"{path}: {error}; is a quote left open?") from None
        if len(names) > MOST_COLUMNS:
            raise InputError(f"{path}: {len(names):,} columns; the limit is {MOST_COLUMNS:,}")
        known = set(map(fold, wanted)).intersection(map(fold, names))
        if not known and all(is_number(name.replace(",", ".")) for name in names if name):
            raise InputError(f"{path}, line {header_line}: a header of column names is missing")
        reader = _split(itertools.chain(head[header_line:], file), delimiter)
        table = _gather(path, names, _rows(reader, path, header_line), delimiter)
        if file.encoding == LEGACY_ENCODING:
            table.notes.append(f"{path.name} is not Unicode, and was read as Windows-1252")
        return table


def _gather(
    path: Path, names: list[str], rows: Iterator[tuple[int, list[str]]], delimiter: str
) -> Table:
    """Rows become compact columns a few at a time, so that few Python objects ever live."""
    start = list(itertools.islice(rows, _HEAD_LINES))
    if not start:
        raise InputError(f"{path}: there are no rows under the header")
    while len(names) > 1 and not names[-1] and all(len(row) < len(names) for _, row in start):
        names.pop()
    rows = itertools.chain(start, rows)
    width, most_cells = len(names), available_memory() / BYTES_PER_CELL
    lines, columns = array.array("q"), [TextColumn() for _ in names]
    while chunk := list(itertools.islice(rows, 16 + _CHUNK_CELLS // width)):
        for line, row in chunk:
            if len(row) != width:
                if len(row) < width or _filled(row[width:]):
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
    """A quote that is never closed swallows the rest of the file into one last field."""
    line, row = chunk[-1]
    if row[-1].endswith("\n") and row[-1].count("\n") > 1:
        raise InputError(f"{path}, line {line}: a quote is left open")
