"""A potential and an interaction that are known only by their values, on a list of points."""

from typing import Self

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data
from efpcli.problem.terms.linear import potential_rows, rows_read_by
from efpcli.problem.terms.models.in_numpy import NumpyModel
from efpcli.problem.terms.pair import PairMatrix
from efpcli.problem.terms.term import Cells, Term


class _Tabled(Term):
    def gradient(self, x: Array, points: Array, weights: Array) -> Array:
        return np.zeros_like(x)


class TabledLinear(_Tabled):
    """E f(x), where f may be a mean over the rows."""

    description = "a potential"
    is_linear = is_convex = True

    def __init__(self, model: NumpyModel, rows: Data) -> None:
        self.model = model
        self.rows = rows_read_by(model, rows)

    def on(self, rows: Data) -> Self:
        return type(self)(self.model, rows)

    def value(self, points: Array, weights: Array) -> float:
        return float(weights @ self.derivative(points, points, weights))

    def derivative(self, x: Array, points: Array, weights: Array) -> Array:
        z = potential_rows(self.model, self.rows)
        return self.model.energies(x, z, self.rows.shares[:, None])


class TabledPair(_Tabled):
    """½ E k(x, x′)."""

    description = "an interaction"
    reads_rows = False

    def __init__(self, model: NumpyModel) -> None:
        self.model = model

    def value(self, points: Array, weights: Array) -> float:
        return float(weights @ self.derivative(points, points, weights)) / 2

    def derivative(self, x: Array, points: Array, weights: Array) -> Array:
        return self.model.mean(points, weights, x)[:, 0]

    def on_points(self, points: Array, cells: Cells | None = None) -> PairMatrix:
        return PairMatrix(self.model.table(points, points)[..., 0])
