"""Opening text as people save it. Specs and tables share this."""

import codecs
import contextlib
import importlib
import io
import itertools
import json
import re
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, TextIO, cast

from efpcli.errors import InputError, damage_as
from efpcli.spec.paths import STANDARD_STREAM

_PACKED = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY&SY": "bz2", rb"\xfd7zXZ\x00": "lzma"}
_IN_MEMORY = 2**26
LEGACY_ENCODING = "cp1252"


def _encoding(file: BinaryIO, path: Path) -> str:
    """Tell the forms of Unicode apart, and take what is none of them for Windows-1252.

    A statistical guess, as by `charset_normalizer`, garbles many tables: they have too few words.
    """
    head = file.read(4096)
    encoding = json.detect_encoding(head)
    if encoding != "utf-8":
        return encoding
    if re.search(rb"[\x00-\x08]", head):
        raise InputError(f"{path}: this is not a text file; save it as plain text, a table as CSV")
    file.seek(0)
    try:
        for _ in codecs.iterdecode(iter(lambda: file.read(2**20), b""), "utf-8"):
            pass
    except UnicodeDecodeError:
        file.seek(0)
        _refuse_damaged_utf8(file, path)
        file.seek(0)
        _refuse_other_alphabets(file)
        return LEGACY_ENCODING
    return "utf-8"


def _refuse_damaged_utf8(file: BinaryIO, path: Path) -> None:
    """Read as Windows-1252 for the sake of a stray byte, every other accent would be garbled."""
    balance = 0
    first = 0
    for number, line in enumerate(file, 1):
        if not line.isascii():
            text = line.decode(errors="replace")
            strays = text.count("\ufffd")
            balance += len(text) - len(text.encode("ascii", "ignore")) - 2 * strays
            first = first or (number if strays else 0)
    if balance > 0:
        raise InputError(f"{path}, line {first}: a byte here is not UTF-8, like the rest")


def _refuse_other_alphabets(file: BinaryIO) -> None:
    """Refuse text whose words mostly have no Latin letter, which Windows-1252 would garble."""
    lines = itertools.islice(itertools.filterfalse(bytes.isascii, file), 1000)
    words = re.findall(rb"[A-Za-z\x80-\xff]{2,}", b"".join(lines))
    accented = [word for word in words if not word.isascii()]
    foreign = [word for word in accented if min(word) >= 0x80 and len(set(word)) > 1]
    if 2 * len(foreign) > len(accented):
        raise UnicodeError


def _require_within(size: int, most_bytes: int, path: Path) -> None:
    if size > most_bytes:
        raise InputError(f"{path}: larger than the limit of {most_bytes:,} bytes, when unpacked")


def _spooled(source: Any, path: Path, most_bytes: int, stack: contextlib.ExitStack) -> BinaryIO:
    """Return a copy that can be read twice. It stops at the limit, however much would follow."""
    copy = stack.enter_context(tempfile.SpooledTemporaryFile(_IN_MEMORY))  # noqa: SIM115
    while copy.tell() <= most_bytes and (part := source.read(2**20)):
        copy.write(part)
    _require_within(copy.tell(), most_bytes, path)
    copy.seek(0)
    return cast(BinaryIO, copy)


def _unpacked(file: BinaryIO, path: Path, most_bytes: int, stack: contextlib.ExitStack) -> BinaryIO:
    head = file.read(16)
    _ = file.seek(0)
    module = next((name for mark, name in _PACKED.items() if re.match(mark, head)), None)
    with damage_as(f"{path}: the compressed file is damaged"):
        if module:
            source = importlib.import_module(module).open(file)
            return _spooled(stack.enter_context(source), path, most_bytes, stack)
        if head.startswith(b"PK\x03\x04") and zipfile.is_zipfile(file):
            archive = zipfile.ZipFile(file)
            members = [
                one
                for one in archive.infolist()
                if not one.is_dir() and "__MACOSX" not in one.filename
            ]
            if len(members) == 1:
                return _spooled(
                    stack.enter_context(archive.open(members[0])), path, most_bytes, stack
                )
            _require_within(sum(one.file_size for one in members), most_bytes, path)
    file.seek(0)
    return file


@contextlib.contextmanager
def open_bytes(path: Path, most_bytes: int) -> Iterator[BinaryIO]:
    """Open a file, a pipe or standard input, unpacked if it is compressed."""
    try:
        with contextlib.ExitStack() as stack:
            piped = path == STANDARD_STREAM
            file: BinaryIO = sys.stdin.buffer if piped else stack.enter_context(path.open("rb"))
            if piped or not path.is_file():
                file = _spooled(file, path, most_bytes, stack)
            _require_within(file.seek(0, io.SEEK_END), most_bytes, path)
            file.seek(0)
            yield _unpacked(file, path, most_bytes, stack)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error


@contextlib.contextmanager
def as_text(file: BinaryIO, path: Path) -> Iterator[TextIO]:
    """Read a file as UTF-8, UTF-16 or Windows-1252, with every kind of line end read as a
    newline.
    """
    try:
        encoding = _encoding(file, path)
        file.seek(0)
        with io.TextIOWrapper(file, encoding) as text:
            yield text
    except UnicodeError:
        raise InputError(f"{path}: not UTF-8, UTF-16 or Windows-1252; save it as UTF-8") from None
