"""What the text in a column means: numbers, labels, dates or identifiers."""

import contextlib
import datetime
import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pydantic_core

from efpcli.aliases import Array
from efpcli.data.tables.table import KNOWN_POINT, SEPARATOR, Table, TextColumn, clean, texts_of

MISSING = frozenset({
    "", "na", "n/a", "#n/a", "<na>", "nan", "null", "?", "#div/0!", "#value!", "#num!", "#ref!",
    "#name?", "#null!", "-nan", "+nan", "nat", "nan(ind)", "-nan(ind)", "na_real_", "<undefined>",
    "<missing>",
})  # fmt: skip
"""The usual marks of a gap, spreadsheets' errors, and the spellings of C, R and MATLAB."""
ERROR_CODE = re.compile(r"#(N/A|DIV/0!|VALUE!|NUM!|REF!|NAME\?|NULL!)", re.I)
_FORTRAN = re.compile(r"([-+]?\d*\.\d*)(?:[dDqQ]([-+]?\d+)|([-+]\d{3}))")
"""1.5D+00, and 1.5-100, whose exponent has left no room for its letter."""
MOST_LEVELS = 100
"""A column with more labels is free text or an identifier."""
LARGEST = 1e100
"""Its square, and sums of such, stay finite."""
_SAMPLE = 1000
"""Values that decide a column's kind: a share is then known to a few per cent."""
_MARKS = {"point": (".", ","), "comma": (",", ".")}
_NUMBER = {
    name: re.compile(
        rf"[-+]?(?=\{mark}?\d)([1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|\d*)"
        rf"(\{mark}\d*)?([eE][-+]?\d+)?",
        re.ASCII,
    )
    for name, (mark, group) in _MARKS.items()
}
_SIGNS = str.maketrans({"−": "-", "’": "'"} | dict.fromkeys("$€£¥"))
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?:\d\d|\d{{4}}-\d\d$|(\d\d?\W+)?{_MONTH}\W+\d).*",
    re.I,
)
_NUMBERED_DATES = (
    (r"(?i:date)", r"(19|20)\d\d[01]\d[0-3]\d"),
    (r"(?<![a-zA-Z])(?i:date)|Date", rf"[2-5]\d{{4}}([.,{KNOWN_POINT}]\d+)?"),
)
"""Names and values: 20240131, or a spreadsheet's count of days, which `updates` could hold too."""
_IDENTIFIER = re.compile(r"(?i:(.*[\W_])?id|id[\W_].*)|.*[a-z]I[Dd]")
_NAMELESS = re.compile(r"unnamed: \d+|", re.I)
_COUNTER = re.compile(r"index|row|no\.?|nr\.?|#", re.I)


def parse_number(text: str, decimal: str) -> float | None:
    """Return a number as a spreadsheet shows it, with this decimal mark; None if it is not one."""
    decimal = "point" if KNOWN_POINT in text else decimal
    text = clean(text.translate(_SIGNS))
    fortran = _FORTRAN.fullmatch(text)
    if fortran:
        text = f"{fortran[1]}e{fortran[2] or fortran[3]}"
    number = text.removesuffix("%").strip()
    if not _NUMBER[decimal].fullmatch(number):
        return None
    mark, group = _MARKS[decimal]
    return float(re.sub(f"[{group} ']", "", number).replace(mark, ".")) / (
        1 if number == text else 100
    )


def _evidence(texts: Iterable[str]) -> set[str]:
    """Return the decimal marks that some value proves. 1,234 proves neither."""
    readings = ([mark for mark in _MARKS if parse_number(text, mark) is not None] for text in texts)
    return {marks[0] for marks in readings if len(marks) == 1}


def is_missing(text: str) -> bool:
    return text.casefold() in MISSING


def infinity_in(text: str) -> float | None:
    """Return the infinity that a text spells, if it spells one."""
    text = text.translate(_SIGNS).casefold()
    if text.lstrip("+-") not in ("inf", "infinity", "∞"):
        return None
    return -math.inf if text.startswith("-") else math.inf


def is_numeral(text: str) -> bool:
    return bool(infinity_in(text)) or any(parse_number(text, mark) is not None for mark in _MARKS)


def meaning(label: str) -> str | float:
    """Return what two spellings of one value have in common: 01, 1.0 and TRUE, or Ａ and a."""
    loose = unicodedata.normalize("NFKC", label).casefold()
    truth = {"true": 1.0, "t": 1.0, "false": 0.0, "f": 0.0}.get(loose.strip("."))
    readings = (truth, *(parse_number(loose, mark) for mark in _MARKS))
    return next((value for value in readings if value is not None), loose)


def _floats(piece: str, is_gap: Callable[[str], bool]) -> Array:
    """Parse a piece of a column.

    Pydantic's JSON parser reads long decimals several times as fast as Python does.
    """
    if not any(sign in piece for sign in ',"[{tfn'):
        with contextlib.suppress(ValueError, OverflowError):
            values = pydantic_core.from_json(f"[{piece.replace(SEPARATOR, ',')}]")
            if values:
                return np.array(values, float)
    cells = piece.split(SEPARATOR)
    return np.array(["nan" if is_gap(cell.strip()) else cell for cell in cells], float)


class ColumnReader:
    """Reads a table's columns. `decimal` is the user's word; `habit` settles only doubts.

    With `infinite`, an infinity is a number like any other, and not an error.
    """

    def __init__(
        self, table: Table, decimal: str | None = None, habit: str | None = None,
        missing: Sequence[str] = (), infinite: bool = False,
    ) -> None:  # fmt: skip
        self.table = table
        self._stated = decimal
        self._habit = habit
        self.infinite = infinite
        self._declared = {text.strip().casefold() for text in missing}
        self._gaps = MISSING | self._declared
        self._codes = {
            code for text in missing if (code := parse_number(text, "point")) is not None
        }

    def _is_gap(self, text: str) -> bool:
        return text.casefold() in self._gaps or (
            bool(self._codes) and parse_number(text, self._stated or "point") in self._codes
        )

    def _sample(self, index: int) -> list[str]:
        """Return values from all over a column, without the gaps."""
        column = self.table.columns[index]
        for every in (1 + len(column) // _SAMPLE, 1):
            filled = itertools.filterfalse(self._is_gap, texts_of(column, every))
            found = list(itertools.islice(filled, _SAMPLE))
            if found:
                break
        return found

    @functools.cached_property
    def decimal(self) -> str | None:
        """The table's decimal mark, if its values agree on one."""
        if self._stated:
            return self._stated
        marks: set[str] = set()
        for index, column in enumerate(self.table.columns[:50]):
            if isinstance(column, TextColumn):
                marks |= _evidence(self._sample(index)[:200])
        if not marks:
            return self._habit
        return marks.pop() if len(marks) == 1 else None

    def kind(self, index: int) -> str:
        """Tell whether a column is `empty`, `number`, `date` or `text`, by the majority of the
        values.
        """
        sample = self._sample(index)
        if not sample:
            return "empty"
        sample = sample[:: 1 + len(sample) // 200]
        numbers = sum(is_numeral(text) for text in sample if self.infinite or not infinity_in(text))
        if 2 * numbers >= len(sample):
            for name, value in _NUMBERED_DATES:
                named = re.search(name, self.table.names[index])
                if named and all(re.fullmatch(value, text) for text in sample):
                    return "date"
            return "number"
        dates = sum(bool(_DATE.fullmatch(text)) for text in sample)
        return "date" if 2 * dates >= len(sample) else "text"

    def is_identifier(self, index: int) -> bool:
        """Whether a column identifies its rows.

        It has no name; or is an `index` whose values all differ; or is named as `customer_id` is,
        and holds no fractions, which would be measurements.
        """
        name = self.table.names[index]
        if _COUNTER.fullmatch(name):
            sample = self._sample(index)
            return len(set(sample)) == len(sample) and all(map(str.isdigit, sample))
        if _IDENTIFIER.fullmatch(name):
            values = [parse_number(text, self.decimal or "point") for text in self._sample(index)]
            return None in values or not any(value % 1 for value in values if value)
        return bool(_NAMELESS.fullmatch(name))

    def numbers(self, index: int) -> Array:
        """Return a column as floats, with NaN for a gap."""
        column = self.table.columns[index]
        values = self._plain(column) if isinstance(column, TextColumn) else column
        if values is None:
            values = self._spelled(index)
        if self._codes:
            values = np.where(np.isin(values, list(self._codes)), np.nan, values)
        beyond = np.abs(values) > LARGEST
        if self.infinite:
            beyond &= np.isfinite(values)
        if beyond.any():
            row = int(beyond.argmax())
            raise self.table.error(row, index, f"{values[row]:g} is infinite or too large")
        return values + 0.0  # which makes −0 and 0 one value

    def _plain(self, column: TextColumn) -> Array | None:
        """Read a column of plain numbers and gaps in the fast way, or return None."""
        doubtful = self.decimal == "comma" or (not self.decimal and self.table.delimiter == ";")
        parts = [np.empty(0)]
        for piece in column.pieces:
            if "_" in piece or (doubtful and "." in piece):
                return None
            piece = piece.replace(",", ".") if self.decimal == "comma" else piece
            try:
                parts.append(_floats(piece.replace(KNOWN_POINT, "."), self._is_gap))
            except ValueError:
                return None
        return np.concatenate(parts)

    def _spelled(self, index: int) -> Array:
        texts = list(texts_of(self.table.columns[index]))
        distinct = [text for text in dict.fromkeys(texts) if not self._is_gap(text)]
        own = _evidence(distinct[:_SAMPLE])
        decimal = self._stated or (own.pop() if len(own) == 1 else self.decimal)
        values = {}
        for text in distinct:
            value = parse_number(text, decimal or "point")
            value = values[text] = infinity_in(text) if value is None else value
            if value is None:
                reason = (
                    f"'{text:.40}' is not a number like the rest. Correct it, empty it, "
                    "declare it under problem.data.missing, or list the column under "
                    "problem.data.categorical"
                )
                raise self.table.error(texts.index(text), index, reason)
            doubtful = decimal is None and not own and ("," in text or self.table.delimiter == ";")
            if doubtful and (other := parse_number(text, "comma")) not in (None, value):
                reason = (
                    f"'{text}' may be {value:g} or {other:g}. "
                    "Set problem.data.decimal (or --decimal) to point or comma"
                )
                raise self.table.error(texts.index(text), index, reason)
        return np.array([values.get(text, np.nan) for text in texts], float)

    def counts_days(self, index: int) -> bool:
        """Whether its dates are a spreadsheet's numbers of days already."""
        return all(re.fullmatch(_NUMBERED_DATES[1][1], text) for text in self._sample(index))

    def days(self, index: int) -> Array:
        """Return a column of dates, as days since 1970. Only the year first leaves no doubt."""
        texts = list(texts_of(self.table.columns[index]))
        values = {}
        for text in dict.fromkeys(texts):
            spelt = re.sub(r"^(\d{4})[/.]?(\d\d)[/.]?(\d\d)(\.0$)?", r"\1-\2-\3", text)
            spelt = re.sub(r"^\d{4}-\d\d$", r"\g<0>-01", spelt)
            try:
                if not self._is_gap(text):
                    moment = datetime.datetime.fromisoformat(spelt)
                    values[text] = (
                        moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp() / 86400
                    )
            except ValueError:
                reason = (
                    f"'{text:.40}' is not a date like 2024-01-31. Write the dates so, or list the "
                    "column under problem.data.categorical"
                )
                raise self.table.error(texts.index(text), index, reason) from None
        return np.array([values.get(text, np.nan) for text in texts], float)

    def labels(self, index: int, as_codes: bool = False) -> tuple[list[str], Array]:
        """Return the distinct labels, sorted, and each row's position among them, or −1 for a gap.

        With `as_codes`, NA is a label among others of two capitals, as Namibia is among countries.
        """
        texts = list(texts_of(self.table.columns[index]))
        # A program that writes 1.0 means the label that another writes as 1.
        spelling = {text: re.sub(r"^(-?\d+)[.,]0+$", r"\1", clean(text)) for text in set(texts)}
        found = {label for label in spelling.values() if not self._is_gap(label)}
        may_be_code = as_codes and "NA" in spelling and "na" not in self._declared
        if may_be_code and found and all(re.fullmatch("[A-Z]{2}", label) for label in found):
            found.add("NA")
        levels = sorted(found, key=lambda label: (parse_number(label, "point") or 0.0, label))
        position = {label: place for place, label in enumerate(levels)}
        codes = {text: position.get(label, -1) for text, label in spelling.items()}
        return levels, np.array([codes[text] for text in texts], np.int64)
