"""The data set that a spec's `problem.data` describes."""

import functools
import io
import zipfile
from pathlib import Path

import numpy as np

from efpcli.data.dataset import Dataset
from efpcli.data.needs import Needs
from efpcli.data.synthetic import generate
from efpcli.data.tables.formats import read_table
from efpcli.data.tables.frames import Frame, from_arrays
from efpcli.data.tables.table import Reading, fold
from efpcli.data.tabular import from_table
from efpcli.errors import SettingError, patiently
from efpcli.spec.schema import ArraysData, CsvData, DataSpec


def _from_arrays(settings: ArraysData, needs: Needs) -> Dataset:
    try:
        with np.load(io.BytesIO(patiently(settings.path.read_bytes))) as arrays:
            x = from_arrays(arrays, "x")
            y = (
                from_arrays(arrays, "y")
                if "y" in arrays or "y_types" in arrays
                else Frame([], [], False)
            )
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        reason = f"must be an NPZ file with arrays x and y ({error})"
        raise SettingError("problem.data.path", reason) from None
    targets = [f"{name} (target)" if fold(name) in map(fold, x.names) else name for name in y.names]
    table = Frame(x.names + targets, x.columns + y.columns, True).table(
        "the arrays", settings.target or ()
    )
    # Columns without names are matched by position later, so none of them is left out.
    taken = [*(settings.target or ()), *settings.bookkeeping]
    unnamed = None if x.named else [name for name in x.names if name not in taken]
    columns = {
        "features": settings.features or unnamed,
        "target": targets or settings.target,
    }
    return from_table(table, settings.model_copy(update=columns), needs)


def load_data(settings: DataSpec, needs: Needs) -> Dataset:
    """Read or generate the data set.

    The last two are kept while their files stay as they are, so a sweep's cells share them: a table
    with gaps is read once whole, and once without the rows that its model cannot take.
    """
    files = [value.stat() for _, value in settings if isinstance(value, Path)]
    stamps = tuple((file.st_ino, file.st_size, file.st_ctime_ns) for file in files)
    return _load(type(settings), settings.model_dump_json(), needs, stamps)


@functools.lru_cache(maxsize=2)
def _load(kind: type[DataSpec], text: str, needs: Needs, stamps: object) -> Dataset:
    settings = kind.model_validate_json(text)
    if isinstance(settings, CsvData):
        wanted = [*(settings.target or []), *(settings.features or []), *settings.bookkeeping]
        return from_table(
            read_table(settings.path, Reading(wanted, settings.header)),
            settings,
            needs,
        )
    if isinstance(settings, ArraysData):
        return _from_arrays(settings, needs)
    return generate(settings, needs.task)
