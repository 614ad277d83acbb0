"""How a table's columns become a model's inputs and targets, and its outputs become answers."""

import collections
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from efpcli.aliases import Array
from efpcli.data.tables.cells import ColumnReader, meaning
from efpcli.data.tables.table import counted, quoted
from efpcli.results.notices import Notice, note


@dataclass
class Column:
    """The encoding of one column.

    A number becomes (value − centre) / scale; a label becomes 1 / scale in its level's place.
    """

    name: str
    levels: list[str] | None = None
    centre: float = 0.0
    scale: float = 1.0
    filler: float = 0.0
    """What stands in for a missing number."""
    is_date: bool = False
    originals: list[Any] | None = None
    """The levels as Python values, if they came from an array."""
    is_constant: bool = False
    """Whether it is kept only so that a formula finds the other columns in their places."""
    is_finite: bool = True
    """Whether it reaches the model without any gap or infinity."""

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels)

    def read(self, cells: ColumnReader) -> Array:
        """Read its numbers, or its labels' levels.

        NaN is a gap, and −1 a label that has no level.
        """
        index = cells.table.find(self.name)
        if self.levels is None:
            return cells.days(index) if self.is_date else cells.numbers(index)
        found, codes = cells.labels(index)
        loose = {level.casefold(): place for place, level in enumerate(self.levels)}
        exact = {level: place for place, level in enumerate(self.levels)}
        meanings = [*map(meaning, self.levels)]
        counts = collections.Counter(meanings)
        alike = {one: place for place, one in enumerate(meanings) if counts[one] == 1}
        places = [
            exact.get(label, loose.get(label.casefold(), alike.get(meaning(label), -1)))
            for label in found
        ]
        return np.array([*places, np.nan])[codes]

    def encode(self, values: Array, fills: bool = True) -> Array:
        """Return what `read` gave as a model's inputs. Unless it `fills`, a gap stays NaN."""
        if self.levels is None:
            encoded = (np.where(np.isnan(values), self.filler, values) - self.centre)[:, None]
        else:
            encoded = values[:, None] == np.arange(self.width)
        encoded = encoded / self.scale
        return np.asarray(
            encoded if fills else np.where(np.isnan(values)[:, None], np.nan, encoded)
        )


@dataclass
class Encoding:
    """The columns of a table, as the inputs and the targets of a model."""

    task: str
    """`regression`, `classification`, `density` where there is no target, or `raw` where the
    user's own loss gives the outputs their meaning."""
    features: list[Column]
    targets: list[Column] = field(default_factory=list)
    decimal: str | None = None
    missing: list[str] = field(default_factory=list)
    offered: list[str] = field(default_factory=list)
    """The names of all the columns but the targets, also of those that were left out."""
    by_position: bool = False
    """Whether the file had no header."""
    given_outputs: int | None = None
    """For the task `raw`, how many the data themselves have."""
    fills: bool = True
    """Whether a gap is filled in. A density and a formula of the user's get NaN."""
    infinite: bool = False
    """Whether a feature may be infinite, as it may for a formula of the user's."""
    left_out: dict[str, list[str]] = field(default_factory=dict)
    """The columns that are no features, under the reason."""
    group: str | None = None
    """The column whose label the rows of one subject share. Such a table is never scaled."""

    @classmethod
    def from_json(cls, tree: dict[str, Any]) -> Self:
        columns: dict[str, Any] = {
            key: [Column(**one) for one in tree[key]] for key in ("features", "targets")
        }
        return cls(**tree | columns)

    @property
    def classes(self) -> list[str]:
        return (self.targets[0].levels or []) if self.targets else []

    @property
    def inputs(self) -> int:
        return sum(column.width for column in self.features)

    @property
    def input_names(self) -> list[str]:
        return [
            column.name if level is None else f"{column.name} = {level}"
            for column in self.features
            for level in (column.levels if column.levels is not None else [None])
        ]

    @property
    def irregular(self) -> list[int]:
        """The entries of z, and then of y, that are NaN or infinite in some row."""
        columns = [one for one in (*self.features, *self.targets) for _ in range(one.width)]
        return [place for place, column in enumerate(columns) if not column.is_finite]

    @property
    def outputs(self) -> int:
        return len(self.classes) if len(self.classes) > 2 else max(1, len(self.targets))

    def z(self, values: list[Array]) -> Array:
        """Return the inputs, from what each feature's `read` gave."""
        z = np.empty((len(values[0]), self.inputs))
        start = 0
        for column, one in zip(self.features, values, strict=True):
            z[:, start : start + column.width] = column.encode(one, self.fills)
            start += column.width
        return z

    def y(self, values: list[Array], rows: int) -> Array:
        parts = [column.encode(one) for column, one in zip(self.targets, values, strict=True)]
        y = np.hstack(parts) if parts else np.zeros((rows, 1))
        return np.ascontiguousarray(y[:, -self.outputs :])

    def in_units(self, f: Array) -> Array:
        """Return outputs as the user measures them: numbers, a density, or each class's
        probability.
        """
        if self.task == "classification":
            return probabilities(f)
        if self.task == "density":
            return f / math.prod(column.scale for column in self.features)
        return f if self.task == "raw" else _restore(f, self.targets)

    def truth_in_units(self, y: Array) -> Array:
        if self.task == "classification":
            return np.hstack([1 - y, y]) if self.outputs == 1 else y
        return y if self.task in ("density", "raw") else _restore(y, self.targets)

    def inputs_in_units(self, z: Array) -> Array:
        z = z[:, : self.inputs]  # of a group, its first row
        return _restore(z, [column for column in self.features for _ in range(column.width)])

    def gaps(self, values: list[Array], place: str = "") -> Iterator[Notice]:
        """Tell of the feature values that were not there. `place` leads each text."""
        missing = {}
        unseen = {}
        for column, one in zip(self.features, values, strict=True):
            missing[column.name] = int(np.isnan(one).sum())
            unseen[column.name] = 0 if column.levels is None else int((one < 0).sum())

        def told(counts: dict[str, int], noun: str, fate: str) -> str:
            names = quoted([name for name, count in counts.items() if count])
            return f"{place}{counted(sum(counts.values()), noun)} read as {fate}, in {names}"

        if any(missing.values()):
            fate = "the training mean or no category" if self.fills else "NaN"
            yield note("missing_values", told(missing, "missing value", fate))
        if any(unseen.values()):
            yield note("unseen_labels", told(unseen, "unseen label", "no category"))


def logits_of(f: Array) -> Array:
    """Return a logit for each class. Two classes have one output: the first class's logit is 0."""
    return np.hstack([np.zeros_like(f), f]) if f.shape[1] == 1 else f


def probabilities(f: Array) -> Array:
    """Turn logits into probabilities, with a column for each class."""
    logits = logits_of(f)
    return np.asarray(np.exp(logits - np.logaddexp.reduce(logits, axis=1, keepdims=True)))


def _restore(values: Array, columns: list[Column]) -> Array:
    scales, centres = (
        np.array([(column.scale, column.centre) for column in columns]).reshape(-1, 2).T
    )
    return np.asarray(values * scales + centres)
