"""Frames, mappings and arrays as plain typed columns."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.data.tables.table import Table, TextColumn, clean, numbered, spelt, told_apart
from efpcli.errors import InputError
from efpcli.results.notices import Notice

_TYPES = {"b": "bool", "i": "int", "u": "int", "f": "float"}


class Typed(NamedTuple):
    """A column of an array, with the type that its values had."""

    values: Array
    """Numbers with NaN for a gap, or text with nothing for one."""
    type: str


class Frame(NamedTuple):
    """Named columns, from Python."""

    names: list[str]
    columns: list[Typed]
    named: bool

    def table(self, origin: str, wanted: Sequence[str] = ()) -> Table:
        lengths = {len(column.values) for column in self.columns}
        if len(lengths) != 1:
            raise InputError(f"{origin}: needs columns of one length, not {sorted(lengths)}")
        notes: list[Notice] = []
        names = told_apart([clean(name) for name in self.names], wanted, notes)
        cells = [
            values.astype(float)
            if values.dtype.kind in "fiu"
            else TextColumn().extend(values.tolist())
            for values, _ in self.columns
        ]
        types = {name: column.type for name, column in zip(names, self.columns, strict=True)}
        return Table(origin, names, cells, notices=notes, named=self.named, types=types)


def _is_gap(value: Any) -> bool:
    return value is None or (
        str(value) in ("<NA>", "NaT", "nan", "--") and not isinstance(value, str)
    )


def _type_of(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "bool"
    if isinstance(value, numbers.Integral):
        return "int"
    return "float" if isinstance(value, numbers.Real) else "text"


def _declared_gaps(values: Any, count: int) -> Array:
    """Return the gaps that a column keeps apart from its values, which NumPy may not be told of."""
    if np.ma.isMaskedArray(values):
        return np.ma.getmaskarray(values).copy()
    return np.array(values.is_null(), bool) if hasattr(values, "is_null") else np.zeros(count, bool)


def typed(name: str, values: Any) -> Typed:
    declared = str(getattr(values, "dtype", None) or getattr(values, "type", "")).lower()
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"the entries of '{name}' differ in length") from None
    if array.ndim != 1 or array.dtype.kind in "cV":
        raise InputError(f"'{name}' is not a column of real numbers or text")
    gaps = _declared_gaps(values, len(array))
    kind = _TYPES.get(array.dtype.kind, "text")
    if kind == "float" and declared.startswith(("int", "uint")):
        kind = "int"  # a frame hands over whole numbers with gaps as floats
    if array.dtype.kind == "m":
        array = array / np.timedelta64(1, "s")
        kind = "float"
    exact = array.dtype.kind == "f" or (
        kind == "int" and np.abs(array.astype(float)).max(initial=0) < 2**53
    )
    if exact:
        array = np.where(gaps, np.nan, array) if gaps.any() else array
    else:
        items = (array.astype(str) if array.dtype.kind == "M" else array).tolist()
        items = [one.decode(errors="replace") if isinstance(one, bytes) else one for one in items]
        gaps |= (
            np.isnat(array) if array.dtype.kind == "M" else np.array([*map(_is_gap, items)], bool)
        )
        found = {_type_of(item) for item, gap in zip(items, gaps, strict=True) if not gap}
        if found == {"int", "float"}:
            found = {"float"}
        kind = found.pop() if len(found) == 1 else "text"
        array = np.array(
            ["" if gap else spelt(item) for item, gap in zip(items, gaps, strict=True)], str
        )
    return Typed(
        array,
        f"category of {kind}" if declared.startswith(("categor", "enum", "dictionary")) else kind,
    )


def _named_columns(data: Any) -> list[tuple[Any, Any]] | None:
    """Return the labels and the columns of a table, or None for an array without any."""
    if hasattr(data, "items") and getattr(data, "ndim", 2) == 2:  # pandas may repeat a label
        return list(data.items())
    if isinstance(data, np.ndarray):
        return [(name, data[name]) for name in data.dtype.names or ()] or None
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        names = dict.fromkeys(name for row in data for name in row)
        return [(name, np.array([row.get(name) for row in data], object)) for name in names]

    import narwhals

    frame = narwhals.from_native(data, allow_series=True, pass_through=True)
    if isinstance(frame, narwhals.Series):
        return [(frame.name or 0, data)]
    if isinstance(frame, narwhals.DataFrame | narwhals.LazyFrame):
        return [(one.name, one.to_native()) for one in frame.lazy().collect().iter_columns()]
    return None


def frame_of(name: str, data: Any) -> Frame:
    """Turn any kind of table into typed columns.

    Columns without names of their own are called after `name`, as x1, x2 and so on.
    """
    pairs = _named_columns(data)
    if pairs is None:
        try:
            array = data.toarray() if hasattr(data, "toarray") else data
            array = array if np.ma.isMaskedArray(array) else np.asarray(array)
        except ValueError:
            raise InputError(f"the rows of {name} differ in length") from None
        if array.ndim not in (1, 2) or not array.size:
            raise InputError(
                f"{name} must have 1 or 2 axes and some values, not shape {array.shape}"
            )
        pairs = list(enumerate(array.reshape(len(array), -1).T))
    labels = [label for label, _ in pairs]
    named = any(isinstance(label, str) or label != index for index, label in enumerate(labels))
    names = [*map(str, labels)] if named else numbered(name, len(pairs))
    columns = [typed(one, values) for one, (_, values) in zip(names, pairs, strict=True)]
    if not columns or not all(len(column.values) for column in columns):
        raise InputError(f"{name} must have some columns and some rows")
    return Frame(names, columns, named)


def to_arrays(frames: Mapping[str, Frame]) -> dict[str, Array]:
    """Turn frames into arrays for an NPZ file without pickles.

    Columns of one kind are one matrix, and others lie apart.
    """
    arrays = {}
    for key, frame in frames.items():
        values = [column.values for column in frame.columns]
        if len({(one.dtype.kind, len(one)) for one in values}) == 1:
            arrays[key] = np.column_stack(values)
        else:
            arrays |= {f"{key}_{index}": one for index, one in enumerate(values)}
        arrays[f"{key}_types"] = np.array([column.type for column in frame.columns])
        if frame.named:
            arrays[f"{key}_names"] = np.array(frame.names)
    return arrays


def from_arrays(arrays: Mapping[str, Array], key: str) -> Frame:
    if f"{key}_types" not in arrays:
        return frame_of(key, arrays[key])
    types = arrays[f"{key}_types"].tolist()
    values = (
        arrays[key].T
        if key in arrays
        else [arrays[f"{key}_{index}"] for index in range(len(types))]
    )
    named = f"{key}_names" in arrays
    names = arrays[f"{key}_names"].tolist() if named else numbered(key, len(types))
    return Frame(names, [Typed(*pair) for pair in zip(values, types, strict=True)], named)
