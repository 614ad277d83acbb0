"""Arrays as a spec's data: they go to a file, so that the run directory can keep them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from efpcli.data.tables.frames import frame_of, to_arrays
from efpcli.data.tables.table import places_named
from efpcli.errors import InputError
from efpcli.spec.source import SpecSource
from efpcli.store.directory import ARRAYS
from efpcli.store.files import write_arrays


def _without_other_columns(settings: dict[str, Any], names: list[str]) -> dict[str, Any]:
    """Drop a file's lists of columns, where the table that replaces it has none of them.

    A weight and a group stay: without them the problem would change unseen.
    """
    kept = dict(settings)
    for key in ("target", "features", "categorical"):
        written = settings.get(key) or []
        written = written if isinstance(written, list | tuple) else [written]
        if not any(places_named(str(name), names) for name in written):
            kept.pop(key, None)
    return kept


def with_arrays(source: SpecSource, data: Any, folder: Path, target: Any = None) -> SpecSource:
    """Take arrays from `data`, a pair (x, y) or one table, or else from `problem.data`."""
    problem = source.tree.get("problem")
    section = problem.get("data") if isinstance(problem, Mapping) else None
    if data is None and (isinstance(section, tuple | np.ndarray) or hasattr(section, "columns")):
        data = section
    settings = dict(section) if isinstance(section, Mapping) else {}
    kind = settings.get("kind")
    if data is not None:
        if isinstance(data, tuple) and len(data) != 2:
            raise InputError(f"data must be an array x or a pair (x, y), not {len(data)} things")
        settings = settings if kind in (None, "arrays", "csv") else {}
        settings.pop("header", None)
        settings["x"], settings["y"] = data if isinstance(data, tuple) else (data, None)
    if "x" not in settings:
        return source if target is None else source.set("problem.data.target", target, "target")
    given = {name: settings.pop(name, None) for name in "xy"}
    frames = {name: frame_of(name, values) for name, values in given.items() if values is not None}
    if "y" in frames and target is not None:
        raise InputError("give either a pair (x, y), or one table and its target")
    if kind == "csv":
        settings = _without_other_columns(settings, frames["x"].names)
    if "y" in frames or target is not None:
        settings["target"] = target
    write_arrays(folder / ARRAYS, to_arrays(frames))
    return source.set(
        "problem.data", settings | {"kind": "arrays", "path": folder / ARRAYS}, "data"
    )
