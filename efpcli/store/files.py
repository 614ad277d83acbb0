"""Writing files so that a kill or a full disk leaves the old ones whole, and reading them back."""

import contextlib
import csv
import io
import json
import math
import os
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import numpy as np

from efpcli.errors import EfpError, InputError
from efpcli.spec.values import is_number

FORMAT = 1
Record = dict[str, Any]
"""The content of a JSON file."""


@contextlib.contextmanager
def replacing(path: Path, previous: Path | None = None) -> Iterator[BinaryIO]:
    """Write, sync, rename. The file that is replaced moves to `previous`, if that is given."""
    draft = path.with_name(f".{path.name}.part")
    try:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if previous and path.exists():
                path.replace(previous)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        reason = f"{error.strerror or error}. What was saved before is intact"
        raise EfpError(f"{path}: cannot be written: {reason}") from None


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(record: Record) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return json.dumps(_finite(record), indent=2, allow_nan=False)


def write_json(path: Path, record: Record) -> None:
    write_bytes(path, f"{to_json(record)}\n".encode())


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: the file is missing") from None
    except (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: the file is damaged or cannot be read ({error})") from None


def read_json(path: Path) -> Record:
    """One of our JSON files, each of which names its format."""
    with reading(path):
        record: Record = json.loads(path.read_bytes())
    if not (isinstance(record, dict) and isinstance(record.get("format"), int)):
        raise InputError(f"{path}: this file was not written by efp: it has no format")
    if record["format"] > FORMAT:
        raise InputError(
            f"{path}: format {record['format']} is newer than this efp reads (format {FORMAT}). "
            "Upgrade efpcli"
        )
    return record


def write_arrays(path: Path, arrays: Mapping[str, Any], previous: Path | None = None) -> None:
    with replacing(path, previous) as file:
        np.savez(file, **arrays)


def read_arrays(path: Path) -> dict[str, Any]:
    """Reading checks each array against the archive's checksum."""
    with reading(path), path.open("rb") as file, np.load(file) as archive:
        return dict(archive)


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe leads it."""
    formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if formula and not is_number(value) else value


def print_csv(file: TextIO, header: Iterable[str], rows: Iterable[Sequence[Any]]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        print_csv(text, header, rows)
        text.detach()


def read_columns(path: Path) -> dict[str, Any]:
    """A CSV file of numbers, by column."""
    with reading(path):
        header, *lines = path.read_text().splitlines()
        return dict(
            zip(header.split(","), np.loadtxt(lines, delimiter=",", ndmin=2).T, strict=True)
        )
