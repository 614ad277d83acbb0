"""Opening text as people save it. Specs and tables share this."""

import codecs
import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, TextIO

from efpcli.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or a zip archive; save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"PAR1\x15": "a Parquet file; save it as CSV",
}
LEGACY_ENCODING = "cp1252"


def _encoding(file: BinaryIO, path: Path) -> str:
    head = file.read(4096)
    for mark, kind in _NOT_TEXT.items():
        if head.startswith(mark):
            raise InputError(f"{path}: this file is {kind}")
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if 4 * head.count(0) > len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if 0 in head:
        raise InputError(f"{path}: this is not a text file")
    file.seek(0)
    try:
        for _ in codecs.iterdecode(iter(lambda: file.read(2**20), b""), "utf-8"):
            pass
    except UnicodeDecodeError:
        file.seek(0)
        _refuse_damaged_utf8(file, path)
        return LEGACY_ENCODING
    return "utf-8"


def _refuse_damaged_utf8(file: BinaryIO, path: Path) -> None:
    """Read as Windows-1252 for the sake of a stray byte, every other accent would be garbled."""
    balance, first = 0, 0
    for number, line in enumerate(file, 1):
        if not line.isascii():
            text = line.decode(errors="replace")
            strays = text.count("\ufffd")
            balance += len(text) - len(text.encode("ascii", "ignore")) - 2 * strays
            first = first or (number if strays else 0)
    if balance > 0:
        raise InputError(f"{path}, line {first}: a byte here is not UTF-8, like the rest")


@contextlib.contextmanager
def open_text(path: Path, most_bytes: int) -> Iterator[TextIO]:
    """UTF-8, UTF-16 or Windows-1252, with every kind of line end read as a newline."""
    try:
        with path.open("rb") as opened:
            file = opened if path.is_file() else io.BytesIO(opened.read(min(most_bytes + 1, 2**28)))
            if file.seek(0, io.SEEK_END) > most_bytes or (file is not opened and opened.read(1)):
                raise InputError(f"{path}: larger than the limit of {most_bytes:,} bytes")
            file.seek(0)
            encoding = _encoding(file, path)
            file.seek(0)
            with io.TextIOWrapper(file, encoding) as text:
                yield text
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{path}: not UTF-8, UTF-16 or Windows-1252; save it as UTF-8") from None
