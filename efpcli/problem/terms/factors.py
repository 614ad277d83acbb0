"""A function of two measures that has a finite rank: f(x, z) = b(x)ᵀ C c(z)."""

from typing import Any, NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.tracing.graph import BOTH, PARTICLE, ROW, Graph, Node, reached, rebuilt
from efpcli.jit.tracing.separation import separate
from efpcli.jit.tracing.symbols import nodes_of
from efpcli.problem.terms.models.traced import TracedModel

_MOST_FACTORS = 128
"""With more, a sum over a usual cloud costs little more."""


class Factors(NamedTuple):
    """b, C and c. Both b and c begin with the constant 1."""

    own: TracedModel
    matrix: Array
    partner: TracedModel

    def mean(self, own: Cloud, partner: Cloud) -> Array:
        """Return the mean of f over two clouds, as an array of one number."""
        b, c = (
            cloud.masses() @ model.values(cloud.points(), np.zeros((1, 0)))
            for model, cloud in ((self.own, own), (self.partner, partner))
        )
        return np.array([b @ self.matrix @ c])


def _model(factors: list[Node], coordinates: slice, size: int) -> TracedModel:
    """Make a model of some factors, which read a range of so many coordinates."""

    def formula(graph: Graph, x: Any, z: Any) -> Any:
        leaves: list[Any] = [None] * size
        leaves[coordinates] = x.nodes
        return nodes_of(graph, [graph.lift(1), *rebuilt(factors, graph, {"x": leaves})])

    return TracedModel(formula, len(range(size)[coordinates]), 0)


def factors_of(model: TracedModel) -> Factors | None:
    """Separate a formula, as the interaction of particles that hold x and z side by side."""
    if model.outputs > 1 or model.is_live:
        return None
    own = len(model.leaves)
    size = own + model.inputs
    graph = Graph(BOTH)
    graph.limit = np.inf
    x = graph.leaves("x", size, PARTICLE)
    z = graph.leaves("z", size, ROW)
    found = separate(rebuilt(model.formula, graph, {"x": x, "z": z[own:]})[0], x, None)
    if not found or found.rest is not None or len(found.features) > _MOST_FACTORS:
        return None
    is_own = np.array([not set(x[:own]).isdisjoint(reached([one])) for one in found.features])
    rows, columns = (np.flatnonzero(np.r_[True, side]) for side in (is_own, ~is_own))
    matrix = np.ascontiguousarray(2 * found.matrix[np.ix_(rows, columns)])
    matrix[0, 0] /= 2  # every other entry was shared with its mirror image
    return Factors(
        own=_model([found.features[k - 1] for k in rows[1:]], slice(own), size),
        matrix=matrix,
        partner=_model([found.features[k - 1] for k in columns[1:]], slice(own, None), size),
    )
