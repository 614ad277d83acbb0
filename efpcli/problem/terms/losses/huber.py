"""ℓ = e²/2 for an error e within ±δ, and δ(|e| − δ/2) beyond, summed over the outputs."""

from typing import Any

import numpy as np

from efpcli.jit.tracing.graph import Graph
from efpcli.jit.tracing.symbols import symbols
from efpcli.problem.terms.losses.traced import TracedLoss


class Huber(TracedLoss):
    """Huber's loss, which is robust to far targets."""

    def formula(self, graph: Graph, f: Any, y: Any) -> Any:
        error = f - y
        delta = symbols(graph.parameter("delta", self.settings.huber_delta))
        return np.where(abs(error) <= delta, error**2 / 2, delta * (abs(error) - delta / 2))
