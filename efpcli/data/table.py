"""Named columns, from a file or from arrays."""

import itertools
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from efpcli.compiler.signature import Array
from efpcli.errors import InputError, suggest

SEPARATOR = "\0"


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
    """The stripped cells, or about one in `every` of them from all over the column."""
    if not isinstance(column, TextColumn):
        return map(str, column[::every].tolist())
    skip = min(every, 1 + len(column.pieces) // 50)
    pieces = (piece.split(SEPARATOR)[:: every // skip] for piece in column.pieces[::skip])
    return map(str.strip, itertools.chain.from_iterable(pieces))


def clean(text: str) -> str:
    """Without the differences that cannot be seen."""
    return " ".join(unicodedata.normalize("NFC", text).strip("\ufeff\u200b").split())


def fold(name: str) -> str:
    """What two spellings of one column's name have in common."""
    return clean(name.replace("_", " ")).casefold()


@dataclass
class Table:
    origin: str
    names: list[str]
    columns: Sequence[Array | TextColumn]
    """An array holds floats, with NaN for a gap."""
    lines: Array | None = None
    delimiter: str = ","
    notes: list[str] = field(default_factory=list)
    """What had to be assumed of the file."""

    @classmethod
    def of(cls, origin: str, columns: dict[str, Any]) -> Self:
        arrays: list[Array | TextColumn] = []
        for name, values in columns.items():
            array = np.asarray(values)
            if array.ndim != 1 or array.dtype.kind == "c":
                raise InputError(f"{origin}: '{name}' is not a column of real numbers or text")
            if array.dtype.kind in "fiu":
                arrays.append(array.astype(float))
            else:
                texts = ["" if value is None else str(value) for value in array.tolist()]
                arrays.append(TextColumn().extend(texts))
        if len(lengths := {len(array) for array in arrays}) != 1:
            raise InputError(f"{origin}: needs columns of one length, not {sorted(lengths)}")
        return cls(origin, list(columns), arrays)

    def __len__(self) -> int:
        return len(self.columns[0])

    def find(self, name: str) -> int:
        """A column's position. An exact name wins over one that differs in case or spacing."""
        for same in (clean, fold):
            found = [index for index, other in enumerate(self.names) if same(other) == same(name)]
            if len(found) == 1:
                return found[0]
            if found:
                places = " and ".join(str(index + 1) for index in found)
                raise InputError(f"{self.origin}: columns {places} are all named '{name}'")
        raise InputError(f"{self.origin}: there is no column '{name}'; {suggest(name, self.names)}")

    def error(self, row: int, column: int, reason: str) -> InputError:
        place = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return InputError(
            f"{self.origin}, {place}, column {column + 1} ({self.names[column]}): {reason}"
        )


def numbered(name: str, count: int, gap: str = "") -> list[str]:
    return [name] if count == 1 else [f"{name}{gap}{index + 1}" for index in range(count)]


def matrix_columns(name: str, values: Any) -> dict[str, Array]:
    """The columns of an array that has a row, or one value, for each case."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"the rows of {name} differ in length") from None
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{name} must have 1 or 2 axes and some values, not shape {array.shape}")
    array = array.reshape(len(array), -1)
    return dict(zip(numbered(name, array.shape[1]), array.T, strict=True))
