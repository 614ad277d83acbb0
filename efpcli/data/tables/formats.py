"""Reading a table, whose first bytes tell its format."""

import csv
import importlib
import io
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from efpcli.data.tables.delimited import BYTES_PER_CELL, read_text
from efpcli.data.tables.frames import frame_of
from efpcli.data.tables.table import Reading, Table, positions, spelt
from efpcli.errors import InputError, damage_as, patiently
from efpcli.jit.kernels.machine import available_memory
from efpcli.results.notices import note
from efpcli.spec.paths import STANDARD_STREAM
from efpcli.spec.text import as_text, open_bytes

MOST_BYTES = 4 * 10**9
"""It stops a small compressed file from unpacking without end."""


def _library(name: str, path: Path, kind: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"{path}: this file is {kind}, which needs the extra efpcli[tables]. "
            "Install that, or save the file as CSV"
        ) from None


def _numpy(file: BinaryIO, path: Path, reading: Reading) -> Table:
    frame = frame_of("the array", np.load(file))
    frame = frame if frame.named else frame._replace(names=positions(len(frame.names)))
    return frame.table(str(path), reading.wanted)


def _parquet(file: BinaryIO, path: Path, reading: Reading) -> Table:
    source = _library("pyarrow.parquet", path, "a Parquet file").ParquetFile(file)
    cells = source.metadata.num_rows * source.metadata.num_columns
    if cells * BYTES_PER_CELL > available_memory():
        raise InputError(f"{path}: {cells:,} cells do not fit in memory here")
    table = source.read()
    table = table.drop_columns(
        [name for name in table.column_names if name.startswith("__index_level_")]
    )
    return frame_of("the table", table).table(str(path), reading.wanted)


def _saved(cell: Any) -> Any:
    if not isinstance(cell, float):
        return cell
    return int(cell) if cell.is_integer() and abs(cell) < 1e15 else spelt(cell)


def _spreadsheet(file: BinaryIO, path: Path, reading: Reading) -> Table:
    """Read a workbook.

    Its first visible sheet that holds anything is read as the CSV file that it would be saved as.
    """
    calamine = _library("python_calamine", path, "a spreadsheet")
    book = calamine.CalamineWorkbook.from_filelike(file)
    visible = calamine.SheetVisibleEnum.Visible
    listed = sorted(book.sheets_metadata, key=lambda one: one.visible != visible)
    sheets = (book.get_sheet_by_name(one.name) for one in listed)
    sheet = next((one for one in sheets if one.height), None)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for row in sheet.to_python(skip_empty_area=False) if sheet else ():
        writer.writerow(map(_saved, row))
    text.seek(0)
    table = read_text(text, path, reading)
    if sheet and len(listed) > 1:
        chosen = f"of the sheets of {path.name}, only '{sheet.name}' was read"
        table.notices.append(note("other_sheets", chosen))
    return table


def _binary_reader(file: BinaryIO, path: Path) -> Any:
    head = file.read(6)
    if head.startswith(b"PK\x03\x04") and zipfile.is_zipfile(file):
        members = zipfile.ZipFile(file).namelist()
        if all(name.endswith(".npy") for name in members):
            raise InputError(
                f"{path}: this is an NPZ file. With arrays x and y, it serves "
                f"problem.data of kind arrays"
            )
        if not {"[Content_Types].xml", "content.xml"} & set(members):
            raise InputError(
                f"{path}: this zip archive holds {len(members)} files; unpack the table"
            )
        return _spreadsheet
    if head.startswith(b"PAR1") and head[4:5] < b"\x20" and head[4:5] not in b"\t\r\n":
        return _parquet
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return _spreadsheet
    return _numpy if head == b"\x93NUMPY" else None


def _read(path: Path, reading: Reading) -> Table:
    with open_bytes(path, MOST_BYTES) as file:
        reader = _binary_reader(file, path)
        file.seek(0)
        if reader is None:
            with as_text(file, path) as text:
                return read_text(text, path, reading)
        kinds = {_numpy: "NumPy array", _parquet: "Parquet file", _spreadsheet: "spreadsheet"}
        with damage_as(f"{path}: this {kinds[reader]} cannot be read"):
            table: Table = reader(file, path, reading)
        return table


def read_table(path: Path, reading: Reading) -> Table:
    return (
        _read(path, reading) if path == STANDARD_STREAM else patiently(lambda: _read(path, reading))
    )
