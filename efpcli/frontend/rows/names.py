"""A row whose columns can be taken by name, as `z["conc"]`, whether it holds numbers or symbols."""

from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.data.encoding import Encoding
from efpcli.data.tables.table import places_named
from efpcli.errors import suggest
from efpcli.jit.tracing.symbols import Traced


def _place(encoding: Encoding, index: Any) -> Any:
    """Return where a named column lies in z. A column of labels has an entry for each of them."""
    if not isinstance(index, str):
        return index
    names = [column.name for column in encoding.features]
    places = places_named(index, names)
    if len(places) == 1:
        column = encoding.features[places[0]]
        start = sum(one.width for one in encoding.features[: places[0]])
        return start if column.levels is None else slice(start, start + column.width)
    # It is no LookupError, which inside an `if` would count as the function's own refusal.
    for why, left_out in encoding.left_out.items():
        if places_named(index, left_out):
            raise NameError(f"'{index}' was left out ({why}). List it under problem.data.features")
    raise NameError(f"z has no column '{index}'; {suggest(index, names)}")


class _OfNumbers(np.ndarray):
    """Only the row itself has names. What is made of it is a plain array."""

    encoding: Encoding

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[_place(self.encoding, index) if isinstance(index, str) else index]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def copy(self, order: Any = "C") -> Any:
        return named(np.array(self), self.encoding) if hasattr(self, "encoding") else np.array(self)


class _OfSymbols(Traced):
    def __init__(self, row: Traced, encoding: Encoding) -> None:
        super().__init__(row.nodes, row.dtype)
        self._encoding = encoding

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(_place(self._encoding, index))

    def typed(self, values: Array) -> Any:
        return named(super().typed(values), self._encoding)


def named(z: Any, encoding: Encoding) -> Any:
    if isinstance(z, Traced):
        return _OfSymbols(z, encoding)
    row = np.asarray(z).view(_OfNumbers)
    row.encoding = encoding
    return row
