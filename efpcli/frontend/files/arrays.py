"""Arrays as a spec's data: they go to a file, so that the run directory can keep them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from efpcli.errors import InputError
from efpcli.spec.source import SpecSource
from efpcli.store.directory import ARRAYS
from efpcli.store.files import write_arrays
from efpcli.tables.frames import frame_of, to_arrays

_KEPT = ("validation", "stratify", "standardize", "missing", "seed")
_BY_NAME = ("target", "features", "categorical", "weight")


def with_arrays(source: SpecSource, data: Any, folder: Path, target: Any = None) -> SpecSource:
    """Take arrays from `data`, a pair (x, y) or one table, or else from `problem.data`."""
    problem = source.tree.get("problem")
    section = problem.get("data") if isinstance(problem, Mapping) else None
    if data is None and (isinstance(section, tuple | np.ndarray) or hasattr(section, "columns")):
        data = section
    settings = dict(section) if isinstance(section, Mapping) else {}
    of_file = settings.get("kind") == "csv"
    if data is not None:
        if isinstance(data, tuple) and len(data) != 2:
            raise InputError(f"data must be an array x or a pair (x, y), not {len(data)} things")
        tabular = settings.get("kind") in (None, "arrays", "csv")
        settings = {
            key: settings[key] for key in (*_KEPT, *_BY_NAME) if key in settings and tabular
        }
        settings |= dict(zip("xy", data if isinstance(data, tuple) else [data], strict=False))
    if "x" not in settings:
        return source if target is None else source.set("problem.data.target", target, "target")
    given = {name: settings.pop(name, None) for name in "xy"}
    frames = {name: frame_of(name, values) for name, values in given.items() if values is not None}
    if "y" in frames and target is not None:
        raise InputError("give either a pair (x, y), or one table and its target")
    for key in _BY_NAME[:-1] if of_file else ():  # lost weights would change the problem unseen
        # They name the columns of the file that the arrays replace.
        written = settings.get(key) or []
        if not set(map(str, written if isinstance(written, list) else [written])) <= set(
            frames["x"].names
        ):
            del settings[key]
    if "y" in frames:
        settings.pop("target", None)
    settings |= {} if target is None else {"target": target}
    write_arrays(folder / ARRAYS, to_arrays(frames))
    return source.set(
        "problem.data", settings | {"kind": "arrays", "path": folder / ARRAYS}, "data"
    )
