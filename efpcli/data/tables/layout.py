"""The layout of a text table, from its first lines: the delimiter, the comments and the header."""

import collections
import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from efpcli.data.tables.cells import ERROR_CODE, is_missing, is_numeral, parse_number
from efpcli.data.tables.table import Reading, clean, counted, fold, positions
from efpcli.errors import InputError
from efpcli.results.notices import Notice, note

SPACES = " "
"""As a delimiter, it stands for any run of spaces and tabs."""
COMMENT_SIGNS = ("#", "%")
_COMMA_NUMBER = re.compile(r"\s*[-+]?\d+(,\d+)?\s*")
_PLAIN_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?")
_OTHER_FORMATS = {
    r"(?im)^@relation\s[\s\S]*^@attribute\s": "ARFF",
    r"\A%%MatrixMarket": "Matrix Market",
    r'\A\s*(\{\s*"[^"]*"\s*:|\[\s*[\[{])': "JSON",
    r"(?i)\A\s*<(\?xml|!doctype|html|table)": "XML or HTML",
}
_SPARSE_ROW = re.compile(r"[-+\d.,]+(\s+(qid|\d+):[-+\d.eE]+)+\s*")
Row = list[str]


def split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def is_marked(line: str) -> bool:
    """Whether it begins as a comment does. A spreadsheet's #N/A does not."""
    return line.lstrip(" ").startswith(COMMENT_SIGNS) and not ERROR_CODE.match(line)


def _usual_width(lines: list[str], delimiter: str) -> tuple[int, float]:
    """Return the commonest number of cells in a row, and the share of the rows that have it."""
    widths = collections.Counter(len(row) for row in split(lines, delimiter) if filled(row))
    width, count = max(widths.items(), key=lambda item: item[::-1], default=(1, 0))
    return width, count / max(widths.total(), 1)


def _delimiter(head: list[str]) -> tuple[str, int]:
    """Return the delimiter that gives the most rows one width, and that width."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0])
    if len(head) > 1 and "," not in head[0] and all(map(_COMMA_NUMBER.fullmatch, head[1:])):
        return "\t", 1
    best = (0.0, ",", 1)
    for delimiter in [declared[1]] if declared and declared[1] not in '" ' else "\t;,|":
        width, share = _usual_width(head, delimiter)
        if width > 1 and share > best[0]:
            best = (share, delimiter, width)
    return best[1:]


def _is_spaced(head: list[str], delimiter: str, width: int) -> bool:
    """Whether spaces part the columns. One column of words, or of 1 234, has spaces too."""
    rows = [row for row in split(head, SPACES) if filled(row)]
    across, _ = _usual_width(head, SPACES)
    whole = [row for row in rows if len(row) == across]
    if across < 2 or len(whole) < max(0.8 * (len(rows) - 2), 1):
        return False
    if width > 1:  # by decimal commas, or by tabs among the spaces
        numbers = all(_PLAIN_NUMBER.fullmatch(cell) for row in whole[1:] for cell in row)
        cells = (cell.strip() for row in split(head[1:], delimiter) for cell in row)
        inner = any(" " in cell and not is_numeral(cell) for cell in cells)
        return numbers and inner and len(rows[0]) >= max(across - 1, 2)
    if all(is_numeral(line.strip()) for line in head[1:]) and not is_numeral(head[0].strip()):
        return False
    headed = len(rows[0]) > 1 or '"' in head[0] or any(not is_numeral(one[0]) for one in whole[:1])
    return headed and bool(_number_columns(whole[1:] or whole))


def _number_columns(rows: list[Row]) -> list[int]:
    """List the columns in which nearly all values are numbers."""
    found = []
    for index, column in enumerate(zip(*rows[:50], strict=False)):
        values = [cell.strip() for cell in column if not is_missing(cell.strip())]
        if values and sum(map(is_numeral, values)) >= 0.8 * len(values):
            found.append(index)
    return found


def _header_row(rows: list[tuple[int, Row]], width: int, wanted: Sequence[str]) -> int:
    """Return past any title: the first full row with the most of the wanted names."""
    widest = max((filled(row) for _, row in rows), default=0)
    names = set(map(fold, wanted))

    def merit(index: int) -> tuple[bool, int]:
        row = rows[index][1]
        named = len(names.intersection(map(fold, row)))
        unnamed_index = not row[0].strip() and all(cell.strip() for cell in row[1:])
        full = 2 * filled(row) > min(width, widest) or unnamed_index
        return full and len(row) >= width - 1 and not row[0].startswith("sep="), named

    return max(range(len(rows)), key=merit)


def _could_hold(column: list[str], cell: str, numeric: bool) -> bool:
    """Whether a value would pass unnoticed in a column."""
    if is_missing(cell) or cell in column:
        return True
    if not numeric or (value := parse_number(cell, "point")) is None:
        return numeric and is_numeral(cell)
    values = [found for one in column if (found := parse_number(one, "point")) is not None] or [
        value
    ]
    reach = max(values) - min(values)
    spelt_alike = not cell.isdecimal() or any(one.lstrip("-").isdecimal() for one in column)
    return spelt_alike and min(values) - reach <= value <= max(values) + reach


def _is_data(row: Row, others: list[Row], wanted: Sequence[str]) -> bool:
    """Whether a row is like the others, and so no header."""
    cells = [cell.strip() for cell in row]
    named = bool(set(map(fold, wanted)) & set(map(fold, cells)))
    if not others:
        return all(map(is_numeral, filter(None, cells))) and not named
    if len(row) != len(others[0]):
        return False
    numeric = _number_columns(others)
    columns = [[*map(str.strip, one)] for one in zip(*others, strict=True)]
    if any(not (is_numeral(cells[j]) or is_missing(cells[j])) for j in numeric):
        return False
    # Years, wavelengths and pandas's 0, 1, 2 are names too, but seldom like the values below them.
    fitting = [_could_hold(columns[j], cell, j in numeric) for j, cell in enumerate(cells)]
    words = [j for j in range(len(cells)) if j not in numeric and cells[j]]
    counting = cells[not cells[0] :] == [*map(str, range(len(cells) - (not cells[0])))]
    if (named and not any(is_numeral(cell) and not cell.isdecimal() for cell in cells)) or counting:
        return all(fitting)
    if not any(is_numeral(cells[j]) for j in numeric):
        return bool(words) and all(fitting)
    labels = [j for j in words if 2 * len(set(columns[j])) <= len(others)]
    return all(fitting[j] for j in labels) or all(fitting[j] for j in numeric)


@dataclass
class Layout:
    """Where a file's header and its rows are."""

    delimiter: str
    names: list[str]
    start: int
    """The lines above the first row."""
    named: bool = True
    notices: list[Notice] = field(default_factory=list)
    first_cells: frozenset[str] | None = None
    """Values of the first column, if it holds labels. None if no line is a comment."""
    numeric: Sequence[int] = ()

    def is_comment(self, line: str) -> bool:
        """Whether a line that begins with a comment sign is one, and not a row whose label begins
        so.
        """
        row = next(split([line], self.delimiter))
        if len(row) != len(self.names) or 0 in self.numeric or row[0][1:2] in ("", " ", "#"):
            return True
        if any(
            not (is_numeral(row[j].strip()) or is_missing(row[j].strip())) for j in self.numeric
        ):
            return True
        return row[0][1:].strip() in (self.first_cells or ())


def _refuse_other_formats(head: list[str], path: Path) -> None:
    text = "".join(head)[:100_000]
    kinds = [kind for mark, kind in _OTHER_FORMATS.items() if re.search(mark, text)]
    if 2 * sum(bool(_SPARSE_ROW.fullmatch(line)) and line.count(":") > 1 for line in head) > len(
        head
    ):
        kinds.append("LIBSVM or SVMlight")
    if kinds:
        raise InputError(f"{path}: this file is in the format {kinds[0]}; save it as CSV")


def _commented_header(above: list[str], delimiter: str, width: int) -> Row | None:
    """Find a header in a comment, as NumPy and gnuplot write it.

    A name can begin with the sign, too: # of rooms.
    """
    for line in [line for line in above if is_marked(line)][::-1][:2]:
        bare = line.lstrip(" ").lstrip("#%")
        own_sign = delimiter != SPACES and re.match(r"%|#\s*(of\b|[,;|\t])", line)
        for text, parting in ((line if own_sign else bare, delimiter), (bare, SPACES), (bare, ",")):
            row: Row = next(split([text], parting), [])
            if len(row) == width and not all(
                is_numeral(cell.strip()) for cell in row if cell.strip()
            ):
                return row
    return None


def _with_row_names(names: Row, below: list[Row], line: str) -> bool:
    """Whether the rows begin with names that the header omits.

    R gives the column of row names no name of its own.
    """
    if not below or any(len(row) != len(names) + 1 or not row[-1].strip() for row in below):
        return False
    firsts = [row[0].strip() for row in below]
    plain = (
        line.lstrip().startswith('"')
        or firsts in (positions(len(firsts)), ["0", *positions(len(firsts) - 1)])
        or not any(map(is_numeral, firsts))
    )
    return plain and len(set(firsts)) == len(firsts)


def _is_units(row: Row, numeric: Sequence[int]) -> bool:
    cells = [row[j].strip() for j in numeric if j < len(row) and not is_missing(row[j].strip())]
    marked = all(re.fullmatch(r"[\[(].*[\])]", cell) for cell in cells)
    return len(cells) >= (1 if marked else 2) and not any(map(is_numeral, cells))


def _rows_of(lines: list[str], delimiter: str) -> list[tuple[int, Row]]:
    """Split lines into rows, each with the line on which it ends."""
    reader = split(lines, delimiter)
    return [(reader.line_num, row) for row in reader if filled(row)] or [(0, [""])]


def layout_of(head: list[str], path: Path, reading: Reading) -> Layout:
    wanted = reading.wanted if reading.header is not False else ()
    asked = set(map(fold, wanted))
    delimiter, width = _delimiter(head)
    rows = _rows_of(head, delimiter)
    start, names = rows[_header_row(rows, width, wanted)]
    # Read without any comments, a header with all the wanted names settles the delimiter.
    sure = bool(asked) and asked <= set(map(fold, names))
    unmarked = [
        "\n" if is_marked(line) and not (sure and number == start) else line
        for number, line in enumerate(head, 1)
    ]
    # Where no line but the header is without the sign, it is a part of the first column.
    commented = sum(bool(line.strip()) for line in unmarked) > (
        bool(unmarked[0].strip()) and len(head) > 1
    )
    lines = unmarked if commented else head
    if not sure:
        _refuse_other_formats(head, path)
        kept = [line for line in lines if line.strip()]
        delimiter, width = _delimiter(kept)
        if _is_spaced(kept, delimiter, width):
            delimiter = SPACES
            width = _usual_width(kept, SPACES)[0]
    rows = _rows_of(lines, delimiter)
    if not rows[0][0]:
        raise InputError(f"{path}: the file is empty")
    index = _header_row(rows, width, wanted)
    full = [row for _, row in rows if len(row) == width]
    if (
        full
        and _is_data(full[0], full[1:], wanted)
        and any(len(row) == width for _, row in rows[:index])
    ):
        # A wanted name among the values does not make a header of a row below others.
        index = index if not _is_data(rows[index][1], full, ()) else _header_row(rows, width, ())
    start, names = rows[index]
    if is_marked(names[0]) and fold(names[0]) not in asked:
        names = _commented_header([head[start - 1]], delimiter, width) or names
    whole = [(line, row) for line, row in rows if len(row) == width]
    others = [row for line, row in whole if line != start]
    layout = Layout(delimiter, [*map(clean, names)], start)
    first = whole[0][0] if whole else start
    in_comment = _commented_header(head[: first - 1], delimiter, width) if commented else None
    claimed = (
        in_comment and asked & set(map(fold, in_comment)) and not asked & set(map(fold, names))
    )
    if (
        reading.header is False
        or claimed
        or ((reading.header is None or in_comment) and _is_data(names, others, wanted))
    ):
        layout.start = first - 1
        layout.names = [*map(clean, in_comment or [])]
        if reading.header is False or not in_comment:
            if reading.header is None:
                doubtful = bool(asked & set(map(fold, names)))
                _require_positions(path, first, width, () if doubtful else wanted, layout.notices)
            layout.names = positions(width)
            layout.named = False
    elif _with_row_names(
        names, [row for _, row in rows[index + 1 :]], "".join(lines[start : start + 1])
    ):
        layout.names.insert(0, "")
    below = [
        (line, row) for line, row in rows if line > layout.start and len(row) >= len(layout.names)
    ]
    layout.numeric = _number_columns([row for _, row in below[1:] or below])
    if layout.named and len(below) > 2 and _is_units(below[0][1], layout.numeric):
        layout.start = below[0][0]
        text = f"line {layout.start} of {path.name} was skipped as a row of units"
        layout.notices.append(note("lines_skipped", text))
    titles = [
        row
        for line, row in rows
        if line < min(start, layout.start + 1) and not row[0].startswith("sep=")
    ]
    if titles:
        text = f"{counted(len(titles), 'line')} above the table in {path.name} skipped"
        layout.notices.append(note("lines_skipped", text))
    if commented:
        layout.first_cells = frozenset(row[0].strip() for _, row in below)
    return layout


def _require_positions(
    path: Path, line: int, width: int, wanted: Sequence[str], notes: list[Notice]
) -> None:
    if not wanted or not set(wanted) <= set(positions(width)):
        raise InputError(
            f"{path}, line {line}: a header of column names is missing; this line looks like data. "
            f"Name the columns by position, from 1 to {width}, with --no-header or "
            "problem.data.header: false. If it is the header, set that to true"
        )
    text = f"{path.name} has no header, so its columns are named by position"
    notes.append(note("no_header", text))
