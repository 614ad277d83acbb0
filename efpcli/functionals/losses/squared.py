"""ℓ = |f − y|² / 2."""

from typing import Any

from efpcli.functionals.losses.traced import TracedLoss
from efpcli.tracing.graph import Graph


class Squared(TracedLoss):
    """Half the squared error."""

    quadratic = True

    def formula(self, graph: Graph, f: Any, y: Any) -> Any:
        return (f - y) ** 2 / 2
