"""Arrays as a spec's data: they go to a file, so that the run directory can keep them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from efpcli.data.table import matrix_columns
from efpcli.errors import InputError
from efpcli.spec.source import SpecSource
from efpcli.store.directory import ARRAYS


def _storable(name: str, values: Any) -> Any:
    """NPZ would pickle Python objects. As text, they are read like a table's cells."""
    array = np.column_stack(list(matrix_columns(name, values).values()))
    if array.dtype.kind in "OT":
        return np.array([["" if cell is None else str(cell) for cell in row] for row in array])
    return array


def with_arrays(source: SpecSource, data: Any, folder: Path) -> SpecSource:
    """Take arrays from `data`, a pair (x, y) or x alone, or else from `problem.data`."""
    problem = source.tree.get("problem")
    section = problem.get("data") if isinstance(problem, Mapping) else None
    if data is None and isinstance(section, tuple | np.ndarray):
        data = section
    settings = dict(section) if isinstance(section, Mapping) else {}
    if data is not None:
        if isinstance(data, tuple) and len(data) != 2:
            raise InputError(f"data must be an array x or a pair (x, y), not {len(data)} things")
        settings = {
            key: settings[key]
            for key in ("validation", "standardize", "seed")
            if key in settings and settings.get("kind") in (None, "arrays", "csv")
        }
        settings |= dict(zip("xy", data if isinstance(data, tuple) else [data], strict=False))
    if "x" not in settings:
        return source
    arrays = {
        name: _storable(name, settings.pop(name)) for name in "xy" if settings.get(name) is not None
    }
    settings.pop("y", None)
    np.savez(folder / ARRAYS, **arrays)
    return source.set(
        "problem.data", settings | {"kind": "arrays", "path": folder / ARRAYS}, "data"
    )
