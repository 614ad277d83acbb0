"""Writing files so that a kill or a full disk leaves the old ones whole, and reading them back."""

import contextlib
import csv
import io
import itertools
import json
import math
import stat
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import numpy as np

from efpcli import signals, system
from efpcli.errors import EfpError, InputError, Result, patiently
from efpcli.spec.values import is_number
from efpcli.store.lock import require_lock

FORMAT = 5
Record = dict[str, Any]
"""The content of a JSON file, before its kind is known. `results/` has the types of reports."""


class Damaged(InputError):
    """A file was read, and its content is wrong."""


def _mode(path: Path) -> int:
    """Return a path's type and rights, or 0 if it is absent, which no I/O error is taken for."""
    try:
        return patiently(path.stat).st_mode
    except (FileNotFoundError, NotADirectoryError):
        return 0
    except OSError as error:
        raise _unreadable(path, error) from error


def exists(path: Path) -> bool:
    """Whether it is a file."""
    return stat.S_ISREG(_mode(path))


def is_there(path: Path) -> bool:
    """Whether it is a file or a folder."""
    return bool(_mode(path))


def _unreadable(path: Path, error: OSError) -> EfpError:
    return EfpError(f"{path}: cannot be read: {error.strerror or error}. Nothing was changed")


def _fill(path: Path, write: Callable[[BinaryIO], object]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        write(file)
        file.flush()
        system.sync(file.fileno())


def rename(source: Path, target: Path) -> None:
    """Rename a file, patiently.

    A shared disk can report an error for a rename that it has done. The next try finds that.
    """

    def attempt() -> None:
        try:
            source.replace(target)
        except FileNotFoundError:
            target.stat()

    patiently(attempt)


@signals.postponed()
def write_file(
    path: Path, write: Callable[[BinaryIO], object], previous: Path | None = None
) -> None:
    """Write, sync, rename, sync. The old file moves to `previous`, if that is given."""
    draft = path.with_name(f".{path.name}.part")
    try:
        require_lock(path)
        patiently(lambda: _fill(draft, write))
        require_lock(path)
        if previous and exists(path):
            rename(path, previous)
        try:
            rename(draft, path)
        except PermissionError:
            if previous:
                raise
            _fill(path, write)  # Windows lets a file that a reader holds be written, not replaced
        patiently(lambda: system.sync_folder(path.parent))
    except OSError as error:
        reason = f"{error.strerror or error}. What was saved before is intact"
        raise EfpError(f"{path}: cannot be written: {reason}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    write_file(path, lambda file: file.write(content))


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(record: Mapping[str, object]) -> str:
    """Write strict JSON: a number that is not finite becomes null."""
    return json.dumps(_finite(record), indent=2, allow_nan=False)


def write_json(path: Path, record: Mapping[str, object]) -> None:
    write_bytes(path, f"{to_json(record)}\n".encode())


def read_bytes(path: Path) -> bytes:
    try:
        return patiently(path.read_bytes)
    except FileNotFoundError:
        raise InputError(f"{path}: the file is missing") from None
    except OSError as error:
        raise _unreadable(path, error) from error


def _parsed(path: Path, parse: Callable[[bytes], Result]) -> Result:
    """Read a file and parse it.

    Reading and parsing are apart, so that an I/O error is never taken for damage.
    """
    content = read_bytes(path)
    try:
        return parse(content)
    except MemoryError:
        raise
    except Exception as error:  # damage shows up as almost any error of zipfile, NumPy or json
        if read_bytes(path) != content:
            return _parsed(path, parse)
        raise Damaged(f"{path}: the file is damaged ({error})") from None


def set_aside(path: Path) -> Path:
    """Rename a damaged file, and return its new path.

    A damaged file is kept, under a name that nothing reads.
    """
    places = (path.with_name(f"{path.name}.damaged-{number}") for number in itertools.count(1))
    place = next(place for place in places if not exists(place))
    rename(path, place)
    return place


def read_json(path: Path) -> Record:
    """Read one of our JSON files, each of which names its format."""
    record: Record = _parsed(path, json.loads)
    if not (isinstance(record, dict) and isinstance(record.get("format"), int)):
        raise InputError(f"{path}: this file was not written by efp: it has no format")
    if record["format"] > FORMAT:
        raise InputError(
            f"{path}: format {record['format']} is newer than this efp reads (format {FORMAT}). "
            "Upgrade efpcli"
        )
    return record


def write_arrays(path: Path, arrays: Mapping[str, Any], previous: Path | None = None) -> None:
    write_file(path, lambda file: np.savez(file, **arrays), previous)


def read_arrays(path: Path) -> dict[str, Any]:
    """Read an NPZ file. Reading checks each array against the archive's checksum."""
    return _parsed(path, lambda content: dict(np.load(io.BytesIO(content))))


def _cell(value: Any) -> Any:
    """Make a value safe for a CSV file.

    A spreadsheet would run text that starts like a formula, unless an apostrophe leads it.
    """
    formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if formula and not is_number(value) else value


def print_csv(file: TextIO, header: Iterable[str], rows: Iterable[Sequence[Any]]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Sequence[Any]]) -> None:
    text = io.StringIO()
    print_csv(text, header, rows)
    write_bytes(path, text.getvalue().encode())


def _columns(content: bytes) -> dict[str, Any]:
    first, *lines = content.decode().splitlines()
    header = [name[1:] if _cell(name[1:]) == name else name for name in next(csv.reader([first]))]
    return dict(zip(header, np.loadtxt(lines, delimiter=",", ndmin=2).T, strict=True))


def read_columns(path: Path) -> dict[str, Any]:
    """Read a CSV file of numbers, by column."""
    return _parsed(path, _columns)
