"""Named columns, from a file or from arrays."""

import collections
import decimal
import itertools
import numbers
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

from efpcli.aliases import Array
from efpcli.errors import InputError, suggest
from efpcli.results.notices import Notice, note

SEPARATOR = "\0"
KNOWN_POINT = "\ufdd0"
"""Stands for the decimal point of a cell that its source stored as a number, which is thus spared
every guess about decimal marks. Unicode keeps this character for a program's own use."""


_MOST_NAMED = 8
"""In a message."""


def spelt(value: object) -> str:
    """Return a typed cell as text, from which a number is read back as it was."""
    number = isinstance(value, numbers.Real | decimal.Decimal)
    return str(value).replace(".", KNOWN_POINT) if number else str(value)


class TextColumn:
    """A column of text, joined into long strings: millions of short ones are slow and large."""

    def __init__(self) -> None:
        self.pieces: list[str] = []
        self._count = 0

    def extend(self, cells: Sequence[str]) -> Self:
        piece = SEPARATOR.join(cells)
        if piece.count(SEPARATOR) >= len(cells) > 0:
            piece = SEPARATOR.join(cell.replace(SEPARATOR, "\ufffd") for cell in cells)
        self.pieces += [piece] if cells else []
        self._count += len(cells)
        return self

    def __len__(self) -> int:
        return self._count


def texts_of(column: Array | TextColumn, every: int = 1) -> Iterator[str]:
    """Return the stripped cells, or about one in `every` of them from all over the column."""
    if not isinstance(column, TextColumn):
        return map(str, column[::every].tolist())
    skip = min(every, 1 + len(column.pieces) // 50)
    pieces = (piece.split(SEPARATOR)[:: every // skip] for piece in column.pieces[::skip])
    return map(str.strip, itertools.chain.from_iterable(pieces))


def clean(text: str) -> str:
    """Return a text without the differences that cannot be seen."""
    text = text.replace(KNOWN_POINT, ".")
    return " ".join(unicodedata.normalize("NFC", text).strip("\ufeff\u200b").split())


def fold(name: str) -> str:
    """Return what two spellings of one column's name have in common."""
    return clean(name.replace("_", " ")).casefold()


def _bare(name: str) -> str:
    """Fold a name, without a comment sign.

    A header that is written as a comment has a sign before its first name.
    """
    return fold(name.lstrip("#"))


def places_named(name: str, names: Sequence[str]) -> list[int]:
    """List the places of a name. An exact match wins over one in another case or spacing."""
    for same in (clean, fold, _bare):
        found = [index for index, other in enumerate(names) if same(other) == same(name)]
        if found:
            return found
    return []


@dataclass
class Table:
    """Columns whose text has not yet been given a meaning."""

    origin: str
    names: list[str]
    columns: Sequence[Array | TextColumn]
    """An array holds floats, with NaN for a gap."""
    lines: Array | None = None
    delimiter: str = ","
    notices: list[Notice] = field(default_factory=list)
    """What had to be assumed of the file."""
    named: bool = True
    """False if the names are only positions."""
    types: dict[str, str] = field(default_factory=dict)
    """What an array knew of a column: `bool`, `int`, `float`, `text` or `category of` one."""

    def __len__(self) -> int:
        return len(self.columns[0])

    def find(self, name: str) -> int:
        """Return a column's position."""
        found = places_named(name, self.names)
        if not found:
            hint = suggest(name, self.names)
            raise InputError(f"{self.origin}: there is no column '{name}'; {hint}")
        if len(found) > 1:
            places = " and ".join(str(index + 1) for index in found)
            raise InputError(f"{self.origin}: columns {places} are all named '{name}'")
        return found[0]

    def error(self, row: int, column: int, reason: str) -> InputError:
        place = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return InputError(
            f"{self.origin}, {place}, column {column + 1} ({self.names[column]}): {reason}"
        )


def numbered(name: str, count: int, gap: str = "") -> list[str]:
    return [name] if count == 1 else [f"{name}{gap}{index + 1}" for index in range(count)]


def told_apart(names: Sequence[str], wanted: Sequence[str], notes: list[Notice]) -> list[str]:
    """Make the names distinct.

    Repeated names get .1, .2 and so on. One that is asked for stays, and is refused later.
    """
    asked = set(map(fold, wanted))
    taken = set(names)
    seen = collections.Counter[str]()
    distinct = []
    renamed = []
    for name in names:
        new = name
        if name and seen[name] and (fold(name) not in asked or fold(f"{name}.1") in asked):
            new = next(
                one
                for turn in itertools.count(seen[name])
                if (one := f"{name}.{turn}") not in taken
            )
            taken.add(new)
            renamed.append(new)
        seen[name] += 1
        distinct.append(new)
    if renamed:
        text = f"some columns share a name, so the later ones are called {quoted(renamed)}"
        notes.append(note("repeated_name", text))
    return distinct


def positions(count: int) -> list[str]:
    return [str(index + 1) for index in range(count)]


@dataclass(frozen=True)
class Reading:
    """How a file is to be read."""

    wanted: Sequence[str] = ()
    """Names of some of its columns, which help to find the header."""
    header: bool | None = None


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], most: int = _MOST_NAMED) -> str:
    """Join the first few names, and count the rest."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def quoted(names: Sequence[str]) -> str:
    return listed([f"'{name:.60}'" for name in names])
