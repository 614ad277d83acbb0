"""ℓ = |f − y|² / 2."""

from typing import Any

from efpcli.jit.tracing.graph import Graph
from efpcli.problem.terms.losses.traced import TracedLoss


class Squared(TracedLoss):
    """Half the squared error."""

    quadratic = True

    def formula(self, graph: Graph, f: Any, y: Any) -> Any:
        return (f - y) ** 2 / 2
