"""ℓ = −log f, for a density f.

Below `FLOOR` the loss continues along its tangent, so a row that no particle covers has a
finite loss and a finite pull, and the loss stays convex.
"""

from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.tracing.graph import Graph
from efpcli.problem.terms.losses.base import diagonal
from efpcli.problem.terms.losses.traced import TracedLoss

FLOOR = 1e-24
"""Its inverse, times a feature's gradient, is still finite in float32."""


class NegativeLog(TracedLoss):
    """The loss of a likelihood."""

    task = "density"
    unbounded = True

    def formula(self, graph: Graph, f: Any, y: Any) -> Any:
        return np.where(f > FLOOR, -np.log(f), 1 - f / FLOOR - np.log(FLOOR))

    def curvature(self, f: Array, y: Array) -> Array:
        """Return 1 / f², below the floor too, so that Newton's method sees how steep the way back
        is.
        """
        return diagonal(np.maximum(f, FLOOR) ** -2)

    def inverse(self, r: Array) -> Array:
        return np.where(r < 0, -1 / np.minimum(r, -1e-300), np.nan)


class OfRescaled(NegativeLog):
    """The same loss, where f has been divided by e^y to keep it off the floor."""

    def formula(self, graph: Graph, f: Any, y: Any) -> Any:
        return super().formula(graph, f, y) - y
