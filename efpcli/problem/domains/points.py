"""A finite list of points, read from a table: the candidates of a design, or a grid."""

import functools
import math
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.data.tables.cells import ColumnReader
from efpcli.data.tables.doubts import table_notices, twin_labels
from efpcli.data.tables.formats import read_table
from efpcli.data.tables.table import Reading, counted, places_named, quoted
from efpcli.errors import SettingError, suggest
from efpcli.problem.domains.domain import Domain
from efpcli.results.notices import note
from efpcli.spec.schema import DomainSpec


class Candidate(np.ndarray[Any, Any]):
    """A point as the user's functions get it: its numbers, and also `x["name"]` for any column."""

    cells: dict[str, float | str] = {}  # noqa: RUF012

    def copy(self, order: Any = "C") -> Any:
        found = super().copy(order)
        found.cells = self.cells
        return found

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        if key in self.cells:
            return self.cells[key]
        names = list(self.cells)
        places = places_named(key, names)
        if len(places) != 1:
            raise LookupError(f"the points have no column '{key}'; {suggest(key, names)}")
        return self.cells[names[places[0]]]


class Points(Domain):
    """The rows of a table. A column of text holds the position of each label among its `levels`."""

    keys = ("path", "categorical")
    compact = True
    is_convex = False
    points: Array

    def __init__(self, settings: DomainSpec, dimension: int) -> None:
        """Read the table. With the dimension 0, it has as many coordinates as the table says."""
        super().__init__(settings, dimension)
        if settings.path is None:
            raise SettingError(
                "problem.domain.path", "name the table that has a row for each point"
            )
        table = read_table(settings.path, Reading())
        cells = ColumnReader(table)
        self._as_written = [*map(table.find, settings.categorical or ())]
        self.notices = table_notices(table, self._as_written)
        columns = self._coordinates(cells, settings.path.name)
        self.names = [table.names[index] for index in columns]
        self.levels: dict[int, list[str]] = {}
        self.points = np.column_stack([self._read(cells, *both) for both in enumerate(columns)])
        self.dimension = self.freedom = len(columns)
        self.log_volume = math.log(len(self.points))
        self.length = float(np.ptp(self.points, axis=0).max()) / 2 or 1.0

    def _coordinates(self, cells: ColumnReader, file: str) -> list[int]:
        """Choose the columns. One that only identifies the rows counts if x needs it."""
        names = cells.table.names
        filled = [index for index in range(len(names)) if cells.kind(index) != "empty"]
        plain = [index for index in filled if not cells.is_identifier(index)]
        chosen = filled if len(filled) == self.dimension or not plain else plain
        if not chosen or self.dimension not in (0, len(chosen)):
            reason = f"{file} has {counted(len(chosen), 'column')} of values"
            reason += f", and a point of the model has {self.dimension}" if chosen else ""
            raise SettingError("problem.domain.path", reason)
        left_out = [names[index] for index in filled if index not in chosen]
        if left_out:
            text = f"{file}: left out of x, as they only identify the points: {quoted(left_out)}"
            self.notices.append(note("columns_left_out", text))
        return chosen

    def _read(self, cells: ColumnReader, place: int, index: int) -> Array:
        is_as_written = index in self._as_written
        if cells.kind(index) == "number" and not is_as_written:
            values = cells.numbers(index)
        else:
            self.levels[place], codes = cells.labels(index, as_codes=True)
            if not is_as_written:
                key = "problem.domain.categorical"
                self.notices += twin_labels(self.names[place], self.levels[place], key)
            values = np.where(codes < 0, np.nan, codes)
        if np.isnan(values).any():
            reason = "a point needs all its values. Fill in this gap, or remove the row"
            raise cells.table.error(int(np.isnan(values).argmax()), index, reason)
        return values

    def spelt(self, point: list[float]) -> list[Any]:
        """Return a point's values as the table has them."""
        return [self.levels[j][int(v)] if j in self.levels else v for j, v in enumerate(point)]

    def candidate(self, point: Array) -> Candidate:
        """Return a point for the user's code. By its position, a text is NaN."""
        found = np.array(point, float).view(Candidate)
        found.cells = dict(zip(self.names, self.spelt(point.tolist()), strict=True))
        for place in self.levels:
            found[place] = np.nan
        return found

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.points[rng.integers(len(self.points), size=count)]

    @functools.cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points)

    def projected(self, x: Array) -> Array:
        return np.asarray(self.points[self._tree.query(np.nan_to_num(x).clip(-1e100, 1e100))[1]])
