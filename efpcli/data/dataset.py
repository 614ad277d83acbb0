"""The rows of a problem, as a model sees them."""

import functools
import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.data.encoding import Encoding
from efpcli.results.notices import Notice


class Data(NamedTuple):
    """Inputs and targets, with a row for each case."""

    z: Array
    y: Array

    def take(self, rows: Array | slice) -> "Data":
        return Data(self.z[rows], self.y[rows])

    def thinned(self, most: int) -> "Data":
        """Return at most so many rows, always the same ones."""
        if len(self.z) <= most:
            return self
        return self.take(np.random.default_rng(0).choice(len(self.z), most, replace=False))


@dataclass
class Dataset:
    train: Data
    validation: Data
    encoding: Encoding
    notices: list[Notice] = field(default_factory=list)
    """What was left out or filled in, and what makes a score misleading."""
    truth: Callable[[Array], Array] | None = None
    """The function or density behind generated data."""
    recipe: str | None = None
    """The settings that generated them."""
    source: "Dataset | None" = None
    """The same rows, before their targets were padded for a separated interaction."""

    @property
    def from_user(self) -> bool:
        return self.recipe is None

    @functools.cached_property
    def digest(self) -> str:
        """A digest of the values, which saving the file in another way does not change.

        Generated values can differ in their last bit between CPUs, so their recipe stands for them.
        """
        if self.source:
            return self.source.digest
        if self.recipe:
            return hashlib.sha256(self.recipe.encode()).hexdigest()
        digest = hashlib.sha256()
        for array in (*self.train, *self.validation):
            digest.update(repr(array.shape).encode())
            digest.update(np.ascontiguousarray(array).data)
        for column in (*self.encoding.features, *self.encoding.targets):
            digest.update(repr((column.levels, column.centre, column.scale)).encode())
        return digest.hexdigest()
