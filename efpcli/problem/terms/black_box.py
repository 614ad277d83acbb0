"""The black box: any F, as functions of a whole cloud and of all the rows."""

import functools
from typing import Protocol, Self

from efpcli.aliases import Array
from efpcli.data.dataset import Data
from efpcli.problem.terms.term import Term


class CloudFunctions(Protocol):
    """F, δF/δm and its gradient. Each takes the rows last, or None where there are none."""

    def value(self, points: Array, weights: Array, data: Data | None) -> float: ...
    def derivative(self, x: Array, points: Array, weights: Array, data: Data | None) -> Array: ...
    def gradients(self, x: Array, points: Array, weights: Array, data: Data | None) -> Array: ...


class BlackBox(Term):
    """A functional of the user's, which gets each row as often as its weight says."""

    def __init__(self, functions: CloudFunctions, rows: Data | None) -> None:
        self.functions = functions
        self.rows = rows
        self._shown = rows and rows.written_out()  # as one object, so JAX is handed it once
        if hasattr(functions, "descend"):
            self.langevin_steps = functools.partial(functions.descend, data=self._shown)

    def value(self, points: Array, weights: Array) -> float:
        return self.functions.value(points, weights, self._shown)

    def derivative(self, x: Array, points: Array, weights: Array) -> Array:
        return self.functions.derivative(x, points, weights, self._shown)

    def gradient(self, x: Array, points: Array, weights: Array) -> Array:
        return self.functions.gradients(x, points, weights, self._shown)

    def on(self, rows: Data) -> Self:
        return self if self.rows is None or rows is self.rows else type(self)(self.functions, rows)
