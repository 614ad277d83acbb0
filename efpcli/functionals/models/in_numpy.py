"""Features that NumPy evaluates, where a kernel would not repay its compiling or cannot be had."""

from collections.abc import Iterator

import numpy as np

from efpcli.aliases import Array
from efpcli.functionals.models.base import Model
from efpcli.functionals.models.traced import TracedModel
from efpcli.tracing.derivatives import pull_back
from efpcli.tracing.graph import ROW, evaluate, tabulate

_POINTS_AT_ONCE = 2048
"""Their arrays stay in the cache."""


def _in_parts(x: Array) -> Iterator[Array]:
    return (x[first : first + _POINTS_AT_ONCE] for first in range(0, len(x), _POINTS_AT_ONCE))


class NumpyModel(Model):
    """A model without kernels. Only the search for atoms and the predictions can use one."""

    is_compiled = False

    def table(self, x: Array, z: Array) -> Array:
        """Return the features (points, rows, outputs) of each point on each row."""
        pairs = self.values(np.repeat(x, len(z), axis=0), np.tile(z, (len(x), 1)))
        return pairs.reshape(len(x), len(z), self.outputs)

    def mean(self, x: Array, masses: Array, z: Array) -> Array:
        """Return the predictions (rows, outputs) of some weighted points."""
        parts = zip(_in_parts(x), _in_parts(masses), strict=True)
        return np.asarray(
            np.sum([np.tensordot(w, self.table(some, z), 1) for some, w in parts], axis=0)
        )

    def energies(self, x: Array, z: Array, r: Array) -> Array:
        """Return the mean over the rows of r·φ, at each point."""
        return np.asarray(
            np.concatenate([np.tensordot(self.table(some, z), r) for some in _in_parts(x)]) / len(z)
        )

    def forces(self, x: Array, z: Array, r: Array) -> Array:
        """Return the gradient of that at each point, or 0 where none is known."""
        return np.zeros_like(x)


class RowlessFormula(NumpyModel):
    """The formula of a feature that takes no row."""

    def __init__(self, traced: TracedModel) -> None:
        self.formula = traced.formula
        self.outputs = traced.outputs
        self.coordinates = traced.coordinates
        self.leaves = x = traced.leaves
        graph = self.formula[0].graph
        residual = graph.leaves("r", self.outputs, ROW)
        slopes = pull_back(list(zip(self.formula, residual, strict=True)), set(x).__contains__)
        self._slopes = [graph.lift(slopes.get(leaf, 0)) for leaf in x]

    def values(self, x: Array, z: Array) -> Array:
        columns = np.empty((self.outputs, len(x)))
        inputs = {"x": np.asfortranarray(x, float)}
        for column, values in zip(columns, evaluate(self.formula, inputs), strict=True):
            column[:] = values
        return columns.T

    def forces(self, x: Array, z: Array, r: Array) -> Array:
        parts = map(np.asfortranarray, _in_parts(x))
        return np.vstack([tabulate(self._slopes, len(some), x=some, r=r) for some in parts])
