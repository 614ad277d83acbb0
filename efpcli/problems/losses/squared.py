"""ℓ = |f − y|² / 2."""

from typing import Any

from efpcli.compiler.graph import Graph
from efpcli.problems.losses.traced import TracedLoss


class Squared(TracedLoss):
    quadratic = True

    def formula(self, graph: Graph, f: Any, y: Any) -> Any:
        return (f - y) ** 2 / 2
