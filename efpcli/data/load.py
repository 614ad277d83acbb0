"""The data set that a spec's `problem.data` describes."""

import functools
import zipfile
from pathlib import Path

import numpy as np

from efpcli.data.dataset import Dataset
from efpcli.data.delimited import read_table
from efpcli.data.synthetic import generate
from efpcli.data.table import Table, matrix_columns
from efpcli.data.tabular import from_table
from efpcli.errors import SettingError
from efpcli.spec.schema import ArraysData, CsvData, DataSpec


def _from_arrays(settings: ArraysData, task: str | None) -> Dataset:
    try:
        with np.load(settings.path) as arrays:
            features = matrix_columns("x", arrays["x"])
            targets = matrix_columns("y", arrays["y"]) if "y" in arrays else {}
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        reason = f"must be an NPZ file with arrays x and y ({error})"
        raise SettingError("problem.data.path", reason) from None
    columns = {"kind": "csv", "features": list(features), "target": list(targets)}
    table = Table.of("the arrays", features | targets)
    return from_table(table, CsvData.model_validate(settings.model_dump() | columns), task)


def load_data(settings: DataSpec, task: str | None) -> Dataset:
    """The last data set is kept while its files stay as they are, so a sweep's cells share it."""
    files = [value.stat() for _, value in settings if isinstance(value, Path)]
    stamps = tuple((file.st_ino, file.st_size, file.st_ctime_ns) for file in files)
    return _load(type(settings), settings.model_dump_json(), task, stamps)


@functools.lru_cache(maxsize=1)
def _load(kind: type[DataSpec], text: str, task: str | None, stamps: object) -> Dataset:
    settings = kind.model_validate_json(text)
    if isinstance(settings, CsvData):
        wanted = [*(settings.target or []), *(settings.features or [])]
        return from_table(read_table(settings.path, wanted), settings, task)
    if isinstance(settings, ArraysData):
        return _from_arrays(settings, task)
    return generate(settings, task)
